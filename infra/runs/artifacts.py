"""What a run shows in the Prefect UI."""

import base64
import hashlib
import re
from datetime import date

from prefect.artifacts import create_image_artifact, create_markdown_artifact
from prefect.client.orchestration import get_client
from prefect.context import FlowRunContext

from ...common.markdown import text


def artifact_key(*names: str) -> str:
    """Prefect allows lower-case letters, digits and dashes. Names that differ stay different."""
    joined = "-".join(names)
    plain = re.sub(r"[^a-z0-9]+", "-", joined.lower()).strip("-")[:80]
    if plain == joined:
        return plain
    return f"{plain}-{hashlib.sha256(joined.encode()).hexdigest()[:6]}".lstrip("-")


def name_run(study: str, day: date) -> None:
    """Names the current flow run, which can be done only once the study has been read."""
    context = FlowRunContext.get()
    if context and context.flow_run:
        context.flow_run.name = f"{study} {day}"
        with get_client(sync_client=True) as client:
            client.set_flow_run_name(context.flow_run.id, context.flow_run.name)


def show_markdown(study: str, topic: str, markdown: str, description: str = "") -> None:
    """Artifacts of one study and topic share a key, under which the UI lists their history."""
    create_markdown_artifact(markdown, artifact_key(study, topic), text(description) or None)


def show_image(study: str, topic: str, png: bytes, description: str = "") -> None:
    url = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    create_image_artifact(url, artifact_key(study, topic), text(description) or None)

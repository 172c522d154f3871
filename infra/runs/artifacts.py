"""What a run shows in the Prefect UI."""

import base64
import hashlib
import re
import unicodedata
from datetime import date
from functools import partial

from prefect.artifacts import create_image_artifact, create_markdown_artifact
from prefect.client.orchestration import get_client

from ...common.markdown import text
from .context import current_run
from .outbox import report_to_server


def artifact_key(*names: str) -> str:
    """The UI shows it as the title. Prefect allows lower-case letters, digits and dashes.

    Only a name with letters that have no Latin form gets a hash, to tell it from others.
    """
    joined = "-".join(names)
    letters = unicodedata.normalize("NFKD", joined.casefold())
    letters = "".join(letter for letter in letters if not unicodedata.combining(letter))
    words = re.findall(r"[a-z0-9]+", letters)
    if not words or any(letter.isalnum() and not letter.isascii() for letter in letters):
        words.append(hashlib.sha256(joined.encode()).hexdigest()[:6])
    return "-".join(words)


def name_run(study: str, day: date) -> None:
    """Names the current flow run, which can be done only once the study has been read."""
    _, flow_run = current_run()
    flow_run.name = f"{study} {day}"

    def rename() -> None:
        with get_client(sync_client=True) as client:
            client.set_flow_run_name(flow_run.id, flow_run.name)

    report_to_server(rename)


def show_markdown(study: str, topic: str, markdown: str, description: str = "") -> None:
    """Artifacts of one study and topic share a key, under which the UI lists their history."""
    key = artifact_key(study, topic)
    report_to_server(partial(create_markdown_artifact, markdown, key, text(description) or None))


def show_image(study: str, topic: str, png: bytes, description: str = "") -> None:
    key, url = artifact_key(study, topic), f"data:image/png;base64,{base64.b64encode(png).decode()}"
    report_to_server(partial(create_image_artifact, url, key, text(description) or None))

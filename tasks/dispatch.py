"""Stage 1: pull the operating day's dispatch, waiting while it is late, and keep a copy."""

from datetime import datetime
from functools import partial
from pathlib import PurePosixPath

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.logging import get_run_logger

from ..common.markdown import table
from ..grid.dispatch.waiting import wait_for
from ..grid.inputs import DayInputs, load_inputs
from ..infra.runs.progress import Progress
from ..infra.runs.report import report_markdown, warnings_section
from ..infra.runs.run import Run
from ..infra.store.layout import safe_name
from ..infra.store.manifest import sha256


@task(name="dispatch", cache_policy=NO_CACHE, persist_result=False)
def pull_dispatch(run: Run, reference: str, until: datetime | None) -> DayInputs:
    progress = Progress("dispatch")

    def on_late(reason: str) -> None:
        get_run_logger().warning("Waiting for the dispatch until %s: %s", until, reason)
        progress.update(0, f"waiting: {reason}")

    inputs = wait_for(partial(load_inputs, reference, run.day), until, on_late)

    files = []
    for location, content in inputs.pulled.items():
        checksum = sha256(content)[:12]
        copy = f"{run.folder('inputs')}/{checksum}-{safe_name(PurePosixPath(location).name)}"
        if not run.store.exists(copy):
            run.store.write(copy, content)
        files.append((location, f"{len(content):,}", checksum))
    load = inputs.points.load_mw.sum(axis=1)
    summary = f"{len(inputs.times)} intervals, load {load.min():,.0f} to {load.max():,.0f} MW"
    report_markdown(
        run,
        "dispatch",
        f"Dispatch for {run.day}: {summary}",
        table(["file", "bytes", "SHA-256"], files),
        warnings_section(inputs.warnings),
    )
    progress.finish(summary)
    return inputs

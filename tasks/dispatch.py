"""Stage 1: pull the operating day's dispatch, waiting while it is late, and keep a copy."""

from dataclasses import replace
from datetime import datetime
from functools import partial

from prefect import task
from prefect.cache_policies import NO_CACHE

from ..common.markdown import table
from ..infra.runs.reporting import Progress, tell_of_wait
from ..infra.runs.run import Run, report_markdown, warnings_section
from ..infra.store.inputs import keep_copies, without_credentials
from ..study.dispatch.waiting import wait_for
from ..study.inputs import DayInputs, load_inputs
from ..tables.encoding import decode


@task(name="dispatch", task_run_name="dispatch", cache_policy=NO_CACHE, persist_result=False)
def pull_dispatch(run: Run, reference: str, until: datetime | None) -> DayInputs:
    progress = Progress("dispatch")
    load = partial(load_inputs, reference, run.day)
    inputs = wait_for(load, until, partial(tell_of_wait, "dispatch"))
    # Credentials are removed from the study file before it is copied or hashed, because even the
    # hash of the original could be used to guess a password.
    study_file, content = next(iter(inputs.pulled.items()))
    content = without_credentials(content, decode(content, study_file))
    inputs = replace(inputs, pulled=inputs.pulled | {study_file: content})
    files = keep_copies(run.store, run.folder("inputs"), inputs.pulled)

    total = inputs.points.load_mw.sum(axis=1)
    summary = f"{len(inputs.times)} intervals, load {total.min():,.0f} to {total.max():,.0f} MW"
    report_markdown(
        run,
        "dispatch",
        f"Dispatch for {run.day}: {summary}",
        table(["file", "bytes", "SHA-256"], files),
        warnings_section(inputs.warnings),
    )
    progress.finish(summary)
    return inputs

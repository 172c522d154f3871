"""Stage 1: pull the operating day's dispatch, waiting while it is late, and keep a copy."""

import time as clock
from collections.abc import Callable
from datetime import UTC, date, datetime, time, timedelta
from pathlib import PurePosixPath
from zoneinfo import ZoneInfo

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.logging import get_run_logger

from ..common.errors import MissingInputError
from ..grid.inputs import DayInputs, load_inputs
from ..infra.layout import safe_name
from ..infra.manifest import sha256
from .artifacts import table
from .job import Job
from .progress import Progress
from .report import report_markdown, warnings_section

FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 2.0, 120.0
LONGEST_WAIT = timedelta(hours=24)


@task(name="dispatch", cache_policy=NO_CACHE, persist_result=False)
def pull_dispatch(job: Job, reference: str, deadline: time | None) -> DayInputs:
    progress = Progress("dispatch")

    def on_late(reason: str) -> None:
        get_run_logger().warning("Waiting for the dispatch until %s: %s", deadline, reason)
        progress.update(0, f"waiting: {reason}")

    until = deadline_for(job.day, deadline, job.study.timezone) if deadline is not None else None
    inputs = wait_for_inputs(reference, job.day, until, on_late)

    files = []
    for location, content in inputs.pulled.items():
        checksum = sha256(content)[:12]
        copy = f"{job.folder('inputs')}/{checksum}-{safe_name(PurePosixPath(location).name)}"
        if not job.store.exists(copy):
            job.store.write(copy, content)
        files.append((location, f"{len(content):,}", checksum))
    load = inputs.points.load_mw.sum(axis=1)
    summary = f"{len(inputs.times)} spots, load {load.min():,.0f} to {load.max():,.0f} MW"
    report_markdown(
        job,
        "dispatch",
        f"Dispatch for {job.day}: {summary}",
        table(["file", "bytes", "SHA-256"], files),
        warnings_section(inputs.warnings),
    )
    progress.finish(summary)
    return inputs


def deadline_for(day: date, deadline: time, timezone: str) -> datetime:
    """That time of day, on the eve of the operating day."""
    zone = deadline.tzinfo or ZoneInfo(timezone)
    return datetime.combine(day - timedelta(days=1), deadline, zone)


def wait_for_inputs(
    reference: str, day: date, until: datetime | None, on_late: Callable[[str], None]
) -> DayInputs:
    """Tries again while a file, or the day in it, is absent. A wrong file fails at once.

    A day whose deadline is still far off is not late but mistyped, so nothing waits for it.
    """
    pause = FIRST_PAUSE_SECONDS
    while True:
        try:
            return load_inputs(reference, day)
        except MissingInputError as error:
            if until is None or (left := until - datetime.now(UTC)) > LONGEST_WAIT:
                raise
            if left <= timedelta(0):
                late = f"{error} (the deadline was {until:%Y-%m-%d %H:%M %Z})"
                raise MissingInputError(late) from None
            on_late(str(error))
        clock.sleep(min(pause, left.total_seconds()))
        pause = min(2 * pause, LONGEST_PAUSE_SECONDS)

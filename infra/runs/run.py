"""What the stages of one run share: its study, day and store, and its places in that store."""

import tempfile
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from ...common.clock import today
from ...common.errors import GridmarginError, InputError
from ..store.layout import DailyKind, study_folder
from ..store.objects import Store
from .artifacts import name_run
from .context import current_run


@dataclass(frozen=True)
class Run:
    study: str
    day: date
    store: Store
    label: str  # tells this run's report from those of the day's other runs

    def folder(self, kind: DailyKind) -> str:
        return study_folder(self.study, kind, self.day)

    @property
    def report_folder(self) -> str:
        return f"{self.folder('reports')}/{self.label}"


def due_day(timezone: str) -> date:
    """The day on which the current run was due, so that a run that starts late keeps its work."""
    due = current_run()[1].expected_start_time or datetime.now(UTC)
    return due.astimezone(ZoneInfo(timezone)).date()


def begin_run(study: str, timezone: str, day: date | None, store: str | None) -> Run:
    """Settles the day, and names the current flow run for it and the study."""
    day = day or due_day(timezone) + timedelta(days=1)
    name_run(study, day)
    label = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{current_run()[1].id.hex[:8]}"
    return Run(study, day, lasting_store(store), label)


def require_day_not_over(run: Run, timezone: str) -> None:
    """After a long outage, the nights that were missed must not hold up the one that counts."""
    if current_run()[1].auto_scheduled and run.day < today(timezone):
        raise GridmarginError(f"The run started after {run.day} had ended, so it was left out.")


def lasting_store(url: str | None) -> Store:
    """Unless told otherwise, a worker runs each flow in a temporary folder, and then deletes it."""
    store, here = Store(url), Path.cwd()
    is_temporary = here.parent == Path(tempfile.gettempdir()).resolve() and here.name[:3] == "tmp"
    if current_run()[1].deployment_id and is_temporary and Path(store.url).is_relative_to(here):
        raise InputError(
            "The store would be in the worker's temporary folder, and be lost. Give the `store` "
            "parameter, or the worker's GRIDMARGIN_STORE, an absolute path or an s3:// URL."
        )
    return store

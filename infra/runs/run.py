"""What the stages of one run share: its study, day and store, its report and its timing.

Each part of the report is both an artifact in the Prefect UI and a file in the store.
"""

import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

from ...common.clock import today
from ...common.errors import GridmarginError, InputError
from ...common.markdown import bullets, text
from ..store.layout import DailyKind, study_folder
from ..store.objects import Store
from .reporting import current_run, name_run, run_logger, show_image, show_markdown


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
    """Refuses a scheduled run whose day is over, so that missed nights do not delay tonight's."""
    if current_run()[1].auto_scheduled and run.day < today(timezone):
        raise GridmarginError(f"The run started after {run.day} had ended, so it was left out.")


def lasting_store(url: str | None) -> Store:
    """Refuses a store in the temporary folder in which a Prefect worker runs a flow by default."""
    store, here = Store(url), Path.cwd()
    is_temporary = here.parent == Path(tempfile.gettempdir()).resolve() and here.name[:3] == "tmp"
    if current_run()[1].deployment_id and is_temporary and Path(store.url).is_relative_to(here):
        raise InputError(
            "The store would be in the worker's temporary folder, and be lost. Give the `store` "
            "parameter, or the worker's GRIDMARGIN_STORE, an absolute path or an s3:// URL."
        )
    return store


def report_markdown(run: Run, topic: str, headline: str, *sections: str) -> None:
    """The headline is plain text, and the sections are Markdown."""
    markdown = "\n\n".join([f"**{text(headline)}**", *filter(None, sections)]) + "\n"
    run.store.write(f"{run.report_folder}/{topic}.md", markdown.encode())
    show_markdown(run.study, topic, markdown, headline)


def report_image(run: Run, topic: str, caption: str, png: bytes) -> None:
    run.store.write(f"{run.report_folder}/{topic}.png", png)
    show_image(run.study, topic, png, caption)


def warnings_section(warnings: Sequence[str]) -> str:
    """Also puts each warning in the run's log."""
    for warning in warnings:
        run_logger().warning("%s", warning)
    return f"### Warnings\n\n{bullets(warnings)}" if warnings else ""


def report_outcome(run: Run, line: str, *sections: str) -> None:
    """Shows what was published, or why not. It skips the store, which may be what failed."""
    run_logger().info("%s", line)
    show_markdown(run.study, "outcome", "\n\n".join([f"**{text(line)}**", *sections]), line)


@contextmanager
def explaining_failure(run: Run) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        first, *rest = str(error).splitlines() or [type(error).__name__]
        report_outcome(run, f"No new model for {run.day}. {first}", bullets(rest[:20]))
        raise


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._began = self._last = time.monotonic()

    def lap(self, name: str) -> None:
        """Gives this name to the time since the last lap."""
        now = time.monotonic()
        self.seconds[name], self._last = now - self._last, now

    def read(self) -> dict[str, float]:
        return self.seconds | {"total": time.monotonic() - self._began}

"""A run's progress on standard error: live bars on a terminal, and plain lines in a log."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
from rich.table import Column

SECONDS_BETWEEN_LINES = 20

Show = Callable[[str, float, str], None]  # the stage, the share that is done, and a detail


@contextmanager
def progress_display() -> Iterator[Show]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _lines()
        return
    bars = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(bar_width=16),
        TimeElapsedColumn(),
        TextColumn("{task.fields[detail]}", markup=False, table_column=Column(no_wrap=True)),
        console=console,
        refresh_per_second=2,
        redirect_stdout=False,
    )
    stages: dict[str, TaskID] = {}

    def show(stage: str, share: float, detail: str) -> None:
        if stage not in stages:
            stages[stage] = bars.add_task(stage, total=1, detail=detail)
        bars.update(stages[stage], completed=share, detail=detail)

    with bars:
        yield show


def _lines() -> Show:
    began = time.monotonic()
    shown_at: dict[str, float] = {}

    def show(stage: str, share: float, detail: str) -> None:
        now = time.monotonic() - began
        if share == 1 or stage not in shown_at or now - shown_at[stage] > SECONDS_BETWEEN_LINES:
            shown_at[stage] = now
            click.echo(f"[{now:4.0f} s] {stage}: {detail or 'started'}", err=True)

    return show

"""What commands print: results on standard output, and warnings and progress on standard error."""

import json
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from ..common.errors import InputError

SECONDS_BETWEEN_LINES = 20  # In a log, a stage's progress is printed at most this often.
MOST_ALIKE = 3
PLAIN_WORD = re.compile(r"(?<!\S)[a-z]+(?=[,.]?(?:\s|$))")
# Warnings that differ only in such a count are still alike.
COUNT_OF_OTHERS = re.compile(r" and [\d,]+ more| \(and likewise in [^)]*\)")
Show = Callable[[str, float, str], None]  # the stage, the share that is done, and a detail


def print_json(document: Any) -> None:
    click.echo(json.dumps(document, indent=2, allow_nan=False))


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    from tabulate import tabulate

    click.echo(tabulate(list(rows), header, disable_numparse=True))


def print_warnings(warnings: Iterable[str]) -> None:
    for warning in dict.fromkeys(warnings):
        click.echo(f"Warning: {warning}", err=True)


def summed_warnings(warnings: Iterable[str], option: str) -> list[str]:
    """Shortens a run of warnings that differ only in names and numbers to the first, with a count.

    `option` is the flag that shows them all.
    """
    alike: dict[str, list[str]] = defaultdict(list)
    for warning in dict.fromkeys(warnings):
        alike[" ".join(PLAIN_WORD.findall(COUNT_OF_OTHERS.sub("", warning)))].append(warning)
    shown = []
    for first, *others in alike.values():
        if len(others) < MOST_ALIKE:
            shown += [first, *others]
        else:
            shown.append(f"{first} (and {len(others):,} more like it, which {option} shows)")
    return shown


def write_file(path: Path, content: bytes) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from error


@contextmanager
def progress_display() -> Iterator[Show]:
    """Live bars on a terminal, and plain lines in a log."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskID, TextColumn, TimeElapsedColumn
    from rich.table import Column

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

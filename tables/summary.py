"""A summary of how a table was interpreted, which `gridmargin check` shows to the user."""

from dataclasses import dataclass

import pandas as pd

from .gathering import TimeTable
from .reader import TableReader
from .steps import usual_step


@dataclass(frozen=True)
class TableSummary:
    """One table's entry under `tables` in the report of `gridmargin check`."""

    file: str
    layout: str  # wide or long
    time_columns: list[str]
    step_minutes: float | None
    first: str | None  # The first and the last time are None for a daily profile.
    last: str | None
    columns: list[str]
    notes: list[str]  # What was inferred with certainty. Guesses are warnings instead.


def summarise_table(reader: TableReader, table: TimeTable, timezone: str) -> TableSummary:
    step = table.step or usual_step(table.starts)
    first, last = (
        pd.Timestamp(int(start), unit="s", tz=timezone).isoformat() if table.dated else None
        for start in table.starts[[0, -1]]
    )
    return TableSummary(
        file=table.name,
        layout="long" if reader.long else "wide",
        time_columns=[reader.sheet.header[column] for column in reader.time.parts.values()],
        step_minutes=step / 60 if step else None,
        first=first,
        last=last,
        columns=table.columns,
        notes=reader.notes,
    )

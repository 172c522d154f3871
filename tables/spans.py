"""Reads the start and end times in a list, such as a list of outages."""

from dataclasses import replace
from datetime import date

import numpy as np
import pyarrow as pa

from ..common.errors import InputError
from .layout import TimeLayout, parse_cell
from .names import quote
from .records import Records
from .settings import TableSettings
from .stamps import DAY_SECONDS
from .times import TimeReader
from .zones import both_readings

_QUALIFIERS = "(?: (?:date|time|datetime|local|utc|gmt|[ecmp][psd]t))*"
SPAN_FIELDS = {
    "start": rf"(?:\w+ )*(?:start|starts|begin|from|von|beginn){_QUALIFIERS}",
    "end": rf"(?:\w+ )*(?:end|ends|finish|until|to|bis|ende){_QUALIFIERS}",
}


def read_spans(
    records: Records,
    settings: TableSettings,
    timezone: str,
    named_day: date | None,
    warnings: list[str],
) -> np.ndarray:
    """Returns each entry's start and end, as (entries, 2) in seconds since 1970 (UTC).

    An empty start is -inf, and an empty end is inf. Two dates with no times cover both days whole.
    A time in the repeated hour of a clock change is read so that the span is the longer one.
    """
    if not records.rows:
        return np.empty((0, 2))
    # Starts and ends are read as one column, so that either can decide the order of day and month.
    texts = [records.text(row, field) for row in records.rows for field in SPAN_FIELDS]
    header = " / ".join(records.sheet.header[records.columns[field]] for field in SPAN_FIELDS)
    stamps = [parse_cell(text, "time") for text in texts]
    sheet = replace(
        records.sheet,
        header=[header],
        columns=[pa.chunked_array([texts], pa.string())],
        row_numbers=records.sheet.row_numbers[records.rows].repeat(2),
    )
    clock = TimeReader(sheet, TimeLayout({"stamp": 0}, {0}), settings, timezone, named_day)
    local, offsets = clock.read_local(np.array([not text for text in texts]))
    if clock.faults:
        raise InputError(clock.faults[0].describe(clock.faults[0].rows[0]))
    warnings += clock.warnings
    local, offsets = local.reshape(-1, 2), offsets.reshape(-1, 2)
    untimed = np.reshape([not stamp or stamp.seconds is None for stamp in stamps], (-1, 2))
    bare_end = untimed[:, 1] & np.isfinite(local[:, 1])
    whole_day = bare_end & (untimed[:, 0] | (local[:, 1] <= local[:, 0]))
    local[whole_day, 1] += DAY_SECONDS
    for rows, meaning in ((whole_day, "end"), (bare_end & ~whole_day, "start")):
        if rows.any():
            row = records.rows[rows.argmax()]
            warnings.append(
                f"{records.place(row, 'end')}: {quote(records.text(row, 'end'))} has no time of "
                f"day, and is read as the {meaning} of that day"
            )
    spans = np.where(np.isnan(offsets), _instants(local, clock), local - offsets)
    spans = np.where(np.isnan(local), [-np.inf, np.inf], spans)
    for row in np.array(records.rows)[spans[:, 1] <= spans[:, 0]]:
        raise InputError(
            f"{records.sheet.place(row)}: the end, {quote(records.text(row, 'end'))}, is not "
            f"after the start, {quote(records.text(row, 'start'))}"
        )
    return spans


def _instants(local: np.ndarray, clock: TimeReader) -> np.ndarray:
    """Converts local starts and ends to UTC. A time that the clocks skip is taken an hour later."""
    readings = []
    for side in (0, 1):
        on_time, later = (both_readings(local[:, side] + s, clock.zone)[side] for s in (0, 3600))
        readings.append(np.where(np.isnan(on_time), later, on_time))
    return np.column_stack(readings)

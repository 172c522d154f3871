"""State tables: what the control room measured, a row for each instant."""

import numpy as np
import pandas as pd

from ...common.columns import STATUS
from ...tables.numbers import UNUSABLE
from ...tables.settings import TableSettings
from .columns import PREFIXES, state_column
from .exports import STATE_TABLE, WideExport, read_export, read_state_file
from .holding import Readings, hold, state_times
from .tags import Tag, TagList

__all__ = ["PREFIXES", "read_state_file", "read_states", "state_column", "states_of", "write_csv"]


def read_states(
    content: bytes,
    name: str,
    timezone: str,
    settings: TableSettings | None = None,
    tags: TagList | None = None,
) -> pd.DataFrame:
    """The columns such as vm:BUS, in order of time, with NaN for gaps. Other columns are left out.

    `attrs["warnings"]` lists what had to be inferred. If any value was held from an earlier row,
    `attrs["held"]` marks those, in an array of the frame's shape.
    """
    export, warnings = read_export(content, name, timezone, settings, tags)
    minutes = settings.hold_minutes if settings else None
    if isinstance(export, WideExport) and (minutes or export.is_sparse):
        export = export.readings(~np.isnan(export.values))
    if isinstance(export, WideExport):
        states = _as_written(export, timezone)
    else:
        states = states_of(export, name, timezone, minutes)
    states.attrs["warnings"] = warnings
    return states


def states_of(
    readings: Readings, name: str, timezone: str, hold_minutes: int | None, since: float = -np.inf
) -> pd.DataFrame:
    """Readings up to `since` are held into later states, but make none of their own."""
    recent = readings.seconds > since
    first_times = readings.seconds.copy()
    first_times[recent] = state_times(readings[recent])
    times = np.unique(first_times[recent])
    STATE_TABLE.size.refuse_table(len(times), len(readings.meters), name)
    values, held = hold(readings, first_times, times, hold_minutes)
    # A breaker's last change may be days old, and makes no state by itself.
    is_analogue = readings.is_analogue
    kept = np.isin(times, first_times[is_analogue[readings.meter]]) | held[:, is_analogue].any(
        axis=1
    )
    if kept.any() and not kept.all():
        times, values, held = times[kept], values[kept], held[kept]
    return _frame(readings.meters, times, values, held, timezone)


def _as_written(export: WideExport, timezone: str) -> pd.DataFrame:
    """An empty cell is a gap; but a breaker stays as it was, in a row that has any value."""
    values, empty = export.values, np.isnan(export.values)
    is_breaker = np.array([meter.measurement.startswith(STATUS) for meter in export.meters])
    held = np.zeros(values.shape, bool)
    if empty[:, is_breaker].any():
        readings = export.readings(~empty & is_breaker)
        last, held = hold(readings, readings.seconds, export.seconds, 0)
        held &= ~empty.all(axis=1, keepdims=True)
        values[held] = last[held]
    values[values == UNUSABLE] = np.nan
    return _frame(export.meters, export.seconds, values, held, timezone)


def _frame(
    meters: list[Tag], seconds: np.ndarray, values: np.ndarray, held: np.ndarray, timezone: str
) -> pd.DataFrame:
    first: dict[str, int] = {}
    for place, meter in enumerate(meters):
        if (column := first.setdefault(meter.measurement, place)) != place:
            # A branch is out if any of its breakers is open.
            counts = np.isnan(values[:, column]) | (values[:, place] < values[:, column])
            values[counts, column], held[counts, column] = (
                values[counts, place],
                held[counts, place],
            )
    if len(first) < len(meters):
        values, held = values[:, list(first.values())], held[:, list(first.values())]
    times = pd.DatetimeIndex(seconds.astype("int64").astype("M8[s]"), tz="UTC", name="time")
    states = pd.DataFrame(values, times.as_unit("ns").tz_convert(timezone), list(first))
    if held.any():
        states.attrs["held"] = held
    return states


def write_csv(states: pd.DataFrame) -> bytes:
    """Every name starts with its prefix, so none can run as a formula in a spreadsheet."""
    times = pd.Index([time.isoformat() for time in states.index], name="time")
    text = states.set_axis(times).to_csv(lineterminator="\n")
    # Excel takes a file with no byte-order mark for the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")

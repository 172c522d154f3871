"""State tables: what the control room measured, a row for each instant."""

import re

import pandas as pd

from ...common.columns import FLOW, MARGIN, MEASUREMENT_PREFIXES, STATUS, TTC, UNIT
from ...common.errors import InputError
from ...tables.names import listing, name_key, quote
from ...tables.reader import TableReader
from ...tables.settings import TableSettings

PREFIXES = (*MEASUREMENT_PREFIXES, STATUS, UNIT, MARGIN, TTC)


def state_column(header: str) -> str:
    """The product's own spelling of a measurement's header: 'Flow: 1_2' is flow:1-2."""
    key = name_key(header)
    element = re.sub(r" ?([#-]) ?(?=\d)", r"\1", re.split("[:：]", header, maxsplit=1)[-1])
    if key.startswith((FLOW, STATUS)):  # databases allow no hyphen in a column's name
        element = re.sub(r"^ ?(\d+)[ _](?=\d+(?:#\d+)?$)", r"\1-", element)
    return f"{key.partition(':')[0]}:{element.strip()}"


def read_states(
    content: bytes, name: str, timezone: str, settings: TableSettings | None = None
) -> pd.DataFrame:
    """The columns such as vm:BUS, in order of time, with NaN for gaps. Other columns are left out.

    Nothing is filled or resampled. `attrs["warnings"]` lists what had to be inferred.
    """
    reader = TableReader(content, name, settings)
    wanted: dict[str, str] = {}
    by_key: dict[str, str] = {}
    for header in reader.names:
        if not name_key(header).startswith(PREFIXES):
            continue
        wanted[header] = state_column(header)
        if (twin := by_key.setdefault(name_key(wanted[header]), header)) != header:
            raise InputError(f"{name}: {quote(twin)} and {quote(header)} are one column")
    if not wanted:
        raise InputError(
            f"{name}: has no measurement column, such as vm:BUS, p:BUS, q:BUS or flow:FROM-TO; "
            f"it has {listing(reader.sheet.header)}"
        )
    switches = {header for header, column in wanted.items() if column.startswith(STATUS)}
    table = reader.read(wanted, timezone, intervals=False, switches=switches)
    if table.faults:
        first = min(table.faults, key=lambda fault: fault.rows[0])
        raise InputError(first.describe(first.rows[0]))
    if not table.dated:
        raise InputError(f"{name}: its times have no date; write them like 2020-07-08 14:00")
    times = pd.DatetimeIndex(table.starts.astype("int64").astype("M8[s]"), tz="UTC", name="time")
    states = pd.DataFrame(table.values, times.as_unit("ns").tz_convert(timezone), table.columns)
    states.attrs["warnings"] = table.warnings
    return states


def write_csv(states: pd.DataFrame) -> bytes:
    """Every name starts with its prefix, so none can run as a formula in a spreadsheet."""
    times = pd.Index([time.isoformat() for time in states.index], name="time")
    text = states.set_axis(times).to_csv(lineterminator="\n")
    # Excel takes a file with no byte-order mark for the local code page.
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")

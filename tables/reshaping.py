"""Converts unusual arrangements of a sheet into a wide or a long table."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..common.errors import InputError
from .headers import ISSUE_TIME, time_columns_run, time_part, words
from .layout import column_kind, holds_numbers
from .names import quote
from .numbers import looks_numeric
from .sheet import Sheet, cell_text
from .stamps import parse_stamp

_SUMMARY = re.compile(r"\b(?:total|sum|summe|average|avg|mean|min|max|minimum|maximum|peak)\b")
_DATE_IN_TEXT = re.compile(r"\d+[-/.]\d+[-/.]\d+|\d+[ -][^\W\d]+[ -]\d{4}|[^\W\d]+ \d+, \d{4}")


def data_records(sheet: Sheet) -> Sheet:
    """Keeps only the first table's data rows, in a file whose rows start with a record type.

    The types are C for a comment, H or I for a header, and D for data. Other files are unchanged.
    """
    if sheet.header[0] not in ("H", "I") or "D" not in sheet.samples[0]:
        return sheet
    codes, texts = sheet.distinct(0)
    kinds = np.array(texts)[codes]
    for row in np.flatnonzero(kinds == sheet.header[0]).tolist():
        cells = [column[row].as_py() or "" for column in sheet.columns]
        if row > np.argmax(kinds == "D") and cells not in (sheet.header, sheet.aliases):
            sheet.warnings.append(
                f"{sheet.place(row)}: another table starts here, and is not read. If it is "
                "needed, save it as a separate file."
            )
            kinds[row:] = ""
            break
    return sheet.take(np.flatnonzero(kinds == "D"))


def prefer_known_names(sheet: Sheet, is_name: Callable[[str], bool]) -> None:
    """Where a column has several possible names, chooses the one that the caller looks for.

    If no header is such a name, the names may be in another row of the heading, such as a row of
    tags above a row of descriptions. Changes the sheet in place.
    """
    uses = Counter(sheet.aliases)
    for column, (header, alias) in enumerate(zip(sheet.header, sheet.aliases, strict=True)):
        if alias != header and uses[alias] == 1 and is_name(alias) and not is_name(header):
            sheet.header[column], sheet.aliases[column] = alias, header
    if sheet.levels and not any(is_name(name) for name in sheet.header if not name.isdigit()):
        known = [
            {c: name for c, name in enumerate(row[: len(sheet.header)]) if is_name(name)}
            for row in sheet.levels
            if not any(map(looks_numeric, row))
        ]
        names = max(known, key=len, default={})
        if len(set(names.values())) == len(names):
            for column, name in names.items():
                sheet.header[column], sheet.aliases[column] = name, sheet.header[column]


def is_numbered(sheet: Sheet) -> bool:
    """Whether the first column only numbers the rows from 0, and no other column gives times."""
    return (
        sheet.header[0].lower() in ("", "snapshot", "snapshots")
        and sheet.samples[0][:2] == ["0", "1"]
        and not any(map(column_kind, sheet.header[1:], sheet.samples[1:]))
    )


def with_times_of(sheet: Sheet, times: Sheet) -> Sheet:
    """Replaces the row numbers in the first column by the times that `times` lists for them."""
    kinds = map(column_kind, times.header, times.samples)
    stamps = [column for column, kind in enumerate(kinds) if kind == "stamp"]
    if not stamps:
        raise InputError(
            f"{times.name}: has no column of times, which {sheet.name} needs. Set `times` to "
            "the file that lists them."
        )
    rows = np.arange(len(times.row_numbers)).astype(str)
    keys = times.columns[0].cast(pa.string()) if stamps[0] else pa.array(rows)
    places = pc.index_in(sheet.columns[0].cast(pa.string()), keys)
    if (row := pc.index(pc.and_(places.is_null(), sheet.columns[0].is_valid()), True).as_py()) >= 0:
        raise InputError(f"{sheet.place(row)}: {times.name} has no time for this row's number")
    sheet.notes.append(f"times are from {times.name}")
    return replace(
        sheet,
        header=[times.header[stamps[0]] or "time", *sheet.header[1:]],
        columns=[times.columns[stamps[0]].take(places), *sheet.columns[1:]],
    )


def times_into_rows(sheet: Sheet) -> Sheet:
    """Converts a table with a column for each hour or period into one with a row for each."""
    run = time_columns_run(sheet.header)
    if not run:
        return sheet
    rest = [c for c in range(len(sheet.header)) if c not in run.labels]
    kinds = {
        column_kind(sheet.header[c], sheet.samples[c])
        for c in rest
        if not ISSUE_TIME.search(words(sheet.header[c]))
    }
    # The rows have times of day already, so headers such as 1, 2, 3 are names.
    if kinds & {"stamp", "clock", "hour", "period"}:
        return sheet
    rest = [
        c
        for c in rest
        if not (_SUMMARY.search(words(sheet.header[c])) and holds_numbers(sheet.samples[c]))
    ]
    rows, width = len(sheet.row_numbers), len(run.labels)
    order = (np.arange(rows)[:, None] + rows * np.arange(width)).ravel()
    long = sheet.select(rest).take(np.arange(rows).repeat(width))
    cells = [_as_text(sheet.columns[column]) for column in run.labels]
    if run.header != "time" and width == 25 and _only_zeros(cells[-1]):
        # The 25th hour is used only on the day of a clock change.
        cells[-1] = pa.nulls(rows, pa.string())
    long.add(run.header, pa.array(list(run.labels.values())).take(np.tile(np.arange(width), rows)))
    long.add("value", pa.concat_arrays(cells).take(order))
    first = next(iter(run.labels))
    long.units[-1], long.value_column = (
        f"{sheet.aliases[first]} {sheet.units[first]}".strip(),
        "value",
    )
    long.aliases[-1] = sheet.header[first]
    if not kinds & {"date", "day"} and not run.dated and (day := _date_in(sheet.title)):
        long.add("date", pa.repeat(day, rows * width))
        long.notes.append(f"the date is the title's, {quote(day)}")
    long.notes.append(f"the columns from {quote(sheet.header[first])} on are times")
    return long


def pairs_into_rows(sheet: Sheet, is_name: Callable[[str], bool]) -> Sheet:
    """Converts a table in which each series has its own time column into a long table."""

    def has_times(column: int) -> bool:
        return column_kind(sheet.header[column], sheet.samples[column]) in ("stamp", "date")

    named = [c for c in range(1, len(sheet.header)) if is_name(sheet.header[c])]
    if len(named) < 2 or not all(has_times(c - 1) or not sheet.samples[c] for c in named):
        return sheet
    if sum(has_times(column - 1) for column in named) < 2:
        return sheet
    rows = len(sheet.row_numbers)
    long = replace(sheet, ragged={}).select([]).take(np.tile(np.arange(rows), len(named)))
    header = sheet.header[named[0] - 1]
    times = pa.concat_arrays([_as_text(sheet.columns[column - 1]) for column in named])
    long.add(header if time_part(header) else "time", times)
    long.add(
        "name", pa.array([sheet.header[c] for c in named]).take(np.arange(len(named)).repeat(rows))
    )
    long.add("value", pa.concat_arrays([_as_text(sheet.columns[column]) for column in named]))
    long.notes.append("each series has its own column of times")
    return long.take(np.flatnonzero(pc.not_equal(times.fill_null(""), "")))


def _as_text(cells: pa.ChunkedArray) -> pa.Array:
    if pa.types.is_floating(cells.type):
        return pa.array([cell_text(cell) for cell in cells.to_pylist()], pa.string())
    return cells.cast(pa.string()).combine_chunks()


def _only_zeros(cells: pa.Array) -> bool:
    return all(re.fullmatch(r"[0., ]*", cell or "") for cell in cells.unique().to_pylist())


def _date_in(title: list[str]) -> str | None:
    lines = [line for line in title if not ISSUE_TIME.search(words(line))]
    dates = {text for line in lines for text in _DATE_IN_TEXT.findall(line) if parse_stamp(text)}
    return dates.pop() if len(dates) == 1 else None

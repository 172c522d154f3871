"""Reading a historian's export: which meters it holds, and their values in standard units."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...common.errors import InputError
from ...tables import Sources, limits
from ...tables.gathering import SheetValues, TimeTable, build_time_table
from ...tables.heading import TableKind
from ...tables.names import listing, name_key, quote, suggest
from ...tables.numbers import DOUBLE_POINT, UNUSABLE
from ...tables.quality import quality_of
from ...tables.reader import TableReader
from ...tables.selection import Purpose
from ...tables.settings import TableSettings
from .columns import OPEN_OR_CLOSED, prefix_of, state_column
from .readings import TimedReadings, meters_of_kind, share_time_stamps
from .tags import Tag, TagList

ColumnTest = Callable[[str], bool]
STATE_TABLE = TableKind(
    size=limits.Size(
        most_bytes=256 * 2**20,
        most_rows=3_000_000,
        most_cells=20_000_000,
        advice=" for a state table. Split it by time, say into an hour a file, or export one "
        "value a minute for each tag: an assessment needs no more.",
    )
)


def read_state_file(location: str) -> bytes:
    """A path's or URL's content. A file past the limit is refused before it is loaded."""
    try:
        return Sources().read(location, STATE_TABLE.size.most_bytes)
    except limits.LimitError as error:
        raise InputError(f"{error}{STATE_TABLE.size.advice}") from None


def read_export(
    content: bytes,
    name: str,
    timezone: str,
    settings: TableSettings | None,
    tags: TagList | None,
    is_whole: bool = True,
    is_meant: ColumnTest | None = None,
) -> tuple[list[Tag], TimeTable | TimedReadings, list[str]]:
    """Reads a historian's export, and converts its values to the standard units and signs.

    Args:
        content: The file's bytes.
        name: The file's name in messages.
        timezone: The time zone of times that have no UTC offset.
        settings: What the user states about the table, such as its decimal mark.
        tags: The tag list, if there is one.
        is_whole: True if the table is expected to hold every tag, so that absent tags may be
            reported.
        is_meant: Returns false for a column that names no element of the network. If the table
            cannot be read as a whole, it is read again without such columns, with a warning.

    Returns:
        The meters in the file, their values, and warnings. A long table (one row for each time and
        tag) gives TimedReadings. A wide table (one column for each tag) gives a TimeTable, with NaN
        where nothing was reported and UNUSABLE for a bad value.
    """
    skipped: set[str] = set()

    def keeps(column: str) -> bool:
        if is_meant and not is_meant(column):
            skipped.add(column)
        return column not in skipped

    read = partial(_read_export, content, name, timezone, settings, tags, is_whole)
    try:
        return read(lambda column: True)
    except InputError as error:
        if not is_meant or isinstance(error, limits.LimitError):
            raise
        refusal = error
    try:
        meters, export, warnings = read(keeps)
    except InputError:
        raise refusal from None
    names = listing(sorted(skipped))
    warnings.append(f"{name}: {names} names no element of the network, and is passed over")
    return meters, export, warnings


def _read_export(
    content: bytes,
    name: str,
    timezone: str,
    settings: TableSettings | None,
    tags: TagList | None,
    is_whole: bool,
    keeps: ColumnTest,
) -> tuple[list[Tag], TimeTable | TimedReadings, list[str]]:
    def meter_of(header: str) -> Tag | None:
        if tags and (tag := tags.find(header)):
            return tag
        if not (prefix_of(header) and keeps(column := state_column(header))):
            return None
        return tags.tag_of_column(column) if tags else Tag(column, column)

    purpose = Purpose(lambda header: meter_of(header) is not None)
    reader = TableReader(content, name, settings, purpose, STATE_TABLE)
    found = {header: meter_of(header) for header in reader.names}
    by_header = {
        header: meter
        for header, meter in found.items()
        if meter and ((tags and tags.find(header)) or not _is_quality(header, found, reader))
    }
    _check_names(by_header, reader, tags)
    meters = list(by_header.values())
    wanted = {header: meter.measurement for header, meter in by_header.items()}
    is_double = bool(settings and settings.breaker_codes == "double-point")
    switches = {
        header: int(meter.factor) * (DOUBLE_POINT if is_double or meter.double_point else 1)
        for header, meter in by_header.items()
        if meter.measurement.startswith(OPEN_OR_CLOSED)
    }
    rows = reader.read_rows(wanted, timezone, measured=True, switches=switches)
    double_point = np.array([abs(switches.get(header, 0)) == DOUBLE_POINT for header in by_header])
    _convert(rows, meters, double_point, reader)
    export = _long_readings(rows, meters, reader) if reader.long else build_time_table(rows)
    if rows.faults:
        first = min(rows.faults, key=lambda fault: fault.rows[0])
        raise InputError(first.describe(first.rows[0]))
    if not rows.dated:
        raise InputError(f"{name}: its times have no date; write them like 2020-07-08 14:00")
    if tags and is_whole:
        rows.warnings += _unmatched_tags(by_header, reader.numeric_names(), tags, reader.name)
    return meters, export, rows.warnings


def _is_quality(header: str, found: dict[str, Tag | None], reader: TableReader) -> bool:
    """Whether a column of a wide table, such as 'p:1 quality', holds another's quality codes."""
    return not reader.long and bool(found.get(quality_of(header) or ""))


def _unmatched_tags(
    meters: dict[str, Tag], names: list[str], tags: TagList, name: str
) -> list[str]:
    """Warns if there are both unlisted columns and absent tags, which suggests a misspelling.

    Either of the two alone is common, and gives no warning.
    """
    present = {meter.name for meter in meters.values()}
    absent = [tag.name for tag in tags.tags if tag.name not in present]
    unlisted = [header for header in names if header not in meters]
    if not (absent and unlisted):
        return []
    return [
        f"{name}: has nothing for {listing(absent)}, and the tag list lacks {listing(unlisted)}. "
        "Check whether these are the same tags, spelled differently"
    ]


def _check_names(meters: dict[str, Tag], reader: TableReader, tags: TagList | None) -> None:
    if not meters:
        names = reader.names if reader.long else reader.sheet.header
        if tags:
            hint = suggest(reader.names[0], (tag.name for tag in tags.tags)) if reader.names else ""
            cause = f"none of the tag list's {len(tags.tags)} tags{hint}"
        else:
            cause = "no measurement column, such as vm:BUS, p:BUS, q:BUS or flow:FROM-TO"
        advice = "" if tags else ". A historian's names need a tag list."
        raise InputError(f"{reader.name}: has {cause}; it has {listing(names)}{advice}")
    if reader.long:
        read = {reader.sheet.header[column] for column in reader.long}
        if beside := [name for name in reader.sheet.header if prefix_of(name) and name not in read]:
            raise InputError(
                f"{reader.name}: has a row for each time and name, so it cannot also have a column "
                f"for {listing(beside)}. Give those values as rows too."
            )
    first: dict[str, str] = {}
    for header, meter in meters.items():
        if (twin := first.setdefault(name_key(meter.name), header)) != header:
            raise InputError(
                f"{reader.name}: {quote(twin)} and {quote(header)} are one column under two "
                "names. Remove one of them"
            )


def _convert(
    rows: SheetValues, meters: list[Tag], double_point: np.ndarray, reader: TableReader
) -> None:
    """Converts the values in place, from each tag's unit and sign to its measurement's."""
    factor = np.array([meter.factor for meter in meters])
    is_breaker = meters_of_kind(meters, OPEN_OR_CLOSED)
    if reader.long:
        factor, is_breaker, double_point = (
            by_meter[rows.series, None] for by_meter in (factor, is_breaker, double_point)
        )
    if is_breaker.any():
        values, highest = rows.values, np.where(double_point, 3, 1)
        is_code = (values >= 0) & (values <= highest) & (values == values.round())
        for at, column in np.argwhere((np.isfinite(values) & is_breaker & ~is_code)[rows.used])[:1]:
            row = rows.used[at]
            raise InputError(
                f"{reader.sheet.place(row)}: {quote(meters[rows.series[row] + column].name)} is "
                f"{values[row, column]:g}, but a status is 1 or CLOSED, or 0 or OPEN. For the "
                "double-point codes 0 to 3, give the tag the unit `double-point`, or set this "
                "table's `breaker_codes` to `double-point`."
            )
        # Code 0 means that the breaker is in transit, and 3 that the indication is faulty. Neither
        # gives a position.
        np.copyto(values, UNUSABLE, where=double_point & ((values == 0) | (values == 3)))
        values -= double_point
    usable = np.isfinite(rows.values)
    np.multiply(rows.values, factor, out=rows.values, where=usable)
    # A breaker with a sign of -1 has its codes swapped, to 1 − value.
    np.add(rows.values, is_breaker & (factor < 0), out=rows.values, where=usable)


def _long_readings(rows: SheetValues, meters: list[Tag], reader: TableReader) -> TimedReadings:
    """Returns the readings of a long table, in order of time.

    Two different values for one meter at one time are an error if the meters share their time
    stamps. They are accepted if each meter has separate time stamps.
    """
    used = rows.used
    if rows.starts[used[0]] > rows.starts[used[-1]]:
        used = used[::-1]
    used = used[np.argsort(rows.starts[used], kind="stable")]
    seconds, values = rows.starts[used], rows.values[used, 0]
    counts = np.bincount(rows.series[used], minlength=len(meters))
    if share_time_stamps(meters, counts, len(np.unique(seconds))) and not reader.has_fractions:
        build_time_table(rows)  # adds conflicting duplicates to the faults
    values[values == UNUSABLE] = np.nan
    return TimedReadings(meters, rows.series[used], seconds, values)

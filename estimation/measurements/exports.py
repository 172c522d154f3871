"""A historian's export, as a table of states or as single readings."""

from dataclasses import dataclass

import numpy as np

from ...common.columns import STATUS
from ...common.errors import InputError
from ...tables import Sources, limits
from ...tables.gathering import Rows, gather
from ...tables.heading import TableKind
from ...tables.names import listing, name_key, quote, suggest
from ...tables.numbers import UNUSABLE
from ...tables.quality import quality_of
from ...tables.reader import TableReader
from ...tables.selection import Purpose
from ...tables.settings import TableSettings
from .columns import PREFIXES, state_column
from .holding import Readings, share_their_times
from .tags import Tag, TagList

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


@dataclass(frozen=True)
class WideExport:
    meters: list[Tag]
    seconds: np.ndarray
    values: np.ndarray  # (times, meters); NaN where nothing was reported, or else UNUSABLE

    def readings(self, reported: np.ndarray) -> Readings:
        """The cells that the mask marks."""
        row, meter = np.nonzero(reported)
        values = self.values[row, meter]
        return Readings(
            self.meters, meter, self.seconds[row], np.where(values == UNUSABLE, np.nan, values)
        )

    @property
    def is_sparse(self) -> bool:
        """Whether each row has only the few meters that reported then."""
        reported = ~np.isnan(self.values)
        times, meters = reported.any(axis=1).sum(), reported.any(axis=0).sum()
        return bool(times) and not share_their_times(reported.sum(), times, meters)


def read_export(
    content: bytes,
    name: str,
    timezone: str,
    settings: TableSettings | None,
    tags: TagList | None,
    is_whole: bool = True,
) -> tuple[WideExport | Readings, list[str]]:
    """The measurements in their own units and signs, and what had to be inferred."""

    def meter_of(header: str) -> Tag | None:
        if tags and (tag := tags.find(header)):
            return tag
        is_own = name_key(header).startswith(PREFIXES)
        return Tag(state_column(header), state_column(header)) if is_own else None

    purpose = Purpose(lambda header: meter_of(header) is not None)
    reader = TableReader(content, name, settings, purpose, STATE_TABLE)
    found = {header: meter_of(header) for header in reader.names}
    meters = {
        header: meter
        for header, meter in found.items()
        if meter and ((tags and tags.find(header)) or not found.get(quality_of(header) or ""))
    }
    _check_names(meters, reader, tags)
    switches = {h: int(m.factor) for h, m in meters.items() if m.measurement.startswith(STATUS)}
    wanted = {header: meter.measurement for header, meter in meters.items()}
    rows = reader.read_rows(wanted, timezone, measured=True, switches=switches)
    _convert(rows, list(meters.values()), reader)
    export: WideExport | Readings
    if reader.long:
        export = _long_readings(rows, list(meters.values()), reader)
    else:
        table = gather(rows)
        export = WideExport(list(meters.values()), table.starts, table.values)
    if rows.faults:
        first = min(rows.faults, key=lambda fault: fault.rows[0])
        raise InputError(first.describe(first.rows[0]))
    if not rows.dated:
        raise InputError(f"{name}: its times have no date; write them like 2020-07-08 14:00")
    if tags and is_whole:
        rows.warnings += _unmatched_tags(meters, reader.numeric_names(), tags, reader.name)
    return export, rows.warnings


def _unmatched_tags(
    meters: dict[str, Tag], names: list[str], tags: TagList, name: str
) -> list[str]:
    """Extra names are usual, and so are absent tags. Both at once suggest a misspelling."""
    present = set(meters.values())
    absent = [tag.name for tag in tags.tags if tag not in present]
    unlisted = [header for header in names if header not in meters]
    if not (absent and unlisted):
        return []
    return [
        f"{name}: has nothing for {listing(absent)}, and the tag list lacks {listing(unlisted)}"
    ]


def _check_names(meters: dict[str, Tag], reader: TableReader, tags: TagList | None) -> None:
    if not meters:
        names = reader.names if reader.long else reader.sheet.header
        if tags:
            hint = suggest(reader.names[0], (tag.name for tag in tags.tags)) if reader.names else ""
            cause = f"none of the tag list's {len(tags.tags)} tags{hint}"
        else:
            cause = "no measurement column, such as vm:BUS, p:BUS, q:BUS or flow:FROM-TO"
        advice = "" if tags else ". A historian's own names need a tag list."
        raise InputError(f"{reader.name}: has {cause}; it has {listing(names)}{advice}")
    first: dict[str, str] = {}
    for header, meter in meters.items():
        key = meter.name if meter.measurement.startswith(STATUS) else meter.measurement
        if (twin := first.setdefault(name_key(key), header)) != header:
            raise InputError(f"{reader.name}: {quote(twin)} and {quote(header)} are one column")


def _convert(rows: Rows, meters: list[Tag], reader: TableReader) -> None:
    """In place, from each tag's own unit and sign."""
    factor = np.array([meter.factor for meter in meters])
    is_breaker = np.array([meter.measurement.startswith(STATUS) for meter in meters])
    if reader.long:
        factor, is_breaker = factor[rows.series, None], is_breaker[rows.series, None]
    usable = np.isfinite(rows.values)
    if is_breaker.any():
        odd = (usable & is_breaker & (rows.values != 0) & (rows.values != 1))[rows.used]
        for at, column in np.argwhere(odd)[:1]:
            row = rows.used[at]
            raise InputError(
                f"{reader.sheet.place(row)}: {quote(meters[rows.series[row] + column].name)} is "
                f"{rows.values[row, column]:g}, but a status is 1 or CLOSED, or 0 or OPEN"
            )
    np.multiply(rows.values, factor, out=rows.values, where=usable)
    np.add(rows.values, is_breaker & (factor < 0), out=rows.values, where=usable)


def _long_readings(rows: Rows, meters: list[Tag], reader: TableReader) -> Readings:
    """Meters with their own times may report twice in a second. Otherwise that is a fault."""
    used = rows.used
    if rows.starts[used[0]] > rows.starts[used[-1]]:
        used = used[::-1]
    used = used[np.argsort(rows.starts[used], kind="stable")]
    seconds, values = rows.starts[used], rows.values[used, 0]
    if (
        share_their_times(len(used), len(np.unique(seconds)), len(meters))
        and not reader.has_fractions
    ):
        gather(rows)
    values[values == UNUSABLE] = np.nan
    return Readings(meters, rows.series[used], seconds, values)

"""Which columns of a table are read, and as what."""

import re
from collections.abc import Collection

from ...common.errors import InputError
from ...common.wording import listed
from ...tables.long_layout import is_plain_value
from ...tables.names import listing, name_key, quote, suggest
from ...tables.reader import TableReader
from .. import Table
from .targets import TOTAL, Targets, matching

MOST_EXPLAINED = 5
_LOAD_WORDS = re.compile("forecast|actual|day.?ahead|prognose|load|demand")
_NOT_POWER = re.compile(
    r"\b(?:total|sum|summe|gesamt|price|cost|version|revision|unnamed|losses)\b"
    r"|^(?:id|index|row|no\.?|#)$"
)


def choose_columns(
    reader: TableReader,
    table: Table,
    targets: Targets,
    expected: Collection[str],
    warnings: list[str],
) -> dict[str, str]:
    """Header → target. `expected` are the targets whose absence casts doubt on a column."""
    if table.columns:
        chosen = _as_stated(reader, table.columns, targets)
    elif TOTAL in targets.names and [*map(is_plain_value, reader.numeric_names())] == [True]:
        chosen = {reader.numeric_names()[0]: TOTAL}
        reader.notes.append("its one series is the total load")
    else:
        ignored = {name for pattern in table.ignore for name in matching(pattern, reader.names)}
        found = {name: targets.find(name) for name in reader.names if name not in ignored}
        chosen = {name: target for name, target in found.items() if target is not None}
        unmatched = [name for name in reader.numeric_names() if found.get(name, "") is None]
        _check_unmatched(reader, unmatched, targets, set(chosen.values()), expected, warnings)
        first: dict[str, str] = {}
        for header, target in chosen.items():
            if first.setdefault(target, header) != header:
                raise InputError(
                    f"{reader.name}: {quote(first[target])} and {quote(header)} both stand for "
                    f"{quote(target)}. Remove one, or list it under `ignore`."
                )
    return chosen


def _as_stated(reader: TableReader, columns: dict[str, str], targets: Targets) -> dict[str, str]:
    headers = {name_key(name): name for name in reader.names}
    chosen = {}
    for header, name in columns.items():
        if name_key(header) not in headers:
            hint = suggest(header, reader.names) or f"; it has {listing(reader.names, 8)}"
            raise InputError(f"{reader.name}: has no {quote(header)}, which `columns` names{hint}")
        if (target := targets.find(name)) is None:
            raise InputError(
                f"{reader.name}: `columns` renames {quote(header)} to {quote(name)}, which matches "
                f"no {targets.noun}{targets.nearest(name)}. {targets.known()}"
            )
        chosen[headers[name_key(header)]] = target
    return chosen


def _check_unmatched(
    reader: TableReader,
    unmatched: list[str],
    targets: Targets,
    taken: set[str],
    expected: Collection[str],
    warnings: list[str],
) -> None:
    """A column of numbers that is misnamed is refused, and one that is merely extra is let by."""
    doubt = "".join(f"\n{warning}" for warning in reader.encoding_doubt(unmatched))
    if not reader.names:
        raise InputError(f"{reader.name}: has times, but names no {targets.noun}")
    if not taken:
        hint = next(filter(None, map(targets.nearest, unmatched[:MOST_EXPLAINED])), "")
        raise InputError(
            f"{reader.name}: none of its names ({listing(unmatched or reader.names)}) matches any "
            f"{targets.noun}{hint}. {targets.known()} "
            "`columns: {HEADER: TARGET}` picks and renames columns." + doubt
        )
    if taken == {TOTAL} and (
        other_loads := [name for name in unmatched if _LOAD_WORDS.search(name_key(name))]
    ):
        raise InputError(
            f"{reader.name}: has a total, but {listing(other_loads, 8)} may be the load too. "
            "Pick one with `columns: {HEADER: total}`."
        )
    # Where the table has none of them, it is of another kind: a total, say, in place of areas.
    absent = [name for name in expected if name not in taken] if taken & set(expected) else []
    suspects = [
        name for name in unmatched if not _NOT_POWER.search(name_key(name).replace("_", " "))
    ]
    hints = {name: targets.nearest(name, taken) for name in suspects[:50]}
    if misnamed := [name for name in suspects if absent or hints.get(name)]:
        shown = listed((quote(name) + hints.get(name, "") for name in misnamed), MOST_EXPLAINED)
        raise InputError(
            f"{reader.name}: no {targets.noun} matches {shown}"
            + (f", and nothing is given for {listing(absent)}" if absent else "")
            + ". Rename it, in the file or with `columns`, or list it under `ignore`."
            + doubt
        )
    if unmatched:
        warnings.append(
            f"{reader.name}: ignored {listing(unmatched)}: there is no such {targets.noun}"
        )

"""Matches the columns of a study's tables to the network's units, loads and DC links."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from fnmatch import fnmatchcase

from ...common.columns import LOAD
from ...common.errors import InputError
from ...common.wording import listed
from ...grid.model.network import Network
from ...tables.long_layout import is_plain_value
from ...tables.names import listing, name_key, quote, suggest
from ...tables.reader import TableReader
from .. import Table

TOTAL = "total"
BUS = "bus "
UNIT_OF_MEASURE = re.compile(
    r"(?i)[ _]*[\[(] ?(?:[kmg](?:wh?|var)|kv|p\.?u\.?) ?[\])]$|[ _]+(?:[kmg](?:wh?|var)|kv|pu)$"
)


def _tokens(name: str) -> tuple[str, ...]:
    """Splits a name into words and numbers, so gen_30 equals GEN30, but gen 3#2 is not gen 32."""
    return tuple(re.findall(r"\d+|[^\W\d_]+", name_key(name)))


class Targets:
    """The elements that a table's columns may refer to, with their accepted spellings.

    An exact name takes precedence over a looser spelling. A spelling that fits two elements is not
    accepted for either.

    Args:
        noun: What messages call such an element.
        names: The elements' names, which `find` returns.
        aliases: Pairs of another spelling and the name that it stands for.
        hints: Spellings that are not accepted, each with the name to suggest.
        by_id: Looks up an element by its ID or name in the network file, as a last resort.
        single_loads: The loads' names, to suggest where a table's other columns are single loads.
    """

    def __init__(
        self,
        noun: str,
        names: Iterable[str],
        aliases: Iterable[tuple[str, str]] = (),
        hints: Mapping[str, str] | None = None,
        by_id: Callable[[str], str | None] = lambda text: None,
        single_loads: Collection[str] = (),
    ) -> None:
        self._by_id, self._single_loads = by_id, single_loads
        self.noun, self.names, self._hints = noun, list(names), hints or {}
        self._spelt: dict[object, set[str]] = defaultdict(set)
        for name in self.names:
            for key in (("exact", name), ("key", name_key(name)), ("tokens", _tokens(name))):
                self._spelt[key].add(name)
        for alias, name in aliases:
            self._spelt["alias", _tokens(alias)].add(name)

    def find(self, header: str) -> str | None:
        for text in (header, UNIT_OF_MEASURE.sub("", header)):
            tokens = _tokens(text)
            keys = ("exact", text), ("key", name_key(text)), ("tokens", tokens), ("alias", tokens)
            for key in keys:
                if key[1] and len(found := self._spelt.get(key, ())) == 1:
                    return next(iter(found))
        return self._by_id(header) or self._by_id(UNIT_OF_MEASURE.sub("", header))

    def nearest(self, header: str, taken: Collection[str] = ()) -> str:
        """Returns ' (did you mean X?)' or ''. Names that are not yet `taken` are preferred."""
        if hint := self._hints.get(name_key(header)):
            return f" (did you mean {quote(hint)}?)"
        loads = {name.removeprefix(LOAD) for name in taken if name.startswith(LOAD)}
        if loads and (hint := suggest(header, sorted(set(self._single_loads) - loads))):
            return hint
        return suggest(header, sorted(set(self.names) - set(taken))) or suggest(header, self.names)

    def known(self) -> str:
        return f"The network has {listing(self.names, 8) if self.names else 'none'}."


def unit_targets(network: Network) -> Targets:
    """Returns the units as column targets. A bus's only unit can also be called `bus NAME`."""
    buses = network.units["bus"]
    at_bus = Counter(buses)
    aliases = [(BUS + bus, str(name)) for name, bus in buses.items() if at_bus[bus] == 1]
    hints = {name_key(p + bus): str(n) for n, bus in buses[::-1].items() for p in ("", BUS)}

    def by_id(text: str) -> str | None:
        name = network.names.spelling("unit", text)
        return None if name is None else str(buses.index[network.names.row("unit", name)])

    return Targets("unit", network.units.index, aliases, hints, by_id)


def load_targets(network: Network) -> Targets:
    """A load column is the total, an area, a bus, or a single load by its ID or name."""
    areas, buses = network.areas, list(network.buses.index)
    aliases = [(f"{word} {area}", area) for area in areas for word in ("area", "zone", "region")]
    aliases += [(word, TOTAL) for word in ("load", "demand", "total load", "system load")]
    aliases += [(bus, BUS + bus) for bus in buses if not bus.isdecimal()]
    hints = {name_key(bus): BUS + bus for bus in buses}

    def by_id(text: str) -> str | None:
        names = network.names
        name = names.spelling("load", text) or names.spelling(
            "load", re.sub("(?i)^q?load[: ]+", "", text)
        )
        return None if name is None else LOAD + names.labels["load"][names.row("load", name)]

    sites = [TOTAL, *areas, *(BUS + bus for bus in buses)]
    return Targets("area or bus", sites, aliases, hints, by_id, network.names.labels["load"])


def link_directions(network: Network) -> dict[str, tuple[int, int]]:
    """Returns each DC link's position and sign, under both FROM-TO and TO-FROM."""
    names = list(network.links.index)
    directions = {}
    for column, name in enumerate(names):
        if found := re.fullmatch(r"([^-#]+)-([^-#]+)(#\d+)?", name):
            directions[f"{found[2]}-{found[1]}{found[3] or ''}"] = column, -1
    return directions | {name: (column, 1) for column, name in enumerate(names)}


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The names that a pattern such as *_CT_* fits, in any letter case."""
    key = name_key(pattern)
    return [name for name in names if name_key(name) == key or fnmatchcase(name_key(name), key)]


# Choosing which columns of a table are read, and as which elements.


MOST_EXPLAINED = 5
_LOAD_WORDS = re.compile("forecast|actual|day.?ahead|prognose|load|demand")
NOT_POWER = re.compile(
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
    """The element that each column is read as, by the column's header.

    Args:
        reader: The opened table.
        table: Its settings in the study, which may pick, rename or ignore columns.
        targets: The elements that a column may stand for.
        expected: Elements that should have a column. If one has none, a column that matches
            nothing is taken to be misnamed, and is refused.
        warnings: Is appended to.
    """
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
    """Raises for a numeric column that seems misnamed, and warns of one that is merely extra."""
    encoding_note = "".join(f"\n{warning}" for warning in reader.encoding_warning(unmatched))
    if not reader.names:
        raise InputError(
            f"{reader.name}: has times, but names no {targets.noun}. Add a column of values "
            "for each one."
        )
    if not taken:
        hint = next(filter(None, map(targets.nearest, unmatched[:MOST_EXPLAINED])), "")
        raise InputError(
            f"{reader.name}: none of its names ({listing(unmatched or reader.names)}) matches any "
            f"{targets.noun}{hint}. {targets.known()} "
            "`columns: {HEADER: TARGET}` picks and renames columns." + encoding_note
        )
    if taken == {TOTAL} and (
        other_loads := [name for name in unmatched if _LOAD_WORDS.search(name_key(name))]
    ):
        raise InputError(
            f"{reader.name}: has a total, but {listing(other_loads, 8)} may be the load too. "
            "Pick one with `columns: {HEADER: total}`."
        )
    # A table with none of the expected columns is organised differently, such as one total in place
    # of the areas, so nothing counts as absent.
    absent = [name for name in expected if name not in taken] if taken & set(expected) else []
    suspects = [
        name for name in unmatched if not NOT_POWER.search(name_key(name).replace("_", " "))
    ]
    hints = {name: targets.nearest(name, taken) for name in suspects[:50]}
    if misnamed := [name for name in suspects if absent or hints.get(name)]:
        shown = listed((quote(name) + hints.get(name, "") for name in misnamed), MOST_EXPLAINED)
        raise InputError(
            f"{reader.name}: no {targets.noun} matches {shown}"
            + (f", and nothing is given for {listing(absent)}" if absent else "")
            + ". Rename it, in the file or with `columns`, or list it under `ignore`."
            + encoding_note
        )
    if unmatched:
        warnings.append(
            f"{reader.name}: ignored {listing(unmatched)}: there is no such {targets.noun}"
        )

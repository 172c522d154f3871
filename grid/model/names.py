"""Finds a grid's elements by any of their names, for studies, tables and what-ifs alike.

An element can be found by its ID or by its name in the file. A branch can also be found by its
buses, as FROM-TO or FROM-TO#CIRCUIT, and `NAME@2` is a branch metered at its second terminal. A
name that is not found as written is looked up again, ignoring letter case and spacing.
"""

import difflib
import re
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ...common.errors import InputError
from ...common.wording import listed
from ...tables.names import name_key
from .grid import Grid

ElementKind = Literal["bus", "branch", "unit", "load", "shunt", "switch"]
TABLE_OF: dict[ElementKind, str] = {
    "unit": "units",
    "load": "loads",
    "shunt": "shunts",
    "switch": "switches",
}
PLURAL = TABLE_OF | {"bus": "buses", "branch": "branches"}
TERMINAL = re.compile(r"(.+?) ?@ ?([123])")
# The words that mark a wind or solar unit. They include MATPOWER's `gentype` codes, and the values
# that pandapower suggests for `type`.
PLANT_WORDS = {
    "wind": {"wind", "wt", "ws", "wp", "w1", "w2", "w3", "w4"},
    "solar": {"solar", "pv", "rtpv", "photovoltaic"},
}


class UnknownNameError(InputError):
    """A name fits no element of the grid, or fits several."""


@dataclass(frozen=True)
class Connection:
    """A circuit between two buses. A three-winding transformer makes three of them.

    Attributes:
        buses: The buses' names, in the file's order.
        ends: The branch end at each of the two buses.
        branches: The branches that trip with it.
        in_service: Whether the file has it connected at both buses.
        circuit_id: What follows the # in FROM-TO#ID. It is the file's circuit ID, or else the
            position among the parallel circuits, counted from 1.
        names: The names that the file gives it, of which the last is its ID. Only the first
            connection of a three-winding transformer has any.
    """

    buses: tuple[str, str]
    ends: tuple[int, int]
    branches: tuple[int, ...]
    in_service: bool
    circuit_id: str
    names: tuple[str, ...]


class Circuits(NamedTuple):
    """What a branch's name stands for: one circuit, or all that run in parallel."""

    ends: tuple[int, ...]  # where a flow of that name is metered, one for each circuit
    branches: tuple[int, ...]  # the branches that trip with them
    in_service: tuple[str, ...] = ()  # the IDs of the circuits that the file has in service


@dataclass(frozen=True)
class Names:
    """The names of one grid's elements.

    Attributes:
        file: The network file, as messages call it.
        labels: By kind, the name that messages give each element. Buses follow `Grid.bus_rows`.
        rows: For each kind except branches, the row of the element that each name stands for.
        circuits: What each name of a branch stands for.
        shared: By kind, the names that several elements have, each with those elements' IDs.
        links: The DC links' names, which users may mistake for branches.
    """

    file: str
    labels: dict[ElementKind, list[str]]
    rows: dict[ElementKind, dict[str, int]]
    circuits: dict[str, Circuits]
    shared: dict[ElementKind, dict[str, list[str]]] = field(default_factory=dict)
    links: Sequence[str] = ()

    def spelling(self, kind: ElementKind, text: str) -> str | None:
        """The name as the grid spells it, or None if it fits no element, or several."""
        if text in self._known(kind):
            return text
        if (found := self._loose_spellings(kind).get(name_key(text))) is not None:
            return found
        terminal = TERMINAL.fullmatch(text) if kind == "branch" else None
        if terminal and (whole := self.spelling(kind, terminal[1])):
            return f"{whole}@{terminal[2]}" if self._at_terminal(whole, int(terminal[2])) else None
        return None

    def row(self, kind: ElementKind, text: str, place: str = "") -> int:
        """Returns the row of an element other than a branch. `place` starts any error message."""
        return self.rows[kind][self._require(kind, text, place)]

    def branch(self, text: str, place: str = "") -> Circuits:
        """Returns the circuits that a name stands for. `place` starts any error message."""
        name = self._require("branch", text, place)
        if name in self.circuits:
            return self.circuits[name]
        whole, _, terminal = name.rpartition("@")
        return self.circuits[whole]._replace(ends=self._at_terminal(whole, int(terminal)))

    def between(self, buses: Sequence[object], circuit_id: str) -> Circuits | None:
        """A circuit as PSS/E's lists name it: by its two or three buses, and its circuit ID."""
        names = [
            self.spelling("branch", f"{start}-{end}#{circuit_id.strip()}")
            for start, end in combinations(buses, 2)
        ]
        found = [self.circuits[name] for name in names if name]
        if len(found) < len(names):
            return None
        # A line takes precedence over a three-winding transformer with the same circuit ID.
        if len(buses) == 2:
            lines = set(found[0].branches) & {found[0].ends[0] % len(self.labels["branch"])}
            return found[0]._replace(branches=tuple(lines)) if found[0].ends[1:] else found[0]
        windings = set.intersection(*(set(each.branches) for each in found))
        return found[0]._replace(branches=tuple(sorted(windings))) if windings else None

    def _known(self, kind: ElementKind) -> dict[str, Any]:
        return self.circuits if kind == "branch" else self.rows.get(kind, {})

    def _loose_spellings(self, kind: ElementKind) -> dict[str, str | None]:
        if kind not in self._loose:
            known, found = self._known(kind), dict[str, str | None]()
            for name, element in known.items():
                first = found.setdefault(key := name_key(name), name)
                if first is not None and known[first] != element:
                    found[key] = None
            self._loose[kind] = found
        return self._loose[kind]

    @cached_property
    def _loose(self) -> dict[ElementKind, dict[str, str | None]]:
        return {}

    def _at_terminal(self, name: str, terminal: int) -> tuple[int, ...]:
        (ends, branches, _), count = self.circuits[name], len(self.labels["branch"])
        if len(ends) == 1 and len(branches) == 3:  # a three-winding transformer
            return (branches[terminal - 1],)
        return {1: ends, 2: tuple((end + count) % (2 * count) for end in ends)}.get(terminal, ())

    def _require(self, kind: ElementKind, text: str, place: str) -> str:
        if (name := self.spelling(kind, text)) is not None:
            return name
        start = f"{place}: " if place else ""
        if ids := self.shared.get(kind, {}).get(text):
            raise UnknownNameError(
                f"{start}{len(ids)} {PLURAL[kind]} of {self.file} are called {text}. Use an ID "
                f"instead. Their IDs are: {listed(ids)}"
            )
        pair = text.rpartition("#")[0]
        if kind == "branch" and pair in self.circuits:
            ids = [name[len(pair) :] for name in self.circuits if name.startswith(f"{pair}#")]
            in_order = ids == [f"#{number + 1}" for number in range(len(ids))]
            raise UnknownNameError(
                f"{start}{self.file} has no {text}: the circuits of {pair} are "
                + (f"numbered 1 to {len(ids)}" if in_order else listed(ids))
            )
        hint = self._branch_hint(text) if kind == "branch" else self._hint(kind, text)
        raise UnknownNameError(f"{start}{self.file} has no {kind} {text}{hint}")

    def _hint(self, kind: ElementKind, text: str) -> str:
        if not (known := self._known(kind)):
            return f". It has no {PLURAL[kind]}"
        similar = [] if text.isdecimal() else difflib.get_close_matches(text, known, n=1)
        if similar:
            return f". Is it {similar[0]}?"
        return f". Its {PLURAL[kind]} are: {listed(filter(None, self.labels[kind]))}"

    def _branch_hint(self, text: str) -> str:
        start, _, end = text.partition("-")
        if {text, f"{end}-{start}"} & set(self.links):
            return ". That is a DC link, whose flow is set by the dispatch"
        pairs = [name for name in self.circuits if "#" not in name]
        if neighbours := [name for name in pairs if name.startswith(f"{start}-")]:
            return f". From bus {start} there are: {listed(neighbours)}"
        if text in self.rows["unit"]:
            return f". That is a unit, whose loss is written `unit {text}`"
        similar = difflib.get_close_matches(text, pairs, 1, 0.8)
        nowhere = f", and no branch at a bus {start}" if end else ""
        return nowhere + "".join(f". Is it {name}?" for name in similar)


def names_of(
    file: str, grid: Grid, connections: list[Connection], branch_names: list[str]
) -> Names:
    """Builds the index of all names in a grid. `file` is the network file's name in messages."""
    labels: dict[ElementKind, list[str]] = {"branch": branch_names}
    rows: dict[ElementKind, dict[str, int]] = {}
    shared: dict[ElementKind, dict[str, list[str]]] = {}
    buses = {column: grid.columns["buses"][column][grid.bus_rows] for column in ("name", "id")}
    tables = {kind: grid.columns[table] for kind, table in TABLE_OF.items()}
    for kind, table in (("bus", buses), *tables.items()):
        names, ids = table["name"].tolist(), table["id"].tolist()
        rows[kind], shared[kind] = _index([(name,) for name in names], ids)
        labels[kind] = names if kind == "bus" else _labels(names, ids, shared[kind])

    named = [connection for connection in connections if connection.names]
    found, shared["branch"] = _index([c.names for c in named], [c.names[-1] for c in named])
    by_name = {name: [(named[row], 0)] for name, row in found.items()}
    by_buses: dict[str, list[tuple[Connection, int]]] = defaultdict(list)
    for connection in connections:
        for side, pair in enumerate(map("-".join, (connection.buses, connection.buses[::-1]))):
            if not side or connection.buses[0] != connection.buses[1]:
                by_buses[pair].append((connection, side))
                by_buses[f"{pair}#{connection.circuit_id}"].append((connection, side))
    # A FROM-TO name is listed first, and wins over a name in the file that is spelled the same.
    circuits = {
        name: Circuits(
            tuple(connection.ends[side] for connection, side in each),
            tuple(sorted({row for connection, _ in each for row in connection.branches})),
            tuple(connection.circuit_id for connection, _ in each if connection.in_service),
        )
        for name, each in (by_buses | by_name | by_buses).items()
    }
    return Names(file, labels, rows, circuits, shared, link_names(grid))


def _index(
    names: Sequence[Sequence[str]], ids: list[str]
) -> tuple[dict[str, int], dict[str, list[str]]]:
    """The row that each name or ID stands for, and the IDs behind each name that is shared."""
    holders: dict[str, list[int]] = defaultdict(list)
    for row, given in enumerate(names):
        for name in filter(None, given):
            holders[name].append(row)
    rows = {id_: row for row, id_ in enumerate(ids)}
    rows |= {name: found[0] for name, found in holders.items() if len(found) == 1}
    shared = {name: [ids[row] for row in found] for name, found in holders.items() if found[1:]}
    return rows, shared


def _labels(names: list[str], ids: list[str], shared: dict[str, list[str]]) -> list[str]:
    return [
        name if name and name not in shared else id_ for name, id_ in zip(names, ids, strict=True)
    ]


def link_names(grid: Grid) -> list[str]:
    """Each DC link as FROM-TO."""
    names, links = grid.columns["buses"]["name"][grid.named_row], grid.columns["links"]
    return numbered(np.asarray(names[links["start"]] + "-" + names[links["end"]]))


def label(value: Any) -> str:
    """Converts a table cell to a name: 1.0 becomes "1", and a missing value becomes empty."""
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value).strip()


def plant_kind(*descriptions: object) -> str:
    """Returns "wind" or "solar" if a unit's type or fuel says so, and otherwise an empty string."""
    words = set(re.findall(r"[a-z0-9]+", " ".join(map(str, descriptions)).lower()))
    return next((kind for kind, known in PLANT_WORDS.items() if words & known), "")


def numbered(names: Iterable[str]) -> list[str]:
    """Makes names unique: the second "a" becomes "a#2"."""
    unique: dict[str, None] = {}
    seen: Counter[str] = Counter()
    for name in names:
        candidate = name
        while candidate in unique:
            seen[name] += 1
            candidate = f"{name}#{seen[name] + 1}"
        unique[candidate] = None
    return list(unique)


def ordinals(keys: Iterable[Hashable]) -> list[str]:
    """Numbers the occurrences of each key: "1" for the first, "2" for the second, and so on."""
    seen: Counter[Hashable] = Counter()
    places = []
    for key in keys:
        seen[key] += 1
        places.append(str(seen[key]))
    return places

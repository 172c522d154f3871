"""A part of the grid that a study describes by names, places and properties."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

import numpy as np

from ...common.wording import listed
from ...tables.names import name_key, suggest
from .network import Network

PLACES = ("area", "zone", "voltage_level", "substation")
# Nominal voltages within this fraction are the same level. It covers files that give one level as
# 380 or 400 kV, and another as 220, 225 or 230 kV.
KV_TOLERANCE = 0.06


@dataclass(frozen=True)
class Selection:
    """A part of the grid, as the study describes it. It includes whatever any entry matches.

    Attributes:
        names: By "bus", "branch", "unit" or one of PLACES, the names or patterns that are listed.
        properties: A voltage level matches if each of these properties has one of its listed
            values.
        kv: If given, the listed places are restricted to these nominal voltages. With no places,
            the whole grid at these voltages is selected. Buses that are listed by name are always
            included.
    """

    names: dict[str, list[str]]
    properties: dict[str, list[str]] = field(default_factory=dict)
    kv: tuple[float, ...] = ()

    def units(self, network: Network) -> np.ndarray:
        units = network.grid.columns["units"]
        named = _matches(self.names.get("unit", ()), units["name"], units["id"])
        return named | self._at(network, units["at"])

    def loads(self, network: Network) -> np.ndarray:
        return self._at(network, network.grid.columns["loads"]["at"])

    def buses(self, network: Network) -> np.ndarray:
        """Returns a mask by `Grid.bus_rows`."""
        return self._at(network, network.grid.bus_rows)

    def branches(self, network: Network) -> np.ndarray:
        """Marks the branches that are named, and those with an end in one of the places."""
        columns = network.grid.columns["branches"]
        inside = np.zeros(len(columns["id"]), bool)
        for pattern in self.names.get("branch", ()):
            inside[branch_rows(network, pattern)] = True
        return (
            inside
            | self._in_places(network, columns["start"])
            | self._in_places(network, columns["end"])
        )

    def unknown_names(self, network: Network) -> Iterator[str]:
        """Yields an error message for each entry that matches nothing in the network."""
        for pattern in self.names.get("branch", ()):
            if not branch_rows(network, pattern):
                hint = suggest(pattern, list(network.names.circuits))
                yield f"{network.name} has no branch {pattern}{hint}. `gridmargin names` lists them"
        base_kv = np.unique(network.buses["base_kv"])[::-1]
        for kv in self.kv:
            if not np.isclose(base_kv, kv, KV_TOLERANCE).any():
                present = listed(f"{each:g}" for each in base_kv)
                yield f"{network.name} has no bus of {kv:g} kV. It has: {present}"
        for kind, patterns in self.names.items():
            if kind == "branch":
                continue
            columns = self._columns(network, kind)
            known = list(dict.fromkeys(filter(None, columns[0])))
            noun = kind.replace("_", " ")
            plural = "buses" if kind == "bus" else f"{noun}s"
            for pattern in patterns:
                if not _matches([pattern], *columns).any():
                    there = f"Its {plural} are: {listed(known)}" if known else "No bus has one"
                    hint = "" if pattern.isdecimal() else suggest(pattern, known)
                    yield f"{network.name} has no {noun} {pattern}{hint}. {there}"
        levels = network.grid.properties.values()
        for key, patterns in self.properties.items():
            values = sorted({level[key] for level in levels if key in level})
            if not values:
                keys = sorted({name for level in levels for name in level})
                yield f"{network.name} has no property {key}. It has: {listed(keys) or 'none'}"
            for pattern in patterns if values else ():
                if not _matches([pattern], np.array(values, object)).any():
                    yield f"{network.name} has no {key} {pattern}. It has: {listed(values)}"

    def _at(self, network: Network, rows: np.ndarray) -> np.ndarray:
        columns = (each[network.grid.named_row[rows]] for each in self._columns(network, "bus"))
        return _matches(self.names.get("bus", ()), *columns) | self._in_places(network, rows)

    def _in_places(self, network: Network, rows: np.ndarray) -> np.ndarray:
        grid, kinds = network.grid, self.names.keys() & PLACES
        rows, inside = grid.named_row[rows], np.zeros(len(rows), bool)
        for kind in kinds:
            inside |= _matches(self.names[kind], *(c[rows] for c in self._columns(network, kind)))
        if self.properties:
            levels = [
                grid.properties.get(name, {})
                for name in grid.columns["buses"]["voltage_level"][rows]
            ]
            inside |= np.logical_and.reduce(
                [
                    _matches(patterns, np.array([level.get(key, "") for level in levels], object))
                    for key, patterns in self.properties.items()
                ]
            )
        if self.kv:
            base_kv = grid.columns["buses"]["base_kv"][rows]
            has_kv = np.isclose(base_kv[:, None], self.kv, KV_TOLERANCE).any(axis=1)
            return has_kv & (inside | (not (kinds or self.properties)))
        return inside

    @staticmethod
    def _columns(network: Network, kind: str) -> list[np.ndarray]:
        table = network.grid.columns["units" if kind == "unit" else "buses"]
        return [table[kind]] if kind in PLACES else [table["name"], table["id"]]


def branch_rows(network: Network, pattern: str) -> list[int]:
    """Returns the branches that have this name, or else a name that fits this pattern."""
    names = network.names
    if names.spelling("branch", pattern):
        return list(names.branch(pattern).branches)
    known = np.array(list(names.circuits), object)
    return [
        row for name in known[_matches([pattern], known)] for row in names.circuits[name].branches
    ]


def _matches(patterns: Sequence[str], *columns: np.ndarray) -> np.ndarray:
    """Returns a mask of the rows in which any column matches one of these names or patterns."""
    present = set().union(*columns) - {""}
    chosen = present.intersection(patterns)
    for key in (name_key(pattern) for pattern in patterns if pattern not in present):
        chosen |= {
            name for name in present if name_key(name) == key or fnmatchcase(name_key(name), key)
        }
    return np.array([not chosen.isdisjoint(row) for row in zip(*columns, strict=True)], bool)

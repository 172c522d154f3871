"""The buses and switches of a pypowsybl network, and the bus row of each terminal.

A bus-breaker voltage level has a row for each of its configured buses. A node-breaker level has a
row for each connectivity node, and a busbar section gives its ID and name to its node. A merged bus
is a bus of pypowsybl's bus view, that is, a set of rows that closed switches join.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...model.grid import islands
from ...model.names import numbered
from .tables import Elements, Tables, find, known_or, records, rows_by_key, take, texts

# The tables of elements that have terminals, and the suffixes of the terminals' columns.
TERMINALS = {
    "busbar_sections": [""],
    "lines": ["1", "2"],
    "2_windings_transformers": ["1", "2"],
    "3_windings_transformers": ["1", "2", "3"],
    "boundary_lines": [""],
    "loads": [""],
    "generators": [""],
    "batteries": [""],
    "static_var_compensators": [""],
    "shunt_compensators": [""],
    "vsc_converter_stations": [""],
    "lcc_converter_stations": [""],
}
# The other columns of pypowsybl's voltage levels and substations are properties.
NO_PROPERTIES = {"id", "name", "fictitious", "substation_id", "topology_kind", "nominal_v"}
NO_PROPERTIES |= {"low_voltage_limit", "high_voltage_limit", "geo_tags"}

LEAST_DEAD_BAND_KV = 0.1  # as in OpenLoadFlow

VoltageLevelNode = tuple[str, int]  # a voltage level's ID, and a node's number in it


class _Place(NamedTuple):
    """A future row of `buses`, before the rows are ordered. Only a bus or a busbar has a name."""

    id: str
    name: str
    level: str


class Buses:
    """The rows of a Grid's `buses` that lie inside voltage levels, and the switches between them.

    Args:
        tables: The network's tables.
        internal_connections: False if the file is known to have none. Looking for them takes one
            call for each voltage level, which adds up to seconds on a national grid.

    Attributes:
        columns: The columns of the Grid's `buses`.
        switches: The columns of the Grid's `switches`.
        merged: By row, its merged bus's row in pypowsybl's `buses`, or -1.
        properties: By voltage level, its properties and those of its substation.
    """

    def __init__(self, tables: Tables, internal_connections: bool) -> None:
        self._tables, levels = tables, tables["voltage_levels"]
        self._level_rows = rows_by_key(levels["id"])
        self._merged_rows = rows_by_key(tables["buses"]["id"])
        self._node_breaker = set(levels["id"][levels["topology_kind"] == "NODE_BREAKER"])
        self._station = find(rows_by_key(tables["substations"]["id"]), levels["substation_id"])

        # Until the rows are put in order below, these two give positions in `_places`.
        self._by_id: dict[str, int] = {}
        self._by_node: dict[VoltageLevelNode, int] = {}
        self._places: list[_Place] = []
        self._configured: dict[int, str] = {}  # the ID of each configured bus's merged bus
        self._add_configured_buses()
        wires = self._add_nodes(internal_connections)
        used = {place.level for place in self._places}
        self._places += [_Place(level, "", level) for level in levels["id"] if level not in used]

        switches = self._switches(wires)
        merged = self._merged(switches)
        names = self._names(merged)
        order = np.array([*names, *(p for p in range(len(merged)) if p not in names)], int)
        self._row = np.argsort(order)
        self.merged = merged[order]
        self._first_rows = rows_by_key(take(tables["buses"]["id"], self.merged, ""))
        self._first_rows.pop("", None)
        self.switches = switches | {end: self._row[switches[end]] for end in ("start", "end")}
        self.columns = self._columns([self._places[p] for p in order])
        self.columns["name"] = texts(names.get(place, "") for place in order)
        self.properties = self._properties()

    def __len__(self) -> int:
        return len(self._places)

    def rows(self, elements: Elements, side: str = "") -> np.ndarray:
        """Each terminal's row: its node, or the bus that it is connected or connectable to."""
        return self._row[self._places_of(elements, side, side)]

    def closed(self, elements: Elements, side: str = "") -> np.ndarray:
        """Returns whether each terminal is connected. In a node-breaker level, it always is."""
        return elements[f"connected{side}"].astype(bool) | (elements[f"node{side}"] >= 0)

    def connected(self, elements: Elements) -> np.ndarray:
        """Whether each injection reaches a merged bus, with the switches as saved."""
        return elements["connected"].astype(bool) & (elements["bus_id"] != "")

    def regulated_rows(self, elements: Elements) -> np.ndarray:
        """Returns the row whose voltage each element regulates, or -1 if it regulates locally."""
        if "regulated_bus_id" not in elements:
            return np.full(len(elements["id"]), -1)
        rows = find(self._first_rows, elements["regulated_bus_id"])
        for column in ("regulated_bus_breaker_bus_id", "regulated_element_id"):
            exact = take(self._row, find(self._by_id, elements[column]), -1)
            same_bus = take(self.merged, exact, -1) == take(self.merged, rows, -2)
            rows = np.where(same_bus, exact, rows)
        level = take(self.columns["voltage_level"], rows, "")
        local = np.where(
            self.connected(elements),
            elements["regulated_bus_id"] == elements["bus_id"],
            level == elements["voltage_level_id"],
        )
        return np.where(local, -1, rows)

    def voltage_band(self, elements: Elements, target_kv: np.ndarray) -> Elements:
        """The `regulated` row and the dead band in pu, of tap changers or shunts."""
        rows = find(self._first_rows, elements["regulating_bus_id"])
        kv = take(self.columns["base_kv"], rows, np.nan)
        half = np.fmax(elements["target_deadband"], LEAST_DEAD_BAND_KV) / 2
        return {"regulated": rows, "low": (target_kv - half) / kv, "high": (target_kv + half) / kv}

    def at(self, column: str, rows: np.ndarray) -> np.ndarray:
        return self.columns[column][rows]

    def of_merged_bus(self, column: str, rows: np.ndarray, default: Any) -> np.ndarray:
        """A column of pypowsybl's `buses` at these rows, or `default` at a row that is in none."""
        return take(self._tables["buses"][column], self.merged[rows], default)

    def _add(self, id_: str, name: str, level: str) -> int:
        self._places.append(_Place(id_, name, level))
        if name:
            self._by_id[id_] = len(self._places) - 1
        return len(self._places) - 1

    def _add_configured_buses(self) -> None:
        if len(self._node_breaker) == len(self._level_rows):
            return
        buses = self._tables["bus_breaker_view_buses"]
        for id_, name, level, merged_id in records(
            buses, "id", "name", "voltage_level_id", "bus_id"
        ):
            if level not in self._node_breaker:
                self._configured[self._add(id_, name, level)] = merged_id

    def _add_nodes(self, internal_connections: bool) -> list[tuple[int, int]]:
        """Adds a place for each node, or for each group of nodes that internal connections join.

        Returns:
            The pairs of busbars that lie in the same group. Each busbar keeps its row, and a closed
            switch will join them.
        """
        if not self._node_breaker:
            return []
        nodes = {node for node, _ in self._terminal_nodes()}
        for column in ("node1", "node2"):
            found = records(self._tables["switches"], "voltage_level_id", column)
            nodes.update(node for node in found if node[1] >= 0)
        fused = self._fused_nodes() if internal_connections else {}
        wires = []
        busbars = records(self._tables["busbar_sections"], "id", "name", "voltage_level_id", "node")
        groups: dict[VoltageLevelNode, int] = {}
        for id_, name, level, number in busbars:
            node = (level, number)
            place = self._by_node[node] = self._add(id_, name, level)
            if (first := groups.setdefault(fused.get(node, node), place)) != place:
                wires.append((first, place))
        for node in sorted(nodes - self._by_node.keys()):
            level, number = group = fused.get(node, node)
            if group not in groups:
                groups[group] = self._add(f"{level}/{number}", "", level)
            self._by_node[node] = groups[group]
        return wires

    def _fused_nodes(self) -> dict[VoltageLevelNode, VoltageLevelNode]:
        """Maps each node at an internal connection to the lowest-numbered node joined to it."""
        ends = [
            (level, int(number))
            for level in self._node_breaker
            for number in self._tables.network.get_node_breaker_topology(level)
            .internal_connections[["node1", "node2"]]
            .to_numpy()
            .ravel()
        ]
        nodes = sorted(set(ends))
        rows = find(rows_by_key(nodes), ends)
        groups = islands(len(nodes), rows[0::2], rows[1::2]).tolist() if nodes else []
        lowest = rows_by_key(groups)
        return {node: nodes[lowest[group]] for node, group in zip(nodes, groups, strict=True)}

    def _terminal_nodes(self) -> Iterator[tuple[VoltageLevelNode, str]]:
        """The node of each terminal in a node-breaker level, and the ID of its merged bus."""
        for kind, sides in TERMINALS.items() if self._node_breaker else ():
            for side in sides:
                columns = (f"voltage_level{side}_id", f"node{side}", f"bus{side}_id")
                for level, number, merged_id in records(self._tables[kind], *columns):
                    if number >= 0:
                        yield (level, number), merged_id

    def _places_of(self, elements: Elements, side: str, level_side: str) -> np.ndarray:
        columns = (f"voltage_level{level_side}_id", f"node{side}", f"bus_breaker_bus{side}_id")
        return np.array(
            [
                self._by_node[level, number] if number >= 0 else self._by_id[bus]
                for level, number, bus in records(elements, *columns)
            ],
            int,
        )

    def _switches(self, wires: list[tuple[int, int]]) -> Elements:
        switches = self._tables["switches"]
        starts, ends = np.array(wires, int).reshape(-1, 2).T
        ids = texts(f"{self._places[start].id}/{self._places[end].id}" for start, end in wires)
        return {
            "start": np.append(self._places_of(switches, "1", ""), starts),
            "end": np.append(self._places_of(switches, "2", ""), ends),
            "id": np.append(switches["id"], ids),
            "name": np.append(switches["name"], ids),
            "closed": np.append(~switches["open"].astype(bool), np.ones(len(wires), bool)),
            "breaker": np.append(switches["kind"] != "DISCONNECTOR", np.zeros(len(wires), bool)),
        }

    def _merged(self, switches: Elements) -> np.ndarray:
        """By place, its merged bus's row in pypowsybl's `buses`, or -1."""
        closed = switches["closed"]
        group = islands(len(self), switches["start"][closed], switches["end"][closed])
        known = [(self._by_node[node], merged_id) for node, merged_id in self._terminal_nodes()]
        by_group = np.full(len(self), -1)
        for place, merged_id in [*self._configured.items(), *known]:
            if merged_id:
                by_group[group[place]] = self._merged_rows[merged_id]
        return by_group[group]

    def _names(self, merged: np.ndarray) -> dict[int, str]:
        """Returns a unique name for each place that gets one, in the order of their future rows.

        The buses of the saved topology come first, and have the first choice of names. These are
        the configured buses that are in use, then the merged buses of node-breaker levels, and then
        the voltage levels that have neither. A merged bus takes the alphabetically first of its
        busbars' names, or else its level's name. The other busbars and buses follow.
        """
        places, levels = self._places, self._tables["voltage_levels"]
        level_names = dict(records(levels, "id", "name"))
        station_names = take(self._tables["substations"]["name"], self._station, "")
        stations = dict(zip(levels["id"], station_names, strict=True))

        def choices(place: int, name: str, id_: str) -> tuple[str, str, str]:
            return name, f"{stations[places[place].level]} {name}".strip(), id_.strip()

        saved = {
            place: choices(place, places[place].name, places[place].id)
            for place, merged_id in self._configured.items()
            if merged_id
        }
        # Named places sort before unnamed ones, and by their names.
        ranked = sorted(range(len(self)), key=lambda p: (not places[p].name, places[p].name))
        first_of_bus = rows_by_key(merged[ranked].tolist())
        for row, (id_, level) in enumerate(
            records(self._tables["buses"], "id", "voltage_level_id")
        ):
            if level in self._node_breaker and row in first_of_bus:
                place = ranked[first_of_bus[row]]
                saved[place] = choices(place, places[place].name or level_names[level], id_)
        first_of_level = rows_by_key(places[place].level for place in ranked)
        for level in sorted(level_names.keys() - {places[place].level for place in saved}):
            place = ranked[first_of_level[level]]
            saved[place] = choices(place, level_names[level], level)
        others = {
            place: choices(place, name, id_)
            for place, (id_, name, _) in enumerate(places)
            if name and place not in saved
        }
        names = _unique(list(saved.values()), [])
        # The other busbars must avoid the saved buses' names, and names that could be mistaken for
        # them.
        taken = [choice for options in saved.values() for choice in options[:2]]
        names += _unique(list(others.values()), [*names, *taken])
        return dict(zip([*saved, *others], numbered(names), strict=True))

    def _columns(self, places: list[_Place]) -> Elements:
        levels, stations = self._tables["voltage_levels"], self._tables["substations"]
        level = find(self._level_rows, (place.level for place in places))
        rows, kv = np.arange(len(places)), levels["nominal_v"][level]
        highest = levels["high_voltage_limit"][level] / kv
        buses = self._tables["buses"]
        drawn = known_or(buses["fictitious_p0"], 0) + 1j * known_or(buses["fictitious_q0"], 0)
        first = np.isin(rows, list(self._first_rows.values()))
        return {
            "id": texts(place.id for place in places),
            "voltage_level": levels["id"][level],
            "substation": levels["substation_id"][level],
            "area": self._areas()[level],
            "zone": take(stations["geo_tags"], self._station, "")[level],
            "base_kv": kv,
            "vm_pu": self.of_merged_bus("v_mag", rows, np.nan) / kv,
            "va_degree": self.of_merged_bus("v_angle", rows, np.nan),
            "min_vm_pu": levels["low_voltage_limit"][level] / kv,
            "max_vm_pu": np.where(highest > 0, highest, np.inf),
            "power": np.where(first, -take(drawn, self.merged, 0j), 0j),
        }

    def _areas(self) -> np.ndarray:
        """Returns each voltage level's area.

        That is its control area if every level has one. Otherwise it is its country or CGMES
        region, where the file gives one.
        """
        areas, stations = self._tables["areas"], self._tables["substations"]
        control = {
            id_: name
            for id_, name, kind in records(areas, "id", "name", "area_type")
            if kind == "ControlArea"
        }
        by_level: dict[str, str] = {}
        if control:
            for id_, level in records(
                self._tables["areas_voltage_levels"], "id", "voltage_level_id"
            ):
                if id_ in control:
                    by_level.setdefault(level, control[id_])
        found = texts(by_level.get(level, "") for level in self._level_rows)
        if (found != "").all():
            return found
        for column in ("CGMES.regionName", "country"):
            if column in stations:
                place = take(stations[column], self._station, "")
                found = np.where(place != "", place, found)
        return found

    def _properties(self) -> dict[str, dict[str, str]]:
        def by_row(elements: Elements) -> list[dict[str, str]]:
            keys = [key for key in elements if key not in NO_PROPERTIES]
            return [
                {key: value for key, value in zip(keys, values, strict=True) if value}
                for _, *values in records(elements, "id", *keys)
            ]

        stations = [*by_row(self._tables["substations"]), {}]
        levels = by_row(self._tables["voltage_levels"])
        return {
            level: stations[self._station[row]] | levels[row]
            for level, row in self._level_rows.items()
        }


def _unique(choices: list[tuple[str, str, str]], taken: list[str]) -> list[str]:
    """Returns, for each bus, the first of its candidate names that no other bus has or wants."""
    names = [options[0] for options in choices]
    for level in (1, 2):
        counts = Counter([*names, *taken])
        names = [
            name if counts[name] == 1 else options[level]
            for name, options in zip(names, choices, strict=True)
        ]
    return names

"""The nodes and switches inside PSS/E's substations, which version 34 added to the buses."""

from collections import Counter, defaultdict

import numpy as np

from ....common.wording import listed
from ...model.grid import islands
from .branches import RawBuses, TableRow, rating_set
from .records import Case, Record

BREAKER = 2  # a switching device's TYPE
# By a terminal's TYPE, the kind of element. Devices of other types are not modelled.
KINDS = {"L": "load", "F": "fixshunt", "S": "swshunt", "M": "generator", "D": "twotermdc"}
KINDS |= dict.fromkeys("B23", "branch")

SubstationNode = tuple[int, int]  # the numbers of its substation and of itself


class Substations:
    """Adds the substations' nodes to the Grid's buses, and says where elements connect to them.

    One node of each bus reuses that bus's row. Any other node with three or more connections is a
    busbar named BUS/NODE. An element is named after the bus's number, whichever node it is
    connected to.

    Attributes:
        switches: Rows of the Grid's switches.
    """

    def __init__(self, case: Case, buses: RawBuses, rows: list[TableRow], notes: list[str]) -> None:
        """Reads the substations of `case`, and appends to the Grid's bus `rows` and to `notes`."""
        self._buses = buses
        stations = {sub["isub"]: sub["name"] or str(sub["isub"]) for sub in case.records["sub"]}
        nodes = {(node["isub"], node["inode"]): node for node in case.records["subnode"]}
        devices, terminals = case.records["subswd"], case.records["subterm"]

        def node_of(record: Record, key: str = "inode") -> SubstationNode:
            if (node := (record["isub"], record[key])) not in nodes:
                raise record.error(f"substation {node[0]} has no node {node[1]}")
            return node

        ends = [(node_of(device), node_of(device, "jnode")) for device in devices]
        feeders = Counter(map(node_of, terminals))
        switched = Counter(node for pair in ends for node in pair)
        is_busbar = {node: switched[node] + feeders[node] >= 3 for node in nodes}
        closed = [pair for pair, device in zip(ends, devices, strict=True) if device["stat"]]
        joined = _feeders_joined_to(list(nodes), closed, feeders)

        node_rows: dict[SubstationNode, int] = {}
        taken = set()
        for node in sorted(nodes, key=lambda node: (-joined[node], not is_busbar[node], node)):
            record = nodes[node]
            bus = rows[home := buses.row(record)]
            bus |= {"substation": stations.get(node[0], ""), "voltage_level": bus["name"]}
            if home not in taken:
                taken.add(home)
                node_rows[node] = home
                continue
            node_rows[node], id_ = len(rows), f"{bus['name']}/{node[1]}"
            cells = {"id": id_, "name": id_ if is_busbar[node] else "", "named_as": bus["name"]}
            rows.append(bus | cells | {"in_service": bus["in_service"] and record["stat"] != 0})

        self.switches = [
            {
                "start": node_rows[start],
                "end": node_rows[end],
                "id": f"{start[0]}/{start[1]}-{end[1]}#{device['swdid']}",
                "name": device["name"],
                "closed": device["stat"] != 0,
                "breaker": device["type"] == BREAKER,
            }
            for (start, end), device in zip(ends, devices, strict=True)
        ]
        self._terminals: dict[tuple[object, ...], int] = {}
        for terminal in terminals:
            others = {abs(terminal["jbus"]), abs(terminal["kbus"])} - {0}
            kind = KINDS.get(terminal["type"].upper())
            key = _key(kind, terminal["ibus"], terminal["eqid"], others if kind == "branch" else ())
            self._terminals[key] = node_rows[node_of(terminal)]
        rated = [
            switch["name"] or switch["id"]
            for switch, device in zip(self.switches, devices, strict=True)
            if rating_set(device, case)["rate1"] > 0
        ]
        if rated:
            notes.append(
                f"the ratings of switches inside substations are not used: {listed(rated)}"
            )

    def row(self, kind: str, record: Record, local_id: str, key: str = "ibus") -> int:
        """The row at which a unit, load, shunt or converter is connected."""
        return self._terminals.get(_key(kind, record[key], local_id), self._buses.row(record, key))

    def connect(self, branches: list[TableRow]) -> None:
        """Moves the ends of the branches from their buses to their nodes."""
        if not self._terminals:
            return
        numbers = [bus["ibus"] for bus in self._buses.records]
        windings = defaultdict(set)
        for branch in branches:
            if branch["end"] >= len(numbers):  # a star point
                windings[branch["end"]].add(numbers[branch["start"]])
        for branch in branches:
            ends = {
                end: numbers[branch[end]] for end in ("start", "end") if branch[end] < len(numbers)
            }
            every = windings.get(branch["end"]) or set(ends.values())
            for end, number in ends.items():
                key = _key("branch", number, branch["circuit_id"], every - {number})
                branch[end] = self._terminals.get(key, branch[end])


def _key(
    kind: str | None, bus: int, id_: str, others: "set[int] | tuple[()]" = ()
) -> tuple[object, ...]:
    return kind, bus, id_.upper(), frozenset(others)


def _feeders_joined_to(
    nodes: list[SubstationNode],
    closed: list[tuple[SubstationNode, SubstationNode]],
    feeders: Counter[SubstationNode],
) -> dict[SubstationNode, float]:
    """For each node, the number of terminals that closed switches join it to."""
    if not nodes:
        return {}
    index = {node: place for place, node in enumerate(nodes)}
    starts, ends = (np.array([index[pair[side]] for pair in closed], int) for side in (0, 1))
    group = islands(len(nodes), starts, ends)
    totals = np.bincount(group, [feeders[node] for node in nodes])
    return dict(zip(nodes, totals[group].tolist(), strict=True))

"""Resolves a flowgate's contingencies, as planners write them, against the network."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..common.errors import InputError
from ..common.wording import listed
from ..grid.formats.psse.contingency_file import read_contingencies
from ..grid.model.lookup import Lookup
from ..grid.model.network import Network
from ..grid.power_flow.cases import DROPPED, PQ, SLACK, drop_islands
from ..grid.transfer.flowgates import Contingency

if TYPE_CHECKING:
    from .flowgate_keys import Flowgate

Reader = Callable[[str], tuple[bytes, str]]  # a location's content, and its name for messages


class ContingencyBuilder:
    def __init__(self, network: Network, lookup: Lookup, read: Reader, warnings: list[str]) -> None:
        self._network, self._lookup, self._read, self._warnings = network, lookup, read, warnings
        self._files: dict[str, list[Contingency]] = {}

    def build(self, flowgate: "Flowgate", place: str) -> tuple[Contingency, ...]:
        """In the order given, each once."""
        found: dict[Contingency, Contingency] = {}
        for index, entry in enumerate(flowgate.contingencies):
            where = flowgate.place_of(place, "contingencies", index)
            if entry == "all":
                more = self._every_branch
            elif isinstance(entry, str) and entry in flowgate.files:
                more = self._from_file(entry)
            else:
                lost = self._together([entry] if isinstance(entry, str) else entry, where)
                more = list(self._checked([lost], where))
            for contingency in more:
                found.setdefault(replace(contingency, name=""), contingency)
        return tuple(found.values())

    @cached_property
    def _every_branch(self) -> list[Contingency]:
        """Those whose loss islands nothing."""
        elements: dict[tuple[int, ...], str] = {}
        for connection in self._network.connections:
            if connection.ends:
                elements.setdefault(connection.branches, self._lookup.spelling(connection))
        every = (Contingency(name, rows) for rows, name in elements.items())
        return [lost for lost in every if not self._cut_off(lost).any()]

    def _from_file(self, location: str) -> list[Contingency]:
        if location not in self._files:
            content, name = self._read(location)
            cases, warnings = read_contingencies(content, name, self._network)
            self._warnings.extend(warnings)
            lost = [
                Contingency(
                    case.name,
                    tuple(sorted(case.branches)),
                    tuple(sorted(case.units)),
                    tuple(sorted(case.loads)),
                    tuple((int(n), float(s.real), float(s.imag)) for n, s in case.power.items()),
                )
                for case in cases
            ]
            self._files[location] = list(self._checked(lost, name))
        return self._files[location]

    def _together(self, elements: list[str], place: str) -> Contingency:
        branches, units = set[int](), set[int]()
        for element in elements:
            if (unit := self._lookup.unit(element, place)) is not None:
                units.add(unit)
                continue
            circuits = [found for found, _ in self._lookup.circuits(element, place) if found.ends]
            branches.update(row for circuit in circuits for row in circuit.branches)
            if not circuits:
                self._warnings.append(f"{place}: {element} is out of service already")
            elif len(circuits) > 1:
                self._warnings.append(
                    f"{place}: {element} trips {len(circuits)} parallel circuits at once. "
                    f"For one of them, write {element}#{circuits[0].circuit_id}"
                )
        return Contingency(" + ".join(elements), tuple(sorted(branches)), tuple(sorted(units)))

    def _checked(self, contingencies: list[Contingency], place: str) -> Iterator[Contingency]:
        """Those that change anything, with a slack. Warns of islands, and of slacks that move."""
        network, islands, moves = self._network, [], []
        nodes, load_nodes = network.buses["node"].to_numpy(), network.equipment.load_nodes
        load_mw = load_nodes @ network.loads["p_mw"].to_numpy(float)
        for lost in contingencies:
            if not (lost.branches or lost.units or lost.loads or lost.power):
                continue
            lost = replace(lost, slack=self._successor(lost, place))
            if lost.slack >= 0:
                moves.append(f"{lost.name} (bus {network.bus_branch.node_names[lost.slack]})")
            if (dropped := self._cut_off(lost)).any():
                buses = listed(network.buses.index[dropped[nodes] & (nodes >= 0)], 4)
                islands.append(
                    f"{lost.name} (bus {buses}; {load_mw[dropped].sum():,.0f} MW of load)"
                )
            yield lost
        if islands:
            self._warnings.append(
                f"{place}: buses are islanded, and dropped with their units and loads, after the "
                f"loss of {listed(islands)}"
            )
        if moves:
            self._warnings.append(
                f"{place}: the slack is lost, and the largest unit left takes over, after the "
                f"loss of {listed(moves)}"
            )

    def _cut_off(self, lost: Contingency) -> np.ndarray:
        """A mask of the nodes that are buses, and that no slack reaches."""
        bus_branch = self._network.bus_branch
        on, role = (
            np.ones((1, bus_branch.branch_count), bool),
            np.full((1, bus_branch.node_count), PQ, np.int8),
        )
        on[0, list(lost.branches)] = False
        role[0, bus_branch.slacks if lost.slack < 0 else lost.slack] = SLACK
        drop_islands(bus_branch, on, role)
        return (role[0] == DROPPED) & bus_branch.is_bus

    def _successor(self, lost: Contingency, place: str) -> int:
        """The node that must become the slack, or -1 if one stays with the bulk of the grid."""
        bus_branch, equipment = self._network.bus_branch, self._network.equipment
        running = self._network.units["in_service"].to_numpy(bool) & (equipment.unit_node >= 0)
        left = running & ~np.isin(np.arange(len(running)), lost.units)
        unit_nodes = equipment.unit_node
        bereft = np.isin(bus_branch.slacks, unit_nodes[running]) & ~np.isin(
            bus_branch.slacks, unit_nodes[left]
        )
        if not bereft.any() and 2 * self._cut_off(lost).sum() <= bus_branch.is_bus.sum():
            return -1
        if len(bus_branch.slacks) > 1:
            if bereft.any():
                raise InputError(
                    f"{place}: the loss of {lost.name} takes away one of several slacks, "
                    "which cannot be studied"
                )
            return -1
        island = bus_branch.islands_without(list(lost.branches))
        bulk = np.bincount(island[bus_branch.is_bus]).argmax()
        able = left & equipment.unit_regulates & (island[unit_nodes] == bulk)
        if able.any():
            return int(unit_nodes[np.where(able, equipment.unit_capacity, -1).argmax()])
        if bereft.any():
            raise InputError(f"{place}: the loss of {lost.name} leaves no unit to be the slack")
        return -1

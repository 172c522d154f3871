"""Finds a study's flowgates and contingencies in its network, and refuses what makes no sense."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..common.errors import InputError
from ..common.wording import listed
from ..grid.formats.psse.lists import read_contingencies, read_monitored
from ..grid.model.names import UnknownNameError
from ..grid.model.network import Network
from ..grid.transfer.flowgates import (
    Contingency,
    MeteredFlowgate,
    Rules,
    Selection,
    each_once,
    every_branch,
    islanded_buses,
    with_new_slack,
)
from ..grid.transfer.simulator import Simulator
from .flowgate_keys import Flowgate, Region, Transfer

Reader = Callable[[str], tuple[bytes, str]]  # gives a location's content, and its name for messages
MOST_NAMES_SHOWN = 100


def _read_locally(location: str) -> tuple[bytes, str]:
    return Path(location).read_bytes(), Path(location).name


def build_simulator(
    network: Network,
    flowgates: Mapping[str, Flowgate],
    transfer: Transfer,
    dispatchable: np.ndarray,
    place: str,
    read: Reader = _read_locally,
) -> Simulator:
    """Builds the simulator for a study's flowgates.

    Args:
        network: The study's network.
        flowgates, transfer: Those keys of the study.
        dispatchable: Marks the units that balance errors and carry a transfer.
        place: Starts each message.
        read: Fetches the .con and .mon files that the flowgates name.

    Raises:
        InputError: It lists all the names that the network lacks, or gives the first other fault.
    """
    dispatchable, builder = np.asarray(dispatchable, bool), _Builder(network, read)
    places = [f"{place}, flowgates.{name}" for name in flowgates]
    named = [
        builder.named(*item, where) for item, where in zip(flowgates.items(), places, strict=True)
    ]
    if len(builder.unknown) > 1:
        lines = [f"  {line}" for line in builder.unknown[:MOST_NAMES_SHOWN]]
        raise UnknownNameError("\n".join([f"{len(builder.unknown)} names are not known:", *lines]))
    if builder.unknown:
        raise UnknownNameError(builder.unknown[0])
    located = [flowgate.located(network, dispatchable) for flowgate in named]
    for flowgate, where in zip(located, places, strict=True):
        builder.check(flowgate, where)
    rules = Rules(
        frozenset(transfer.limits), transfer.shift, transfer.min_sensitivity, slack=transfer.slack
    )
    warnings = list(dict.fromkeys([*builder.warnings, *_missing_limits(network, rules)]))
    return replace(Simulator.of(network, rules, located, dispatchable), warnings=warnings)


class _Builder:
    def __init__(self, network: Network, read: Reader) -> None:
        self._network, self._names, self._read = network, network.names, read
        self._files: dict[str, list[Contingency]] = {}
        self.warnings: list[str] = []
        self.unknown: list[str] = []  # a message for each name that the network lacks

    def named(self, name: str, flowgate: Flowgate, place: str) -> MeteredFlowgate:
        """The flowgate with its names checked. Its ends, source and sink are not located yet."""
        nothing = np.zeros(0, int)
        return MeteredFlowgate(
            name,
            ends=nothing,
            source_units=nothing,
            sink_loads=nothing,
            uniform=flowgate.source is None,
            branches=self._branches(flowgate, place),
            contingencies=self._contingencies(flowgate, place),
            source=self._selection(flowgate.source, f"{place}.source"),
            sink=self._selection(flowgate.sink, f"{place}.sink"),
            every_branch="all" in flowgate.contingencies,
        )

    def check(self, flowgate: MeteredFlowgate, place: str) -> None:
        network, bus_branch = self._network, self._network.bus_branch
        if not bus_branch.connected[flowgate.ends % bus_branch.branch_count].any():
            raise InputError(f"{place}.branches: all of them are out of service")
        if not len(flowgate.source_units):
            raise InputError(f"{place}.source: it has no dispatchable unit to raise")
        if network.loads["p_mw"][flowgate.sink_loads].sum() <= 0:
            if flowgate.uniform:
                raise InputError(f"{place}: {network.name} has no load to grow")
            raise InputError(f"{place}.sink: it has no load to raise")
        if flowgate.uniform:
            return
        island, source, sink = flowgate.sides(bus_branch, network.equipment)
        backward = [
            bus_branch.branch_names[end % bus_branch.branch_count]
            for end in flowgate.ends
            if island[bus_branch.end_node[end]] in sink
            and island[bus_branch.far_node[end]] in source
        ]
        if source & sink:
            self.warnings.append(
                f"{place}: its branches do not separate the source from the sink, so part of the "
                "transfer goes round the flowgate"
            )
        elif backward:
            self.warnings.append(
                f"{place}: it meters {', '.join(backward)} from the sink to the source; write "
                "FROM-TO the other way"
            )

    @contextmanager
    def _noting_unknown_names(self) -> Iterator[None]:
        try:
            yield
        except UnknownNameError as error:
            self.unknown.append(str(error))

    def _selection(self, region: Region | None, place: str) -> Selection | None:
        if region is None:
            return None
        selection = Selection(region.names, region.properties)
        self.unknown += [f"{place}: {cause}" for cause in selection.unknown_names(self._network)]
        return selection

    def _branches(self, flowgate: Flowgate, owner: str) -> tuple[str, ...]:
        names, counted, count = [], set[int](), self._network.bus_branch.branch_count
        for branch, place in self._listed_branches(flowgate, owner):
            with self._noting_unknown_names():
                circuits = self._names.branch(branch, place)
                if counted & (rows := {end % count for end in circuits.ends}):
                    raise InputError(f"{place}: {branch} is counted twice")
                if not circuits.in_service:
                    self.warnings.append(
                        f"{place}: {branch} is out of service, and carries nothing"
                    )
                names.append(branch)
                counted |= rows
        return tuple(names)

    def _listed_branches(self, flowgate: Flowgate, place: str) -> Iterator[tuple[str, str]]:
        """Each branch with its place in the study. A .mon file stands for the branches it lists."""
        for index, entry in enumerate(flowgate.branches):
            where = flowgate.place_of(place, "branches", index)
            location, interface = flowgate.monitored_file(entry)
            if location is None:
                yield entry, where
                continue
            monitored, warnings = read_monitored(*self._read(location), self._network)
            self.warnings.extend(warnings)
            yield from ((branch, where) for branch in monitored.select(interface, where))

    def _contingencies(self, flowgate: Flowgate, place: str) -> tuple[Contingency, ...]:
        found: list[Contingency] = []
        for index, entry in enumerate(flowgate.contingencies):
            where = flowgate.place_of(place, "contingencies", index)
            if entry == "all":
                found += self._every_branch
            elif isinstance(entry, str) and entry in flowgate.files:
                found += self._from_file(entry)
            else:
                lost = self._together([entry] if isinstance(entry, str) else entry, where)
                found += self._checked([lost], where)
        return each_once(found)

    @cached_property
    def _every_branch(self) -> list[Contingency]:
        return every_branch(self._network, self._network.bus_branch)

    def _from_file(self, location: str) -> list[Contingency]:
        if location not in self._files:
            content, name = self._read(location)
            cases, warnings = read_contingencies(content, name, self._network)
            self.warnings.extend(warnings)
            lost = [
                Contingency(
                    case.name,
                    case.branches,
                    case.units,
                    case.loads,
                    tuple((int(bus), mva.real, mva.imag) for bus, mva in case.power.items()),
                )
                for case in cases
            ]
            self._files[location] = self._checked(lost, name)
        return self._files[location]

    def _together(self, elements: list[str], place: str) -> Contingency:
        branches, units = set[int](), set[int]()
        for element in elements:
            word, _, unit = element.partition(" ")
            with self._noting_unknown_names():
                if word.lower() == "unit" and not self._names.spelling("branch", element):
                    units.add(self._unit(unit.strip(), element, place))
                    continue
                circuits = self._names.branch(element, place)
                branches.update(circuits.branches)
                if not circuits.in_service:
                    self.warnings.append(f"{place}: {element} is out of service already")
                elif len(circuits.in_service) > 1:
                    self.warnings.append(
                        f"{place}: {element} trips {len(circuits.in_service)} parallel circuits at "
                        f"once. For one of them, write {element}#{circuits.in_service[0]}"
                    )
        return Contingency(" + ".join(elements), tuple(sorted(branches)), tuple(sorted(units)))

    def _unit(self, name: str, whole: str, place: str) -> int:
        """The unit of `unit NAME`. NAME may begin with that word, or be a PSS/E machine ID."""
        for text in (name, whole):
            if self._names.spelling("unit", text):
                return self._names.row("unit", text)
        machines = np.flatnonzero(self._network.grid.columns["units"]["local_id"] == name)
        return int(machines[0]) if len(machines) == 1 else self._names.row("unit", name, place)

    def _checked(self, contingencies: list[Contingency], place: str) -> list[Contingency]:
        """Gives each its slack, and warns of those that island buses or move the slack."""
        network, bus_branch, checked, islands, moves = (
            self._network,
            self._network.bus_branch,
            [],
            [],
            [],
        )
        nodes, saved = network.buses["node"].to_numpy(), network.as_saved()
        load_mw = network.equipment.load_nodes @ saved.load_mw[0]
        for lost in contingencies:
            if not (lost.branches or lost.units or lost.loads or lost.power):
                continue
            try:
                lost = with_new_slack(lost, bus_branch, network.equipment, saved.unit_on[0])
            except InputError as error:
                raise InputError(f"{place}: {error}") from None
            if lost.slack >= 0:
                moves.append(f"{lost.name} (bus {bus_branch.node_names[lost.slack]})")
            if (dropped := islanded_buses(bus_branch, [lost])[0]).any():
                buses = listed(network.buses.index[dropped[nodes] & (nodes >= 0)], 4)
                islands.append(
                    f"{lost.name} (bus {buses}; {load_mw[dropped].sum():,.0f} MW of load)"
                )
            checked.append(lost)
        if islands:
            self.warnings.append(
                f"{place}: buses are islanded, and dropped with their units and loads, after the "
                f"loss of {listed(islands)}"
            )
        if moves:
            self.warnings.append(
                f"{place}: the slack is lost, and the largest unit left takes over, after the "
                f"loss of {listed(moves)}"
            )
        return checked


def _missing_limits(network: Network, rules: Rules) -> Iterator[str]:
    bus_branch = network.bus_branch
    if "thermal" in rules.limits and np.isinf(bus_branch.end_emergency_rating).all():
        yield f"{network.name}: no branch has a rating, so no thermal limit can end a transfer"
    if "voltage" in rules.limits and not bus_branch.min_voltage.any():
        yield f"{network.name}: no bus has a lowest voltage, so only collapse limits a sag"

"""Finds a study's flowgates and contingencies in its network, and checks that they make sense."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from itertools import chain
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from ..common.errors import InputError
from ..common.wording import listed
from ..grid.formats.psse.lists import Monitored as MonitoredFile
from ..grid.formats.psse.lists import read_contingencies, read_monitored
from ..grid.model.configuration import AS_SAVED
from ..grid.model.names import UnknownNameError
from ..grid.model.network import Network
from ..grid.model.selection import Selection, branch_rows
from ..grid.model.stepping import find_steppers
from ..grid.transfer.flowgates import (
    Contingency,
    MeteredFlowgate,
    every_branch,
    islanded_buses,
    unique_contingencies,
    with_new_slack,
)
from ..grid.transfer.rules import Rules, VoltageBand
from ..grid.transfer.simulator import Simulator
from .flowgate_keys import Flowgate, MonitoredElements, Places, Transfer

# Given a file's location, returns its content and its name for messages.
Reader = Callable[[str], tuple[bytes, str]]
MOST_NAMES_SHOWN = 100
# See `Rules.further_pu`. Planning criteria commonly hold a project responsible for an existing
# voltage violation once it makes that worse by 1%.
FURTHER_PU = 0.01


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
        dispatchable: (units,) marks the units that balance forecast errors and supply a transfer.
        place: The text with which each message starts.
        read: Fetches the .con and .mon files that the flowgates name.

    Raises:
        InputError: It lists all the names that the network lacks, or else the first other problem.
    """
    dispatchable, builder = np.asarray(dispatchable, bool), _Builder(network, read)
    places = [f"{place}, flowgates.{name}" for name in flowgates]
    named = [
        builder.named(*item, where) for item, where in zip(flowgates.items(), places, strict=True)
    ]
    bands = tuple(
        VoltageBand(
            builder.selection(band, f"{place}, transfer.voltage_bands"),
            band.intact,
            band.contingency,
        )
        for band in transfer.voltage_bands
    )
    if len(builder.unknown) > 1:
        lines = [f"  {line}" for line in builder.unknown[:MOST_NAMES_SHOWN]]
        raise UnknownNameError("\n".join([f"{len(builder.unknown)} names are not known:", *lines]))
    if builder.unknown:
        raise UnknownNameError(builder.unknown[0])
    located = [flowgate.located(network, dispatchable) for flowgate in named]
    for flowgate, where in zip(located, places, strict=True):
        builder.check(flowgate, where)
    rules = Rules(
        frozenset(transfer.limits),
        transfer.shift,
        transfer.min_sensitivity,
        slack=transfer.slack,
        shares_losses=network.grid.shared_slack and transfer.slack == "distributed",
        sets_aside=True,
        min_voltage_sensitivity=transfer.min_voltage_sensitivity / 100,
        further_pu=FURTHER_PU,
        controls=frozenset(transfer.controls),
        voltage_bands=bands,
    )
    warnings = [*builder.warnings, *_without_effect(network, rules, located, place)]
    warnings = list(dict.fromkeys(warnings))
    return replace(Simulator.of(network, rules, located, dispatchable), warnings=warnings)


def _shortest_bypass(flowgate: MeteredFlowgate, network: Network) -> list[str]:
    """Names the fewest branches that lead from the source to the sink without the flowgate's.

    The list is empty if the source and the sink share a bus.
    """
    model, equipment = network.bus_branch, network.equipment
    source = equipment.unit_nodes[:, flowgate.source_units].sum(axis=1) > 0
    sink = equipment.load_nodes @ flowgate.sink_loads > 0
    sink |= equipment.unit_nodes[:, list(flowgate.sink_units)].sum(axis=1) > 0
    others = np.delete(np.arange(model.branch_count), flowgate.ends % model.branch_count)
    starts, ends = model.end_node[others], model.far_node[others]
    graph = csr_array((np.ones(len(others)), (starts, ends)), shape=(model.node_count,) * 2)
    steps, towards_sink, _ = dijkstra(
        graph,
        directed=False,
        indices=np.flatnonzero(sink),
        return_predecessors=True,
        unweighted=True,
        min_only=True,
    )
    node, names = np.where(source, steps, np.inf).argmin(), []
    while (following := towards_sink[node]) >= 0:
        joins = np.isin(starts, (node, following)) & (starts + ends == node + following)
        names.append(model.branch_names[others[joins][0]])
        node = following
    return list(filter(None, names))


class _Builder:
    """Looks up a study's names in the network, and collects the warnings and unknown names."""

    def __init__(self, network: Network, read: Reader) -> None:
        self._network, self._names, self._read = network, network.names, read
        self._files: dict[str, list[Contingency]] = {}
        self.warnings: list[str] = []
        self.unknown: list[str] = []  # a message for each name that the network lacks

    def named(self, name: str, flowgate: Flowgate, place: str) -> MeteredFlowgate:
        """Returns the flowgate with its names checked, but not yet located in the solver's
        arrays."""
        nothing = np.zeros(0, int)
        return MeteredFlowgate(
            name,
            ends=nothing,
            source_units=nothing,
            sink_loads=nothing,
            uniform=flowgate.source is None,
            branches=self._branches(flowgate, place),
            contingencies=self._contingencies(flowgate, place),
            source=self.selection(flowgate.source, f"{place}.source"),
            sink=self.selection(flowgate.sink, f"{place}.sink"),
            every_branch="all" in flowgate.contingencies,
            monitored=self._monitored(flowgate, f"{place}.monitored"),
        )

    def check(self, flowgate: MeteredFlowgate, place: str) -> None:
        """Raises if the flowgate cannot carry a transfer, and warns if it seems wrongly defined."""
        network, bus_branch = self._network, self._network.bus_branch
        if not bus_branch.connected[flowgate.ends % bus_branch.branch_count].any():
            raise InputError(
                f"{place}.branches: all of them are out of service. Name at least one that is "
                "in service in the network file."
            )
        if not len(flowgate.source_units):
            raise InputError(
                f"{place}.source: it has no dispatchable unit to raise. Wind, solar and HVDC "
                "stations carry no transfer by default. `dispatchable` can name such a unit, "
                "unless the study gives it a wind or solar forecast."
            )
        if flowgate.sink and "unit" in flowgate.sink.names:
            if not flowgate.sink_units:
                raise InputError(
                    f"{place}.sink: it has no dispatchable unit to lower. List a unit that is "
                    "in service and dispatchable."
                )
        elif network.loads["p_mw"][flowgate.sink_loads].sum() <= 0:
            if flowgate.uniform:
                raise InputError(f"{place}: {network.name} has no load to grow")
            raise InputError(
                f"{place}.sink: it has no load to raise. Choose a part of the grid with load, "
                "or list `units` to lower."
            )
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
            bypass = _shortest_bypass(flowgate, network)
            example = f", for example through {listed(bypass)}" if bypass else ""
            self.warnings.append(
                f"{place}: its branches do not separate the source from the sink, so part of the "
                f"transfer goes round the flowgate{example}. If that is not intended, add a branch "
                "of each such path to the flowgate."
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

    def selection(
        self, places: Places | None, place: str, names: dict[str, list[str]] | None = None
    ) -> Selection | None:
        """Returns what a section selects, or None if it is empty. `names` override its lists."""
        if places is None:
            return None
        kv = tuple(getattr(places, "kv", ()))
        selection = Selection(places.names | (names or {}), places.properties, kv)
        self.unknown += [f"{place}: {cause}" for cause in selection.unknown_names(self._network)]
        return selection if selection.names or selection.properties or kv else None

    def _monitored(self, flowgate: Flowgate, place: str) -> Selection | None:
        """Returns the flowgate's monitored elements, or None for the whole grid.

        In a plain list, a name means a bus if no branch has that name, or if it begins with `bus `.
        """
        if (given := flowgate.monitored) is None:
            return None
        section = given if isinstance(given, MonitoredElements) else Places()
        branches, buses = [], list(section.buses)
        for entry in given.branches if isinstance(given, MonitoredElements) else given:
            location, interface = flowgate.monitored_file(entry)
            if location:
                listing = self._monitored_file(location)
                every = [*listing.branches, *chain(*listing.interfaces.values())]
                branches += listing.select(interface, place) if interface else every
            elif isinstance(given, MonitoredElements):
                branches.append(entry)
            else:
                bus = entry[4:].strip() if entry.lower().startswith("bus ") else entry
                is_branch = bool(branch_rows(self._network, entry))
                is_bus = Selection({"bus": [bus]}).buses(self._network).any()
                if is_bus and not self._names.spelling("branch", entry):
                    buses.append(bus)
                if is_branch or not is_bus:
                    branches.append(entry)
        names = {kind: each for kind, each in (("branch", branches), ("bus", buses)) if each}
        return self.selection(section, place, names)

    def _monitored_file(self, location: str) -> MonitoredFile:
        monitored, warnings = read_monitored(*self._read(location), self._network)
        self.warnings.extend(warnings)
        return monitored

    def _branches(self, flowgate: Flowgate, owner: str) -> tuple[str, ...]:
        names, counted, count = [], set[int](), self._network.bus_branch.branch_count
        for branch, place in self._listed_branches(flowgate, owner):
            with self._noting_unknown_names():
                circuits = self._names.branch(branch, place)
                if counted & (rows := {end % count for end in circuits.ends}):
                    raise InputError(
                        f"{place}: {branch} is counted twice. List each circuit only once."
                    )
                if not circuits.in_service:
                    self.warnings.append(
                        f"{place}: {branch} is out of service, and carries nothing"
                    )
                names.append(branch)
                counted |= rows
        return tuple(names)

    def _listed_branches(self, flowgate: Flowgate, place: str) -> Iterator[tuple[str, str]]:
        """Yields each branch and its place in the study. A .mon file gives the branches it
        lists."""
        for index, entry in enumerate(flowgate.branches):
            where = flowgate.place_of(place, "branches", index)
            location, interface = flowgate.monitored_file(entry)
            if location is None:
                yield entry, where
                continue
            monitored = self._monitored_file(location)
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
                lost = self._joint_loss([entry] if isinstance(entry, str) else entry, where)
                found += self._checked([lost], where)
        return unique_contingencies(found)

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

    def _joint_loss(self, elements: list[str], place: str) -> Contingency:
        """Returns the contingency in which all of these branches and units are lost."""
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
        """Returns the row of the unit in an entry `unit NAME`.

        The word "unit" may be part of the unit's name, and NAME may be a PSS/E machine ID.
        """
        for text in (name, whole):
            if self._names.spelling("unit", text):
                return self._names.row("unit", text)
        machines = np.flatnonzero(self._network.grid.columns["units"]["local_id"] == name)
        return int(machines[0]) if len(machines) == 1 else self._names.row("unit", name, place)

    def _checked(self, contingencies: list[Contingency], place: str) -> list[Contingency]:
        """Assigns a new slack to each contingency that loses it, and warns of that and of
        islands."""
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


def _without_effect(
    network: Network, rules: Rules, flowgates: list[MeteredFlowgate], place: str
) -> Iterator[str]:
    """Yields a warning for each limit or control that the study asks for and the network lacks."""
    bus_branch = network.bus_branch
    for kind in sorted(rules.controls):
        if not find_steppers(network, AS_SAVED, bus_branch, [kind]):
            yield (
                f"{place}, transfer.controls: {network.name} sets no {kind.replace('_', ' ')} to "
                "regulate, so none move"
            )
    for each in flowgates if "voltage" in rules.limits else ():
        if each.monitored_buses is not None and not each.monitored_buses.any():
            yield (
                f"{place}, flowgates.{each.name}.monitored: has no bus, so no voltage limit can "
                "end its transfer"
            )
    if "thermal" in rules.limits and np.isinf(bus_branch.end_emergency_rating).all():
        yield f"{network.name}: no branch has a rating, so no thermal limit can end a transfer"
    if "voltage" in rules.limits and not (bus_branch.min_voltage.any() or rules.voltage_bands):
        yield (
            f"{network.name}: no bus has a lowest voltage, so a falling voltage ends a "
            "transfer only at voltage collapse. `transfer.voltage_bands` can set limits."
        )

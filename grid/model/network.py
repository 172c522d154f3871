"""A grid as its file saved it: its equipment, its names, and its compiled saved state."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ...common.errors import InputError
from ...common.wording import listed
from .bus_branch import BusBranchModel
from .compiling import (
    Topology,
    compile_bus_branch,
    compile_equipment,
    find_topology,
    with_shared_setpoints,
)
from .configuration import Configuration
from .equipment import Equipment
from .grid import TERMINALS, Grid, on_a_bus
from .names import Connection, Names, link_names, names_of, numbered, ordinals
from .points import OperatingPoints

NO_SET_SELECTED = "the file selects none of a branch's limit sets, so the lowest holds"


@dataclass(frozen=True)
class Network:
    """A grid with the solvers' arrays for the configuration that its file saved.

    Power is in MW and Mvar, and voltage in pu of each bus's base. A unit's MW are positive when it
    generates, a load's when it consumes, and a DC link's from FROM to TO. The rows of `units`,
    `loads` and `links` are those of the grid's tables, and the columns of OperatingPoints.

    Attributes:
        name: The file, as messages call it.
        grid: The equipment.
        row_node: The node of each row of `grid.buses`, or -1 if no slack reaches it.
        connections: Every circuit between two buses, in service or not, in the file's order.
        bus_branch: The branches and shunts. Its `start` is the saved solution, if there is one.
        equipment: What the units, loads and links inject at the nodes.
        warnings: All that was approximated or left out, and what looks wrong.
    """

    name: str = field(compare=False)
    grid: Grid
    row_node: np.ndarray
    connections: list[Connection] = field(compare=False)
    bus_branch: BusBranchModel
    equipment: Equipment
    warnings: list[str] = field(compare=False)

    @cached_property
    def names(self) -> Names:
        return names_of(self.name, self.grid, self.connections, self.bus_branch.branch_names)

    @cached_property
    def buses(self) -> pd.DataFrame:
        """The buses by name, each with its place in the grid and its `node`."""
        buses = self.grid.buses.assign(node=self.row_node).rename(columns={"name": "bus"})
        columns = ["id", "area", "zone", "voltage_level", "substation", "base_kv", "node"]
        return buses[buses["bus"] != ""].set_index("bus")[columns]

    @cached_property
    def units(self) -> pd.DataFrame:
        """The units by name. A slack's `p_mw` is as solved."""
        units = self._located(self.grid.units).set_axis(self.grid.units["name"].tolist())
        return units.assign(in_service=units["in_service"] & (self.equipment.unit_node >= 0))

    @cached_property
    def loads(self) -> pd.DataFrame:
        """The loads. One that is out of service, or that no slack reaches, draws nothing."""
        loads, on = self._located(self.grid.loads), self.equipment.load_connected
        return loads.assign(in_service=on, p_mw=loads["p_mw"] * on, q_mvar=loads["q_mvar"] * on)

    @cached_property
    def shunts(self) -> pd.DataFrame:
        return self._located(self.grid.shunts)

    @cached_property
    def links(self) -> pd.DataFrame:
        """The DC links by FROM-TO. One that is out of service carries nothing."""
        links = self.grid.links
        return links.assign(p_mw=links["p_mw"] * links["in_service"]).set_axis(
            link_names(self.grid)
        )

    @property
    def areas(self) -> list[str]:
        return sorted(set(self.buses["area"]) - {""})

    @property
    def connection_names(self) -> list[str]:
        """Each connection's FROM-TO, with #ID where circuits run in parallel."""
        parallel = Counter(frozenset(connection.buses) for connection in self.connections)
        return [
            "-".join(c.buses) + (f"#{c.circuit_id}" if parallel[frozenset(c.buses)] > 1 else "")
            for c in self.connections
        ]

    def as_saved(self) -> OperatingPoints:
        """Returns the operating point that the file saved, as a batch of one state."""
        units, loads, links = (self.grid.columns[name] for name in ("units", "loads", "links"))
        on = units["in_service"] & (self.equipment.unit_node >= 0)
        return OperatingPoints(
            unit_mw=(units["p_mw"] * on)[None],
            unit_on=on[None],
            load_mw=(loads["p_mw"] * self.equipment.load_connected)[None],
            link_mw=(links["p_mw"] * links["in_service"])[None],
        )

    def configured(self, configuration: Configuration) -> tuple[BusBranchModel, Equipment]:
        """Compiles the solvers' arrays for another configuration."""
        columns = configuration.columns(self.grid)
        topology = find_topology(self.grid, columns, may_move_slack=True)
        if not topology.slack_units.any():
            raise InputError(
                f"{self.name}: this switching leaves no unit that can be the slack. At least one "
                "unit that regulates its voltage must stay connected"
            )
        equipment = compile_equipment(self.grid, columns, topology)
        model = compile_bus_branch(self.grid, columns, topology, self.bus_branch.branch_names)
        return with_shared_setpoints(model, equipment, columns["units"]["in_service"]), equipment

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}

    def _located(self, elements: pd.DataFrame) -> pd.DataFrame:
        rows, buses = self.grid.named_row[elements["at"].to_numpy()], self.grid.columns["buses"]
        return elements.assign(bus=buses["name"][rows], area=buses["area"][rows])


def to_network(grid: Grid, name: str) -> Network:
    """Compiles a grid as a reader returns it. Its power flow is yet to be solved."""
    return network_of(_with_ids(grid), name)


def network_of(grid: Grid, name: str) -> Network:
    """Compiles a grid whose elements all have their IDs and names."""
    topology = find_topology(grid, grid.columns)
    if not topology.slack_units.any():
        raise InputError(
            f"{name}: no slack: no unit in service holds a voltage. Put a unit in service at the "
            "slack bus"
        )
    warnings = [*(f"{name}: {note}" for note in grid.notes), *_check_supply(grid, topology, name)]
    connected = topology.end_closed[0] & topology.end_closed[1]
    if not connected.any():
        raise InputError(
            f"{name}: no branch is in service. Check the statuses of the branches and switches"
        )
    branch_names, connections = _name_branches(grid, connected)
    bus_branch = compile_bus_branch(grid, grid.columns, topology, branch_names)
    equipment = compile_equipment(grid, grid.columns, topology)
    return Network(name, grid, topology.node, connections, bus_branch, equipment, warnings)


def with_outputs(network: Network, unit_mw: np.ndarray) -> Network:
    """The network, with these MW as the saved outputs of the units in service."""
    units = network.grid.units
    units = units.assign(p_mw=np.where(network.as_saved().unit_on[0], unit_mw, units["p_mw"]))
    capacity = np.where(np.isinf(units["max_mw"]), units["p_mw"], units["max_mw"]).clip(0)
    return replace(
        network,
        grid=replace(network.grid, units=units),
        equipment=replace(network.equipment, unit_capacity=capacity),
    )


def with_study_ratings(network: Network, name: str | None) -> Network:
    """Runs `with_limit_set` on a study's network, and raises InputError if it lacks that set."""
    known = sorted(set(network.grid.limit_sets["name"]))
    if name is not None and name.casefold() not in map(str.casefold, known):
        there = f"It has: {listed(known)}" if known else "Only XIIDM and CGMES files name theirs"
        raise InputError(f"transfer.limit_set: {network.name} has no limit set {name}. {there}.")
    return with_limit_set(network, name)


def with_limit_set(network: Network, name: str | None) -> Network:
    """The network with the ratings of one of its file's limit sets.

    A branch end that does not have this set keeps its rating, and a warning names the branch.
    """
    grid = network.grid
    if name is None or name == grid.limit_set:
        return network
    sets, branches = grid.limit_sets, grid.branches.copy()
    chosen = sets[sets["name"].str.casefold() == name.casefold()]
    for side, rows in chosen.groupby("side"):
        for column in ("rating", "emergency_rating", "by_current"):
            branches.loc[rows["branch"].to_numpy(), f"{side}_{column}"] = rows[column].to_numpy()
    warnings = [each for each in network.warnings if NO_SET_SELECTED not in each]
    rated = np.isfinite(branches[["start_rating", "end_rating"]]).any(axis=1)
    if len(without := np.setdiff1d(np.flatnonzero(rated), chosen["branch"])):
        warnings.append(
            f"{network.name}: these branches have no limit set {name}, so they keep the set that "
            "the file selects, or else their lowest limits: "
            f"{listed(network.bus_branch.branch_names[row] for row in without)}"
        )
    ratings = {
        field: np.concatenate([branches[f"start_{column}"], branches[f"end_{column}"]])
        for field, column in (
            ("end_rating", "rating"),
            ("end_emergency_rating", "emergency_rating"),
            ("end_rated_by_current", "by_current"),
        )
    }
    grid = replace(grid, branches=branches, limit_set=name)
    return with_bus_branch(replace(network, grid=grid, warnings=warnings), **ratings)


def with_bus_branch(network: Network, **changes: Any) -> Network:
    return replace(network, bus_branch=replace(network.bus_branch, **changes))


def join_controls(network: Network) -> Network:
    """Applies `with_shared_setpoints`, and warns of the set-points that it changes."""
    before, equipment, on = network.bus_branch, network.equipment, network.as_saved().unit_on
    after = with_shared_setpoints(before, equipment, on[0])
    if after is before:
        return network
    holding = equipment.regulation(on).holds_voltage[0]
    if (moved := holding & (np.abs(after.setpoint - before.setpoint) > 1e-6)).any():
        network.warnings.append(
            f"{network.name}: a branch of no impedance joins buses with different voltage "
            "set-points, so these buses take the set-point of their neighbour: "
            f"{listed(np.array(before.node_names)[moved])}"
        )
    units = network.grid.units
    units = units.assign(slack=units["slack"] & np.isin(equipment.unit_node, after.slacks))
    return replace(network, grid=replace(network.grid, units=units), bus_branch=after)


def with_solution_kept(network: Network) -> Network:
    """Writes the solved voltages and set-points into the grid's tables, so that they are stored."""
    grid, model, node = network.grid, network.bus_branch, network.row_node
    voltage = np.where(node >= 0, model.start[node], np.nan)
    buses = grid.buses.assign(vm_pu=np.abs(voltage), va_degree=np.angle(voltage, deg=True))
    setpoints, converters = np.split(
        network.equipment.setpoints_of(model.setpoint), [len(grid.units)]
    )
    units = grid.units.assign(local_vm_pu=np.where(setpoints > 0, setpoints, np.nan))
    links = grid.links.copy()
    for side, solved in zip(("from", "to"), converters.reshape(2, len(links)), strict=True):
        is_remote = (links[f"{side}_regulated"] >= 0) & (solved > 0)
        links[f"{side}_vm_pu"] = np.where(is_remote, solved, links[f"{side}_vm_pu"])
    return with_tables(network, buses=buses, units=units, links=links)


def with_tables(network: Network, **tables: Any) -> Network:
    """The network with these tables, which have the same elements in the same topology."""
    grid = replace(network.grid, **tables)
    equipment = compile_equipment(grid, grid.columns, find_topology(grid, grid.columns))
    return replace(network, grid=grid, equipment=equipment)


def _with_ids(grid: Grid) -> Grid:
    """Gives every element an ID, and every unit a unique name, and puts the slacks first."""
    bus = grid.columns["buses"]["name"][grid.named_row]

    def filled(given: Any, otherwise: Any) -> np.ndarray:
        return np.where(np.asarray(given) != "", given, np.array(otherwise, object))

    def at_bus(elements: pd.DataFrame, noun: str) -> pd.DataFrame:
        names = bus[elements["at"].to_numpy()]
        local = filled(elements["local_id"], ordinals(names))
        return elements.assign(
            local_id=local, id=filled(elements["id"], f"{noun} " + names + "#" + local)
        )

    units = at_bus(grid.units, "gen")
    units = units.assign(
        name=numbered(filled(units["name"], "gen " + bus[units["at"].to_numpy()])),
        slack=units["slack"] & units["in_service"],
    )
    # The first running unit at a slack node takes the remaining imbalance, so slack units go first.
    units = units.iloc[np.lexsort((~units["regulates"], ~units["slack"]))].reset_index(drop=True)

    elements, branches = list(_branch_elements(grid)), grid.columns["branches"]
    branch_ids, bus_ids = branches["id"].copy(), filled(grid.buses["id"], grid.buses["name"])
    places = ordinals(frozenset(bus[rows]) for _, rows in elements)
    for (ends, rows), place in zip(elements, places, strict=True):
        branch_rows = np.array(ends) % len(branch_ids)
        if not branch_ids[ends[0]]:
            branch_ids[branch_rows] = (
                f"{'-'.join(bus[rows])}#{branches['circuit_id'][ends[0]] or place}"
            )
        if len(ends) > 2 and not bus_ids[star := branches["end"][ends[0]]]:
            bus_ids[star] = f"{branch_ids[ends[0]]} star"
    # A load that only an open switch disconnects is marked as in service, so that closing the
    # switch restores it.
    loads = grid.columns["loads"]
    load_in_service = loads["in_service"] | ~on_a_bus(grid, grid.columns)[loads["at"]]
    return replace(
        grid,
        buses=grid.buses.assign(id=filled(bus_ids, [f"node {row}" for row in range(len(bus))])),
        branches=grid.branches.assign(id=branch_ids),
        units=units,
        loads=at_bus(grid.loads, "load").assign(in_service=load_in_service),
        shunts=at_bus(grid.shunts, "shunt"),
        links=grid.links.assign(id=filled(grid.links["id"], link_names(grid))),
    )


def _branch_elements(grid: Grid) -> Iterator[tuple[list[int], list[int]]]:
    """Each line and transformer: its branch ends, and the rows of the buses that they are at."""
    branches, star = grid.columns["branches"], grid.columns["buses"]["star"].tolist()
    starts, ends = branches["start"].tolist(), branches["end"].tolist()
    elements: dict[int, tuple[list[int], list[int]]] = {}
    for row in np.flatnonzero(~branches["internal"]).tolist():
        if star[ends[row]]:  # one winding of a three-winding transformer
            windings, buses = elements.setdefault(-1 - ends[row], ([], []))
            windings.append(row)
            buses.append(starts[row])
        else:
            elements[row] = [row, len(starts) + row], [starts[row], ends[row]]
    return iter(elements.values())


def _name_branches(grid: Grid, connected: np.ndarray) -> tuple[list[str], list[Connection]]:
    """The name that messages give each branch, and all connections between two buses."""
    branches, count = grid.columns["branches"], len(connected)
    bus = grid.columns["buses"]["name"][grid.named_row].tolist()
    pairs = []
    for ends, rows in _branch_elements(grid):
        given = (branches[column][ends[0]] for column in ("name", "other_name", "id"))
        names = tuple(dict.fromkeys(filter(None, given)))
        terminals = [(end, bus[row]) for end, row in zip(ends, rows, strict=True)]
        pairs += [(pair, terminals, names) for pair in combinations(terminals, 2)]
    routes = [frozenset((first[1], second[1])) for (first, second), _, _ in pairs]
    parallel = Counter(routes)
    name_counts = Counter(names[:1] for pair, ends, names in pairs if list(pair) == ends[:2])
    labels, connections = [""] * count, []
    for (pair, terminals, names), route, place in zip(pairs, routes, ordinals(routes), strict=True):
        (first, start), (second, end) = pair
        circuit_id, label = branches["circuit_id"][first], "-".join(bus for _, bus in terminals)
        if grid.named_by_id and not circuit_id:
            label = names[0 if name_counts[names[:1]] == 1 else -1]
        elif len(terminals) == 2 and parallel[route] > 1:
            label += f"#{circuit_id or place}"
        if len(terminals) == 2:
            labels[first] = label
        else:
            for row, name in terminals:
                labels[row] = f"{label} (winding at {name})"
        connections.append(
            Connection(
                buses=(start, end),
                ends=(first, second),
                branches=tuple(sorted({end % count for end, _ in terminals})),
                in_service=bool(connected[first] and connected[second % count]),
                circuit_id=circuit_id or place,
                names=names if list(pair) == terminals[:2] else (),
            )
        )
    return labels, connections


def _check_supply(grid: Grid, topology: Topology, name: str) -> list[str]:
    """Warns of the buses that no slack reaches, and refuses a slack outside the main grid."""
    loads, names = grid.columns["loads"], grid.columns["buses"]["name"]
    load_mw = np.bincount(loads["at"], loads["p_mw"] * loads["in_service"], len(names))
    group_mw = np.bincount(topology.group, load_mw)
    # Each group of joined buses counts once. A spare busbar with nothing connected is not reported.
    rows = np.flatnonzero(names != "")
    if len(grid.switches):
        rows = rows[np.sort(np.unique(topology.group[rows], return_index=True)[1])]
        feeders = np.concatenate([grid.columns[table][column] for table, column in TERMINALS])
        rows = rows[np.isin(topology.group[rows], topology.group[feeders])]
    supplied, island, mw = (
        topology.node[rows] >= 0,
        topology.island[rows],
        group_mw[topology.group[rows]],
    )
    if supplied.all():
        return []
    slack = np.isin(topology.group[rows], topology.group[topology.unit_row[topology.slack_units]])
    sizes = np.bincount(island[~supplied])
    largest = ~supplied & (island == sizes.argmax())
    only_slack = supplied.sum() == slack.sum()
    if only_slack or (sizes.max() > supplied.sum() and mw[largest].sum() > mw[supplied].sum()):
        raise InputError(
            f"{name}: the slack at bus {listed(names[rows[slack]])} is cut off from the rest of "
            f"the grid: it reaches {supplied.sum():,} of {len(rows):,} buses. Put a branch to it "
            "in service, or make another bus the slack."
        )
    return [
        f"{name}: isolated buses are left out, with {mw[~supplied].sum():.1f} MW of load: "
        f"{listed(names[rows[~supplied]])}"
    ]

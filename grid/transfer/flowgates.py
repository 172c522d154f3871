"""Flowgates with their sources, sinks and contingencies, resolved to the rows of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...common.errors import InputError
from ..model.bus_branch import BusBranchModel
from ..model.equipment import Equipment
from ..model.network import Network
from ..model.selection import Selection
from ..power_flow.cases import DROPPED, PQ, SLACK, drop_islands

OUTAGES_AT_ONCE = 256  # bounds the memory of the check for islands, and does not affect results


@dataclass(frozen=True)
class Contingency:
    """Elements that are lost together, by their rows in the grid."""

    name: str
    branches: tuple[int, ...]
    units: tuple[int, ...] = ()
    loads: tuple[int, ...] = ()
    # each is a bus, and the change in MW and Mvar injected there
    power: tuple[tuple[int, float, float], ...] = ()
    # the node that becomes the slack, or -1 if the contingency leaves the slack in place
    slack: int = -1
    # true if it comes from the study's `all`, which is expanded for each topology
    automatic: bool = False


@dataclass(frozen=True)
class MeteredFlowgate:
    """A flowgate, resolved to the rows of a grid.

    `branches`, `source`, `sink` and `monitored` keep the study's description. With them, `located`
    can resolve the flowgate again after a snapshot has added equipment.
    """

    name: str
    ends: np.ndarray  # the branch ends at which it is metered
    source_units: np.ndarray  # the rows of the units that are raised
    sink_loads: np.ndarray  # (loads,), true for the loads that are raised
    # true if there is no source and sink, so all loads and outputs grow by one factor
    uniform: bool
    contingencies: tuple[Contingency, ...]
    branches: tuple[str, ...] = ()
    source: Selection | None = None
    sink: Selection | None = None
    every_branch: bool = False  # its contingencies include `all`
    sink_units: tuple[int, ...] = ()  # the rows of the units that are lowered, in place of loads
    monitored: Selection | None = None  # None stands for the whole grid
    monitored_branches: np.ndarray | None = None  # masks, where `monitored` is given
    monitored_buses: np.ndarray | None = None

    def located(self, network: Network, dispatchable: np.ndarray) -> "MeteredFlowgate":
        """Returns the flowgate with its branches, source, sink and monitored list found anew."""
        ends = [end for name in self.branches for end in network.names.branch(name).ends]
        units, loads = np.ones(len(dispatchable), bool), np.ones(len(network.grid.loads), bool)
        lowered = np.zeros(len(units), bool)
        if self.source and self.sink:
            units, loads = self.source.units(network) & dispatchable, self.sink.loads(network)
            lowered = self.sink.units(network) & dispatchable & ("unit" in self.sink.names)
        return replace(
            self,
            ends=np.array(ends),
            source_units=np.flatnonzero(units & ~lowered),
            sink_loads=loads,
            sink_units=tuple(np.flatnonzero(lowered).tolist()),
            monitored_branches=self.monitored.branches(network) if self.monitored else None,
            monitored_buses=self.monitored.buses(network) if self.monitored else None,
        )

    def sides(
        self, bus_branch: BusBranchModel, equipment: Equipment
    ) -> tuple[np.ndarray, set[int], set[int]]:
        """Splits the grid by opening the flowgate's branches.

        Returns each node's island number, the islands of the source, and the islands of the sink.
        """
        island = bus_branch.islands_without(list(self.ends % bus_branch.branch_count))
        source = set(island[equipment.unit_nodes[:, self.source_units].sum(axis=1) > 0])
        sink = equipment.load_nodes @ self.sink_loads > 0
        sink |= equipment.unit_nodes[:, list(self.sink_units)].sum(axis=1) > 0
        return island, source, set(island[sink])

    def separates(self, bus_branch: BusBranchModel, equipment: Equipment) -> bool:
        """Returns whether all power from the source to the sink must cross the flowgate."""
        _, source, sink = self.sides(bus_branch, equipment)
        return source.isdisjoint(sink)


def every_branch(network: Network, bus_branch: BusBranchModel) -> list[Contingency]:
    """Returns the outage of each line and transformer in service, unless it islands a bus."""
    names: dict[tuple[int, ...], str] = {}
    for connection in network.connections:
        if bus_branch.connected[np.array(connection.ends) % bus_branch.branch_count].all():
            pair = "-".join(connection.buses)
            if (
                network.grid.named_by_id
                and not network.grid.columns["branches"]["circuit_id"][connection.branches[0]]
            ):
                pair = bus_branch.branch_names[connection.branches[0]].partition(" (winding")[0]
            elif len(network.names.circuits[pair].ends) > 1:
                pair += f"#{connection.circuit_id}"
            names.setdefault(connection.branches, pair)
    every = [Contingency(name, rows, automatic=True) for rows, name in names.items()]
    parts = (
        every[first : first + OUTAGES_AT_ONCE] for first in range(0, len(every), OUTAGES_AT_ONCE)
    )
    return [
        lost
        for part in parts
        for lost, islanded in zip(part, islanded_buses(bus_branch, part), strict=True)
        if not islanded.any()
    ]


def islanded_buses(bus_branch: BusBranchModel, contingencies: Sequence[Contingency]) -> np.ndarray:
    """Returns (contingencies, nodes), true for the buses that each cuts off from the slacks."""
    on = np.ones((len(contingencies), bus_branch.branch_count), bool)
    role = np.full((len(contingencies), bus_branch.node_count), PQ, np.int8)
    for row, lost in enumerate(contingencies):
        on[row, list(lost.branches)] = False
        role[row, bus_branch.slacks if lost.slack < 0 else lost.slack] = SLACK
    drop_islands(bus_branch, on, role)
    return (role == DROPPED) & bus_branch.is_bus


def with_new_slack(
    lost: Contingency, bus_branch: BusBranchModel, equipment: Equipment, running: np.ndarray
) -> Contingency:
    """Returns the contingency with a new slack node, if the main part of the grid loses its slack.

    The new slack is the node of the largest unit in that part that is `running` (a mask of the
    units) and regulates its voltage.

    Raises:
        InputError: The slack is lost, and no unit can take over.
    """
    lost, unit_node, slacks = replace(lost, slack=-1), equipment.unit_node, bus_branch.slacks
    running = running & (unit_node >= 0)
    left = running & ~np.isin(np.arange(len(running)), lost.units)
    is_lost = (np.isin(slacks, unit_node[running]) & ~np.isin(slacks, unit_node[left])).any()
    if not is_lost and 2 * islanded_buses(bus_branch, [lost]).sum() <= bus_branch.is_bus.sum():
        return lost
    if len(slacks) > 1:
        if is_lost:
            raise InputError(
                f"the loss of {lost.name} takes away one of several slacks, which cannot be "
                "studied. Remove this contingency, or make another unit the slack in the network "
                "file"
            )
        return lost
    island = bus_branch.islands_without(list(lost.branches))
    main = np.bincount(island[bus_branch.is_bus]).argmax()
    able = left & equipment.unit_regulates & (island[unit_node] == main)
    if able.any():
        return replace(
            lost, slack=int(unit_node[np.where(able, equipment.unit_capacity, -1).argmax()])
        )
    if is_lost:
        raise InputError(
            f"the loss of {lost.name} leaves no unit to be the slack. Remove this contingency, or "
            "put another unit that regulates its voltage in service"
        )
    return lost


def unique_contingencies(contingencies: Sequence[Contingency]) -> tuple[Contingency, ...]:
    """Removes duplicate contingencies, keeping the first name of each.

    A contingency that the study lists explicitly is no longer marked as automatic.
    """
    found: dict[Contingency, Contingency] = {}
    for lost in contingencies:
        first = found.setdefault(key := replace(lost, name="", automatic=False), lost)
        if first.automatic and not lost.automatic:
            found[key] = replace(first, automatic=False)
    return tuple(found.values())


def for_topology(
    flowgates: list[MeteredFlowgate],
    network: Network,
    bus_branch: BusBranchModel,
    equipment: Equipment,
) -> list[MeteredFlowgate]:
    """Returns the flowgates with their contingencies adapted to another topology of the network."""
    running = network.grid.columns["units"]["in_service"]
    named = {lost for each in flowgates for lost in each.contingencies if not lost.automatic}
    placed = {lost: with_new_slack(lost, bus_branch, equipment, running) for lost in named}
    every = every_branch(network, bus_branch) if any(f.every_branch for f in flowgates) else []
    return [
        replace(
            each,
            contingencies=unique_contingencies(
                [placed[lost] for lost in each.contingencies if not lost.automatic]
                + every * each.every_branch
            ),
        )
        for each in flowgates
    ]

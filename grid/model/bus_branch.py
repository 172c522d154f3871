"""The bus-branch model: the arrays that the solvers need for one configuration of a grid.

A node is a bus, several buses that closed switches join, or a point inside an element, such as a
transformer's star point. Admittances are in MVA at 1 pu, so that powers come out in MW and Mvar.
Of B branches, end b is the from-end of branch b, and end B + b is its to-end.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from .grid import islands


def node_incidence(nodes: np.ndarray, node_count: int) -> sparse.csr_array:
    """Returns the (nodes, elements) matrix that sums by node. An element at node -1 is left out."""
    live = np.flatnonzero(nodes >= 0)
    return sparse.csr_array(
        (np.ones(len(live)), (nodes[live], live)), shape=(node_count, len(nodes))
    )


def each_row(matrix: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    """Multiplies each row of `rows` (states, n) by `matrix` (m, n), giving (states, m)."""
    return np.ascontiguousarray((matrix @ rows.T).T)


@dataclass(frozen=True)
class BusBranchModel:
    """Nodes and branches. The power that enters the grid at the nodes is S = V conj(Y V).

    Branch b is always row b of the grid's branch table. A branch that is not `connected` keeps its
    index, and has both ends placed at one node. If one of its ends is closed, it still draws its
    charging current there.

    Methods take complex voltages in pu as (states, nodes) and `branch_on` as (states, branches),
    and return one row for each state.
    """

    # By node
    node_names: list[str]  # empty for a point inside an element
    start: np.ndarray  # the complex voltages that Newton's method starts from
    setpoint: np.ndarray  # pu, where the node can hold its voltage
    min_voltage: np.ndarray  # pu
    max_voltage: np.ndarray
    shunt: np.ndarray  # MW consumed + jMvar injected, at 1 pu
    # By branch. The current into its from-end is y_ff V_f + y_ft V_t, and into its to-end
    # y_tf V_f + y_tt V_t.
    branch_names: list[str]  # empty for a branch inside an equivalent, which counts as a load
    connected: np.ndarray
    y_ff: np.ndarray
    y_ft: np.ndarray
    y_tf: np.ndarray
    y_tt: np.ndarray
    # By branch end
    end_node: np.ndarray
    end_rating: np.ndarray  # MVA, or for a current rating MVA at 1 pu; inf is no limit
    end_emergency_rating: np.ndarray
    end_rated_by_current: np.ndarray

    slacks: np.ndarray  # the nodes that are slacks
    bus_node: np.ndarray  # (buses,): the node of each of `Grid.bus_rows`, or -1 if it is dead
    # (2, nodes): the lowest and highest pu after a contingency, or NaN where the normal band
    # applies
    emergency_band: np.ndarray | None = None

    @property
    def node_count(self) -> int:
        return len(self.node_names)

    @property
    def branch_count(self) -> int:
        return len(self.branch_names)

    @cached_property
    def is_bus(self) -> np.ndarray:
        return np.array([bool(name) for name in self.node_names])

    @cached_property
    def is_branch_end(self) -> np.ndarray:
        """By branch end: true for a line or transformer, and false inside an equivalent."""
        return np.tile([bool(name) for name in self.branch_names], 2)

    @cached_property
    def self_admittance(self) -> np.ndarray:
        """By branch end: y_ff and then y_tt."""
        return np.concatenate([self.y_ff, self.y_tt])

    @cached_property
    def mutual_admittance(self) -> np.ndarray:
        """By branch end: y_ft and then y_tf."""
        return np.concatenate([self.y_ft, self.y_tf])

    @cached_property
    def dc_susceptance(self) -> np.ndarray:
        """By branch: its MW per radian in the DC model, which is |y_ft| with its reactance's sign.

        A series capacitor has a negative reactance, and so may a leg of a three-winding
        transformer. The sign is read from y_ff, which a phase shift does not rotate. A negative
        value is enlarged by a millionth, since a loop whose reactances sum to exactly zero would
        make the susceptance matrix singular.
        """
        return np.asarray(np.abs(self.y_ft) * np.where(self.y_ff.imag > 0, -(1 + 1e-6), 1))

    @cached_property
    def can_trip(self) -> np.ndarray:
        """By branch: it is a line or a transformer, and is connected."""
        return self.connected & self.is_branch_end[: self.branch_count]

    @cached_property
    def node_bus(self) -> np.ndarray:
        """By node: the first of its buses, or -1 for a junction of feeders that has none."""
        # The extra last entry absorbs dead buses (node -1).
        first = np.full(self.node_count + 1, -1)
        first[self.bus_node[::-1]] = np.arange(len(self.bus_node))[::-1]
        return first[:-1]

    def by_bus(self, by_node: np.ndarray) -> np.ndarray:
        """Gives each bus its node's value, such as a voltage, or 0 if it is dead."""
        return by_node[..., self.bus_node] * (self.bus_node >= 0)

    def by_node(self, by_bus: np.ndarray) -> np.ndarray:
        """Gives each node its first bus's value, or 0 if it has no bus."""
        return by_bus[..., self.node_bus] * (self.node_bus >= 0)

    def at_first_buses(self, by_node: np.ndarray) -> np.ndarray:
        """Gives each node's amount, such as a power, to its first bus, and 0 to other buses."""
        return self.by_bus(by_node) * (
            self.node_bus[self.bus_node] == np.arange(len(self.bus_node))
        )

    @cached_property
    def bus_sums(self) -> sparse.csr_array:
        """The matrix that sums the buses' amounts by node."""
        return node_incidence(self.bus_node, self.node_count)

    @cached_property
    def far_node(self) -> np.ndarray:
        return np.roll(self.end_node, self.branch_count)

    @cached_property
    def admittance(self) -> sparse.csc_matrix:
        nodes = np.arange(self.node_count)
        rows = np.concatenate([self.end_node, self.end_node, nodes]).astype(np.int32)
        columns = np.concatenate([self.end_node, self.far_node, nodes]).astype(np.int32)
        values = np.concatenate([self.self_admittance, self.mutual_admittance, self.shunt])
        return sparse.csc_matrix((values, (rows, columns)), shape=(len(nodes), len(nodes)))

    def node_power(self, voltage: np.ndarray) -> np.ndarray:
        """Returns V conj(Y V), the MW + jMvar that units, loads and links inject at each node."""
        return voltage * (self.admittance @ voltage.T).T.conj()

    def end_power(
        self,
        voltage: np.ndarray,
        ends: np.ndarray | slice = slice(None),
        branch_on: np.ndarray | None = None,
    ) -> np.ndarray:
        """The MW + jMvar that enter a branch at each of these ends."""
        near, far = voltage.take(self.end_node[ends], 1), voltage.take(self.far_node[ends], 1)
        power = (
            near * (self.self_admittance[ends] * near + self.mutual_admittance[ends] * far).conj()
        )
        if branch_on is not None and not branch_on.all():
            power *= np.tile(branch_on, 2)[:, ends]
        return power

    def branch_state(
        self, voltage: np.ndarray, branch_on: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each branch's MW flow at its from-end, and its loading, where 1 is the rating."""
        power = self.end_power(voltage, branch_on=branch_on)
        loading = np.abs(power) / self.end_rating
        if self.end_rated_by_current.any():
            pu = np.abs(voltage)[:, self.end_node]
            loading /= np.where(self.end_rated_by_current & (pu > 0), pu, 1.0)
        count = self.branch_count
        return power.real[:, :count], np.maximum(loading[:, :count], loading[:, count:])

    def net_injection(self, voltage: np.ndarray, branch_on: np.ndarray | None = None) -> np.ndarray:
        """Returns each node's MW + jMvar into its branches, whose total is the losses."""
        ends = np.flatnonzero(self.is_branch_end)
        power = self.end_power(voltage, ends, branch_on)
        return each_row(node_incidence(self.end_node[ends], self.node_count), power)

    def islands_without(self, branches: list[int]) -> np.ndarray:
        """For each node, the number of its island once these branches are lost."""
        kept = np.delete(np.arange(self.branch_count), branches)
        return islands(self.node_count, self.end_node[kept], self.far_node[kept])

    def cut_off(self, branches: list[int]) -> np.ndarray:
        """The nodes that no slack reaches once these branches are lost."""
        island = self.islands_without(branches)
        return np.flatnonzero(~np.isin(island, island[self.slacks]))

    def after_loss_of(self, branches: list[int]) -> "BusBranchModel":
        """Returns the model with these branches out. Indices and ratings do not change."""
        kept = ~np.isin(np.arange(self.branch_count), branches)
        return replace(
            self,
            # Nodes that are cut off, such as a tripped transformer's star point, are made slacks so
            # that they have no equation.
            slacks=np.union1d(self.slacks, self.cut_off(branches)),
            y_ff=self.y_ff * kept,
            y_ft=self.y_ft * kept,
            y_tf=self.y_tf * kept,
            y_tt=self.y_tt * kept,
        )

    def with_emergency_ratings(self) -> "BusBranchModel":
        return replace(self, end_rating=self.end_emergency_rating)

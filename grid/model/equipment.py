"""Units, loads and DC links as plain arrays, and their injections at the nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from .bus_branch import each_row
from .points import OperatingPoints


@dataclass(frozen=True)
class Regulation:
    """For each state and node: whether it holds its voltage, and its reactive range in Mvar."""

    holds_voltage: np.ndarray
    min_mvar: np.ndarray
    max_mvar: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Regulation":
        return Regulation(self.holds_voltage[rows], self.min_mvar[rows], self.max_mvar[rows])


@dataclass(frozen=True)
class RemoteRegulators:
    """The units and converters that regulate another node's voltage, with one entry for each."""

    regulator: np.ndarray  # its place in `Equipment.regulator_node`
    regulated_node: np.ndarray
    target_pu: np.ndarray
    mvar_share: np.ndarray  # its weight among the regulators of the same node


@dataclass(frozen=True)
class DroopLinks:
    """The DC links with angle droop (AC emulation), with one entry for each.

    A link's MW are zero_angle_mw + mw_per_radian (angle at FROM - angle at TO), within its range.
    """

    link: np.ndarray  # its row
    nodes: np.ndarray  # (2, links): FROM and TO
    mw_per_radian: np.ndarray
    zero_angle_mw: np.ndarray
    saved_mw: np.ndarray
    mw_range: np.ndarray  # (2, links)


@dataclass(frozen=True)
class Equipment:
    """The equipment that injects power: S = fixed + units − loads + links, in MW + jMvar by node.

    A field whose name starts with unit_, load_ or link_ has one entry for each such element. A
    field whose name ends in _nodes is a sparse matrix (nodes, elements) that sums by node. Methods
    return one row for each state.
    """

    unit_node: np.ndarray  # -1 where no slack reaches the unit
    unit_nodes: sparse.csr_array
    unit_min_mw: np.ndarray
    unit_max_mw: np.ndarray
    unit_capacity: np.ndarray  # the maximum, or the saved output where there is none
    unit_regulates: np.ndarray
    unit_mvar: np.ndarray  # fixed output; zero for a unit that regulates
    unit_min_mvar: np.ndarray  # zero for a unit that does not regulate
    unit_max_mvar: np.ndarray
    load_nodes: sparse.csr_array
    load_mvar_per_mw: np.ndarray
    # the Mvar of a load that is saved at 0 MW, and so has no power factor
    load_fixed_mvar: np.ndarray
    link_from_nodes: sparse.csr_array
    link_to_nodes: sparse.csr_array
    link_loss_mw: np.ndarray
    link_loss_share: np.ndarray
    bus_sums: sparse.csr_array  # sums the buses' injections by node
    fixed_power: np.ndarray  # per node: storage, motors and equivalents
    fixed_regulation: Regulation  # per node: DC terminals and equivalents
    # A regulator is anything that can hold a voltage. The units come first. They are followed by
    # the links' converters at FROM and then at TO, or in a version of format 2 by the nodes that
    # other equipment holds. This is each regulator's node, or -1 if it holds no voltage.
    regulator_node: np.ndarray
    # True where a link's MW are set at FROM in either direction of flow, so that TO receives MW −
    # (loss_mw + loss_share × MW), as in MATPOWER. Otherwise they are set at the sending end.
    link_set_at_from: np.ndarray | None = None
    # true if a unit takes part in the distributed slack. None means that all do.
    unit_participates: np.ndarray | None = None
    remote_regulators: RemoteRegulators | None = None
    droop_links: DroopLinks | None = None

    @cached_property
    def load_connected(self) -> np.ndarray:
        return self.load_nodes.sum(axis=0) > 0

    def setpoints_of(self, node_setpoints: np.ndarray) -> np.ndarray:
        """Gives each regulator the set-point of its node, or 0 if it holds no voltage."""
        return node_setpoints[..., self.regulator_node] * (self.regulator_node >= 0)

    def apply_setpoints(self, points: OperatingPoints, node_setpoints: np.ndarray) -> None:
        """Writes the regulators' set-points into `node_setpoints` (states, nodes).

        If several regulators share a node, the last unit that is on takes precedence.
        """
        if points.setpoint_pu is None:
            return
        given = (points.setpoint_pu > 0) & (self.regulator_node >= 0)
        precedence = np.ones(given.shape, np.int8)
        precedence[:, : len(self.unit_node)] = 2 * points.unit_on
        for level in range(3):
            state, regulator = np.nonzero(given & (precedence == level))
            values = points.setpoint_pu[state, regulator]
            node_setpoints[state, self.regulator_node[regulator]] = values

    def load_power(self, points: OperatingPoints) -> np.ndarray:
        """The MW + jMvar that each load draws, as (states, loads)."""
        return (points.load_mw + 1j * self.load_mvar(points)) * self.load_connected

    def load_mvar(self, points: OperatingPoints) -> np.ndarray:
        """The loads' Mvar as given, or else at the power factors of the network file."""
        if points.load_mvar is not None:
            return points.load_mvar
        return points.load_mw * self.load_mvar_per_mw + self.load_fixed_mvar

    def node_power(self, points: OperatingPoints) -> np.ndarray:
        """The scheduled injections, without the Mvar that regulation adds."""
        units = np.where(points.unit_on, points.unit_mw + 1j * self.unit_mvar, 0.0)
        power = self.fixed_power + each_row(self.unit_nodes, units)
        power -= each_row(self.load_nodes, self.load_power(points))
        if points.other_power is not None:
            power += each_row(self.bus_sums, points.other_power)
        if points.link_mw.size:
            power += self.link_power(points.link_mw)
        return power

    def link_power(self, link_mw: np.ndarray, counted: np.ndarray | bool = True) -> np.ndarray:
        """Returns (states, nodes), the MW that the `counted` links inject, net of their losses.

        `link_mw` is (states, links). The receiving end gets sent × (1 − loss_share) − loss_mw.
        """
        forward = link_mw > 0
        if self.link_set_at_from is not None:
            forward = forward | self.link_set_at_from
        sent = np.where(forward, link_mw, -link_mw)
        received = sent * (1 - self.link_loss_share) - self.link_loss_mw
        at_from, at_to = np.where(forward, -sent, received), np.where(forward, received, -sent)
        power = each_row(self.link_from_nodes, at_from * counted)
        return power + each_row(self.link_to_nodes, at_to * counted)

    def stopped_link_power(self, link_mw: np.ndarray, live: np.ndarray) -> np.ndarray:
        """The injections of the links that have a terminal outside `live` (states, nodes)."""
        return self.link_power(link_mw, ~live @ (self.link_from_nodes + self.link_to_nodes) > 0)

    def regulation(self, unit_on: np.ndarray) -> Regulation:
        """Returns each node's voltage regulation, given `unit_on` (states, units).

        The running units at a node regulate together, with the sum of their reactive ranges.
        """

        def total(values: np.ndarray) -> np.ndarray:
            return each_row(self.unit_nodes, np.where(unit_on, values, 0.0))

        fixed = self.fixed_regulation
        return Regulation(
            holds_voltage=fixed.holds_voltage | (total(self.unit_regulates) > 0),
            min_mvar=fixed.min_mvar + total(self.unit_min_mvar),
            max_mvar=fixed.max_mvar + total(self.unit_max_mvar),
        )

"""Power flow cases along transfers, in the intact grid or after contingencies."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..model.bus_branch import BusBranchModel, each_row
from ..model.equipment import Equipment
from ..model.stepping import Steppers
from ..power_flow.angle_droop import AngleDroopControl
from ..power_flow.base_case import BaseCases, sum_by_area, synchronous_areas
from ..power_flow.cases import DROPPED, SLACK, PowerFlowCases, drop_islands
from ..power_flow.outer_loops import ContinuousControl
from ..power_flow.remote_control import RemoteVoltageControl
from ..power_flow.sharing import slack_weights
from ..power_flow.solver import PowerFlow
from ..power_flow.step_control import StepControl
from .direction import Pickup, Transfers, TransferSchedules
from .flowgates import MeteredFlowgate
from .power_flows import LossSharing, TransferFlows
from .rules import Rules


class Outages(NamedTuple):
    """The flowgates' contingencies, as arrays (flowgates, contingencies, ...) padded with -1."""

    listed: np.ndarray  # False for padding
    branches: np.ndarray
    units: np.ndarray
    loads: np.ndarray
    power: sparse.csr_array  # (flowgates * contingencies, nodes), the change of injection
    slack: np.ndarray  # the node that becomes the slack, if the slack is lost
    single_branch: np.ndarray  # the lost branch if the contingency is a single branch, or else -1


def outages_of(flowgates: list[MeteredFlowgate], bus_branch: BusBranchModel) -> Outages:
    nodes = bus_branch.node_count
    lists = [flowgate.contingencies for flowgate in flowgates]
    shape = len(lists), max(map(len, lists))
    width = max(
        (len(c.branches + c.units + c.loads) for listed in lists for c in listed), default=1
    )
    power = sparse.dok_array((shape[0] * shape[1], nodes), dtype=complex)
    branches, units, loads = np.full((3, *shape, width), -1)
    slack, single_branch = np.full((2, *shape), -1)
    for row, listed in enumerate(lists):
        for column, lost in enumerate(listed):
            branches[row, column, : len(lost.branches)] = lost.branches
            units[row, column, : len(lost.units)] = lost.units
            loads[row, column, : len(lost.loads)] = lost.loads
            for bus, mw, mvar in lost.power:
                if (node := bus_branch.bus_node[bus]) >= 0:
                    power[row * shape[1] + column, node] += complex(mw, mvar)
            slack[row, column] = lost.slack
            if (
                len(lost.branches) == 1
                and not (lost.units or lost.loads or lost.power)
                and lost.slack < 0
            ):
                single_branch[row, column] = lost.branches[0]
    is_listed = np.arange(shape[1]) < np.array([len(listed) for listed in lists])[:, None]
    # A contingency is skipped if it consists only of branches that are already out of service.
    is_listed &= (
        ((branches >= 0) & bus_branch.connected[branches]).any(axis=2)
        | ((units >= 0) | (loads >= 0)).any(axis=2)
        | (np.diff(power.tocsr().indptr) > 0).reshape(shape)
    )
    return Outages(is_listed, branches, units, loads, power.tocsr(), slack, single_branch)


@dataclass(frozen=True)
class TransferCases:
    """Builds the intact and post-contingency power flow cases for a batch of transfers."""

    flow: PowerFlow
    equipment: Equipment
    outages: Outages
    base: BaseCases
    transfers: Transfers
    sharing: np.ndarray  # (units,), true for the units that pick up the power lost in a contingency
    rules: Rules
    steppers: Steppers | None

    def intact(self, transfer: np.ndarray) -> TransferFlows:
        """Returns copies of these transfers' base cases, which are solved at x = 0.

        Taps and shunts are still at their base-case positions.
        """
        return self._with_controls(*self._copied(transfer), takes_power=False)

    def after(self, transfer: np.ndarray, contingency: np.ndarray) -> TransferFlows:
        """Returns each transfer's case after one of its flowgate's contingencies, not yet solved.

        The `sharing` units pick up the power of the units and loads that trip or are islanded. The
        slack takes whatever they cannot.
        """
        cases, schedules = self._copied(transfer)
        state, flowgate = np.divmod(transfer, len(self.outages.listed))
        equipment, outages, at = self.equipment, self.outages, (flowgate, contingency)
        _switch_off(cases.branch_on, outages.branches[at])
        slack = outages.slack[at]
        if _switch_off(schedules.unit_on, outages.units[at]) or (slack >= 0).any():
            self._without_units(cases, schedules, state, slack)
        load_on = np.ones((len(state), equipment.load_nodes.shape[1]), bool)
        if _switch_off(load_on, outages.loads[at]):
            drawn, growth = self.base.load_power[state], self.transfers.load_growth[transfer]
            schedules.origin[:] += each_row(equipment.load_nodes, drawn * ~load_on)
            schedules.load_per_mw[:] += each_row(equipment.load_nodes, growth * ~load_on)
        if outages.power.nnz:
            schedules.origin[:] += outages.power[
                flowgate * outages.listed.shape[1] + contingency
            ].toarray()
        drop_islands(self.flow.bus_branch, cases.branch_on, cases.role)
        if self.base.link_mw.size:
            link_mw, before = self.base.link_mw[state], self.base.cases.role[state] != DROPPED
            stopped = equipment.stopped_link_power(link_mw, cases.role != DROPPED)
            schedules.origin[:] -= stopped - equipment.stopped_link_power(link_mw, before)
        cases.solved[:] = False
        only_branches = (outages.single_branch[at] >= 0).all() and cases.role.max() != DROPPED
        return self._with_controls(cases, schedules, takes_power=not only_branches)

    def case(self, transfer: np.ndarray, contingency: np.ndarray | None) -> TransferFlows:
        """Returns the `intact` cases if `contingency` is None, and otherwise those `after` it."""
        return self.intact(transfer) if contingency is None else self.after(transfer, contingency)

    def _copied(self, transfer: np.ndarray) -> tuple[PowerFlowCases, TransferSchedules]:
        state = transfer // len(self.outages.listed)
        cases = self.base.cases.take(state)
        growth, unit_on = self.transfers.load_per_mw[transfer], self.base.unit_on.take(state, 0)
        return cases, TransferSchedules(transfer, cases.power.copy(), growth, unit_on)

    def _with_controls(
        self, cases: PowerFlowCases, schedules: TransferSchedules, takes_power: bool
    ) -> TransferFlows:
        """Adds the distributed slack and the controls.

        `takes_power` is true if a contingency may have removed an injection, which others must pick
        up.
        """
        flow, equipment, base = self.flow, self.equipment, self.base
        state = schedules.transfer // len(self.outages.listed)
        controls: list[ContinuousControl] = []
        if self.sharing.any() and (takes_power or self.rules.shares_losses):
            schedules = self._with_pickup(schedules, state, cases.role != DROPPED)
            if self.rules.shares_losses:
                cases = cases._replace(slack_shares=schedules.pickup.node_shares)
                controls.append(LossSharing(schedules.pickup, synchronous_areas(flow.bus_branch)))
        if equipment.remote_regulators:
            mvar = (base.cases.injection[state] - base.cases.power[state]).imag
            controls.append(RemoteVoltageControl(flow, equipment, cases, schedules.unit_on, mvar))
        if equipment.droop_links:
            link_mw = base.link_mw[state]
            controls.append(AngleDroopControl(flow.bus_branch, equipment, cases, link_mw))
        steps = StepControl(flow.bus_branch, self.steppers, len(state)) if self.steppers else None
        cases = steps.attached(cases) if steps else cases
        return TransferFlows(flow, self.transfers, cases, schedules, controls, steps)

    def _with_pickup(
        self, schedules: TransferSchedules, state: np.ndarray, live: np.ndarray
    ) -> TransferSchedules:
        """Adds the distributed slack. `live` is (cases, nodes), false where a node is dropped."""
        equipment, areas = self.equipment, synchronous_areas(self.flow.bus_branch)

        def lost(before: np.ndarray, after: np.ndarray) -> np.ndarray:
            return sum_by_area(before.real - after.real * live, areas)

        on, unit_mw = schedules.unit_on & live[:, equipment.unit_node], self.base.unit_mw[state]
        sharing = on & self.sharing
        if self.rules.shares_losses:  # As in OpenLoadFlow, a unit at 0 MW takes no share.
            sharing &= unit_mw != 0
        # Newton's method can share the losses of one area. Several are left to the outer loop.
        nodes = live.shape[1] if self.rules.shares_losses and len(areas) == 1 else 0
        pickup = Pickup(
            lost_mw=lost(self.base.cases.power[state], schedules.origin),
            lost_per_mw=lost(self.transfers.load_per_mw[schedules.transfer], schedules.load_per_mw),
            losses_mw=np.zeros((len(state), len(areas))),
            exhausted=np.zeros((len(state), len(areas))),
            unit_mw=unit_mw,
            weights=np.ascontiguousarray(slack_weights(equipment) * sharing, float),
            in_area=np.ascontiguousarray(areas[:, equipment.unit_node]),
            mw_limits=np.array([equipment.unit_min_mw, equipment.unit_max_mw], float),
            node_shares=np.zeros((len(state), nodes)),
        )
        return schedules._replace(unit_on=np.ascontiguousarray(on), pickup=pickup)

    def _without_units(
        self,
        cases: PowerFlowCases,
        schedules: TransferSchedules,
        state: np.ndarray,
        slack: np.ndarray,
    ) -> None:
        """Removes the lost units' output and voltage control. `slack` is the new slack, or -1."""
        lost = self.base.unit_on[state] & ~schedules.unit_on
        output = self.base.unit_mw[state] + 1j * self.equipment.unit_mvar
        schedules.origin[:] -= each_row(self.equipment.unit_nodes, output * lost)
        regulation = self.equipment.regulation(schedules.unit_on)
        cases.min_mvar[:], cases.max_mvar[:] = regulation.min_mvar, regulation.max_mvar
        moves = (slack >= 0) & (cases.role[np.arange(len(slack)), slack] != DROPPED)
        stays = (cases.role == DROPPED) | ((cases.role == SLACK) & ~moves[:, None])
        np.copyto(cases.role, regulation.holds_voltage, where=~stays)
        cases.role[moves, slack[moves]] = SLACK


def _switch_off(on: np.ndarray, padded: np.ndarray) -> bool:
    """Clears `on` at the indices in `padded`, ignoring -1. Returns whether there were any."""
    rows, columns = np.nonzero(padded >= 0)
    on[rows, padded[rows, columns]] = False
    return len(rows) > 0

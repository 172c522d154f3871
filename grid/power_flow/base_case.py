"""The base case: the power flow of an operating point before any transfer or contingency.

This module also has the distributed slack, in which units share an imbalance in proportion to their
capacity and within their MW limits. `solve_with_distributed_slack` balances both a dispatch and a
saved case. The loss of a unit is shared by the same rule (see `sharing.py`).
"""

from dataclasses import dataclass

import numpy as np

from ..model.bus_branch import BusBranchModel
from ..model.equipment import Equipment
from ..model.points import OperatingPoints
from .angle_droop import AngleDroopControl
from .cases import DROPPED, PowerFlowCases, drop_islands, new_cases
from .compiling import kernel
from .outer_loops import ContinuousControl, Solve, settle
from .remote_control import RemoteVoltageControl
from .sharing import share, slack_weights
from .solver import PowerFlow

# These values are judgements.
BALANCE_TOLERANCE_MW = 2e-3  # The slack is balanced when the next correction is below this.
MOST_BALANCING_ROUNDS = 12
MOST_UNSHARED_MW = 1.0  # A case is unsolved if the last round still asks for a larger correction.
USUAL_LOSSES = 0.015  # The first guess at the losses, as a share of the load.
# A transfer's sensitivities are finite differences over a step of 0.1 MW. With the controls settled
# to this tolerance, they are accurate to about 1e-5 / 0.1 = 0.0001 MW per MW.
CONTROL_TOLERANCE_MVA = 1e-5
LEAST_START_PU = 0.5  # A lower initial guess might lead to the lower branch of the PV curve.


@dataclass(frozen=True)
class BaseCases:
    """Solved states, one in each row. Units and loads in a dropped island have no power."""

    cases: PowerFlowCases  # Their `power` includes the MW that the slacks supply.
    unit_on: np.ndarray  # (states, units)
    unit_mw: np.ndarray  # (states, units), after balancing and including the slack
    load_power: np.ndarray  # (states, loads), MW + jMvar
    link_mw: np.ndarray  # (states, links)

    def __len__(self) -> int:
        return len(self.unit_mw)

    def __getitem__(self, rows: np.ndarray) -> "BaseCases":
        others = (self.unit_on, self.unit_mw, self.load_power, self.link_mw)
        return BaseCases(self.cases.take(rows), *(values[rows] for values in others))


def solve_base_cases(
    flow: PowerFlow,
    equipment: Equipment,
    points: OperatingPoints,
    balancing: np.ndarray,
    start: np.ndarray | None = None,
    by_area: bool = False,
) -> BaseCases:
    """Solves the power flow of each operating point.

    Remote voltage control and angle droop are brought to the network file's targets, unless the
    operating point gives the units' terminal set-points. Such a point comes from meters or from a
    solved case, so it already includes the effect of those controls.

    Args:
        flow: The solver of the network.
        equipment: The network's units, loads and links.
        points: The operating points.
        balancing: (units,), true for the units that share the imbalance when they are on. The slack
            takes whatever they cannot, or the whole imbalance if no unit shares it.
        start: (states, nodes), an initial guess at the complex voltages in pu, or 0 for no guess.
        by_area: Balance each synchronous area separately, and not the grid as a whole.
    """
    bus_branch, rows = flow.bus_branch, np.arange(len(points))
    on, load_power = points.unit_on & (equipment.unit_node >= 0), equipment.load_power(points)
    cases = new_cases(bus_branch, equipment.node_power(points), equipment.regulation(on))
    equipment.apply_setpoints(points, cases.setpoint)
    if start is not None:
        np.copyto(cases.voltage, start, where=np.abs(start) > LEAST_START_PU)
    if points.branch_on is not None and not points.branch_on.all():
        cases.branch_on[:] = points.branch_on
        drop_islands(bus_branch, cases.branch_on, cases.role)
        if not (live := cases.role != DROPPED).all():
            on = on & live[:, equipment.unit_node]
            load_power = load_power * (live @ equipment.load_nodes)
            cases.power[:] -= equipment.stopped_link_power(points.link_mw, live)
            cases.power[:] *= live

    unit_mw = np.ascontiguousarray(np.where(on, points.unit_mw, 0.0), float)

    def balanced(solve: Solve, cases: PowerFlowCases) -> np.ndarray:
        if not balancing.any():
            solve(cases, rows)
            return unit_mw
        whole_grid = np.ones((1, bus_branch.node_count), bool)
        areas = synchronous_areas(bus_branch) if by_area else whole_grid
        return unit_mw + solve_with_distributed_slack(
            solve, bus_branch, equipment, cases, unit_mw, load_power.real, on & balancing, areas
        )

    scheduled, link_mw = cases.power.copy(), points.link_mw
    outputs = balanced(flow.solve_with_fallback, cases)
    given = points.setpoint_pu
    to_target = np.ones((len(rows), len(equipment.regulator_node)), bool)
    to_target = to_target if given is None else given <= 0
    if BaseControls.are_needed(equipment, to_target):
        controls = BaseControls(flow, equipment, cases, on, link_mw, to_target)
        controls.cases.power[:] = scheduled
        outputs = balanced(controls.solve, controls.cases)
        link_mw = controls.release()
    unit_mw = outputs

    # The first running unit at each slack node supplies the remaining imbalance.
    for node in bus_branch.slacks:
        extra_mw = cases.injection[:, node].real - cases.power[:, node].real
        extra_mw[~cases.solved] = 0
        cases.power[:, node] += extra_mw
        here = on & (equipment.unit_node == node)
        unit_mw += (here & (here.cumsum(axis=1) == 1)) * extra_mw[:, None]
    return BaseCases(cases, on, unit_mw, load_power, link_mw)


class BaseControls:
    """Brings remote voltage control and angle droop to their targets in solved base cases.

    Construct it, call `solve` on its `cases`, and then call `release` to copy the result back.

    Args:
        flow: The solver.
        equipment: The network's units and links.
        plain: The cases as solved with local voltage control only and fixed MW on the DC links.
        unit_on: (cases, units), true for the units that are running.
        link_mw: (cases, links), the scheduled MW of the DC links.
        to_target: (cases, regulators), true for the regulators that must meet the file's target.
            Angle droop follows the file's characteristic in a case where this is true for every
            regulator.
        from_zero: If true, the units that regulate a bus share their total Mvar, and not only the
            change from `plain`. A control that hunts is then not stopped, since there is no known
            terminal voltage that it could hold instead.

    Attributes:
        cases: A copy of `plain`, to be passed to `solve`.
    """

    def __init__(
        self,
        flow: PowerFlow,
        equipment: Equipment,
        plain: PowerFlowCases,
        unit_on: np.ndarray,
        link_mw: np.ndarray,
        to_target: np.ndarray,
        from_zero: bool = False,
    ) -> None:
        self._flow, self._equipment, self._plain, self._link_mw = flow, equipment, plain, link_mw
        self._from_zero = from_zero
        self.cases = plain.take(np.arange(len(unit_on)))
        self._remote = self._droop = None
        if equipment.remote_regulators:
            mvar = (plain.injection - plain.power).imag * plain.solved[:, None]
            self._remote = RemoteVoltageControl(
                flow, equipment, self.cases, unit_on, mvar, to_target, from_zero
            )
        if equipment.droop_links:
            self._droop = AngleDroopControl(
                flow.bus_branch, equipment, self.cases, link_mw, np.asarray(to_target.all(axis=1))
            )

    @staticmethod
    def are_needed(equipment: Equipment, to_target: np.ndarray) -> bool:
        remote = equipment.remote_regulators
        is_remote = remote is not None and to_target[:, remote.regulator].any()
        return bool(is_remote or (equipment.droop_links and to_target.all(axis=1).any()))

    def solve(self, cases: PowerFlowCases, rows: np.ndarray) -> None:
        """Solves these rows with the controls acting, and leaves their `power` as scheduled."""
        scheduled = cases.power.copy()

        def schedule(rows: np.ndarray) -> None:
            cases.power[rows] = scheduled[rows]

        controls: list[ContinuousControl] = [each for each in (self._remote, self._droop) if each]
        settle(
            controls,
            cases,
            rows,
            schedule,
            self._flow.solve_with_fallback,
            CONTROL_TOLERANCE_MVA,
            not self._from_zero,
        )
        # Callers take the slack's output as injection minus schedule. So the MW that angle droop
        # added are removed from both.
        cases.injection.real[rows] -= (cases.power[rows] - scheduled[rows]).real
        schedule(rows)

    def release(self) -> np.ndarray:
        """Writes the solution into the plain cases, and returns the links' MW (cases, links)."""
        plain, cases, link_mw = self._plain, self.cases, self._link_mw
        for name in ("power", "voltage", "at_limit", "injection", "solved"):
            getattr(plain, name)[:] = getattr(cases, name)
        if self._remote:
            self._remote.release(cases, plain)
        if self._droop:
            link_mw, link_power = (
                self._droop.link_mw(np.arange(len(link_mw))),
                self._equipment.link_power,
            )
            change = link_power(link_mw) - link_power(self._link_mw)
            plain.power[:] += change
            plain.injection[:] += change
        return link_mw


def synchronous_areas(bus_branch: BusBranchModel) -> np.ndarray:
    """Returns (areas, nodes), true for the nodes of each AC island that has a slack."""
    if len(bus_branch.slacks) == 1:
        return np.ones((1, bus_branch.node_count), bool)
    island = bus_branch.islands_without([])
    return np.asarray(np.unique(island[bus_branch.slacks])[:, None] == island)


def sum_by_area(values: np.ndarray, areas: np.ndarray) -> np.ndarray:
    """Sums values (cases, elements) over the masks (areas, elements), giving (cases, areas)."""
    return np.ascontiguousarray((values[:, None] * areas).sum(axis=2))


def solve_with_distributed_slack(
    solve: Solve,
    bus_branch: BusBranchModel,
    equipment: Equipment,
    cases: PowerFlowCases,
    unit_mw: np.ndarray,
    load_mw: np.ndarray,
    sharing: np.ndarray,
    areas: np.ndarray,
) -> np.ndarray:
    """Solves the cases in place, with the units sharing the imbalance and the losses.

    The units share in proportion to their capacity and within their MW limits, and the slack takes
    what they cannot. The losses depend on the result, so this is an outer loop. For each area, a
    secant iteration finds the shared amount A at which the slack's extra output P_slack(A) is zero.

    That can fail where the losses take most of each further MW, as they do close to the limit of
    steady-state stability. Such a case is marked as unsolved. The slack would otherwise supply MW
    that the units should, and relieve the very branches that are stressed.

    Args:
        solve: Runs the power flow.
        bus_branch: The network.
        equipment: Gives the units' nodes, capacities and MW limits.
        cases: The cases with their scheduled power, to which the shares are added.
        unit_mw: (cases, units), the scheduled outputs.
        load_mw: (cases, loads), from which the losses are first guessed.
        sharing: (cases, units), true for the units that take part.
        areas: (areas, nodes), masks of the parts of the grid that are balanced separately.

    Returns:
        (cases, units), the MW that each unit gives beyond its schedule.
    """
    unit_node, slacks = np.array(equipment.unit_node, np.int64), bus_branch.slacks
    weights = (slack_weights(equipment) * sharing)[:, None] * areas[:, unit_node]
    weights = np.ascontiguousarray(weights, float)
    headroom = np.array(
        [equipment.unit_max_mw - unit_mw, unit_mw - equipment.unit_min_mw], order="C"
    )
    headroom = np.where(weights > 0, np.maximum(headroom, 0.0)[:, :, None], 0.0)
    up, down = headroom.sum(axis=3)
    load_areas = areas @ equipment.load_nodes if len(areas) > 1 else np.ones((1, 1))
    guess = USUAL_LOSSES * sum_by_area(load_mw, load_areas) - sum_by_area(cases.power.real, areas)
    amount = np.minimum(np.maximum(guess, -down), up)

    scheduled, shares, rows = cases.power.copy(), np.zeros(weights.shape), np.arange(len(weights))
    slope, last_slack_mw, change, slack_areas = 1.0, None, np.ones(amount.shape), areas[:, slacks]
    for _ in range(MOST_BALANCING_ROUNDS):
        _add_shares(weights, headroom, unit_node, scheduled, rows, amount, shares, cases.power)
        solve(cases, rows)
        at = rows[:, None], slacks
        slack_mw = sum_by_area((cases.injection[at] - cases.power[at]).real, slack_areas)
        if last_slack_mw is not None:
            slope = (last_slack_mw - slack_mw) / np.where(change == 0, 1.0, change)
            # The slope is 1 apart from the change in losses. These bounds guard against a noisy
            # secant.
            slope = np.minimum(np.maximum(slope, 0.5), 2.0)
        next_amount = np.minimum(np.maximum(amount + slack_mw / slope, -down[rows]), up[rows])
        unbalanced = cases.solved[rows] & (
            np.abs(next_amount - amount).max(axis=1) > BALANCE_TOLERANCE_MW
        )
        rows, last_slack_mw, change = (
            rows[unbalanced],
            slack_mw[unbalanced],
            (next_amount - amount)[unbalanced],
        )
        amount = next_amount[unbalanced]
        if not len(rows):
            break
    else:
        cases.solved[rows[np.abs(change).max(axis=1) > MOST_UNSHARED_MW]] = False
    return np.asarray(shares.sum(axis=1))


@kernel
def _add_shares(
    weights: np.ndarray,
    room: np.ndarray,
    unit_node: np.ndarray,
    scheduled: np.ndarray,
    rows: np.ndarray,
    amounts: np.ndarray,
    shares: np.ndarray,
    power: np.ndarray,
) -> None:
    """Shares each area's amount among its units, and sets `power` to the schedule plus the shares.

    `weights` and the resulting `shares` are (cases, areas, units). `room` is (2, cases, areas,
    units), the MW by which each unit can rise and then fall. `amounts` is (rows, areas) in MW.
    """
    for index in range(len(rows)):
        row = rows[index]
        for node in range(power.shape[1]):
            power[row, node] = scheduled[row, node]
        for area in range(amounts.shape[1]):
            down, in_area = int(amounts[index, area] < 0), shares[row, area]
            share(weights[row, area], room[down, row, area], abs(amounts[index, area]), in_area)
            for unit in range(len(unit_node)):
                in_area[unit] *= 1 - 2 * down
                power[row, unit_node[unit]] += in_area[unit]

"""The base case: the power flow of operating points before any transfer, and the distributed slack.

Units share an imbalance by capacity and within their limits. A dispatch and a saved case are both
balanced by `solve_with_distributed_slack`, and the loss of a unit is shared by the same rule.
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

BALANCE_TOLERANCE_MW = 2e-3
MOST_BALANCING_ROUNDS = 12
USUAL_LOSSES = 0.015  # The first guess at the losses, as a share of the load.
CONTROL_TOLERANCE_MVA = 1e-5  # A transfer's sensitivities are measured from the base case.
LEAST_START_PU = 0.5  # A lower initial guess might lead to the lower branch of the PV curve.


@dataclass(frozen=True)
class BaseCases:
    """Solved states, one in each row. Units and loads in a dropped island have no power."""

    cases: PowerFlowCases  # Their `power` includes the MW that the slacks make up.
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

    Remote voltage control and angle droop meet the file's targets, unless the point gives the
    terminal set-points. It then comes from meters or a solved case, and shows what they have done.

    Args:
        flow: The solver of the network.
        equipment: The network's units, loads and links.
        points: The operating points.
        balancing: (units,), true for those that share the imbalance while they are on. The slack
            takes what they cannot, and all of it if there are none.
        start: An initial guess at the complex voltages, with 0 where there is none.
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
    outputs = balanced(flow.solve_hard, cases)
    given = points.setpoint_pu
    to_target = np.ones((len(rows), len(equipment.regulator_node)), bool)
    to_target = to_target if given is None else given <= 0
    if BaseControls.are_needed(equipment, to_target):
        controls = BaseControls(flow, equipment, cases, on, link_mw, to_target)
        controls.cases.power[:] = scheduled
        outputs = balanced(controls.solve, controls.cases)
        link_mw = controls.release()
    unit_mw = outputs

    for node in bus_branch.slacks:
        extra_mw = cases.injection[:, node].real - cases.power[:, node].real
        extra_mw[~cases.solved] = 0
        cases.power[:, node] += extra_mw
        here = on & (equipment.unit_node == node)
        unit_mw += (here & (here.cumsum(axis=1) == 1)) * extra_mw[:, None]
    return BaseCases(cases, on, unit_mw, load_power, link_mw)


class BaseControls:
    """Brings remote voltage control and angle droop to their targets, in cases solved without them.

    Args:
        flow: The solver.
        equipment: The network's units and links.
        plain: The solved cases, in which each unit holds its terminal voltage.
        unit_on: (cases, units).
        link_mw: (cases, links), as scheduled.
        to_target: (cases, regulators), true for those that are to meet the file's target. Angle
            droop follows the file's characteristic in a case where that holds for all of them.
        from_zero: The controllers of a bus share all of their Mvar, and not only the change.
            None is then stopped if it hunts, since no terminal voltage is known for it yet.

    Attributes:
        cases: A copy of `plain`, for `solve`.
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
        """Solves these rows, and leaves their `power` as it was scheduled."""
        scheduled = cases.power.copy()

        def schedule(rows: np.ndarray) -> None:
            cases.power[rows] = scheduled[rows]

        controls: list[ContinuousControl] = [each for each in (self._remote, self._droop) if each]
        settle(
            controls,
            cases,
            rows,
            schedule,
            self._flow.solve_hard,
            CONTROL_TOLERANCE_MVA,
            not self._from_zero,
        )
        # What the slacks make up is read as the injection less the schedule.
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
    """Solves the cases in place, with units sharing the imbalance and the losses.

    They share by capacity and within their limits, and the slack takes what they cannot. The losses
    depend on the sharing, so this is an outer loop: a secant iteration on the amount that is
    shared, until nothing is left on the slack.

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
    room = np.array([equipment.unit_max_mw - unit_mw, unit_mw - equipment.unit_min_mw], order="C")
    room = np.where(weights > 0, np.maximum(room, 0.0)[:, :, None], 0.0)
    up, down = room.sum(axis=3)
    load_areas = areas @ equipment.load_nodes if len(areas) > 1 else np.ones((1, 1))
    guess = USUAL_LOSSES * sum_by_area(load_mw, load_areas) - sum_by_area(cases.power.real, areas)
    amount = np.minimum(np.maximum(guess, -down), up)

    scheduled, shares, rows = cases.power.copy(), np.zeros(weights.shape), np.arange(len(weights))
    slope, last_slack_mw, change, slack_areas = 1.0, None, 1.0, areas[:, slacks]
    for _ in range(MOST_BALANCING_ROUNDS):
        _add_shares(weights, room, unit_node, scheduled, rows, amount, shares, cases.power)
        solve(cases, rows)
        at = rows[:, None], slacks
        slack_mw = sum_by_area((cases.injection[at] - cases.power[at]).real, slack_areas)
        if last_slack_mw is not None:
            slope = (last_slack_mw - slack_mw) / np.where(change == 0, 1.0, change)
            slope = np.minimum(np.maximum(slope, 0.5), 2.0)
        better = np.minimum(np.maximum(amount + slack_mw / slope, -down[rows]), up[rows])
        going = cases.solved[rows] & (np.abs(better - amount).max(axis=1) > BALANCE_TOLERANCE_MW)
        rows, last_slack_mw, change = rows[going], slack_mw[going], (better - amount)[going]
        amount = better[going]
        if not len(rows):
            break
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
    """Shares each area's amount, and sets these rows of `power` to the schedule plus the shares."""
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

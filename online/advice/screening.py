"""Ranks the actions by a linear estimate of what each does for the margins.

In the DC power flow, opening a branch, opening a coupler and moving a phase shifter are all a phase
shift φ on a set of branches. With `a` as that set's signed indicator, `b` as the branches'
susceptances, `A` as their incidence matrix and `X` as the inverse of the susceptance matrix:

    u = Aᵀ (b a)                       the injections that one radian of shift amounts to
    Δf = φ (w · b a − h · u)           the change of a flow, with indicator w and shift factors h
    φ = −g / (a · b a − uᵀ X u)        the shift that brings the element's own flow g to zero

Closing an element across the angle Δθ sends t = Δθ / (1 / b + uᵀ X u) through it, where u is 1 at
its start and −1 at its end. The flows g and the angles Δθ come from the AC solution at the transfer
limit, after the limiting contingency.

This says nothing about voltages and Mvar. So the actions that it finds of no use come next, in the
order of their electrical distance from the limit. The ranking only decides what is tried first:
the exact solver confirms every action that is advised.
"""

from collections.abc import Sequence
from itertools import chain, zip_longest

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from ...common.columns import STATUS
from ...features.sensitivity import LEAST_SHIFT
from ...grid.day_model import DayModel
from ...grid.model.compiling import branch_admittances, find_topology
from ...grid.model.grid import islands
from ...grid.model.remedies import Remedy
from ...grid.transfer.solutions import INTACT, LimitKind
from .trials import EXPECTED, Trial

SCREENED_FLOWGATES = 3  # those with the least to spare; each costs a factorisation and its solves
RESERVE = 0.5  # of a forecast's width: the joint Ω needs more of each margin than its own chance
TAP_SHARES = np.linspace(-1, 1, 41)  # of half a phase shifter's range
PROBE_MW = 10.0  # of transfer, over which the limiting branch's share of it is measured
NEGLIGIBLE = (
    1e-6  # of an element's susceptance: if less lies in parallel, opening it splits the grid
)


def rank_actions(
    model: DayModel, actions: Sequence[Remedy], trials: Sequence[Trial]
) -> list[Remedy]:
    """Returns the actions, the most promising first.

    Args:
        model: The day.
        actions: Those that may be added.
        trials: The state before any redispatch, and perhaps after it, where another limit may bind.
            Their rankings are merged in turn.
    """
    first, costs = trials[0], np.array([action.cost for action in actions])
    flowgates = np.argsort(first.spare / first.scale)[:SCREENED_FLOWGATES]
    scale = first.scale[flowgates]
    spare = first.spare[flowgates] / scale - RESERVE
    is_tap, orders = np.array([action.kind == "tap" for action in actions]), []
    for trial in trials if len(actions) > 1 else ():
        screen = _Screen(model, actions, trial)
        gains = np.column_stack([screen.margin_changes(each) for each in flowgates]) / scale
        # A gain counts only as far as it is needed. A tap can move any part of its range.
        each = gains * np.where(is_tap, TAP_SHARES[:, None], 1)[..., None]
        relief = (spare + each).clip(max=0).sum(-1).max(0) - spare.clip(max=0).sum()
        relief = relief.round(3).clip(0)
        # Of the actions that give all that is needed, the one that disturbs least comes first.
        last = np.where(relief > 0, np.abs(gains).sum(1), screen.distances(flowgates[0]))
        orders.append(np.lexsort((last, costs * (relief > 0), -relief)).tolist())
    merged = dict.fromkeys(chain(*zip_longest(*orders), range(len(actions))))
    return [actions[place] for place in merged]


class _Screen:
    """The actions' places in the network, in the topology of one trial's expected state."""

    def __init__(self, model: DayModel, actions: Sequence[Remedy], trial: Trial) -> None:
        self._point, self._trial = trial.points[[EXPECTED]], trial
        self._model = model.configured(self._point.configurations[0])
        self._bus_branch = bus_branch = self._model.simulator.bus_branch
        flow, start = self._model.simulator.power_flow(), bus_branch.by_node(trial.voltage[1:])
        base = self._model.simulator.base_cases(flow, self._point, True, start)
        self._batch = self._model.simulator.transfer_cases(flow, base)

        # For each action: the branch ends that it shifts, the MW injected behind those ends, a
        # phase shifter's range in radians, and the two nodes and the reactance of what is closed.
        self._ends = sparse.lil_array((len(actions), 2 * bus_branch.branch_count))
        self._behind_mw, self._radians, self._reactance = np.zeros((3, len(actions)))
        self._joined = np.full((2, len(actions)), bus_branch.slacks[0])
        self._units = np.array([action.unit for action in actions])
        if network := model.network:
            self._grid = network.grid
            self._columns = self._point.configurations[0].columns(self._grid)
            self._topology = find_topology(self._grid, self._columns, may_move_slack=True)
            for row, action in enumerate(actions):
                self._place(row, action)
        self._ends = self._ends.tocsr()

    def margin_changes(self, flowgate: int) -> np.ndarray:
        """Returns (actions,): the estimated change of a flowgate's margin, 1 − F / T."""
        simulator, expected = self._model.simulator, self._trial.ahead.expected
        at, metered = (0, flowgate), simulator.flowgates[flowgate]
        flow_mw, transfer_mw = (
            expected.flow_mw[at],
            expected.transfer_mw[at] * expected.feasible[at],
        )
        ttc_mw = max(expected.ttc_mw[at], abs(flow_mw) / 2, 1)
        flow_change = transfer_change = np.zeros(len(self._units))
        if not metered.separates(self._bus_branch, simulator.equipment):
            base = self._batch.base.cases
            flow_change = self._flow_changes(metered.ends, base.voltage[:1], base.branch_on[:1])
        if expected.kind[at] == LimitKind.THERMAL:
            outage, branch = expected.contingency[at], expected.element[at]
            flows = self._batch.case(
                np.full(2, flowgate), None if outage == INTACT else np.full(2, outage)
            )
            flows.reach(transfer_mw - np.array([0, PROBE_MW]))
            if flows.cases.solved.all():
                voltage, on = flows.cases.voltage, flows.cases.branch_on
                mw, before = self._bus_branch.end_power(voltage, np.array([branch])).real[:, 0]
                share = max(np.sign(mw) * (mw - before) / PROBE_MW, LEAST_SHIFT)
                changes = self._flow_changes(np.array([branch]), voltage[:1], on[:1])
                transfer_change = -np.sign(mw) * changes / share
        new_ttc_mw = (ttc_mw + flow_change + transfer_change).clip(1)
        by_switching = flow_mw / ttc_mw - (flow_mw + flow_change) / new_ttc_mw
        by_start = self._trial.ahead.sensitivities.unit[at] * simulator.equipment.unit_capacity
        return np.where(self._units >= 0, by_start[self._units], by_switching)

    def distances(self, flowgate: int) -> np.ndarray:
        """Returns (actions,): the reactance of the shortest path from each to the limit."""
        bus_branch, expected = self._bus_branch, self._trial.ahead.expected
        kind, element = expected.kind[0, flowgate], expected.element[0, flowgate]
        if kind not in (LimitKind.THERMAL, LimitKind.VOLTAGE, LimitKind.COLLAPSE):
            return np.where(self._units >= 0, 0.0, 1.0)  # only a start gives a source more room
        places = bus_branch.end_node.astype(np.int32), bus_branch.far_node.astype(np.int32)
        reactance = 1 / np.abs(bus_branch.mutual_admittance).clip(1e-9)
        limit = bus_branch.end_node[element] if kind == LimitKind.THERMAL else element
        distance = dijkstra(sparse.csr_array((reactance, places)), indices=limit)
        nodes = self._joined[0].copy()
        rows, ends = self._ends.nonzero()
        nodes[rows] = bus_branch.end_node[ends]
        unit_nodes = self._model.simulator.equipment.unit_node[self._units]
        return np.asarray(distance[np.where(self._units >= 0, unit_nodes, nodes)])

    def _flow_changes(self, ends: np.ndarray, voltage: np.ndarray, on: np.ndarray) -> np.ndarray:
        """Returns (actions,): the change of the MW into these branch ends, in one solved case."""
        bus_branch, count = self._bus_branch, self._bus_branch.branch_count
        lost, factors = tuple(np.flatnonzero(~on[0]).tolist()), self._model.shift_factors
        susceptance = bus_branch.dc_susceptance * on[0]
        signs = self._ends[:, :count] - self._ends[:, count:]
        shifted = signs * susceptance
        injections = shifted @ _incidence(bus_branch.end_node.reshape(2, -1), len(voltage[0]))
        injections += _incidence(self._joined, len(voltage[0]))
        reactance = factors.driving_point_reactances(sparse.csr_array(injections), lost)
        by_injection = injections @ factors.of(tuple(ends.tolist()), lost)

        direct = shifted @ np.bincount(ends % count, np.where(ends < count, 1, -1), count)
        flow_mw = self._ends @ bus_branch.end_power(voltage, branch_on=on)[0].real - self._behind_mw
        stiffness = abs(signs) @ susceptance
        parallel = np.where(
            stiffness - reactance > NEGLIGIBLE * stiffness, stiffness - reactance, np.inf
        )
        radians = np.where(np.isnan(self._radians), -flow_mw / parallel, self._radians)
        across = np.angle(voltage[0, self._joined[0]] * voltage[0, self._joined[1]].conj())
        closing_mw = across / (self._reactance + reactance).clip(1e-12)
        return np.asarray(radians * (direct - by_injection) - closing_mw * by_injection)

    def _place(self, row: int, action: Remedy) -> None:
        """Locates one action. Of several operations, the first stands for all."""
        if not action.settings:
            return
        (setting, value), columns = next(iter(action.settings.items())), self._columns
        rows, bus_branch = np.array(setting.rows_for(value)), self._bus_branch
        if action.kind == "tap":
            steps = columns["tap_steps"]
            angles = np.angle(steps["ratio"][steps["changer"] == rows[0]])
            self._ends[row, columns["tap_changers"]["branch"][rows]] = 1
            self._radians[row] = np.ptp(angles) / 2
        elif value:
            table = columns["branches" if setting.prefix == STATUS else "switches"]
            buses = np.array([table["start"][rows[0]], table["end"][rows[0]]])
            node = self._topology.node
            nodes = np.where(node[buses] >= 0, node[buses], node[self._grid.named_row[buses]])
            if (nodes >= 0).all():
                self._joined[:, row] = nodes
            if setting.prefix == STATUS:
                closed = {name: values[rows] for name, values in table.items()}
                self._reactance[row] = 1 / np.abs(branch_admittances(closed)[1]).sum()
        elif setting.prefix == STATUS:
            ends = np.concatenate([rows, rows + bus_branch.branch_count])
            self._ends[row, ends[bus_branch.end_node[ends] == bus_branch.end_node[rows[0]]]] = 1
            self._radians[row] = np.nan
        else:
            opened = [s.rows[0] for s, v in action.settings.items() if s.prefix != STATUS and not v]
            self._split(row, opened)

    def _split(self, row: int, opened: list[int]) -> None:
        """Finds what lies behind opened switches, on the side of the first one's end."""
        columns, group = self._columns, self._topology.group
        start, end = columns["switches"]["start"], columns["switches"]["end"]
        inside = np.flatnonzero(group == group[end[opened[0]]])
        kept = columns["switches"]["closed"] & (group[start] == group[inside[0]])
        kept[opened] = False
        kept &= group[end] == group[inside[0]]
        part = islands(
            len(inside), inside.searchsorted(start[kept]), inside.searchsorted(end[kept])
        )
        is_behind = np.zeros(len(group), bool)
        is_behind[inside] = part == part[inside.searchsorted(end[opened[0]])]
        if is_behind[start[opened[0]]]:  # another closed switch lies in parallel
            return
        branches, links, point = columns["branches"], columns["links"], self._point
        ends = np.flatnonzero(is_behind[np.concatenate([branches["start"], branches["end"]])])
        self._ends[row, ends], self._radians[row] = 1, np.nan
        self._behind_mw[row] = (
            self._trial.unit_mw[EXPECTED] @ is_behind[self._topology.unit_row]
            - point.load_mw[0] @ is_behind[columns["loads"]["at"]]
            + point.link_mw[0] @ (1.0 * is_behind[links["end"]] - is_behind[links["start"]])
        )


def _incidence(nodes: np.ndarray, node_count: int) -> sparse.csr_array:
    """Returns (elements, nodes), with 1 at each element's first node and −1 at its second."""
    count = nodes.shape[1]
    places = np.tile(np.arange(count), 2), nodes.ravel()
    return sparse.csr_array((np.repeat([1.0, -1.0], count), places), shape=(count, node_count))

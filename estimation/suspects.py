"""Ranks the faults that could explain a fit's residuals, so that only a few need a new fit.

Meters are ranked by their normalised residuals, and statuses by their normalised Lagrange
multipliers. Both predict how far J would drop.
"""

from collections.abc import Callable, Collection
from functools import cache, cached_property, partial

import numpy as np

from ..common.columns import VOLTAGE
from ..grid.model.grid import Columns
from .estimator import Fit, StateEstimator
from .faults import (
    METER_PRIOR,
    STATUS_PRIOR,
    TAP_KINDS,
    DataFault,
    DataFaultKind,
    Hypothesis,
    of_kind,
    penalty_of,
)
from .multipliers import Multipliers
from .switchgear import couplers, sides_of
from .taps import estimate_taps, tap_changers

# At most MOST_RANKED branches, couplers and transformers near the largest residuals are ranked, and
# at most MOST_FITTED faults of each kind then get a full fit. Both values are judgements that bound
# the run time. They do not enter the cost of a hypothesis.
MOST_RANKED, MOST_FITTED = 64, 6

Ranked = list[tuple[float, DataFault]]  # each fault with its predicted drop in J


class FaultCandidates:
    """Lists and ranks the faults that one state may have.

    Args:
        estimator: The estimator of the configuration as it is reported or planned.
        branch_on: The branch statuses as they are reported or planned.
        reported_taps: The tap changers whose positions are reported.
    """

    def __init__(
        self, estimator: StateEstimator, branch_on: np.ndarray, reported_taps: Collection[int]
    ) -> None:
        self._model, self._reported_taps = estimator.model, reported_taps
        self._network, self._bus_branch = estimator.model.network, self._model.simulator.bus_branch
        self._in_service = branch_on & self._bus_branch.connected
        self._meter_penalty = penalty_of(METER_PRIOR, estimator.metered_count)
        self._status_penalty = penalty_of(STATUS_PRIOR, self._bus_branch.branch_count)

    def rank(
        self, estimator: StateEstimator, fit: Fit, known: Hypothesis
    ) -> tuple[list[Ranked], Hypothesis]:
        """Returns the most likely further faults of each kind, and `known` with re-estimated taps.

        `estimator` and `fit` belong to the state with the `known` faults corrected.
        """
        scores, multipliers = fit.normalised[0], Multipliers(estimator, fit)
        bus_branch = estimator.model.simulator.bus_branch
        nodes = self._terminal_nodes(estimator)
        # The size of the residuals at each node. The extra last entry is for dead nodes (-1).
        node_score = np.sqrt(np.bincount(estimator.row_node, scores, bus_branch.node_count + 1))
        branch_score = node_score[nodes].sum(0)
        # A flow meter on a branch that is taken to be out adds its residual to that branch's score.
        for row in np.flatnonzero(estimator.row_injection[: estimator.metered_count] < 0).tolist():
            if ends := estimator.equations[row].ends:
                branch = ends[0] % bus_branch.branch_count
                branch_score[branch] += np.sqrt(scores[row]) * (not self._in_service[branch])
        ranked = [
            self._meters(estimator, fit),
            self._statuses(multipliers, nodes, branch_score),
            self._couplers(estimator, multipliers, node_score),
        ]
        taken = {fault[:2] for fault in known}
        best = [
            sorted((each for each in kind if each[1][:2] not in taken), key=lambda each: -each[0])
            for kind in ranked
        ]
        with_new_taps = self._with_estimated_taps(estimator, fit, multipliers, branch_score, known)
        return [kind[:MOST_FITTED] for kind in best], with_new_taps

    def worst_meter(self, estimator: StateEstimator, fit: Fit) -> DataFault | None:
        """The meter with the largest normalised residual."""
        if not (scores := fit.normalised[0, : estimator.metered_count]).any():
            return None
        return DataFault(
            DataFaultKind.METER, estimator.metered[scores.argmax()].columns, self._meter_penalty
        )

    def _meters(self, estimator: StateEstimator, fit: Fit) -> Ranked:
        """Ranks bad meters, and buses that are improbably far from their scheduled injection."""
        bus_branch, scores, found = estimator.model.simulator.bus_branch, fit.normalised[0], []
        for row in np.argsort(-scores)[: 2 * MOST_FITTED].tolist():
            if row < estimator.metered_count:
                fault = DataFault(
                    DataFaultKind.METER, estimator.metered[row].columns, self._meter_penalty
                )
                found.append((scores[row], fault))
            if not fit.checked[0, row] and estimator.row_injection[row] >= 0:
                part, node = divmod(int(estimator.row_injection[row]), bus_branch.node_count)
                if (bus := int(bus_branch.node_bus[node])) >= 0:
                    fault = DataFault(DataFaultKind.SCHEDULE, (part, bus), self._meter_penalty)
                    found.append((scores[row], fault))
        return found

    def _statuses(
        self, multipliers: Multipliers, nodes: np.ndarray, branch_score: np.ndarray
    ) -> Ranked:
        """Ranks wrong branch statuses, each of which acts like an extra flow on its branch."""
        count = self._bus_branch.branch_count
        possible = self._bus_branch.is_branch_end[:count] & (nodes >= 0).all(0)
        branches = _highest_scoring(branch_score, possible)
        directions = multipliers.of_flows(
            nodes[:, branches], np.array([branches, branches + count])
        )
        return [
            (
                drop,
                DataFault(
                    DataFaultKind.STATUS,
                    (branch,),
                    self._status_penalty,
                    1 - self._in_service[branch],
                ),
            )
            for drop, branch in zip(multipliers.drops(directions), branches.tolist(), strict=True)
        ]

    def _couplers(
        self, estimator: StateEstimator, multipliers: Multipliers, node_score: np.ndarray
    ) -> Ranked:
        """Ranks wrong statuses of busbar couplers.

        Opening a coupler lets the voltage of one side differ. Closing one lets power flow between
        its two nodes.
        """
        if self._network is None or not len(rows := couplers(self._network.grid, self._columns)):
            return []
        grid, switches, found = self._network.grid, self._columns["switches"], []
        busbars = grid.busbar_paths[0][np.array([switches["start"][rows], switches["end"][rows]])]
        nodes = estimator.model.simulator.bus_branch.bus_node[grid.bus_rows.searchsorted(busbars)]
        places = {"bus": grid.bus_rows, "branch": self._end_rows}
        meters = enumerate(estimator.meters[row.columns[0]] for row in estimator.metered)
        voltages = {  # the row of the grid's buses at which each is measured
            row: places[meter.kind][meter.rows[0]]
            for row, meter in meters
            if meter.prefix == VOLTAGE and meter.kind in places
        }
        for k in _highest_scoring(node_score[nodes].sum(0), (nodes >= 0).all(0)).tolist():
            switch, closed = int(rows[k]), bool(switches["closed"][rows[k]])
            if closed and (side := self._separated_side(switch)) is not None:
                directions = multipliers.of_voltages(side[self._end_rows][None])
                # The voltage meters on that side see the offset of the magnitude directly.
                directions[0, 1, list(voltages)] = side[list(voltages.values())]
            elif not closed and nodes[0, k] != nodes[1, k]:
                directions = multipliers.of_flows(nodes[:, [k]], np.full((2, 1), -1))
            else:
                continue
            fault = DataFault(DataFaultKind.SWITCH, (switch,), self._status_penalty, 1 - closed)
            found.append((multipliers.drops(directions)[0], fault))
        return found

    def _with_estimated_taps(
        self,
        estimator: StateEstimator,
        fit: Fit,
        multipliers: Multipliers,
        branch_score: np.ndarray,
        known: Hypothesis,
    ) -> Hypothesis:
        """Returns `known` with its tap and ratio faults replaced by a new joint estimate."""
        if self._network is None:
            return known
        moved, columns = of_kind(known, *TAP_KINDS), self._columns
        possible = columns["branches"]["transformer"].copy()
        possible[columns["tap_changers"]["branch"]] = True
        branches = set(
            _highest_scoring(branch_score, possible & self._bus_branch.can_trip).tolist()
        )
        for kind, (row,), *_ in moved:
            branches.add(
                int(columns["tap_changers"]["branch"][row]) if kind == DataFaultKind.TAP else row
            )
        changers = tap_changers(
            self._model,
            sorted(branches),
            self._reported_taps,
            self._meter_penalty,
            self._status_penalty,
        )
        if not changers:
            return known
        scores = fit.normalised[0, : estimator.metered_count]
        worst = _highest_scoring(scores, scores > self._meter_penalty)[:MOST_FITTED]
        # Each suspect meter's direction is an error of one standard deviation in its own row.
        meters = np.zeros((len(worst), len(estimator.equations)))
        meters[np.arange(len(worst)), worst] = fit.weights[0, worst] ** -0.5
        ends = len(self._bus_branch.end_node)
        found = estimate_taps(multipliers, changers, moved, meters, self._meter_penalty, ends)
        return known.difference(moved).union(found)

    def _terminal_nodes(self, estimator: StateEstimator) -> np.ndarray:
        """Returns (2, branches), the nodes at which each branch is connected or would be."""
        bus_branch = estimator.model.simulator.bus_branch
        nodes = bus_branch.end_node.reshape(2, -1)
        if self._network is None:
            return nodes
        grid = self._network.grid
        buses = grid.bus_rows.searchsorted(grid.named_row[self._end_rows])
        usual_nodes = bus_branch.bus_node[buses.clip(max=len(grid.bus_rows) - 1)].reshape(2, -1)
        return np.where(bus_branch.connected, nodes, usual_nodes)

    @cached_property
    def _columns(self) -> Columns:
        assert self._network is not None
        return self._model.simulator.configuration.columns(self._network.grid)

    @cached_property
    def _end_rows(self) -> np.ndarray:
        return np.concatenate([self._columns["branches"][side] for side in ("start", "end")])

    def _separated_side(self, switch: int) -> np.ndarray | None:
        """Returns a mask of the bus rows that opening a closed coupler would split off.

        The result is None unless that leaves two separate sides, each with a branch in service.
        """
        one, other = self._sides(switch)
        connected = self._end_rows[np.tile(self._in_service, 2)]
        is_split = one[connected].any() and other[connected].any() and not (one & other).any()
        return other if is_split else None

    @cached_property
    def _sides(self) -> Callable[[int], tuple[np.ndarray, np.ndarray]]:
        return cache(partial(sides_of, self._columns))


def _highest_scoring(scores: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Returns the indices of the MOST_RANKED highest scores among those that are `possible`."""
    rows = np.flatnonzero(possible)
    return rows[np.argsort(-scores[rows], kind="stable")[:MOST_RANKED]]

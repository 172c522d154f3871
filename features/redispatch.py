"""The linear programme behind advice: the fewest MW of balanced moves that give certain margins."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linprog

from ..grid.day_model import DayModel
from .inputs import LookAhead

WATCHED_LOADING = 0.6  # a branch gets a constraint once it has been seen this full
HIGHEST_LOADING = 0.998
SHORTFALL_COST = 1e4  # MW for each unit by which a requirement is missed, so that it comes first
FLOOR_COST = 1e8  # the same for a margin's floor, which comes before the requirements
RESOLUTION_MW = 0.1


def loadings(model: DayModel, ahead: LookAhead) -> np.ndarray:
    """The loadings (2, branches) in the first state and in its expected one. 1 is the rating."""
    return _branch_state(model, ahead)[1]


def _now_and_expected(model: DayModel, ahead: LookAhead) -> list[tuple[DayModel, np.ndarray]]:
    """For the first state and its expected one: the model in its configuration, and `branch_on`."""
    points = ahead.points[[0, len(ahead.now.solved)]]
    assert points.branch_on is not None
    return list(zip(map(model.configured, points.configurations), points.branch_on, strict=True))


def _branch_state(model: DayModel, ahead: LookAhead) -> tuple[np.ndarray, np.ndarray]:
    flows, loadings = [], []
    states = zip(_now_and_expected(model, ahead), (ahead.now, ahead.expected), strict=True)
    for (configured, on), solutions in states:
        bus_branch = configured.simulator.bus_branch
        with np.errstate(invalid="ignore", divide="ignore"):
            [flow], [loading] = bus_branch.branch_state(bus_branch.by_node(solutions.voltage[:1]))
        flows.append(flow * on)
        loadings.append(np.where(solutions.solved[0], np.nan_to_num(loading) * on, np.inf))
    return np.array(flows), np.array(loadings)


class RedispatchProgramme:
    """Its variables are each unit's MW up and down, each expected margin, and two shortfalls."""

    def __init__(
        self, model: DayModel, down: np.ndarray, up: np.ndarray, within: np.ndarray
    ) -> None:
        """Starts with no constraint on the margins; `linearise` adds those.

        Args:
            model: The day.
            down: The MW by which each unit can be lowered.
            up: The MW by which each can be raised.
            within: Marks the branches (2, branches) that must stay within their rating, now and in
                the expected state.
        """
        self._model, self._within = model, within
        self._units = np.flatnonzero(down + up > 0)
        room = np.concatenate([up[self._units], down[self._units]])
        self._room = np.floor(room / RESOLUTION_MW) * RESOLUTION_MW
        self._flowgates = len(model.simulator.flowgates)
        # Each is a row over the moves, a flowgate whose margin it bounds or None, and a bound.
        self._rows: dict[tuple[object, ...], tuple[np.ndarray, int | None, float]] = {}

    def linearise(self, moves: np.ndarray, ahead: LookAhead) -> None:
        """Adds the constraints that hold around `moves`, whose exact solution is `ahead`.

        A limit that was met at earlier moves keeps its constraint.
        """
        model, expected, moves = self._model, ahead.expected, moves[self._units]
        if not expected.solved[0]:
            return
        for flowgate, slopes in enumerate(ahead.sensitivities.unit[0][:, self._units]):
            bound = expected.margin[0, flowgate] - slopes @ moves
            self._rows[flowgate, expected.limit(0, flowgate)] = -slopes, flowgate, bound

        flow, loading = _branch_state(model, ahead)
        states = _now_and_expected(model, ahead)
        for when, branch in np.argwhere(
            self._within & (loading > WATCHED_LOADING) & (loading < np.inf)
        ).tolist():
            configured, on = states[when]
            shift = configured.shift_factors.of((branch,), tuple(np.flatnonzero(~on).tolist()))
            nodes = configured.simulator.equipment.unit_node[self._units]
            slopes = np.sign(flow[when, branch]) * shift[nodes]
            room = abs(flow[when, branch]) * (HIGHEST_LOADING / loading[when, branch] - 1)
            # Making no move must stay possible.
            self._rows["branch", when, branch] = slopes, None, max(room + slopes @ moves, 0)

    def solve(
        self, requirements: Sequence[tuple[np.ndarray, float]], floor: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Finds the smallest balanced moves that meet the requirements.

        Args:
            requirements: Pairs of slopes and a number, each meaning slopes · margins ≥ number.
            floor: The lowest that each margin may go.

        Returns:
            The units' moves, the margins that they should give, and whether a requirement is
            missed.
        """
        count, margins = len(self._units), np.eye(self._flowgates)
        rows, bounds = [], []
        for slopes, flowgate, bound in self._rows.values():
            margin = np.zeros(self._flowgates) if flowgate is None else margins[flowgate]
            rows.append([*slopes, *-slopes, *margin, 0, 0])
            bounds.append(bound)
        for slopes, least in requirements:
            rows.append([*np.zeros(2 * count), *-slopes, -1, 0])
            bounds.append(-least)
        # Floors are soft: linearised around large moves, even no move may seem to violate one.
        rows += [[*np.zeros(2 * count), *-margin, 0, -1] for margin in margins]
        result = linprog(
            # A slight reward keeps each margin's variable at what the moves give.
            [*np.ones(2 * count), *np.full(self._flowgates, -1e-3), SHORTFALL_COST, FLOOR_COST],
            rows,
            [*bounds, *-floor],
            [[*np.ones(count), *-np.ones(count), *np.zeros(self._flowgates + 2)]],
            [0],
            [*((0, room) for room in self._room), *[(None, 10)] * len(floor), *[(0, None)] * 2],
            method="highs",
        )
        moves = np.zeros(len(self._model.unit_names))
        if not result.success:
            return moves, floor, True
        moves[self._units] = _rounded(result.x[:count] - result.x[count : 2 * count])
        return moves, result.x[2 * count : -2], bool(result.x[-2] > 1e-6)


def _rounded(moves: np.ndarray) -> np.ndarray:
    """Rounds the moves towards zero, so that they stay within their limits and still balance."""
    steps = np.trunc((moves / RESOLUTION_MW).round(6))
    if excess := steps.sum():
        steps[np.argmax(steps * np.sign(excess))] -= excess
    return (steps * RESOLUTION_MW).round(6)

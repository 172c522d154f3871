"""The continuation: follows a batch of transfers, in step, each to its first limit.

Each round predicts where the nearest limit lies, solves there, and narrows a bracket. Where the
prediction leaves the bracket, the bracket is halved.
"""

from dataclasses import dataclass

import numpy as np

from ..power_flow.solver import PowerFlow, States
from .direction import Transfer
from .flowgates import MeteredFlowgate, Rules, metered_mw
from .limits import PROBE_MW, Limits
from .solutions import Kind
from .trail import Trail

TOLERANCE_MW = 0.02
MOST_ROUNDS = 100
NOSE_APPROACH = 0.95  # of the way to the foreseen nose, since a step past it teaches little
TRUSTED_ROUNDS = 14  # after these, every other round halves the bracket, whatever is predicted
NO_SOLUTION = -1  # in place of a limit's column


@dataclass
class Reach:
    """How far each transfer goes in one state of the grid, and what stops it."""

    x: np.ndarray
    flow_mw: np.ndarray
    cleared: np.ndarray
    kind: np.ndarray
    element: np.ndarray
    states: States  # at or near x


class Search:
    """`rows` picks the transfers. Each starts from a solved state, and goes at most to `most`."""

    def __init__(
        self,
        flow: PowerFlow,
        transfer: Transfer,
        flowgate: MeteredFlowgate,
        rules: Rules,
        rows: np.ndarray,
        start_x: np.ndarray,
        start: States,
        most: np.ndarray,
    ) -> None:
        self._flow, self._transfer, self._gate, self._rows = flow, transfer, flowgate, rows
        self._start_x, self._least, self._most = start_x, transfer.least_mw[rows], most
        lanes = np.arange(len(rows))
        probe_x = start_x + PROBE_MW
        probe = transfer.solve(flow, rows, probe_x, start)
        probe.voltage[~probe.solved] = start.voltage[~probe.solved]
        self._limits = Limits(
            flow.circuit, rules, start.voltage, probe.voltage, transfer.sink_mw[rows]
        )

        # The start goes in last: it is the point that the first step leaves from.
        self._trail = Trail(probe_x, probe, *self._measure(lanes, probe_x, probe))
        self._trail.extend(lanes, start_x, start, *self._measure(lanes, start_x, start))

        self._secure = ~self._limits.broken  # some secure point is known, and `low` is one
        self._low = np.where(self._secure, start_x, -np.inf)
        self._low_flow = self._trail.flow_mw.copy()
        self._high = np.where(self._secure, np.where(probe.solved, np.inf, probe_x), start_x)
        self._high_limit = np.where(self._secure, NO_SOLUTION, self._trail.excess.argmax(axis=1))
        self._high_in_doubt = np.zeros(len(rows), bool)

    def run(self) -> Reach:
        trail, count = self._trail, len(self._rows)
        x, flow_mw, limit = np.zeros(count), np.zeros(count), np.zeros(count, int)
        located = np.zeros(count, bool)
        lanes = np.arange(count)
        for round_ in range(MOST_ROUNDS):
            distance, nearest = trail.nearest_limit(lanes)
            estimate = trail.x[lanes] + distance
            low, high = self._low[lanes], self._high[lanes]
            close = (np.abs(distance) < TOLERANCE_MW) & (low <= estimate) & (estimate <= high)
            close &= estimate <= self._most[lanes]
            done = lanes[close]
            x[done], limit[done], located[done] = estimate[close], nearest[close], True
            flow_mw[done] = trail.flow_mw[done] + distance[close] * trail.flow_slope[done]

            closed = (high - low < TOLERANCE_MW) & ~self._high_in_doubt[lanes]
            going = ~(close | closed | (low >= self._most[lanes]) | (high <= self._least[lanes]))
            lanes = lanes[going]
            if not len(lanes):
                break
            halve = round_ >= TRUSTED_ROUNDS and round_ % 2 == 0
            self._try(lanes, self._next_x(lanes, distance[going], halve))

        limit = np.where(located, limit, self._high_limit)
        kind, element = self._describe(limit)
        kind[~located & self._secure & (self._low >= self._most)] = Kind.ACTIVE
        kind[lanes[self._secure[lanes]]] = Kind.UNFINISHED
        # The flow grows as a square root there, so the last hundredth of a MW still shows.
        at_nose = (kind == Kind.COLLAPSE) & self._secure & (trail.to_nose < 2 * TOLERANCE_MW)
        self._low[at_nose] = (trail.x + trail.to_nose)[at_nose]
        self._low_flow[at_nose] = (trail.flow_mw + trail.flow_to_nose)[at_nose]
        return Reach(
            x=np.where(located, x, np.where(self._secure, self._low, self._high)),
            flow_mw=np.where(located, flow_mw, self._low_flow),
            cleared=located | self._secure,
            kind=kind,
            element=element,
            states=trail.states,
        )

    def _measure(
        self, lanes: np.ndarray, x: np.ndarray, states: States
    ) -> tuple[np.ndarray, np.ndarray]:
        reserve: np.ndarray | float = 0.0
        if self._limits.needs_reserve:
            reserve = self._transfer.voltage_reserve(self._flow, self._rows[lanes], x, states)
        excess = self._limits.excess(lanes, states.voltage, x - self._start_x[lanes], reserve)
        return excess, metered_mw(self._flow.circuit, states.voltage, self._gate.ends)

    def _next_x(self, lanes: np.ndarray, distance: np.ndarray, halve: bool) -> np.ndarray:
        low, high, here = self._low[lanes], self._high[lanes], self._trail.x[lanes]
        longest = self._trail.longest_step(lanes)
        nose = self._trail.to_nose[lanes]
        # Once there, a step just past the nose proves it, and closes the bracket.
        to_nose = np.where(nose < TOLERANCE_MW / 2, 0.9 * TOLERANCE_MW, NOSE_APPROACH * nose)
        x = here + distance.clip(-longest, np.minimum(longest, to_nose))
        bracketed = np.isfinite(low) & np.isfinite(high)
        trusted = (low < x) & (x < high) & ~(halve & bracketed)
        middle = (np.where(bracketed, low, 0) + np.where(bracketed, high, 0)) / 2
        onward = here + np.where(self._secure[lanes], longest, -longest)
        x = np.where(trusted, x, np.where(bracketed, middle, onward))
        # Newton's method may fail from afar where a solution exists, so try again from close by.
        x = np.where(self._high_in_doubt[lanes] & (high - low < TOLERANCE_MW), high, x)
        return x.clip(self._least[lanes], self._most[lanes])

    def _try(self, lanes: np.ndarray, x: np.ndarray) -> None:
        trail = self._trail
        guess = trail.predict(lanes, x)
        states = self._transfer.solve_predicted(self._flow, self._rows[lanes], x, guess)

        failed = ~states.solved
        if failed.any():
            forward = failed & self._secure[lanes]
            at = lanes[forward]
            self._high[at], self._high_limit[at] = x[forward], NO_SOLUTION
            self._high_in_doubt[at] = x[forward] - self._low[at] > 4 * TOLERANCE_MW
            self._low[lanes[failed & ~forward]] = x[failed & ~forward]
            lanes, x, states = lanes[~failed], x[~failed], states[~failed]

        excess, flow_mw = self._measure(lanes, x, states)
        trail.extend(lanes, x, states, excess, flow_mw)
        broken = excess.max(axis=1) > 0
        at = lanes[broken]
        self._high[at], self._high_limit[at] = x[broken], excess[broken].argmax(axis=1)
        self._high_in_doubt[at] = False
        at = lanes[~broken]
        self._low[at], self._low_flow[at], self._secure[at] = x[~broken], flow_mw[~broken], True
        reopened = at[self._low[at] >= self._high[at]]
        self._high[reopened], self._high_in_doubt[reopened] = np.inf, False

    def _describe(self, limit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        circuit = self._flow.circuit
        collapse, thermal = limit == NO_SOLUTION, limit < circuit.branch_count
        falling_fastest = np.where(circuit.is_bus, self._trail.magnitude_slope, np.inf).argmin(
            axis=1
        )
        node = (limit - circuit.branch_count) % circuit.node_count
        return (
            np.select([collapse, thermal], [Kind.COLLAPSE, Kind.THERMAL], Kind.VOLTAGE),
            np.select([collapse, thermal], [falling_fastest, limit], node),
        )

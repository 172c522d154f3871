"""The latest solved points on each transfer's PV curve, and what they predict."""

import numpy as np

from ..power_flow.solver import States

# One step may move no voltage further than this, so that it stays on the curve's upper branch.
MOST_STEP_PU = 0.08
MOST_STEP_RADIANS = 0.7


class Trail:
    """Per row, the last point, and divided differences through the two before it."""

    def __init__(self, x: np.ndarray, states: States, excess: np.ndarray, flow_mw: np.ndarray):
        self.x, self.states, self.excess, self.flow_mw = x.copy(), states.copy(), excess, flow_mw
        self.flow_slope = np.zeros(len(x))
        self.magnitude_slope = np.zeros(states.voltage.shape)
        self.to_nose = np.full(len(x), np.inf)  # MW of transfer
        self.flow_to_nose = np.zeros(len(x))
        self._angle_slope = np.zeros(states.voltage.shape)
        self._earlier_x = np.full(len(x), -np.inf)  # with one point only, there is no curvature
        self._last_step = np.zeros(len(x))
        self._slope = np.zeros(excess.shape)
        self._curvature = np.zeros(excess.shape)

    def extend(
        self,
        rows: np.ndarray,
        x: np.ndarray,
        states: States,
        excess: np.ndarray,
        flow_mw: np.ndarray,
    ) -> None:
        step, span = x - self.x[rows], x - self._earlier_x[rows]
        per_mw = 1 / np.where(step == 0, np.inf, step)[:, None]
        slope = (excess - self.excess[rows]) * per_mw
        self._curvature[rows] = (slope - self._slope[rows]) / np.where(span, span, np.inf)[:, None]
        before = self.states.voltage[rows]
        magnitude_slope = (np.abs(states.voltage) - np.abs(before)) * per_mw
        self._foresee_nose(rows, step, magnitude_slope, flow_mw - self.flow_mw[rows])
        self.magnitude_slope[rows] = magnitude_slope
        self._angle_slope[rows] = np.angle(states.voltage * before.conj()) * per_mw
        self.flow_slope[rows] = (flow_mw - self.flow_mw[rows]) * per_mw[:, 0]
        self._slope[rows], self._last_step[rows], self._earlier_x[rows] = slope, step, self.x[rows]
        self.x[rows], self.excess[rows], self.flow_mw[rows] = x, excess, flow_mw
        self.states[rows] = states

    def _foresee_nose(
        self, rows: np.ndarray, step: np.ndarray, slopes: np.ndarray, flow_change: np.ndarray
    ) -> None:
        """Near the nose, x is a parabola in the voltage that moves fastest. This finds its top."""
        node = np.abs(slopes).argmax(axis=1)
        slope, earlier = slopes[np.arange(len(rows)), node], self.magnitude_slope[rows, node]
        change = slope * step
        with np.errstate(all="ignore"):
            bend = (1 / slope - 1 / earlier) / (change + earlier * self._last_step[rows])
            tangent = 1 / slope + bend * change
            to_top = -tangent / (2 * bend)
            distance = tangent * to_top / 2
            ahead = (slope * earlier > 0) & (to_top * slope > 0) & (distance > 0)
            self.to_nose[rows] = np.where(ahead, distance, np.inf)
            self.flow_to_nose[rows] = np.where(ahead, flow_change * to_top / change, 0.0)

    def nearest_limit(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The MW to where the first limit's parabola rises through zero, and that limit."""
        excess, curvature = self.excess[rows], self._curvature[rows]
        slope = self._slope[rows] + curvature * self._last_step[rows, None]
        square = slope * slope - 4 * curvature * excess
        broken = excess > 0
        # A broken limit whose parabola misses zero is followed along its tangent.
        divisor = slope + np.where(
            square >= 0, np.sqrt(np.abs(square)), np.where(broken, slope, -slope)
        )
        rises = divisor > 0
        distance = np.where(broken, -np.inf, np.inf)
        np.divide(-2 * excess, divisor, out=distance, where=rises)
        limit = distance.argmin(axis=1)
        return distance[np.arange(len(rows)), limit], limit

    def longest_step(self, rows: np.ndarray) -> np.ndarray:
        pace = np.maximum(
            np.abs(self.magnitude_slope[rows]).max(axis=1) / MOST_STEP_PU,
            np.abs(self._angle_slope[rows]).max(axis=1) / MOST_STEP_RADIANS,
        )
        return 1 / np.maximum(pace, 1e-6)

    def predict(self, rows: np.ndarray, x: np.ndarray) -> States:
        """The secant predictor, in polar form."""
        guess = self.states[rows]
        step = (x - self.x[rows])[:, None]
        stretch = 1 + step * self.magnitude_slope[rows] / np.abs(guess.voltage)
        guess.voltage *= stretch.clip(0.5, 2) * np.exp(1j * step * self._angle_slope[rows])
        return guess

"""The predictor of the continuation power flow, which extrapolates from the last three points."""

import math
from typing import NamedTuple

import numpy as np

from ..power_flow.cases import PV, PowerFlowCases, squared
from ..power_flow.compiling import subroutine
from ..power_flow.newton import stepped_voltage
from ..power_flow.switching import wanted_side

# One step may move no voltage further than this, so that it stays on the curve's upper branch.
MOST_STEP_PU = 0.08
MOST_STEP_RADIANS = 0.7
POINT = np.dtype(
    [
        (name, float)
        for name in (
            "x",  # MW of transfer
            "step",  # MW of transfer since the previous point
            "longest_step",
            "flow_mw",  # the flowgate's flow
            "flow_slope",
            "to_nose",  # MW of transfer to the nose; inf if none is predicted
            "flow_to_nose",
        )
    ]
)


class Predictor(NamedTuple):
    """For each search, its last solved point, and divided differences through the two before."""

    point: np.ndarray  # (searches,) of POINT
    voltage: np.ndarray  # (searches, nodes)
    at_limit: np.ndarray
    nodes: np.ndarray  # (searches, 5, nodes): PU, MVAR, and the slopes of those and of the angle
    limits: np.ndarray  # (searches, 3, limits): EXCESS, SLOPE and CURVATURE


PU, MVAR, PU_SLOPE, MVAR_SLOPE, ANGLE_SLOPE = range(5)
EXCESS, SLOPE, CURVATURE = range(3)


def new_predictor(searches: int, nodes: int, limits: int) -> Predictor:
    return Predictor(
        np.zeros(searches, POINT),
        np.zeros((searches, nodes), complex),
        np.zeros((searches, nodes), np.int8),
        np.zeros((searches, 5, nodes)),
        np.zeros((searches, 3, limits)),
    )


@subroutine
def add_point(
    predictor: Predictor,
    cases: PowerFlowCases,
    row: int,
    x: float,
    excess: np.ndarray,
    flow_mw: float,
    first: bool,
) -> None:
    """Adds the solution in this row of `cases` as the latest point, at x MW of transfer."""
    point, nodes, limits = predictor.point[row], predictor.nodes[row], predictor.limits[row]
    step = 0.0 if first else x - point.x
    per_mw = 1 / step if step else 0.0
    per_span = 1 / (step + point.step) if point.step and step + point.step else 0.0
    for limit in range(len(excess)):
        slope = (excess[limit] - limits[EXCESS, limit]) * per_mw
        limits[CURVATURE, limit] = (slope - limits[SLOPE, limit]) * per_span
        limits[EXCESS, limit], limits[SLOPE, limit] = excess[limit], slope

    steepest, earlier, turning = 0.0, 0.0, 0.0
    for node in range(nodes.shape[1]):
        voltage = cases.voltage[row, node]
        pu, rotation = (
            math.sqrt(squared(voltage)),
            voltage * predictor.voltage[row, node].conjugate(),
        )
        slope, mvar = (pu - nodes[PU, node]) * per_mw, cases.injection[row, node].imag
        mvar -= cases.power[row, node].imag
        if abs(slope) > abs(steepest):
            steepest, earlier = slope, nodes[PU_SLOPE, node]
        # This inverts the rotation that `stepped_voltage` applies.
        angle = 2 * rotation.imag / max(pu * nodes[PU, node] + rotation.real, 1e-9)
        nodes[MVAR_SLOPE, node] = (mvar - nodes[MVAR, node]) * per_mw
        nodes[PU, node], nodes[MVAR, node] = pu, mvar
        nodes[PU_SLOPE, node], nodes[ANGLE_SLOPE, node] = slope, angle * per_mw
        turning = max(turning, abs(angle * per_mw))
        predictor.voltage[row, node] = voltage
        predictor.at_limit[row, node] = cases.at_limit[row, node]
    point.longest_step = 1 / max(abs(steepest) / MOST_STEP_PU, turning / MOST_STEP_RADIANS, 1e-6)

    # Near the nose, x is a parabola in the voltage that moves fastest. Its vertex is the nose.
    change = steepest * step
    bend = (1 / steepest - 1 / earlier) / (change + earlier * point.step)
    tangent = 1 / steepest + bend * change
    to_top = -tangent / (2 * bend)
    ahead = steepest * earlier > 0 and to_top * steepest > 0 and tangent * to_top > 0
    point.to_nose = tangent * to_top / 2 if ahead else np.inf
    point.flow_to_nose = (flow_mw - point.flow_mw) * to_top / change if ahead else 0.0
    point.flow_slope = (flow_mw - point.flow_mw) * per_mw
    point.x, point.step, point.flow_mw = x, step, flow_mw


@subroutine
def nearest_limit(predictor: Predictor, row: int) -> tuple[float, int, bool]:
    """Extrapolates each limit's excess as a parabola, and finds the first to reach zero.

    Returns:
        The MW of transfer to that limit, its number, and whether its curve is smooth. It is not
        smooth if its tangent is far from the last secant, which means a kink between the points.
    """
    limits, step = predictor.limits[row], predictor.point[row].step
    least, nearest, smooth, reach = np.inf, 0, False, 1e9
    for limit in range(limits.shape[1]):
        excess, curvature = limits[EXCESS, limit], limits[CURVATURE, limit]
        slope = limits[SLOPE, limit] + curvature * step
        if excess + (abs(slope) + abs(curvature) * reach) * reach < 0:
            continue
        square = slope * slope - 4 * curvature * excess
        # A violated limit whose parabola misses zero is followed along its tangent.
        divisor = slope + math.sqrt(square) if square >= 0 else 2 * slope * (excess > 0)
        distance = -2 * excess / divisor if divisor > 0 else (-np.inf if excess > 0 else np.inf)
        if distance < least:
            least, nearest, reach = distance, limit, max(distance, 0.0)
            smooth = abs(curvature * step) < 0.5 * abs(slope)
    return least, nearest, smooth


@subroutine
def predict(
    predictor: Predictor, cases: PowerFlowCases, row: int, x: float, switching: bool
) -> None:
    """Extrapolates the voltages and bus types to x MW, as the initial guess in `cases`."""
    nodes, step = predictor.nodes[row], x - predictor.point[row].x
    for node in range(nodes.shape[1]):
        pu, last = nodes[PU, node], predictor.voltage[row, node]
        dv = min(max(step * nodes[PU_SLOPE, node] / max(pu, 1e-9), -0.5), 1.0)
        e, f = stepped_voltage(last.real, last.imag, step * nodes[ANGLE_SLOPE, node], dv)
        side = np.int64(predictor.at_limit[row, node])
        if switching and cases.role[row, node] == PV:
            mvar = nodes[MVAR, node] + step * nodes[MVAR_SLOPE, node]
            above = pu * (1 + dv) - cases.setpoint[row, node]
            least, most = cases.min_mvar[row, node], cases.max_mvar[row, node]
            side = wanted_side(side, mvar, above, least, most)
        cases.voltage[row, node], cases.at_limit[row, node] = complex(e, f), side

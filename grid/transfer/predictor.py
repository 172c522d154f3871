"""The predictor of the continuation power flow, which extrapolates from the last three points."""

import math
from typing import NamedTuple

import numpy as np

from ..power_flow.cases import PV, PowerFlowCases, squared
from ..power_flow.compiling import subroutine
from ..power_flow.newton import stepped_voltage
from ..power_flow.switching import wanted_side

# One step may change no voltage magnitude or angle by more than these, so that the solution stays
# on the upper branch of the PV curve. Both values are judgements.
MOST_STEP_PU = 0.08
MOST_STEP_RADIANS = 0.7
POINT = np.dtype(
    [
        (name, float)
        for name in (
            "x",  # MW of transfer
            "step",  # MW of transfer since the previous point
            "longest_step",  # the most MW that the next step may take
            "flow_mw",  # the flowgate's flow
            "flow_slope",  # MW of flow per MW of transfer
            "to_nose",  # MW of transfer to the nose; inf if none is predicted
            "flow_to_nose",  # the change in the flowgate's flow from here to the nose
        )
    ]
)


class Predictor(NamedTuple):
    """Each search's latest solved point, with divided differences through the two points before."""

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
    """Adds the solution in this row of `cases` as the latest point, at x MW of transfer.

    `excess` is (limits,), and `flow_mw` the flowgate's flow. For the points x₀, x₁ and the latest
    x₂, a slope is the divided difference (f₂ − f₁) / (x₂ − x₁). The curvature is the change in that
    slope divided by x₂ − x₀, which is the coefficient of x² in the parabola through the three
    points.
    """
    point, nodes, limits = predictor.point[row], predictor.nodes[row], predictor.limits[row]
    step = 0.0 if first else x - point.x
    per_mw = 1 / step if step else 0.0
    per_span = 1 / (step + point.step) if point.step and step + point.step else 0.0
    for limit in range(len(excess)):
        slope = (excess[limit] - limits[EXCESS, limit]) * per_mw
        limits[CURVATURE, limit] = (slope - limits[SLOPE, limit]) * per_span
        limits[EXCESS, limit], limits[SLOPE, limit] = excess[limit], slope

    steepest, previous_slope, angle_rate = 0.0, 0.0, 0.0
    for node in range(nodes.shape[1]):
        voltage = cases.voltage[row, node]
        pu, rotation = (
            math.sqrt(squared(voltage)),
            voltage * predictor.voltage[row, node].conjugate(),
        )
        slope, mvar = (pu - nodes[PU, node]) * per_mw, cases.injection[row, node].imag
        mvar -= cases.power[row, node].imag
        if abs(slope) > abs(steepest):
            steepest, previous_slope = slope, nodes[PU_SLOPE, node]
        # This inverts the rotation that `stepped_voltage` applies.
        angle = 2 * rotation.imag / max(pu * nodes[PU, node] + rotation.real, 1e-9)
        nodes[MVAR_SLOPE, node] = (mvar - nodes[MVAR, node]) * per_mw
        nodes[PU, node], nodes[MVAR, node] = pu, mvar
        nodes[PU_SLOPE, node], nodes[ANGLE_SLOPE, node] = slope, angle * per_mw
        angle_rate = max(angle_rate, abs(angle * per_mw))
        predictor.voltage[row, node] = voltage
        predictor.at_limit[row, node] = cases.at_limit[row, node]
    point.longest_step = 1 / max(abs(steepest) / MOST_STEP_PU, angle_rate / MOST_STEP_RADIANS, 1e-6)

    # Near the nose, x is close to a parabola in the voltage V that changes fastest. With dx/dV as
    # `tangent`, the further transfer is tangent ΔV + curvature ΔV². Its vertex is the predicted
    # nose, at ΔV = −tangent / (2 curvature).
    change = steepest * step
    curvature = (1 / steepest - 1 / previous_slope) / (change + previous_slope * point.step)
    tangent = 1 / steepest + curvature * change
    pu_to_nose = -tangent / (2 * curvature)
    ahead = steepest * previous_slope > 0 and pu_to_nose * steepest > 0 and tangent * pu_to_nose > 0
    point.to_nose = tangent * pu_to_nose / 2 if ahead else np.inf
    point.flow_to_nose = (flow_mw - point.flow_mw) * pu_to_nose / change if ahead else 0.0
    point.flow_slope = (flow_mw - point.flow_mw) * per_mw
    point.x, point.step, point.flow_mw = x, step, flow_mw


@subroutine
def nearest_limit(predictor: Predictor, row: int) -> tuple[float, int, bool]:
    """Extrapolates each limit's excess as a parabola, and finds the first one to reach zero.

    With d as the MW of further transfer, it solves excess + slope d + curvature d² = 0.

    Returns:
        The MW of transfer to that limit, its number, and whether its curve is smooth. It is not
        smooth if its tangent is far from the last secant, which means a kink between the points.
    """
    limits, step = predictor.limits[row], predictor.point[row].step
    least, nearest, smooth, reach = np.inf, 0, False, 1e9
    for limit in range(limits.shape[1]):
        excess, curvature = limits[EXCESS, limit], limits[CURVATURE, limit]
        slope = limits[SLOPE, limit] + curvature * step
        # Skips a limit that cannot reach zero within `reach`, the distance to the nearest so far.
        if excess + (abs(slope) + abs(curvature) * reach) * reach < 0:
            continue
        square = slope * slope - 4 * curvature * excess
        # The root is written as −2 excess / (slope + √square), which also holds for zero curvature.
        # If a violated limit's parabola has no root, its tangent is used.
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

"""Allocates the estimated injection of each node to its units, loads and DC links.

A node's deviation from the schedule is first explained by causes that many nodes have in common:
each area's load level, the balancing of the whole grid, units that ramp between the schedule's
steps, and each DC link's flow. The remainder is shared among the node's units and loads, in
proportion to their prior variances.

For example, a bus with a unit and a load injects 10 MW more than the schedule and the common causes
explain. If their standard deviations are 3 MW and 1 MW, the variances are as 9 to 1. The unit is
then raised by 9 MW, and the load lowered by 1 MW.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.columns import LOAD, REACTIVE_LOAD, REACTIVE_UNIT, UNIT
from ..grid.day_model import DayModel
from ..grid.model.bus_branch import each_row, node_incidence
from ..grid.model.points import OperatingPoints
from .estimate import Estimate
from .estimator import Fit, StateEstimator
from .uncertainty import fitted_states

# All three constants here are judgements. The meters of a node's units are rejected if they
# disagree with its estimated injection by more than this fraction of its load, plus twice
# SIGNIFICANT standard deviations.
UNIT_METER_CONFLICT = 0.3
# A metered load should keep its reading unless everything else at its node is metered too. So its
# meter's variance is multiplied by this small factor when the remainder is shared.
METERED_LOAD_SHARE = 1e-3
SIGNIFICANT = 4.0  # A value beyond this many standard deviations is not noise.


def allocate(
    estimator: StateEstimator, fit: Fit, readings: np.ndarray, intervals: np.ndarray
) -> Estimate:
    """Converts a fit of node injections into operating points whose power flow reproduces the fit.

    Args:
        estimator: The estimator that made the fit.
        fit: The fitted states, all of which have converged.
        readings: (states, meters). Only the meters of single units and loads are used.
        intervals: (states,), each state's 15-minute interval of the day.
    """
    model = estimator.model
    bus_branch, equipment = model.simulator.bus_branch, model.simulator.equipment
    configuration = np.full(len(intervals), model.simulator.configuration)
    schedule = replace(model.schedule[intervals], configuration=configuration)
    power, variance = estimator.injections(fit)
    unit_mw, unit_mvar, load_mw, load_mvar = (
        _by_element(estimator, readings, prefix, like.shape[1])
        for prefix, like in (
            (UNIT, schedule.unit_mw),
            (REACTIVE_UNIT, schedule.unit_mw),
            (LOAD, schedule.load_mw),
            (REACTIVE_LOAD, schedule.load_mw),
        )
    )

    def share_mw() -> tuple[OperatingPoints, np.ndarray]:
        return _share_mw(
            model, intervals, schedule, power.real, variance.real, fit.live, unit_mw, load_mw
        )

    points, conflict = share_mw()
    if (rejected := conflict[:, equipment.unit_node] & np.isfinite(unit_mw.value)).any():
        unit_mw.value[rejected] = np.nan
        points, _ = share_mw()
    points = _set_unit_statuses(
        model, schedule, points, power, variance, np.isfinite(unit_mw.value)
    )
    points = replace(points, branch_on=fit.branch_on)
    points = _share_mvar(model, points, fit, power, variance.imag, unit_mvar.value, load_mvar.value)
    return Estimate(
        points,
        bus_branch.by_bus(fit.voltage),
        fitted_states(estimator, fit, intervals),
        fit.residual_ratio,
        np.isfinite(unit_mw.value),
    )


class _Metered(NamedTuple):
    """Arrays of (states, elements), with NaN for an element that has no reading."""

    value: np.ndarray
    variance: np.ndarray


def _by_element(
    estimator: StateEstimator, readings: np.ndarray, prefix: str, count: int
) -> _Metered:
    """Returns the readings of one kind by element. Duplicates get a weighted average."""
    columns = [column for column, meter in enumerate(estimator.meters) if meter.prefix == prefix]
    if not columns:
        return _Metered(*np.full((2, len(readings), count), np.nan))
    sums = node_incidence(np.array([estimator.meters[column].rows[0] for column in columns]), count)
    weights = np.nan_to_num(1 / estimator.errors.variance(readings)[:, columns])
    total = each_row(sums, weights)
    variance = 1 / np.where(total > 0, total, np.nan)
    value = each_row(sums, weights * np.nan_to_num(readings[:, columns])) * variance
    return _Metered(value, variance)


def _share_mw(
    model: DayModel,
    intervals: np.ndarray,
    schedule: OperatingPoints,
    node_mw: np.ndarray,
    node_variance: np.ndarray,
    live: np.ndarray,
    unit_meters: _Metered,
    load_meters: _Metered,
) -> tuple[OperatingPoints, np.ndarray]:
    """Shares each node's MW among its units, loads and links.

    The deviation d of the node injections from the schedule is modelled as d = C s + e. Each column
    of C is one standard deviation of a common cause, s has a standard normal prior, and e is the
    nodes' independent deviation. s is found by iteratively reweighted least squares, and the
    remainder d − C s goes to each node's elements in proportion to their variances.

    Returns:
        The operating points, and a mask (states, nodes) of where the units' meters contradict the
        node's estimated injection.
    """
    equipment, metered = model.simulator.equipment, np.isfinite(unit_meters.value)
    on, capacity, prior = schedule.unit_on, equipment.unit_capacity, model.prior
    units = np.where(metered, unit_meters.value, schedule.unit_mw * on)
    balancing = capacity * (on & model.simulator.dispatchable & ~metered)
    # The variance is proportional to the scheduled MW, so that similar units at a bus keep their
    # scheduled shares. A single unit at half of its capacity has the standard deviation sd × MW.
    relative_variance = (
        np.where(model.simulator.dispatchable, prior.redispatch_sd, prior.fixed_unit_sd) ** 2
    )
    at_bus = (equipment.unit_nodes @ capacity)[equipment.unit_node] / 2
    unit_variance = (
        relative_variance * np.abs(units) * at_bus + (prior.idle_unit_sd * capacity) ** 2
    )
    for sites in model.plants:
        unit_variance[:, sites.elements] += sites.departure_sd[intervals] ** 2
    meter_variance = unit_meters.variance * (np.abs(units) > model.idle_mw)
    unit_variance = np.where(metered, meter_variance, unit_variance)
    load_metered = np.isfinite(load_meters.value)
    loads = np.where(load_metered, load_meters.value, schedule.load_mw)
    load_variance = np.where(
        load_metered, METERED_LOAD_SHARE * load_meters.variance, (prior.bus_load_sd * loads) ** 2
    )
    area_loads = model.area_loads[intervals]
    if load_metered.any():  # A metered load does not follow its area's load level.
        in_area = model.load_area == np.arange(area_loads.shape[-1])[:, None]
        unmetered = loads * ~load_metered
        area_loads = np.stack([each_row(equipment.load_nodes, unmetered * a) for a in in_area], -1)

    known = replace(schedule, unit_mw=units, unit_on=on | metered, load_mw=loads)
    expected = equipment.node_power(known).real
    element_variance = each_row(equipment.unit_nodes, unit_variance)
    element_variance += each_row(equipment.load_nodes, load_variance)
    groups = model.simulator.dispatchable, ~model.simulator.dispatchable
    by_units = np.stack(  # (states, units, causes)
        [
            prior.balancing_sd * balancing,
            *(prior.ramping_sd * model.ramps[intervals] * (group & ~metered) for group in groups),
        ],
        axis=-1,
    )
    links = model.link_nodes.toarray().T * model.link_capacity
    causes = np.concatenate(  # (states, nodes, causes), each for one standard deviation
        [
            -prior.area_load_sd * area_loads,
            np.stack(
                [each_row(equipment.unit_nodes, moves) for moves in by_units.transpose(2, 0, 1)], -1
            ),
            np.broadcast_to(links, (len(units), *links.shape)),
        ],
        axis=-1,
    )
    weights = live / (element_variance + node_variance + 1e-2)
    departure = (node_mw - expected) * live
    cause_size = np.zeros((len(units), causes.shape[-1], 1))
    robust_weights = np.ones_like(weights)
    # Each pass solves (Cᵀ W C + I) s = Cᵀ W d. Cauchy weights keep one large deviation, such as a
    # tripped unit, from distorting s: a remainder of SIGNIFICANT standard deviations has half
    # weight.
    for _ in range(3):
        weighted = (causes * (weights * robust_weights)[..., None]).swapaxes(1, 2)
        normal = weighted @ causes + np.eye(causes.shape[-1])
        cause_size = np.linalg.solve(normal, weighted @ departure[..., None])
        remainder = (departure - (causes @ cause_size)[..., 0]) * live
        robust_weights = 1 / (1 + weights * remainder**2 / SIGNIFICANT**2)

    areas = model.area_loads.shape[-1]
    area, shared, link = np.hsplit(cause_size[..., 0], [areas, areas + by_units.shape[-1]])
    per_variance = remainder / np.maximum(element_variance, 1e-12)
    loads = loads * (1 + prior.area_load_sd * area[:, model.load_area] * ~load_metered)
    points = replace(
        schedule,
        unit_mw=units
        + np.vecdot(by_units, shared[:, None])
        + unit_variance * per_variance[:, equipment.unit_node],
        load_mw=loads - load_variance * each_row(model.node_loads, per_variance),
        link_mw=schedule.link_mw + link * model.link_capacity,
    )
    allowed = UNIT_METER_CONFLICT * each_row(equipment.load_nodes, np.abs(loads))
    return points, np.abs(remainder) > allowed + 2 * SIGNIFICANT / np.sqrt(
        np.maximum(weights, 1e-12)
    )


def _set_unit_statuses(
    model: DayModel,
    schedule: OperatingPoints,
    points: OperatingPoints,
    power: np.ndarray,
    variance: np.ndarray,
    metered: np.ndarray,
) -> OperatingPoints:
    """Decides which units are on.

    A unit that produces MW is on. A unit that is scheduled to produce but does not is off, unless
    the fit shows that it supplies Mvar.
    """
    equipment, nodes = model.simulator.equipment, model.simulator.equipment.unit_node
    noise = np.where(metered, 0, SIGNIFICANT * np.sqrt(variance.real[:, nodes]))
    idle_mw = model.idle_mw + np.minimum(noise, 0.1 * equipment.unit_capacity)
    producing = (
        np.where(equipment.unit_min_mw < 0, np.abs(points.unit_mw), points.unit_mw) > idle_mw
    )
    expected = (np.abs(schedule.unit_mw) > 2 * idle_mw) & ~model.is_plant
    mvar = (np.abs(power.imag) > SIGNIFICANT * np.sqrt(variance.imag))[:, nodes]
    # A node's Mvar show that a unit is running only if nothing else there could supply them.
    regulating = mvar & model.unit_is_alone_at_node & (equipment.unit_min_mw <= idle_mw)
    on = (producing | (schedule.unit_on & (~expected | regulating))) & (nodes >= 0)
    highest = np.maximum(equipment.unit_max_mw, schedule.unit_mw)
    lowest = np.minimum(equipment.unit_min_mw, schedule.unit_mw).clip(max=0)
    return replace(points, unit_mw=points.unit_mw.clip(lowest, highest) * on, unit_on=on)


def _share_mvar(
    model: DayModel,
    points: OperatingPoints,
    fit: Fit,
    power: np.ndarray,
    variance: np.ndarray,
    unit_meters: np.ndarray,
    load_meters: np.ndarray,
) -> OperatingPoints:
    """Sets the loads' Mvar, the voltage set-points and any unexplained injections to match the fit.

    `power` is the fitted MW + jMvar, and `variance` that of its Mvar, both as (states, nodes).
    `unit_meters` (states, units) and `load_meters` (states, loads) are Mvar readings, with NaN
    where there is none.
    """
    bus_branch, equipment = model.simulator.bus_branch, model.simulator.equipment
    regulation = equipment.regulation(points.unit_on)
    holding = regulation.holds_voltage.copy()
    holding[:, bus_branch.slacks] = True
    load_metered = np.isfinite(load_meters)
    points = replace(
        points, load_mvar=np.where(load_metered, load_meters, equipment.load_mvar(points))
    )
    remainder = (power - equipment.node_power(points)) * fit.live
    size = np.abs(points.load_mw) * ~load_metered
    node_size = each_row(equipment.load_nodes, size)
    # Where every regulating unit at a node is metered, the remaining Mvar belong to the loads. The
    # sum is NaN at the other nodes.
    regulating = points.unit_on & equipment.unit_regulates
    regulated = each_row(equipment.unit_nodes, np.where(regulating, unit_meters, 0))
    is_known = np.isfinite(regulated) & (each_row(equipment.unit_nodes, 1.0 * regulating) > 0)
    is_known &= ~equipment.fixed_regulation.holds_voltage
    to_loads = np.select(
        [node_size < 1, is_known, holding], [0, remainder.imag - regulated, 0], remainder.imag
    )
    remainder -= 1j * to_loads
    load_mvar = equipment.load_mvar(points) - size * each_row(
        model.node_loads, to_loads / np.maximum(node_size, 1)
    )

    scheduled = np.tile(bus_branch.setpoint, (len(points), 1))
    equipment.apply_setpoints(points, scheduled)
    # A node at its Mvar limit no longer holds its set-point, so its voltage does not reveal the
    # set-point.
    magnitude, tolerance = np.abs(fit.voltage), 2 * np.sqrt(variance)
    limited = holding & ("reactive" in model.simulator.rules.limits)
    limited[:, bus_branch.slacks] = False
    # A node is at its upper limit if its Mvar exceed it, or are within two standard deviations of
    # it while the voltage is below the scheduled set-point. The lower limit is the mirror image.
    at_max = limited & (remainder.imag > regulation.max_mvar - tolerance * (magnitude < scheduled))
    at_min = limited & (remainder.imag < regulation.min_mvar + tolerance * (magnitude > scheduled))
    regulated_mvar = np.select(
        [at_max, at_min, holding], [regulation.max_mvar, regulation.min_mvar, remainder.imag]
    )
    setpoint = np.select(
        [at_max, at_min],
        [np.maximum(magnitude, scheduled), np.minimum(magnitude, scheduled)],
        magnitude,
    )
    return replace(
        points,
        load_mvar=load_mvar,
        setpoint_pu=equipment.setpoints_of(np.where(holding, setpoint, scheduled)),
        other_power=bus_branch.at_first_buses(remainder - 1j * regulated_mvar),
    )

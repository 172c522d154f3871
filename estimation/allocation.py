"""From estimated injections at nodes to what each unit, load and DC link does.

A node's departure from the schedule is first explained by causes that many nodes share: each
area's load, the balancing of the whole grid, units that ramp through the schedule's steps, and
each link. The rest is shared among the node's elements, in proportion to their prior variances.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.columns import LOAD, REACTIVE_LOAD, REACTIVE_UNIT, UNIT
from ..grid.day_model import DayModel
from ..grid.model.bus_branch import each_row, gather
from ..grid.model.points import OperatingPoints
from .estimate import Estimate
from .estimator import Fit, StateEstimator
from .uncertainty import fitted_states

UNIT_METER_CONFLICT = 0.3  # of a node's load: a larger mismatch rejects its units' meters
# A load keeps its reading, unless all else at its node is metered too. So only this share of its
# meter's variance counts against the others'.
METERED_LOAD_SHARE = 1e-3
SIGNIFICANT = 4.0  # standard deviations


def allocate(
    estimator: StateEstimator, fit: Fit, readings: np.ndarray, intervals: np.ndarray
) -> Estimate:
    """Turns a fit of node injections into operating points that the power flow reproduces.

    Args:
        estimator: The estimator that made the fit.
        fit: The fitted states, all of which have converged.
        readings: Their readings (states, meters), of which those of units and loads are used.
        intervals: Each state's interval of the day.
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
    points = _commit(model, schedule, points, power, variance, np.isfinite(unit_mw.value))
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
    """One kind of meter by unit or load. Several meters of one element give their weighted mean."""
    columns = [column for column, meter in enumerate(estimator.meters) if meter.prefix == prefix]
    if not columns:
        return _Metered(*np.full((2, len(readings), count), np.nan))
    sums = gather(np.array([estimator.meters[column].rows[0] for column in columns]), count)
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

    Returns:
        The operating points, and a mask (states, nodes) of where the units' meters contradict the
        node's estimated injection.
    """
    equipment, metered = model.simulator.equipment, np.isfinite(unit_meters.value)
    on, capacity, prior = schedule.unit_on, equipment.unit_capacity, model.prior
    units = np.where(metered, unit_meters.value, schedule.unit_mw * on)
    balancing = capacity * (on & model.simulator.dispatchable & ~metered)
    # In proportion to the schedule, so that a bus's like units keep their scheduled shares.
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
    if load_metered.any():  # a load with a meter does not follow its area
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
    size = np.zeros((len(units), causes.shape[-1], 1))
    robust_weights = np.ones_like(weights)
    for _ in range(3):  # a unit that has tripped must not pass for a common cause
        weighted = (causes * (weights * robust_weights)[..., None]).swapaxes(1, 2)
        normal = weighted @ causes + np.eye(causes.shape[-1])
        size = np.linalg.solve(normal, weighted @ departure[..., None])
        rest = (departure - (causes @ size)[..., 0]) * live
        robust_weights = 1 / (1 + weights * rest**2 / SIGNIFICANT**2)

    areas = model.area_loads.shape[-1]
    area, shared, link = np.hsplit(size[..., 0], [areas, areas + by_units.shape[-1]])
    per_variance = rest / np.maximum(element_variance, 1e-12)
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
    return points, np.abs(rest) > allowed + 2 * SIGNIFICANT / np.sqrt(np.maximum(weights, 1e-12))


def _commit(
    model: DayModel,
    schedule: OperatingPoints,
    points: OperatingPoints,
    power: np.ndarray,
    variance: np.ndarray,
    metered: np.ndarray,
) -> OperatingPoints:
    """Sets each unit's status.

    A unit that produces is on. One that is scheduled and does not produce is off, unless it is seen
    to give Mvar.
    """
    equipment, nodes = model.simulator.equipment, model.simulator.equipment.unit_node
    noise = np.where(metered, 0, SIGNIFICANT * np.sqrt(variance.real[:, nodes]))
    idle_mw = model.idle_mw + np.minimum(noise, 0.1 * equipment.unit_capacity)
    producing = (
        np.where(equipment.unit_min_mw < 0, np.abs(points.unit_mw), points.unit_mw) > idle_mw
    )
    expected = (np.abs(schedule.unit_mw) > 2 * idle_mw) & ~model.is_plant
    mvar = (np.abs(power.imag) > SIGNIFICANT * np.sqrt(variance.imag))[:, nodes]
    regulating = mvar & model.is_alone & (equipment.unit_min_mw <= idle_mw)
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
    """Sets Mvar, set-points and unexplained injections, so that the power flow matches the fit.

    The meters of single units' and loads' Mvar are arrays by element, with NaN where there is none.
    """
    bus_branch, equipment = model.simulator.bus_branch, model.simulator.equipment
    regulation = equipment.regulation(points.unit_on)
    holding = regulation.holds_voltage.copy()
    holding[:, bus_branch.slacks] = True
    load_metered = np.isfinite(load_meters)
    points = replace(
        points, load_mvar=np.where(load_metered, load_meters, equipment.load_mvar(points))
    )
    rest = (power - equipment.node_power(points)) * fit.live
    size = np.abs(points.load_mw) * ~load_metered
    node_size = each_row(equipment.load_nodes, size)
    # Where every unit that regulates a node has a meter, the rest is the loads'. It is NaN if not.
    regulating = points.unit_on & equipment.unit_regulates
    regulated = each_row(equipment.unit_nodes, np.where(regulating, unit_meters, 0))
    is_known = np.isfinite(regulated) & (each_row(equipment.unit_nodes, 1.0 * regulating) > 0)
    is_known &= ~equipment.fixed_regulation.holds_voltage
    to_loads = np.select(
        [node_size < 1, is_known, holding], [0, rest.imag - regulated, 0], rest.imag
    )
    rest -= 1j * to_loads
    load_mvar = equipment.load_mvar(points) - size * each_row(
        model.node_loads, to_loads / np.maximum(node_size, 1)
    )

    scheduled = np.tile(bus_branch.setpoint, (len(points), 1))
    equipment.apply_setpoints(points, scheduled)
    # At its Mvar limit a node has left its set-point, and so says nothing about it.
    magnitude, slack = np.abs(fit.voltage), 2 * np.sqrt(variance)
    limited = holding & ("reactive" in model.simulator.rules.limits)
    limited[:, bus_branch.slacks] = False
    top = limited & (rest.imag > regulation.max_mvar - slack * (magnitude < scheduled))
    bottom = limited & (rest.imag < regulation.min_mvar + slack * (magnitude > scheduled))
    given = np.select([top, bottom, holding], [regulation.max_mvar, regulation.min_mvar, rest.imag])
    setpoint = np.select(
        [top, bottom],
        [np.maximum(magnitude, scheduled), np.minimum(magnitude, scheduled)],
        magnitude,
    )
    return replace(
        points,
        load_mvar=load_mvar,
        setpoint_pu=equipment.setpoints_of(np.where(holding, setpoint, scheduled)),
        other_power=bus_branch.at_first_buses(rest - 1j * given),
    )

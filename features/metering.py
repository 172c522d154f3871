"""How far a study's meters determine each flowgate's margin, and which others would help most."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..common.columns import ACTIVE, FLOW
from ..common.model_inputs import WINDOW
from ..estimation.allocation import allocate
from ..estimation.estimator import StateEstimator
from ..estimation.meters import Meter, known_meters
from ..estimation.uncertainty import fitted_states
from ..grid.day_model import DayModel
from .inputs import SMALLEST_SPREAD, LookAhead, look_ahead

# Of the variance of a margin's 15-minute forecast, the share that comes from the schedule and from
# old values. From the first on their sources are named, and above the second they decide it.
NOTABLE_SHARE, DECISIVE_SHARE = 0.1, 0.5
MOST_SUGGESTED = 3
LEAST_IMPROVEMENT = 0.05  # of a margin's variance, for a further meter to be suggested


def assumed_shares(ahead: LookAhead, state: int) -> np.ndarray:
    """By flowgate, the share of the first lead's variance that no live meter accounts for."""
    total = sum(variance[state, 0] for variance in ahead.variances.values())
    return ahead.errors.assumed[state] / (total + SMALLEST_SPREAD**2)


@dataclass(frozen=True)
class SuggestedMeter:
    measurement: str
    margin_sd: float  # of the present margin, with this meter and those before it added


@dataclass(frozen=True)
class FlowgateMetering:
    """What the meters tell about one flowgate's present margin.

    Attributes:
        margin_sd: Its standard deviation, from errors of MW.
        assumed_share: The schedule's share of the variance of its 15-minute forecast.
        undetermined: The buses that make up most of that, if the share is notable.
        suggested: The further meters that would lower `margin_sd` most, the best first.
    """

    margin_sd: float
    assumed_share: float
    undetermined: list[str]
    suggested: list[SuggestedMeter]


def assess_metering(
    model: DayModel, meters: list[Meter], interval: int, read: Callable[[list[Meter]], np.ndarray]
) -> tuple[list[str], dict[str, FlowgateMetering]]:
    """The buses whose power the meters leave undetermined, and the effect on each flowgate.

    Args:
        model: The day, in the configuration that is planned for the interval.
        meters: The meters that there are.
        interval: Its scheduled state is the one that is examined.
        read: Gives what some meters read in that state, as (1, meters).
    """
    bus_branch, labels = model.simulator.bus_branch, model.names.labels
    names = [FLOW + labels["branch"][row] for row in np.flatnonzero(bus_branch.can_trip)]
    buses = model.simulator.injection_buses
    has_meter = bus_branch.bus_node[[each.rows[0] for each in meters if each.prefix == ACTIVE]]
    buses = buses[~np.isin(bus_branch.bus_node[buses], has_meter)]
    names += [ACTIVE + labels["bus"][bus] for bus in buses]
    metered = {meter.quantity for meter in meters}
    possible = [each for each in known_meters(model, names) if each.quantity not in metered]
    estimator, intervals = StateEstimator(model, meters + possible), np.array([interval])
    true, branch_on = read(estimator.meters), model.planned_branch_on[intervals]
    present = np.where(np.arange(true.shape[1]) < len(meters), true, np.nan)
    fit = estimator.fit(present, intervals, branch_on)
    state = allocate(estimator, fit, present, intervals)
    ahead = look_ahead(model, state, intervals, np.zeros((1, WINDOW), int), np.ones((1, 1), int))

    first_meters = np.array([row.columns[0] for row in estimator.metered], int)
    is_possible = first_meters >= len(meters)
    noise = estimator.errors.variance(true[0])[first_meters]

    def variance_and_best(readings: np.ndarray, by_bus: np.ndarray) -> tuple[float, int | None]:
        """A margin's variance, and the meter that would lower it most, if any does enough."""
        fit = estimator.fit(readings, intervals, branch_on)
        [covariance] = fitted_states(estimator, fit, intervals)[0].covariances(by_bus[None])
        variance, rows = float(covariance**2 @ fit.weights[0]), slice(estimator.metered_count)
        gains = covariance[rows] ** 2 / (fit.variance[0, rows] + noise)
        gains = np.nan_to_num(gains) * (is_possible & (fit.weights[0, rows] == 0))
        helps = gains.max(initial=0) > LEAST_IMPROVEMENT * variance
        return variance, int(first_meters[gains.argmax()]) if helps else None

    found, shares = {}, assumed_shares(ahead, 0)
    for place, flowgate in enumerate(model.simulator.flowgate_names):
        by_bus, readings = ahead.sensitivities.bus[0, place], present.copy()
        suggested: list[SuggestedMeter] = []
        variance, best = variance_and_best(readings, by_bus)
        while best is not None and len(suggested) < MOST_SUGGESTED:
            readings[0, best], name = true[0, best], estimator.meters[best].column
            after, best = variance_and_best(readings, by_bus)
            suggested.append(SuggestedMeter(name, after**0.5))
        is_notable = shares[place] >= NOTABLE_SHARE
        named = ahead.errors.sources(state.fits[0], 0, place)[0] if is_notable else []
        found[flowgate] = FlowgateMetering(variance**0.5, float(shares[place]), named, suggested)
    [undetermined] = estimator.undetermined(fit, intervals)
    return list(filter(None, np.array(bus_branch.node_names)[undetermined].tolist())), found

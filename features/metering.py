"""Assesses how well a study's meters determine each margin, and which further meters help most."""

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

# Thresholds on the share of a margin's 15-minute forecast variance that comes from
# pseudo-measurements and old values. From the first, their sources are named. Above the second,
# they decide the margin, which is then not trusted. Both are judgements.
NOTABLE_SHARE, DECISIVE_SHARE = 0.1, 0.5
MOST_SUGGESTED = 3
# A further meter is suggested only if it removes this share of a margin's variance (a judgement).
LEAST_IMPROVEMENT = 0.05


def assumed_shares(ahead: LookAhead, state: int) -> np.ndarray:
    """Returns, by flowgate, the share of the first lead's variance that no live meter covers.

    The variance of errors that are learnt from history is understated (see `site_effect`), which
    makes this share larger.
    """
    total = sum(variance[state, 0] for variance in ahead.variances.values())
    return ahead.errors.assumed[state] / (total + SMALLEST_SPREAD**2)


@dataclass(frozen=True)
class SuggestedMeter:
    measurement: str
    # The present margin's standard deviation, once this meter and those before it are added.
    margin_sd: float


@dataclass(frozen=True)
class FlowgateMetering:
    """How well the meters determine one flowgate's present margin.

    Attributes:
        margin_sd: The margin's standard deviation that is due to errors of MW.
        assumed_share: The share of its 15-minute forecast's variance that comes from
            pseudo-measurements.
        undetermined: The buses that cause most of that, if the share is notable.
        suggested: The further meters that would lower `margin_sd` most, the best first.
    """

    margin_sd: float
    assumed_share: float
    undetermined: list[str]
    suggested: list[SuggestedMeter]


def assess_metering(
    model: DayModel, meters: list[Meter], interval: int, read: Callable[[list[Meter]], np.ndarray]
) -> tuple[list[str], dict[str, FlowgateMetering]]:
    """Returns the buses whose injection the meters leave undetermined, and each flowgate's result.

    Further meters are chosen greedily. A meter m lowers the variance of a margin g by cov(g, m)² /
    (var(m) + the meter's noise variance).

    Args:
        model: The operating day, in the configuration that is planned for the interval.
        meters: The existing meters.
        interval: The interval whose scheduled state is examined.
        read: Returns what the given meters would read in that state, as (1, meters).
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
        """Returns a margin's variance, and the meter that lowers it most, or None if none helps."""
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

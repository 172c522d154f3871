"""Finds states whose time stamps are some whole hours off, as with a wrong time zone."""

import numpy as np

from ..common.clock import STEP_SECONDS
from ..grid.day_model import DayModel
from ..grid.model.points import OperatingPoints
from .answer import Notice

STEPS_PER_HOUR = int(3600 // STEP_SECONDS)
# The shifts that are tried, in hours. The schedule is taken to repeat daily, so these are all.
SHIFTS = np.arange(-11, 13)
# These constants were chosen on 60 simulated days of the built-in study, half of them off schedule.
# With correct time stamps, no ratio was below 0.8. The load's level has a low weight, because load
# forecasts often miss it. The units' trend has a high weight, because a redispatch changes slowly.
LOAD_LEVEL_WEIGHT, UNIT_TREND_WEIGHT = 0.2, 2.0
# As a share of the load. It is added so that nearly equal fits give a ratio near 1.
USUAL_DEPARTURE = 0.01
FAR_BETTER = 0.6  # A ratio below this gives the warning.


def departure_ratios(model: DayModel, points: OperatingPoints, intervals: np.ndarray) -> np.ndarray:
    """Returns, for each of SHIFTS, how well the states fit the schedule shifted by those hours.

    The result is the departure from the shifted schedule, divided by that from the unshifted one.
    Let e be the load's MW off its schedule, and r each unit's, less its share of the balancing.
    Wind and solar are left out. With ē and r̄ their means over the window, a departure is the
    window's mean of 0.2 |e| + |e - ē| + Σ (|r| + 2 |r - r̄|), plus USUAL_DEPARTURE of the load. The
    first term never counts in favour of a shift, since a load forecast error could explain it.

    Args:
        model: The operating day.
        points, intervals: The estimated states of one window, and their intervals of the day.
    """
    schedule, simulator = model.schedule, model.simulator
    shifted = (intervals + STEPS_PER_HOUR * SHIFTS[:, None]) % model.intervals
    load = points.load_mw.sum(1)
    load_error = (load - schedule.load_mw.sum(1)[shifted])[..., None]
    units = points.unit_mw * points.unit_on - (schedule.unit_mw * schedule.unit_on)[shifted]
    units *= ~model.is_plant
    shares = simulator.equipment.unit_capacity * simulator.dispatchable * points.unit_on
    shares /= shares.sum(1, keepdims=True).clip(1)
    units -= shares * (units * simulator.dispatchable).sum(-1, keepdims=True)

    def level(errors: np.ndarray) -> np.ndarray:
        return np.asarray(np.abs(errors).sum((1, 2)) / len(intervals))

    def trend(errors: np.ndarray) -> np.ndarray:
        return level(errors - errors.mean(1, keepdims=True))

    load_level = level(load_error).clip(level(load_error)[SHIFTS == 0])
    departure = LOAD_LEVEL_WEIGHT * load_level + trend(load_error)
    departure += level(units) + UNIT_TREND_WEIGHT * trend(units)
    departure += USUAL_DEPARTURE * max(np.abs(load).mean(), 1.0)
    return np.asarray(departure / departure[SHIFTS == 0])


def about_the_time_stamps(
    model: DayModel, points: OperatingPoints, intervals: np.ndarray
) -> list[Notice]:
    """Warns if the states fit the schedule of other hours far better than that of their stamps."""
    ratios = departure_ratios(model, points, intervals)
    if ratios.min() >= FAR_BETTER:
        return []
    hours = int(SHIFTS[ratios.argmin()])
    when = f"{abs(hours)} hour{'s' * (abs(hours) > 1)} {'later' if hours > 0 else 'earlier'}"
    text = (
        f"The loads and units fit the schedule of {when} far better than that of their time "
        "stamps, so these may be in another time zone. Give each time its offset from UTC, or "
        "set the table's `timezone`."
    )
    return [Notice("time_shift", text)]

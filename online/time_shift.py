"""Finds states whose time stamps are some whole hours off, as with a wrong time zone."""

import numpy as np

from ..common.clock import STEP_SECONDS
from ..grid.day_model import DayModel
from ..grid.model.points import OperatingPoints
from .answer import Notice

STEPS_PER_HOUR = int(3600 // STEP_SECONDS)
SHIFTS = np.arange(-11, 13)  # hours. The day's schedule is taken to repeat, so these are all.
USUAL_DEPARTURE = 0.02  # of the load: schedules that are this close cannot be told apart
FAR_BETTER = 0.5


def departure_ratios(model: DayModel, points: OperatingPoints, intervals: np.ndarray) -> np.ndarray:
    """For each of SHIFTS, the states' departure from the shifted schedule over that from their own.

    A departure is the mean over the states of |load - scheduled load| + Σ |unit - its schedule|,
    in MW, plus USUAL_DEPARTURE of the load.

    Args:
        model: The day.
        points, intervals: The estimated states of one window, and their intervals of the day.
    """
    schedule = model.schedule
    shifted = (intervals + STEPS_PER_HOUR * SHIFTS[:, None]) % model.intervals
    load, output = points.load_mw.sum(1), points.unit_mw * points.unit_on
    departure = np.abs(load - schedule.load_mw.sum(1)[shifted])
    departure += np.abs(output - (schedule.unit_mw * schedule.unit_on)[shifted]).sum(-1)
    mean = departure.mean(1) + USUAL_DEPARTURE * max(np.abs(load).mean(), 1.0)
    return np.asarray(mean / mean[SHIFTS == 0])


def about_the_time_stamps(
    model: DayModel, points: OperatingPoints, intervals: np.ndarray
) -> list[Notice]:
    """A notice, if the states fit the schedule of other hours far better than their own."""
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

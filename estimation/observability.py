"""Whether a set of meters determines the state."""

from collections.abc import Iterable

import numpy as np

from ..common.columns import STATUS
from ..grid.day_model import DayModel
from .estimator import StateEstimator


def undetermined_buses(model: DayModel, measurements: Iterable[str]) -> list[str]:
    """Those whose power the schedule would decide, and not these meters, at the day's peak."""
    columns = [
        c for name in measurements if (c := model.names.column(name)) and not c.startswith(STATUS)
    ]
    estimator = StateEstimator(model, list(dict.fromkeys(columns)))
    peak = model.schedule.load_mw.sum(1).argmax(keepdims=True)
    branch_on, absent = model.planned_branch_on[peak], np.full((1, len(estimator.columns)), np.nan)

    # With no readings, the fit is the schedule's state, and so gives what each meter would show.
    scheduled, readings = estimator.fit(absent, peak, branch_on), np.zeros(absent.shape)
    for meter, places in enumerate(estimator.meter_columns):
        readings[0, places] = scheduled.fitted[0, meter] / len(places)
    loose = estimator.undetermined(estimator.fit(readings, peak, branch_on), peak)[0]
    names = model.simulator.bus_branch.node_names
    return [names[node] for node in np.flatnonzero(loose) if names[node]]

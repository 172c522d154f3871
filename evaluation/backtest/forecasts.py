"""One day's forecasts by the assessor and by persistence, paired with their outcomes."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ...common.clock import minutes_of
from ...common.margins import bounded
from ...online import Assessment
from ...online.day_rows import DayRows
from ...online.forecasting import Forecast
from ..scores import Persistence, ensemble_crps
from .record import FAN_LEVELS, Forecasts, HorizonRecord, StandingResidual, SubmodelRecord
from .states import DayStates

# A forecast is represented by its quantiles at these 200 evenly spaced probabilities. The number is
# a judgement.
LEVELS = (np.arange(200) + 0.5) / 200
# The decimal places that are stored.
DIGITS = 6
# A meter is reported as biased if its median residual over the day exceeds `STANDING_SDS` standard
# deviations. At most `MOST_STANDING` meters are named. The values are judgements.
STANDING_SDS, MOST_STANDING = 3.0, 10


def _record_submodel(
    name: str,
    flowgates: list[str],
    told: Sequence[Forecast],
    present: np.ndarray,
    outcomes: np.ndarray,
    persistence: Persistence,
) -> SubmodelRecord:
    """Scores one sub-model's forecasts, and those of persistence, against their outcomes.

    `present` holds the margins when each forecast was made, and `outcomes` those at the time that
    it was for. Both have the shape (forecasts, flowgates). Persistence starts from `present`,
    whereas the model was given only the measurements.
    """
    thresholds = np.array([told[0].margins[flowgate].threshold for flowgate in flowgates])
    quantiles, outcomes = (
        np.array([forecast.quantiles[name] for forecast in told]),
        bounded(outcomes),
    )
    crps = ensemble_crps(quantiles.swapaxes(0, 1), outcomes, are_quantiles=True)
    # The share of the quantiles that lie below the outcome. An outcome at a bound of the margin
    # equals many quantiles, and each of those counts as half.
    levels = (1 + np.sign(outcomes[:, None] - quantiles)).mean(1) / 2
    fan = np.quantile(quantiles, FAN_LEVELS, axis=1, method="hazen")
    return SubmodelRecord(
        flowgates=flowgates,
        thresholds=thresholds.tolist(),
        margins=_listed(outcomes),
        secure=list(map(all, outcomes >= thresholds)),
        secure_before=list(map(all, present >= thresholds)),
        quantiles=_listed(fan),
        model=Forecasts(
            levels=_listed(levels),
            crps=_listed(crps),
            omega=[forecast.omega[name] for forecast in told],
        ),
        persistence=Forecasts(
            levels=_listed(persistence.levels(present, outcomes)),
            crps=_listed(persistence.crps(present, outcomes)),
            omega=_listed(persistence.omega(present, thresholds)),
        ),
    )


def _listed(values: np.ndarray) -> list:
    return list(values.round(DIGITS).tolist())


def state_margins(
    states: DayStates, told: list[Assessment], flowgates: Iterable[str]
) -> dict[str, np.ndarray]:
    """Each state's margin by flowgate: the true one in a replay, and otherwise the estimated one.

    It is NaN where a state could not be estimated.
    """
    return states.margins or {
        name: np.array([row.now[name].margin if row.now else np.nan for row in told])
        for name in flowgates
    }


def record_horizon(
    rows: DayRows, states: DayStates, told: list[Assessment], place: int
) -> HorizonRecord | None:
    """Pairs one horizon's forecasts with their outcomes. Returns None if no outcome is known.

    `place` is the horizon's index in the version's leads. For recorded states, the outcome is the
    margin of the later state estimate.
    """
    lead, row_of = rows.version.leads[place], {k: row for row, k in enumerate(states.intervals)}
    submodels = {}
    for name, entry in rows.version.manifest.submodels.items():
        flowgates, by_name = entry.flowgates, state_margins(states, told, entry.flowgates)
        margins = np.column_stack([by_name[flowgate] for flowgate in flowgates])
        pairs = [
            (row, row_of[interval + lead])
            for interval, row in row_of.items()
            if told[row].omega
            and interval + lead in row_of
            and np.isfinite(margins[row_of[interval + lead]]).all()
        ]
        if not pairs:
            return None
        now, then = np.transpose(pairs)
        steps = margins[then] - margins[now]
        if states.simulated:
            days = np.stack([states.simulated[flowgate] for flowgate in flowgates], axis=-1)
            steps = (days[:, lead:] - days[:, :-lead]).reshape(-1, len(flowgates))
        forecasts = [rows.forecasts[second][place] for second in states.table.seconds[now]]
        submodels[name] = _record_submodel(
            name, flowgates, forecasts, margins[now], margins[then], Persistence(steps)
        )
    times = [told[row].horizons[place].for_time for row in now]
    return HorizonRecord(minutes=minutes_of(lead), times=times, submodels=submodels)


def standing_residuals(rows: DayRows) -> list[StandingResidual]:
    """The meters that are far off their estimate for most of the day, the worst first."""
    if not rows.residuals:
        return []
    medians = pd.DataFrame(rows.residuals).dropna(axis=1, how="all").median()
    worst = medians.abs().nlargest(MOST_STANDING).loc[lambda sizes: sizes > STANDING_SDS].index
    return [StandingResidual(meter=meter, median_sds=round(medians[meter], 1)) for meter in worst]

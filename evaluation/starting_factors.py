"""Takes a new version's starting recalibration factors from the last days' backtests."""

import logging
from collections import defaultdict
from datetime import date, timedelta
from statistics import geometric_mean

from ..common.errors import GridmarginError
from ..common.fingerprint import fingerprint
from ..infra.store.manifest import RecalibrationEntry
from ..infra.store.objects import Store, StoreError
from ..study import Study
from ..study.scenario_keys import StatedErrors
from .backtest.record import load_records

# The factors are averaged over the last MOST_DAYS backtested days in this period. Both values are
# judgements.
LOOK_BACK = timedelta(days=7)
MOST_DAYS = 3

log = logging.getLogger(__name__)


def recalibration_entry(study: Study) -> RecalibrationEntry | None:
    """Returns an entry with every factor at 1, or None if the study switches recalibration off."""
    if not study.recalibration:
        return None
    sources = {kind: getattr(study.uncertainty, kind) for kind in ("wind", "solar", "load")}
    keys = {
        kind: f"uncertainty.{kind}.{'actual' if source and source.actual else 'error_sd'}"
        for kind, source in sources.items()
        if source or kind == "load"
    }
    is_learnt = study.uncertainty.generation is not None
    keys["redispatch"] = "uncertainty.generation" if is_learnt else "scenarios.redispatch_sd"
    stated = [s and s.model_dump(include=set(StatedErrors.model_fields)) for s in sources.values()]
    scenarios = study.scenarios.model_dump(exclude={"samples"})
    basis = fingerprint(keys, stated, scenarios, study.model.kind, study.horizons)
    return RecalibrationEntry(basis=basis, keys=keys)


def starting_entry(store: Store, study: Study, day: date) -> RecalibrationEntry | None:
    """Returns the entry for a version of `day`, with the geometric mean of recent days' factors.

    Days on which the study stated other errors are left out, so that a study that has been
    corrected is not corrected twice. So are days that were entirely simulated.
    """
    if not (entry := recalibration_entry(study)):
        return None
    try:
        records = load_records(store, study.name, day - LOOK_BACK, day - timedelta(days=1))
    except StoreError:
        raise
    except GridmarginError as error:  # A damaged backtest must not prevent the new version.
        log.warning("Recalibration starts afresh: %s", error)
        return entry
    records = [
        record
        for record in records
        if record.recalibration_basis == entry.basis and (record.recorded or record.actuals)
    ]
    found: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
    for record in records[-MOST_DAYS:]:
        for flowgate, by_horizon in record.lasting_factors.items():
            for minutes, factor in by_horizon.items():
                found[flowgate][minutes].append(factor)
    entry.start = {
        flowgate: {minutes: geometric_mean(factors) for minutes, factors in found[flowgate].items()}
        for flowgate in study.flowgates
        if flowgate in found
    }
    return entry

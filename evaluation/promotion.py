"""A run's sub-models, scored and checked on the test days beside the version they would replace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from ..common.clock import minutes_of
from ..common.days import INTACT_KINDS, Days
from ..common.errors import GridmarginError
from ..infra.store.objects import StoreError
from ..infra.store.registry import Registry
from ..models.forecaster import Forecaster
from ..online.version import Version
from . import gate
from .scores import score_samples, summarise


@dataclass(frozen=True)
class Incumbent:
    version: str | None
    forecasters: dict[str, Forecaster]
    scores: dict[str, dict[str, Any]]  # as published, on its own test days
    note: str = ""  # why there is nothing to compare with


@dataclass(frozen=True)
class GateResult:
    scores: dict[str, Any]
    checks: list[gate.Check]
    daily_crps: dict[str, list[float]]  # by flowgate, for the comparison with the incumbent
    note: str = ""

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "GateResult":
        """The inverse of `asdict`."""
        checks = [gate.Check(**check) for check in record["checks"]]
        return cls(record["scores"], checks, record["daily_crps"])


def find_incumbent(registry: Registry, study: str, day: date) -> Incumbent:
    version = registry.version_states(study).in_force(day)
    if version is None:
        return Incumbent(None, {}, {})
    try:
        loaded = Version.load(registry, study, version)
    except StoreError:
        raise
    except GridmarginError as error:  # a damaged version must not block its own replacement
        return Incumbent(version, {}, {}, f"Not compared with the previous version: {error}")
    scores = {name: entry.scores for name, entry in loaded.manifest.submodels.items()}
    return Incumbent(version, loaded.forecasters, scores)


def evaluate(
    forecaster: Forecaster,
    gammas: Mapping[str, float],
    train: Days,
    test: Days,
    leads: Sequence[int],
) -> GateResult:
    """The scores, and the checks that need no other version. `leads` begins with 1."""
    flowgates = forecaster.flowgates
    train, test = (scored_days(forecaster, days).select(flowgates) for days in (train, test))
    own, checks, horizons = [gammas[flowgate] for flowgate in flowgates], [], []
    for lead in leads:
        each = score_samples(forecaster, test.at(lead), own)
        summary, crps = summarise(each), gate.daily(each, flowgates)
        theirs = gate.daily_persistence_crps(train.at(lead), test.at(lead))
        ratio, words = gate.check_persistence(crps, theirs), f"at {minutes_of(lead)} minutes"
        horizons.append(_horizon(lead, summary, ratio))
        if lead == 1:
            scores = summary | {"crps_to_persistence": ratio.value, "horizons": horizons}
            daily = {flowgate: by_day.tolist() for flowgate, by_day in crps.items()}
            checks += [*gate.check_calibration(each, flowgates), ratio]
        else:
            checks += [*gate.check_part(words, each), replace(ratio, name=f"{words}: {ratio.name}")]
    return GateResult(scores, checks, daily)


def against_incumbent(
    results: Mapping[str, GateResult], incumbent: Incumbent, test: Days
) -> dict[str, GateResult]:
    """Adds that check to each. `test` must be the days that they were scored on."""
    previous = {name: gate.daily_crps(old, test) for name, old in incumbent.forecasters.items()}
    # A flowgate is compared in the sub-model of the same name, or else in any that has it.
    any_previous = {g: crps for by_flowgate in previous.values() for g, crps in by_flowgate.items()}
    compared = dict(results)
    for name, result in results.items():
        ours = {flowgate: np.array(by_day) for flowgate, by_day in result.daily_crps.items()}
        theirs = any_previous | previous.get(name, {})
        if ours.keys() & theirs.keys():
            check = gate.check_incumbent(ours, theirs)
            scores = result.scores | {"crps_to_previous": check.value}
            compared[name] = replace(result, scores=scores, checks=[*result.checks, check])
        elif incumbent.forecasters:
            note = (
                f"Sub-model {name} is not compared with version {incumbent.version}, which has "
                "other flowgates or needs other measurements."
            )
            compared[name] = replace(result, note=note)
    return compared


def scored_days(forecaster: Forecaster, days: Days) -> Days:
    """Online, a model of raw measurements is never trusted after an unplanned outage."""
    return days.of_kind(*INTACT_KINDS) if forecaster.lags else days


def _horizon(
    lead: int, scores: Mapping[str, Any], against_persistence: gate.Check
) -> dict[str, Any]:
    kept = {
        key: scores[key] for key in ("samples", "log_likelihood", "coverage_90", "crps", "brier")
    }
    return {"minutes": minutes_of(lead), **kept, "crps_to_persistence": against_persistence.value}

"""A run's sub-models, scored and checked on the test days beside the version they would replace."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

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
    note: str = ""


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
    gammas: Mapping[str, float],
    forecasters: Mapping[str, Forecaster],
    incumbent: Incumbent,
    train: Days,
    test: Days,
    leads: Sequence[int],
) -> dict[str, GateResult]:
    """`leads` begins with 1."""
    if any(forecaster.lags for forecaster in forecasters.values()):
        # Online, a model of raw measurements is never trusted after an unplanned outage.
        train, test = (days.of_kind(*INTACT_KINDS) for days in (train, test))
    persistence = {h: gate.daily_persistence_crps(train.at(h), test.at(h)) for h in leads}
    previous = {name: gate.daily_crps(old, test) for name, old in incumbent.forecasters.items()}
    # A flowgate is compared in the sub-model of the same name, or else in any that has it.
    any_previous = {g: crps for by_flowgate in previous.values() for g, crps in by_flowgate.items()}
    results = {}
    for name, forecaster in forecasters.items():
        own = [gammas[flowgate] for flowgate in forecaster.flowgates]
        each = score_samples(forecaster, test, own)
        scores, crps = summarise(each), gate.daily(each, forecaster.flowgates)
        checks = gate.check_calibration(each, forecaster.flowgates)
        checks.append(gate.check_persistence(crps, persistence[1]))
        scores["crps_to_persistence"] = checks[-1].value
        scores["horizons"] = [_horizon(1, scores, checks[-1])]
        for lead in leads[1:]:
            later, words = (
                score_samples(forecaster, test.at(lead), own),
                f"at {minutes_of(lead)} minutes",
            )
            ratio = gate.check_persistence(
                gate.daily(later, forecaster.flowgates), persistence[lead]
            )
            checks += [
                *gate.check_part(words, later),
                replace(ratio, name=f"{words}: {ratio.name}"),
            ]
            scores["horizons"].append(_horizon(lead, summarise(later), ratio))
        theirs, note = any_previous | previous.get(name, {}), ""
        if crps.keys() & theirs.keys():
            checks.append(gate.check_incumbent(crps, theirs))
            scores["crps_to_previous"] = checks[-1].value
        elif incumbent.forecasters:
            note = (
                f"Sub-model {name} is not compared with version {incumbent.version}, which has "
                "other flowgates or needs other measurements."
            )
        results[name] = GateResult(scores, checks, note)
    return results


def _horizon(
    lead: int, scores: Mapping[str, Any], against_persistence: gate.Check
) -> dict[str, Any]:
    kept = {
        key: scores[key] for key in ("samples", "log_likelihood", "coverage_90", "crps", "brier")
    }
    return {"minutes": minutes_of(lead), **kept, "crps_to_persistence": against_persistence.value}

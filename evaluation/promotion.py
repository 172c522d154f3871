"""A run's sub-models, scored and checked on the test days beside the version they would replace."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

from ..common.days import Days
from ..common.errors import GridmarginError
from ..infra.store.objects import StoreError
from ..infra.store.registry import Registry
from ..models.forecaster import Forecaster
from ..online.version import Version
from . import gate
from .scores import score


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
) -> dict[str, GateResult]:
    persistence = gate.daily_persistence_crps(train, test)
    previous = {name: gate.daily_crps(old, test) for name, old in incumbent.forecasters.items()}
    # A flowgate is compared in the sub-model of the same name, or else in any that has it.
    any_previous = {g: crps for by_flowgate in previous.values() for g, crps in by_flowgate.items()}
    results = {}
    for name, forecaster in forecasters.items():
        own = [gammas[flowgate] for flowgate in forecaster.flowgates]
        scores = score(forecaster, test, own)
        crps = gate.daily_crps(forecaster, test)
        checks = gate.check_calibration(forecaster, test, own)
        checks.append(gate.check_persistence(crps, persistence))
        scores["crps_to_persistence"] = checks[-1].value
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

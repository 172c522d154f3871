"""A run's sub-models, scored and checked on the test days beside the version they would replace."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

from ..common.errors import GridmarginError
from ..grid.study import Study
from ..infra.registry import Registry
from ..infra.store import StoreError
from ..models.days import Days
from ..models.forecaster import Forecaster, load_forecaster
from ..models.scores import score
from . import gate


@dataclass(frozen=True)
class Incumbent:
    version: str | None
    forecasters: dict[str, Forecaster]
    scores: dict[str, dict[str, Any]]  # as published, on its own test days
    note: str = ""  # why there is nothing to compare with


@dataclass(frozen=True)
class Verdict:
    scores: dict[str, Any]
    checks: list[gate.Check]
    note: str = ""


def find_incumbent(registry: Registry, study: str, day: date) -> Incumbent:
    version = registry.standing(study).in_force(day)
    if version is None:
        return Incumbent(None, {}, {})
    try:
        manifest, files = registry.load(study, version)
        forecasters = {
            name: load_forecaster(entry.description, files[entry.weights])
            for name, entry in manifest.submodels.items()
        }
    except StoreError:
        raise
    except GridmarginError as error:  # a damaged version must not block its own replacement
        return Incumbent(version, {}, {}, f"Not compared with the previous version: {error}")
    return Incumbent(version, forecasters, {n: e.scores for n, e in manifest.submodels.items()})


def judge(
    study: Study,
    forecasters: Mapping[str, Forecaster],
    incumbent: Incumbent,
    train: Days,
    test: Days,
) -> dict[str, Verdict]:
    persistence = gate.daily_persistence_crps(train, test)
    previous = {name: gate.daily_crps(old, test) for name, old in incumbent.forecasters.items()}
    # A flowgate is compared in the sub-model of the same name, or else in any that has it.
    any_previous = {g: crps for by_gate in previous.values() for g, crps in by_gate.items()}
    verdicts = {}
    for name, forecaster in forecasters.items():
        gammas = [study.flowgates[g].gamma for g in forecaster.gates]
        scores = score(forecaster, test, gammas)
        crps = gate.daily_crps(forecaster, test)
        checks = gate.check_calibration(forecaster, test, gammas)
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
        verdicts[name] = Verdict(scores, checks, note)
    return verdicts

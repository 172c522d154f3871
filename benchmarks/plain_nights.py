"""A night's simulation, training and promotion checks in one process, without Ray or Prefect.

The days, the split and the models are those of `gridmargin retrain` with the same seed.
"""

import json
from collections.abc import Sequence
from datetime import date
from pathlib import Path
from typing import Any

import nights  # noqa: F401  (it puts `support` on the path)
import torch

from gridmargin.common.days import CYCLE, TEST_DAY, VALIDATION_DAY, Days
from gridmargin.evaluation.promotion import evaluate
from gridmargin.evaluation.starting_factors import starting_entry
from gridmargin.infra.store.objects import Store
from gridmargin.models.forecaster import load_forecaster
from gridmargin.scenarios.plan import ScenarioPlan
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import DayInputs, load_inputs
from support.simulated_days import simulate_days
from support.versions import publish, version_parts

torch.set_num_threads(1)


def split_days(plan: ScenarioPlan) -> list[Days]:
    """The training, validation and test days."""
    days = range(plan.days)
    train = [day for day in days if day % CYCLE not in (TEST_DAY, VALIDATION_DAY)]
    parts = train, days[VALIDATION_DAY::CYCLE], days[TEST_DAY::CYCLE]
    return [simulate_days(plan, part) for part in parts]


def train_and_check(
    store: Path, inputs: DayInputs, plan: ScenarioPlan, days: Sequence[Days]
) -> dict[str, Any]:
    """Trains and promotes a version, even if it fails. Returns its failed checks and scores."""
    study, (train, validation, test) = inputs.study, days
    fields, files = version_parts(inputs, plan, train, validation, study.model, plan.seed)
    fields["recalibration"] = starting_entry(Store(store), study, inputs.day)
    found: dict[str, Any] = {"failed": [], "scores": {}, "version": publish(store, fields, files)}
    for name, entry in fields["submodels"].items():
        model = load_forecaster(entry["description"], files[entry["weights"]])
        result = evaluate(model, study.gammas, train, test, plan.leads)
        found["failed"] += [f"{name}: {check}" for check in result.checks if not check.passed]
        found["scores"][name] = result.scores
    return found


def plain_night(
    store: Path, study: str, day: date, samples: int, only: str | None = None
) -> dict[str, Any]:
    """As `train_and_check`, for all sub-models or `only` one. A finished night is used again."""
    record = store.with_name(f"{store.name}-{day}.json")
    if not record.exists():
        inputs = load_inputs(study, day)
        if only:
            inputs.study.submodels = {only: inputs.study.submodels[only]}
        plan = plan_scenarios(inputs, samples)
        record.write_text(json.dumps(train_and_check(store, inputs, plan, split_days(plan))))
    return json.loads(record.read_text())

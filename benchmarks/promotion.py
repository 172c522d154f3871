"""Do sound studies pass the promotion checks, and what do the monotone units add, over seeds?

Usage: python benchmarks/promotion.py [--quick] [other_grids] [seeds]
"""

import json
import runpy
import sys
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
from nights import DAY, QUICK, kept_folder, show
from plain_nights import plain_night, split_days, train_and_check
from scipy import stats

from gridmargin.common.days import Days
from gridmargin.evaluation.promotion import evaluate
from gridmargin.models.training import fit
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support import ROOT, dijon
from support.public_data import PUBLIC_DATA, lacking

SAMPLES, OTHER_SAMPLES = (1920, 1920) if QUICK else (30_000, 9600)
SEEDS, COMPARED_SEEDS = (2, 2) if QUICK else (10, 5)


def other_grids(folder: Path) -> None:
    prepare = runpy.run_path(str(ROOT / "examples/texas-2000/prepare.py"))["prepare"]
    studies = {"200 buses": (prepare(folder / "study-200", 200), date.fromisoformat(DAY))}
    if not lacking("rte/dijon"):
        studies["Dijon"] = PUBLIC_DATA / "rte/dijon/study.yaml", dijon.DAY
    rows = []
    for name, (study, day) in studies.items():
        found = plain_night(folder / f"checks-{name[:3]}", str(study), day, OTHER_SAMPLES)
        ratio = found["scores"]["all"]["crps_to_persistence"]
        rows.append([name, f"{ratio:.2f}", " ".join(found["failed"]) or "none"])
    show(
        ["study", "CRPS / persistence", "failed checks"],
        rows,
        f"Each row is one night of {OTHER_SAMPLES:,} samples, and every sub-model is checked. "
        "Persistence starts from the same state estimates as the model.",
    )


def shuffled(days: Days) -> Days:
    margins = np.random.default_rng(0).permutation(days.margins.reshape(-1, len(days.flowgates)))
    return replace(days, margins=margins.reshape(days.margins.shape))


def one_seed(folder: Path, seed: int) -> dict[str, Any]:
    if (record := folder / f"seed-{seed}.json").exists():
        return json.loads(record.read_text())
    inputs = load_inputs("new-england-39", date.fromisoformat(DAY))
    plan, study = plan_scenarios(inputs, SAMPLES, seed), inputs.study
    train, validation, test = days = split_days(plan)
    found = train_and_check(folder / f"seed-{seed}", inputs, plan, days)
    given = [part.at(*plan.leads) for part in (train, validation)]
    if seed < COMPARED_SEEDS:
        mixture = fit(
            study.model.model_copy(update={"kind": "gaussian-mixture"}), *given, seed=seed
        )
        found["mixture"] = evaluate(mixture, study.gammas, train, test, [1]).scores
    if seed == 0:
        blind = fit(study.model, *map(shuffled, given), seed=seed)
        checks = evaluate(blind, study.gammas, train, test, plan.leads).checks
        found["shuffled"] = [sum(not check.passed for check in checks), len(checks)]
    record.write_text(json.dumps(found))
    return found


def seeds(folder: Path) -> None:
    nights = [one_seed(folder, seed) for seed in range(SEEDS)]
    failures = [f"Seed {k}, {text}" for k, night in enumerate(nights) for text in night["failed"]]
    failed, checks = nights[0]["shuffled"]
    print(
        "A correct study should pass the checks, and a useless model should fail them. Trained "
        f"on {SAMPLES:,} samples, the built-in study passes every check with "
        f"**{sum(not night['failed'] for night in nights)} of {SEEDS} seeds**.",
        *failures,
        "Trained on margins that have been shuffled at random, its sub-model `all` fails "
        f"{failed} of its {checks} checks.",
        end="\n\n### What the monotone units add\n\n",
    )
    rows = []
    for title, key, digits in (
        ("log-likelihood", "log_likelihood", 3),
        ("CRPS", "crps", 5),
        ("conditional reliability, %", "reliability_pct", 2),
        ("Brier", "brier", 4),
    ):
        ours, theirs = np.transpose(
            [
                [np.mean(scores[key]) for scores in (night["scores"]["all"], night["mixture"])]
                for night in nights[:COMPARED_SEEDS]
            ]
        )
        low, high = stats.ttest_rel(ours, theirs).confidence_interval()
        means = (f"{each.mean():.{digits}f}" for each in (ours, theirs))
        rows.append([title, *means, f"{low:+.{digits}f} to {high:+.{digits}f}"])
    show(
        ["15 minutes ahead", "`default`", "`gaussian-mixture`", "difference, 95% interval"],
        rows,
        f"These are the means over the first {COMPARED_SEEDS} of those seeds. A seed decides the "
        "simulated days and the initial weights, and both models are trained on the same days. "
        "The interval is that of a paired t-test.",
    )


if __name__ == "__main__":
    print("## Promotion checks\n")
    with kept_folder() as folder:
        parts = other_grids, seeds
        for part in [part for part in parts if part.__name__ in sys.argv] or parts:
            part(folder)

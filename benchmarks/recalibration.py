"""Recalibration, off and on: studies that misstate their errors, Prescient's day and a real week.

Usage: python benchmarks/recalibration.py [--quick] [misstated] [prescient] [week]
"""

import shutil
import sys
import tempfile
from collections import Counter
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
import trust
import yaml
from nights import DAY, QUICK, kept_folder, show
from plain_nights import plain_night
from real_days import WEEK

from gridmargin.evaluation.backtest.forecasts import LEVELS, record_horizon
from gridmargin.evaluation.backtest.run import backtest_day
from gridmargin.evaluation.backtest.scores import pool_by_horizon
from gridmargin.evaluation.backtest.states import replayed_states
from gridmargin.infra.store.objects import Store
from gridmargin.online import Assessor
from gridmargin.online.question import pose_question
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from gridmargin.study.loading import BUILT_IN_FOLDER
from support.public_data import PUBLIC_DATA, lacking, rts_study
from support.simulated_days import fresh_day, judge

SAMPLES, WEEK_SAMPLES, DAYS = (1920, 1920, 1) if QUICK else (30_000, 9600, 12)
STATED = {"a third": 1 / 3, "the true errors": 1, "three times": 3}
FROM_SIX = 24
PRESCIENT_DAY = date(2020, 7, 7)


def stating(folder: Path, factor: float) -> str:
    """The built-in study, with its wind and load errors multiplied."""
    shutil.copytree(BUILT_IN_FOLDER, folder, dirs_exist_ok=True)
    keys = yaml.safe_load((path := folder / "study.yaml").read_text())
    for errors in keys["uncertainty"].values():
        errors["error_sd"] *= factor
    path.write_text(yaml.safe_dump(keys, sort_keys=False))
    return str(path)


def off_and_on(store: Path, days: list[pd.DataFrame], first: int) -> tuple[list[list], Counter]:
    """By horizon, `trust.cells` without recalibration and with. Then the alarms' keys, by day."""
    cells, alarms = [], Counter[str]()
    for is_on in (False, True):
        assessor = Assessor(store, recalibrate=is_on)
        answers = [assessor.assess(day) for day in days]
        pairs = list(zip(answers, days, strict=True))
        cells.append([trust.cells([judge(*pair, first, h) for pair in pairs]) for h in range(4)])
    for day in answers:
        texts = [
            text
            for row in day
            for text, code in zip(row.warnings, row.warning_codes, strict=True)
            if code == "recalibrated"
        ]
        alarms.update([text.split("`")[1] for text in texts[-1:]])
    return list(zip(*cells, strict=True)), alarms


def misstated(folder: Path) -> None:
    day, rows = date.fromisoformat(DAY), []
    plan = plan_scenarios(load_inputs("new-england-39", day), seed=1)
    kinds = {
        kind: [fresh_day(plan, number, off_schedule=is_off) for number in range(DAYS)]
        for kind, is_off in (("as planned", False), ("redispatched", True))
    }
    for name, factor in STATED.items():
        store, study = folder / f"stating-{factor:.1f}", stating(folder / "misstated", factor)
        plain_night(store, study, day, SAMPLES, only="all")
        for kind, days in kinds.items():
            horizons, alarms = off_and_on(store, days, FROM_SIX)
            coverage = [" / ".join(h[is_on][2] for h in horizons) for is_on in (0, 1)]
            wrong = [horizons[0][0][4], horizons[0][1][4], horizons[3][1][4]]
            named = ", ".join(f"`{key}` on {count}" for key, count in alarms.most_common())
            rows.append([name, kind, *coverage, *wrong, named or "none"])
    print("### A study that misstates its errors\n")
    show(
        [
            *("the study states", "days", "90% coverage, off", "on"),
            *('wrong "secure", off', "on", "on, at 60 minutes", "days with an alarm"),
        ],
        rows,
        '"Off" and "on" are without and with recalibration. The sub-model `all` of the '
        f"built-in study was trained on {SAMPLES:,} samples, with the `error_sd` of wind and load "
        "set to a third of the truth, to the truth, or to three times it. It then assessed "
        f"{DAYS} days of each kind, which were simulated with the true errors. Each day starts "
        "with a factor of 1, and its trusted answers are counted from 06:00 on. The four "
        "coverages are for 15, 30, 45 and 60 minutes ahead. The constants of the recalibration "
        "rule were chosen on other days, from a different seed.",
    )


def with_prescient_schedule(study: str) -> str:
    keys = yaml.safe_load(Path(study).read_text()) | {"name": "rts-prescient"}
    for key, file in {
        "generation": "generation",
        "commitment": "commitment",
        "links": "dc_link",
    }.items():
        keys["dispatch"][key] = f"data/prescient/day_ahead_{file}.csv"
    (path := Path(study).with_name("prescient.yaml")).write_text(
        yaml.safe_dump(keys, sort_keys=False)
    )
    return str(path)


def prescient(folder: Path) -> None:
    if lacking("rts-gmlc") or lacking("prescient"):
        return
    with tempfile.TemporaryDirectory() as scratch:
        study = with_prescient_schedule(rts_study(scratch))
        plain_night(store := folder / "prescient", study, PRESCIENT_DAY, SAMPLES, only="system")
    states = pd.read_csv(PUBLIC_DATA / "prescient/states.csv", index_col=0)
    horizons, _ = off_and_on(store, [states], 0)
    print("### A day that another program redispatched\n")
    show(
        ["minutes", "trusted", "90% coverage, off", "on", *trust.HEADER[3:]],
        [[15 * (h + 1), on[1], off[2], *on[2:]] for h, (off, on) in enumerate(horizons)],
        f"This is RTS-GMLC on {PRESCIENT_DAY}, with the day-ahead schedule and the real-time "
        "dispatch that Prescient 2.2.3 computed. The states come from an AC power flow, and are "
        f"metered with a gain error of 0.5%. The sub-model `system` was trained on {SAMPLES:,} "
        "samples. No model is trained on this day. But the day did show which kinds of departure "
        "the scenarios were missing, so these figures may be optimistic.",
    )


def week(folder: Path) -> None:
    if lacking("rts-gmlc"):
        return
    store, records = folder / "week", {False: [], True: []}
    with tempfile.TemporaryDirectory() as scratch:
        study = rts_study(scratch)
        for day in WEEK[: 1 if QUICK else None]:
            version = plain_night(store, study, day, WEEK_SAMPLES, only="system")["version"]
            records[True].append(record := backtest_day(Store(store), study, day, version))
            assessor, states = Assessor(store, recalibrate=False), replayed_states(study, day)
            assessor.catalog.refresh()
            [rows] = assessor.days(record.study, states.table, 0)
            question = replace(
                pose_question(rows.version.manifest, {}, None), levels=LEVELS.tolist()
            )
            told = list(rows.version.assess(rows, question))
            first, *later = (record_horizon(rows, states, told, place) for place in range(4))
            changes = {"submodels": first.submodels, "later": later}
            records[False].append(record.model_copy(update=changes))
    table = []
    for both in zip(*map(pool_by_horizon, records.values()), strict=True):
        off, on = (horizon["submodels"]["system"] for horizon in both)
        table.append(
            [
                both[0]["minutes"],
                *(f"{np.mean(scores['coverage_90']):.1%}" for scores in (off, on)),
                f"{np.mean(on['crps']) / np.mean(off['crps']):.3f}",
                *(f"{scores['wrong_secure']} of {scores['said_secure']}" for scores in (off, on)),
            ]
        )
    print("### A real week\n")
    show(
        ["minutes", "90% coverage, off", "on", "CRPS, on / off", 'wrong "secure", off', "on"],
        table,
        "These are the [real days](#real-days) of RTS-GMLC again, with the sub-model `system` "
        f"trained on {WEEK_SAMPLES:,} samples each night. Each version takes its starting factors "
        "from the backtests of the preceding days.",
    )


if __name__ == "__main__":
    print("## Recalibration\n")
    with kept_folder() as folder:
        parts = misstated, prescient, week
        for part in [part for part in parts if part.__name__ in sys.argv] or parts:
            part(folder)

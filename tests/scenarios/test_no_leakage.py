"""The training data may depend on what was known before the operating day, and on nothing else."""

import shutil
from datetime import date

import pandas as pd

from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.simulation import simulate_days
from gridmargin.study.inputs import load_inputs
from support.history_study import DAY, MIDNIGHT, make_tables, write_study
from support.public_data import public_file, rts_study

ACTUALS = ["wind_actual", "solar_actual", "load_actual"]


def same_training_data(one, other):
    return one.fingerprint == other.fingerprint and simulate_days(one, [0]).equals(
        simulate_days(other, [0])
    )


def test_actuals_of_the_day_and_later_change_nothing(learnt_plan, history_inputs):
    for history in history_inputs.history.values():
        history.actual.loc[MIDNIGHT:] *= 0.5
    assert same_training_data(learnt_plan, plan_scenarios(history_inputs))


def test_the_files_need_not_hold_them(learnt_plan, tmp_path):
    tables = make_tables()
    tables |= {name: tables[name][tables[name].index < MIDNIGHT] for name in ACTUALS}
    inputs = load_inputs(write_study(tmp_path, tables), DAY)
    assert same_training_data(learnt_plan, plan_scenarios(inputs))


def test_the_last_actual_before_the_day_does_count(learnt_plan, history_inputs):
    history_inputs.history["wind"].actual.loc[MIDNIGHT - pd.Timedelta("15min")] *= 0.9
    changed = plan_scenarios(history_inputs)
    assert changed.fingerprint != learnt_plan.fingerprint
    assert not simulate_days(changed, [0]).equals(simulate_days(learnt_plan, [0]))


def test_the_same_holds_for_rts_gmlc(tmp_path):
    shutil.copytree(
        public_file("rts-gmlc"), tmp_path / "data/rts-gmlc", copy_function=shutil.copyfile
    )
    whole = rts_study(tmp_path / "whole")
    actuals = list(tmp_path.glob("data/rts-gmlc/REAL_TIME_*.csv"))
    assert len(actuals) == 3
    for path in actuals:
        table = pd.read_csv(path, float_precision="round_trip")
        table.loc[(table.Month == 7) & (table.Day >= 8), table.columns[4:]] *= 0.7
        table.to_csv(path, index=False)
    original, changed = (
        plan_scenarios(load_inputs(str(study), date(2020, 7, 8)))
        for study in (whole, shutil.copy(whole, tmp_path))
    )
    assert same_training_data(original, changed)

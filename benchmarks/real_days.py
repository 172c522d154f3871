"""RTS-GMLC, 5 to 11 July 2020: one retrain for each day, scored on what really happened.

Then 7 July again, as Prescient scheduled and redispatched it.

Usage: python benchmarks/real_days.py [--quick]
"""

import sys
import tempfile
from datetime import date
from pathlib import Path

import pandas as pd
import trust
import yaml
from nights import QUICK, kept_folder, show

from gridmargin.cli.processes import ray_for_command
from gridmargin.infra.embedded import starting_prefect
from support.public_data import PUBLIC_DATA, lacking, rts_study

WEEK = [date(2020, 7, day) for day in range(5, 12)]
PRESCIENT_DAY = date(2020, 7, 7)
PICTURE = Path(__file__).parents[1] / "docs/images/backtest.png"


def retrain_each(nights: list[tuple[str, date]], folder: str, samples: int | None) -> None:
    """Skips the days that the store has a version of, so that a run can be taken up again."""
    with starting_prefect() as wait_for_prefect, ray_for_command():
        wait_for_prefect()
        from gridmargin.flows.retrain import retrain
        from gridmargin.infra.store.objects import Store
        from gridmargin.infra.store.registry import Registry
        from gridmargin.study import load_study

        for study, day in nights:
            manifest = Registry(Store(folder)).in_force(load_study(study).name, day)
            if not manifest or manifest.operating_day != day:
                print(retrain(study, day, folder, samples)["version"])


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


def report_prescient(folder: str) -> None:
    from gridmargin.online import Assessor
    from support.simulated_days import judge

    path = PUBLIC_DATA / "prescient/states.csv"
    answers, states = Assessor(folder, "rts-prescient").assess(path), pd.read_csv(path, index_col=0)
    rows = [[15 * (h + 1), *trust.cells([judge(answers, states, horizon=h)])] for h in range(4)]
    print("### A day that another program redispatched\n")
    show(
        ["minutes", *trust.HEADER],
        rows,
        f"RTS-GMLC on {PRESCIENT_DAY}, with the day-ahead schedule and the real-time dispatch of "
        "Prescient 2.2.3, put through an AC power flow and meters with a 0.5% gain error. No model "
        "trains on it, but it showed which kinds of departures the scenarios lacked, so these "
        "figures may flatter.",
    )


def report(study: str, days: list[date], folder: str) -> None:
    from gridmargin.evaluation.backtest.plot import plot_days
    from gridmargin.evaluation.backtest.run import backtest_day, choose_versions
    from gridmargin.evaluation.backtest.scores import HEADER, LEGEND, cells, pool, pool_by_horizon
    from gridmargin.infra.store.objects import Store
    from gridmargin.infra.store.registry import Registry
    from gridmargin.scenarios.planning import plan_scenarios
    from gridmargin.study import load_study
    from gridmargin.study.inputs import load_inputs

    def with_ratios(scores: dict) -> list[str]:
        ratios = scores["crps_to_persistence"], scores["brier_to_as_now"]
        return [*cells(scores), *("–" if ratio is None else f"{ratio:.2f}" for ratio in ratios)]

    store = Store(folder)
    versions = choose_versions(store, load_study(study), days[0], days[-1])
    records = [backtest_day(store, study, day, version) for day, version in versions.items()]
    samples = Registry(store).manifest("rts-gmlc", records[0].version).samples
    header = [*HEADER, "CRPS / persistence", "Brier / as now"]
    print(
        f"## Real days\n\nRTS-GMLC from {days[0]} to {days[-1]}. Each day has a `gridmargin "
        f"retrain` of its own, on {samples:,} samples whose errors are learnt from the days before "
        f"it, and is then scored by `gridmargin backtest`. {LEGEND}\n"
    )
    show(["pooled", *header], [[n, *with_ratios(s)] for n, s in pool(records).items()])
    show(
        ["`system` by day", *header], [[r.date, *with_ratios(r.scores["system"])] for r in records]
    )
    show(
        ["`system`, minutes ahead", *header],
        [[h["minutes"], *with_ratios(h["submodels"]["system"])] for h in pool_by_horizon(records)],
    )
    if days == WEEK:
        PICTURE.write_bytes(plot_days(records))
        print("![Forecast fans, true margins and Ω over the week](images/backtest.png)\n")

    errors = plan_scenarios(load_inputs(study, days[0])).error_report
    both = {
        (e["statistic"], e["source"]): f"{e['simulated']:.3g} ({e['history']:.3g})" for e in errors
    }
    statistics, sources = (list(dict.fromkeys(names)) for names in zip(*both, strict=True))
    print(
        f"Simulated forecast errors, with the history before {days[0]} in brackets. Percentages "
        "are of capacity, or of peak load.\n"
    )
    show(["", *sources], [[name, *(both[name, s] for s in sources)] for name in statistics])


if __name__ == "__main__":
    if advice := lacking("rts-gmlc"):
        print(f"Skipped: {advice}.", file=sys.stderr)
        sys.exit()
    days, samples = (WEEK[:1], 15_119) if QUICK else (WEEK, None)
    with kept_folder() as folder, tempfile.TemporaryDirectory() as scratch:
        study, store = rts_study(scratch), str(folder / "real-days")
        nights = [(study, day) for day in days]
        if not lacking("prescient"):
            nights.append((with_prescient_schedule(study), PRESCIENT_DAY))
        retrain_each(nights, store, samples)
        report(study, days, store)
        if not lacking("prescient"):
            report_prescient(store)

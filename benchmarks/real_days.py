"""RTS-GMLC, 5 to 11 July 2020: one retrain for each day, scored on what really happened.

Usage: python benchmarks/real_days.py [--quick]
"""

import sys
import tempfile
from datetime import date
from pathlib import Path

from nights import QUICK, kept_folder, show

from gridmargin.cli.processes import ray_for_command
from gridmargin.infra.embedded import starting_prefect
from support.public_data import lacking, rts_study

WEEK = [date(2020, 7, day) for day in range(5, 12)]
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


def report(study: str, days: list[date], folder: str) -> None:
    from gridmargin.evaluation.backtest.plot import plot_days
    from gridmargin.evaluation.backtest.run import backtest_day, choose_versions
    from gridmargin.evaluation.backtest.scores import HEADER, pool, pool_by_horizon, score_cells
    from gridmargin.infra.store.objects import Store
    from gridmargin.infra.store.registry import Registry
    from gridmargin.scenarios.planning import plan_scenarios
    from gridmargin.study import load_study
    from gridmargin.study.inputs import load_inputs

    def with_ratios(scores: dict) -> list[str]:
        ratios = scores["crps_to_persistence"], scores["brier_to_as_now"]
        return [
            *score_cells(scores),
            *("–" if ratio is None else f"{ratio:.2f}" for ratio in ratios),
        ]

    store = Store(folder)
    versions = choose_versions(store, load_study(study), days[0], days[-1])
    records = [backtest_day(store, study, day, version) for day, version in versions.items()]
    samples = Registry(store).manifest("rts-gmlc", records[0].version).samples
    header = [*HEADER, "CRPS / persistence", "Brier / as now"]
    print(
        "## Real days\n\n"
        f"These are the forecasts for RTS-GMLC's real wind, solar and load from {days[0]} to "
        f"{days[-1]}. Each day has its own `gridmargin retrain`, with {samples:,} samples whose "
        "errors are learnt from the preceding days. The day is then scored by `gridmargin "
        "backtest`. The figures in brackets are those of persistence.\n"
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
        "The next table compares the simulated forecast errors with the real ones from before "
        f"{days[0]}, which are in brackets. Percentages are of capacity, or of peak load.\n"
    )
    show(["", *sources], [[name, *(both[name, s] for s in sources)] for name in statistics])


if __name__ == "__main__":
    if advice := lacking("rts-gmlc"):
        print(f"Skipped: {advice}.", file=sys.stderr)
        sys.exit()
    days, samples = (WEEK[:1], 15_119) if QUICK else (WEEK, None)
    with kept_folder() as folder, tempfile.TemporaryDirectory() as scratch:
        study, store = rts_study(scratch), str(folder / "real-days")
        retrain_each([(study, day) for day in days], store, samples)
        report(study, days, store)

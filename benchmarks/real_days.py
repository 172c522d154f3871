"""RTS-GMLC, 5 to 11 July 2020: one retrain for each day, scored on what really happened.

Usage: python benchmarks/real_days.py [--quick] [--store FOLDER]
"""

import argparse
import sys
import tempfile
from datetime import date
from pathlib import Path

from tabulate import tabulate

from gridmargin.infra.embedded import ray_cluster, starting_prefect

ROOT = Path(__file__).parents[1]
STUDY = str(ROOT.parent / "shared/studies/rts-gmlc.yaml")
WEEK = [date(2020, 7, day) for day in range(5, 12)]
PICTURE = ROOT / "docs/images/backtest.png"


def retrain_each(days: list[date], folder: str, samples: int | None) -> None:
    """Skips the days that the store has a version of, so that a run can be taken up again."""
    with starting_prefect() as wait_for_prefect, ray_cluster():
        wait_for_prefect()
        from gridmargin.flows.retrain import retrain
        from gridmargin.infra.store.objects import Store
        from gridmargin.infra.store.registry import Registry

        for day in days:
            manifest = Registry(Store(folder)).in_force("rts-gmlc", day)
            if not manifest or manifest.operating_day != day:
                print(retrain(STUDY, day, folder, samples)["version"], file=sys.stderr)


def print_table(header: list[str], rows: list[list]) -> None:
    print(tabulate(rows, header, "github", disable_numparse=True), end="\n\n")


def report(days: list[date], folder: str) -> None:
    from gridmargin.evaluation.backtest.plot import plot_days
    from gridmargin.evaluation.backtest.run import backtest_day, choose_versions
    from gridmargin.evaluation.backtest.scores import HEADER, LEGEND, cells, pool
    from gridmargin.grid.inputs import load_inputs
    from gridmargin.grid.scenarios.planning import plan_scenarios
    from gridmargin.grid.study import load_study
    from gridmargin.infra.store.objects import Store
    from gridmargin.infra.store.registry import Registry

    def with_ratios(scores: dict) -> list[str]:
        ratios = scores["crps_to_persistence"], scores["brier_to_as_now"]
        return [*cells(scores), *("–" if ratio is None else f"{ratio:.2f}" for ratio in ratios)]

    store = Store(folder)
    versions = choose_versions(store, load_study(STUDY), days[0], days[-1])
    records = [backtest_day(store, STUDY, day, version) for day, version in versions.items()]
    samples = Registry(store).manifest("rts-gmlc", records[0].version).samples
    header = [*HEADER, "CRPS / persistence", "Brier / as now"]
    print(
        f"## Real days\n\nRTS-GMLC from {days[0]} to {days[-1]}. Each day has a `gridmargin "
        f"retrain` of its own, on {samples:,} samples whose errors are learnt from the days before "
        f"it, and is then scored by `gridmargin backtest`. {LEGEND}\n"
    )
    print_table(["pooled", *header], [[n, *with_ratios(s)] for n, s in pool(records).items()])
    print_table(
        ["`system` by day", *header], [[r.date, *with_ratios(r.scores["system"])] for r in records]
    )
    if days == WEEK:
        PICTURE.write_bytes(plot_days(records))
        print("![Forecast fans, true margins and Ω over the week](images/backtest.png)\n")

    errors = plan_scenarios(load_inputs(STUDY, days[0])).error_report
    both = {
        (e["statistic"], e["source"]): f"{e['simulated']:.3g} ({e['history']:.3g})" for e in errors
    }
    statistics, sources = (list(dict.fromkeys(names)) for names in zip(*both, strict=True))
    print(
        f"Simulated forecast errors, with the history before {days[0]} in brackets. Percentages "
        "are of capacity, or of peak load.\n"
    )
    print_table(["", *sources], [[name, *(both[name, s] for s in sources)] for name in statistics])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one day, on fewer samples")
    parser.add_argument("--store", help="keep the versions here")
    arguments = parser.parse_args()
    days, samples = (WEEK[:1], 15_119) if arguments.quick else (WEEK, None)
    with tempfile.TemporaryDirectory() as scratch:
        retrain_each(days, arguments.store or scratch, samples)
        report(days, arguments.store or scratch)

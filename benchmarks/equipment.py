"""Days on which equipment moves: the built-in grid with taps and switches, and RTE's Dijon grid.

Usage: python benchmarks/equipment.py [--quick]
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from nights import default_night, kept_folder, show

from gridmargin.online import Assessment, Assessor
from support.public_data import PUBLIC_DATA

EQUIPPED, DIJON = PUBLIC_DATA / "equipped", PUBLIC_DATA / "rte" / "dijon"


def covered(answers: Sequence[Assessment], truth: pd.DataFrame, place: int = 0) -> list[bool]:
    """For each trusted forecast whose outcome is known, whether its 90% interval holds it."""
    horizons = [answer.horizons[place] for answer in answers if answer.trusted]
    return [
        margin.q05 <= truth.at[horizon.for_time, name] <= margin.q95
        for horizon in horizons
        if horizon.for_time in truth.index
        for name, margin in horizon.margins.items()
    ]


def present(answers: Sequence[Assessment], figure: str) -> pd.DataFrame:
    """One figure of each flowgate's present state, by time."""
    rows = {a.time: {name: getattr(now, figure) for name, now in a.now.items()} for a in answers}
    return pd.DataFrame.from_dict(rows, "index")


def by_time(file: Path) -> pd.DataFrame:
    table = pd.read_csv(file, index_col="time")
    return table.set_axis(pd.to_datetime(table.index, utc=True))


def share(flags: Sequence[bool]) -> str:
    return f"{np.mean(flags):.0%}" if len(flags) else "-"


def equipped_days(store: Path) -> None:
    assessor, rows, pooled = Assessor(store), [], []
    for file in sorted([*EQUIPPED.glob("*.csv.gz"), *EQUIPPED.glob("*.snapshots.zip")]):
        kind, seed, first, form = file.name.split(".")[:4]
        table = by_time(file.with_name(f"{kind}.{seed}.{first}.csv.gz"))
        truth = table.filter(like="margin:").rename(columns=lambda name: name.partition(":")[2])
        answers = assessor.assess(file)[int(first[5:]) :]
        errors = (present(answers, "margin") - truth).abs().stack()
        inside = covered(answers, truth)
        pooled += inside * (kind != "scada" and form != "snapshots")
        rows.append(
            [
                f"`{kind}`" + ", from snapshots" * (form == "snapshots"),
                share([answer.trusted for answer in answers]),
                f"{errors.median():.4f}",
                share(inside),
            ]
        )
    show(
        ["day", "trusted", "median error of the present margin", "90% intervals cover"],
        rows,
        "Each row is a day on the built-in grid, with tap changers, a phase shifter, switched "
        "shunts and a busbar coupler added. The row's name says what differs from the network "
        "file. On `split` the coupler opens, on `returned` a line is switched in, and on "
        "`wrong-file` the impedances are wrong. `scada` is like `everything`, but is metered "
        "mainly at the ends of lines. pandapower solved each state, and the true margin is that "
        "of the state saved as its own network file. Over all the metered days except `scada`, "
        f"the intervals cover **{share(pooled)}** at 15 minutes.",
    )


def dijon_day(store: Path) -> None:
    answers = Assessor(store).assess(DIJON / "snapshots.zip")
    margins = present(answers, "margin")
    flow_error = (present(answers, "flow_mw") - by_time(DIJON / "flows.csv")).abs().max(axis=None)
    show(
        ["Dijon, 28 August 2024", ""],
        [
            ["snapshots that are trusted", share([answer.trusted for answer in answers])],
            ["largest difference from pypowsybl's flowgate flows", f"{flow_error:.2f} MW"],
            *(
                [
                    f"90% intervals cover, at {15 * (k + 1)} minutes",
                    share(covered(answers, margins, k)),
                ]
                for k in range(4)
            ),
        ],
        "For Dijon, the version is trained on the 24 hourly cases of the plan, and then assesses "
        "the day's 96 snapshots. The outcome of a forecast is the margin of the later snapshot.",
    )


if __name__ == "__main__":
    if not (EQUIPPED.exists() and DIJON.exists()):
        sys.exit(print(f"Skipped: {PUBLIC_DATA} lacks equipped/ or rte/dijon/.", file=sys.stderr))
    with kept_folder() as folder:
        default_night(folder / "equipped", EQUIPPED / "study.yaml")
        default_night(folder / "dijon", DIJON / "study.yaml", "--date", "2024-08-28")
        print("## Equipment that moves\n")
        equipped_days(folder / "equipped")
        dijon_day(folder / "dijon")

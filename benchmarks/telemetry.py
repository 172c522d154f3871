"""The state estimate on RTE's telemetry, on meters at RTE's positions, and with faults.

Usage: python benchmarks/telemetry.py [--quick]
"""

import sys
from dataclasses import replace
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from detection import detection
from equipment import DIJON, EQUIPPED, by_time, covered, present, share
from nights import DAY, default_night, kept_folder, show

from gridmargin.online import Assessor
from gridmargin.online.question import pose_question
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support import dijon
from support.public_data import PUBLIC_DATA
from support.versions import BUILT_IN, publish, small_version

SEEDS = range(3)


def real_telemetry(store: Path) -> None:
    assessor = Assessor(store)
    [rows] = assessor.days(*assessor.read(DIJON / "telemetry.csv", None, None, None), 0)
    # The meters' residuals are kept only if the question asks for quantiles, so it asks for one.
    question = replace(pose_question(rows.version.manifest, {}, None), levels=[0.5])
    [answer] = rows.version.assess(rows, question)
    residuals = pd.Series(rows.residuals[0]).dropna()
    rejected = residuals.index.isin(answer.dropped_meters)
    kinds = residuals.index.str.partition(":").get_level_values(0)
    print("### RTE's telemetry\n")
    show(
        ["meter", "checked", "rejected", "median residual, SD", "RMS of those kept, SD"],
        [
            [
                f"`{kind}:`",
                (kinds == kind).sum(),
                rejected[kinds == kind].sum(),
                f"{residuals[kinds == kind].abs().median():.2f}",
                f"{np.sqrt((residuals[(kinds == kind) & ~rejected] ** 2).mean()):.2f}",
            ]
            for kind in sorted(set(kinds))
        ],
        "These are the 682 values that RTE measured around Dijon at 07:35 on 28 August 2024. RTE "
        f"flags 21 of them as bad. The state estimate **uses {answer.meters.used}**, and rejects "
        f"{rejected.sum()}. Ω is {min(answer.omega.values()):.3f}, and [is "
        f"{'' if answer.trusted else 'not '}trusted](estimation.md#what-real-telemetry-shows). A "
        "residual is the reading minus its estimate, in standard deviations (SD) of the study's "
        "default accuracy. The meters of the units or loads at one bus are checked as one sum, "
        "and only if all of them are metered.",
    )
    worst = residuals[rejected].sort_values(key=abs, ascending=False)
    show(
        ["rejected", "meters, with their residuals in SD"],
        [
            [kind, ", ".join(f"`{name}` {value:+.0f}" for name, value in found.items())]
            for kind, prefix in (("MW", "flow:"), ("Mvar", "qflow:"), ("voltage", "vm:"))
            if len(found := worst[worst.index.str.startswith(prefix)].rename(_element))
        ],
        " ".join(
            text
            for text, code in zip(answer.warnings, answer.warning_codes, strict=True)
            if code == "inferred_setting"
        ),
    )


def _element(meter: str) -> str:
    """Its tag, where the name has one, and otherwise its element."""
    return meter.partition("(")[2].removesuffix(")") or meter.partition(":")[2]


def metered_snapshots(store: Path) -> None:
    assessor, exact = Assessor(store), dijon.exact_readings()
    truth, rows = present(assessor.assess(DIJON / "snapshots.zip"), "margin"), []
    for seed in SEEDS:
        answers = assessor.assess(dijon.with_errors(*exact, seed).to_csv().encode())
        errors = (present(answers, "margin") - truth).abs().stack()
        rows.append(
            [
                seed,
                share([answer.trusted for answer in answers]),
                f"{errors.median():.4f}",
                *(share(covered(answers, truth, place)) for place in (0, 3)),
            ]
        )
    print("### Dijon's day, metered at RTE's positions\n")
    show(
        ["seed", "trusted", "median error of the present margin", "90% coverage", "at 60 minutes"],
        rows,
        "The readings are pypowsybl's results in the 96 snapshots, at the 661 tags that RTE does "
        f"not flag as bad. Noise of {dijon.NOISE_MW} MW and {dijon.NOISE_PU} pu is added, with "
        f"gain errors of {dijon.GAIN_SD:.1%} for power and {dijon.VOLTAGE_GAIN_SD:.1%} for "
        "voltage. No status is reported. The version is trained with this tag list, and the true "
        "margin is that of each snapshot.",
    )


def unreported_settings(store: Path) -> None:
    assessor, rows = Assessor(store), []
    for kind, prefix in (
        ("taps", "tap:"),
        ("shifter", "tap:"),
        ("scada", "tap:"),
        ("scada", "switch:"),
        ("returned", "status:"),
    ):
        [file] = EQUIPPED.glob(f"{kind}.*.csv.gz")
        table, first = by_time(file), int(file.name.split(".")[2].removeprefix("from-"))
        truth = table.filter(like="margin:").rename(columns=lambda name: name.partition(":")[2])
        answers = assessor.assess(table.filter(regex=f"^(?!{prefix})"))[first:]
        rows.append(
            [
                f"`{kind}` without `{prefix}`",
                share([answer.trusted for answer in answers]),
                f"{(present(answers, 'margin') - truth).abs().stack().median():.4f}",
                share(covered(answers, truth)),
            ]
        )
    print("### Equipment that is not reported\n")
    show(
        ["day", "trusted", "median error of the present margin", "90% intervals cover"],
        rows,
        "These are the days on which [equipment moves](#equipment-that-moves), with some of their "
        "columns removed.",
    )


if __name__ == "__main__":
    if not (EQUIPPED.exists() and DIJON.exists()):
        sys.exit(print(f"Skipped: {PUBLIC_DATA} lacks equipped/ or rte/dijon/.", file=sys.stderr))
    with kept_folder() as folder:
        study = dijon.tagged_study(folder / "dijon-study")
        default_night(folder / "dijon-tags", study, "--date", dijon.DAY)
        default_night(folder / "equipped", EQUIPPED / "study.yaml")
        print("## Real telemetry\n")
        real_telemetry(folder / "dijon-tags")
        metered_snapshots(folder / "dijon-tags")
        unreported_settings(folder / "equipped")
        # What is detected does not depend on the forecast, so a small model will do.
        day = date.fromisoformat(DAY)
        publish(folder / "small", *small_version(BUILT_IN, day))
        detection(folder / "small", plan_scenarios(load_inputs(BUILT_IN, day)))

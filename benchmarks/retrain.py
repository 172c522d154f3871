"""The built-in night by stage, beside the last release's, and beside one with one horizon.

Usage: python benchmarks/retrain.py [--quick] [--rounds N]
"""

import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from nights import QUICK, SECONDS_BETWEEN_LOOKS, Night, default_night, kept_folder, night, show
from release import LAST_RELEASE, release_environment, show_against_release

from gridmargin.study.loading import BUILT_IN_FOLDER

# One night's time varies by a fifth.
ROUNDS = 1 if QUICK else 3
if "--rounds" in sys.argv:
    ROUNDS = int(sys.argv[sys.argv.index("--rounds") + 1])


def stages(timed: Night) -> dict[str, str]:
    seconds, scores = timed.result["seconds"], timed.result["submodels"]["all"]
    parts = {
        "checking the inputs, and starting Prefect and Ray": sum(
            seconds[name] for name in ("check", "start_ray", "start_prefect", "dispatch")
        ),
        "scenarios": seconds["scenarios"],
        "validate, and the outlook": seconds["validate"] + seconds.get("outlook", 0),
        "the rest of Ray Train's start, until its last worker runs": seconds["start_ray_train"],
        "train and score, after that": seconds["train"] - seconds["start_ray_train"],
        "publish: checks, report and version": seconds["publish"],
    }
    parts |= {"importing, and stopping": timed.seconds - sum(parts.values())}
    planned = scores["by_day_kind"]["planned"]
    return {name: f"{value:.0f}" for name, value in parts.items()} | {
        "**total seconds**": f"{timed.seconds:.0f}",
        "peak memory, GB": f"{timed.peak_bytes / 1e9:.1f}",
        "CRPS at 15 minutes, on planned test days": f"{np.mean(planned['crps']):.4f}",
        "90% coverage there": f"{np.mean(planned['coverage_90']):.1%}",
        "CRPS at 15 minutes, on all test days": f"{np.mean(scores['crps']):.4f}",
    }


def with_one_horizon(folder: Path) -> Path:
    study = Path(shutil.copytree(BUILT_IN_FOLDER, folder, dirs_exist_ok=True)) / "study.yaml"
    study.write_text(f"{study.read_text()}\nhorizons: [15]\n")
    return study


def compile_solvers(environment: Mapping[str, str] | None) -> None:
    """Runs a small night, so that no timed one pays for compiling."""
    with tempfile.TemporaryDirectory() as scratch:
        night(Path(scratch, "store"), "--samples", 1920, "--no-gate", environment=environment)


def median_night(nights: Sequence[Night]) -> Night:
    return sorted(nights, key=lambda timed: timed.seconds)[len(nights) // 2]


if __name__ == "__main__":
    with kept_folder() as folder, release_environment(LAST_RELEASE) as environment:
        compile_solvers(None)
        compile_solvers(environment)
        short_study = with_one_horizon(folder / "short-study")
        rounds = [
            (
                default_night(folder / f"default{suffix}"),
                default_night(folder / f"{LAST_RELEASE}{suffix}", environment=environment),
                default_night(folder / f"one-horizon{suffix}", short_study),
            )
            # The other benchmarks use the first round's versions.
            for suffix in ["", *(f"-{number}" for number in range(2, ROUNDS + 1))]
        ]
    ours, release, short = map(median_night, zip(*rounds, strict=True))
    by_round = ", ".join(f"{new.seconds / old.seconds:.2f}" for new, old, _ in rounds)
    columns = [stages(timed) for timed in (ours, short)]
    print("## A nightly run\n")
    show(
        ["", "default", "`horizons: [15]`"],
        [[name, *(column[name] for column in columns)] for name in columns[0]],
        "Each column is one `gridmargin retrain` of the built-in study into an empty store, with "
        f"{ours.result['samples']:,} samples and {len(ours.result['submodels'])} sub-models. The "
        "stages' times are wall-clock seconds. The settings were run in turn, and each column is "
        f"the median of {ROUNDS}. The default run, with four horizons, takes "
        f"{ours.seconds / short.seconds:.2f} times as long as a run with one. Memory is the sum "
        f"of all processes' proportional set sizes, read every {SECONDS_BETWEEN_LOOKS} s. The "
        "scores are those of the sub-model `all`.",
    )
    show_against_release(
        "A nightly run",
        ["", "default", f"release {LAST_RELEASE}"],
        [[name, columns[0][name], earlier] for name, earlier in stages(release).items()],
        f"The run takes {ours.seconds / release.seconds:.2f} of the release's time (round by "
        f"round: {by_round}). Each release draws its test days from its own scenarios, so the "
        "scores may be of different days.",
    )

"""Every model on the data of one plain night: a lighter `gridmargin compare`.

Usage: python benchmarks/comparison.py [--quick]
"""

from datetime import date

import numpy as np
from nights import QUICK, kept_folder, show

from gridmargin.cli.processes import ray_for_command
from gridmargin.evaluation.compare import run
from gridmargin.infra.store.objects import Store
from gridmargin.study.inputs import load_inputs

LSTM_STEPS = 1200
EFFORT = run.Effort(60_000, 0, 1920, 400, 1000, sizes={"lstm": {"max_steps": LSTM_STEPS}})


def on_all_days(scores: dict) -> list[str]:
    if not scores["scored_on_outages"]:
        return ["-"] * 3
    return [
        f"{scores['log_likelihood']:.2f}",
        " / ".join(f"{share:.2f}" for share in scores["reliability_pct"]),
        f"{np.mean(scores['crps']):.4f}",
    ]


if __name__ == "__main__":
    inputs, effort = load_inputs("new-england-39", date(2026, 6, 1)), run.QUICK if QUICK else EFFORT
    with kept_folder() as folder, ray_for_command():
        found = run.compare_models(inputs, Store(folder / "comparison"), effort, 0, print).document
    default = found["models"]["default"]
    print("## The models compared\n")
    show(
        [
            "model",
            "log-likelihood",
            "conditional reliability, %",
            "CRPS",
            "CRPS, planned days",
            "Ω error",
            "Ω bias",
        ],
        [
            [
                f"`{name}`",
                *on_all_days(scores),
                f"{scores['by_day_kind']['planned']['crps']:.4f}",
                f"{scores['omega_error_pts']:.2f}",
                f"{scores['omega_bias_pts']:+.2f}",
            ]
            for name, scores in found["models"].items()
        ],
        f"All models are trained on {effort.samples:,} samples of the built-in study for "
        f"{inputs.day}, so `default` is what a default `retrain` achieves. The scores are for 15 "
        f"minutes ahead, on {default['samples']:,} test samples from all kinds of day. The Ω "
        f"error and bias are in percentage points, on {effort.states} states of days that follow "
        "the plan. The default model's bias has a standard error of "
        f"{default['omega_bias_standard_error_pts']:.1f}.\n\n"
        "The models that read raw measurements cannot account for an unplanned outage, so only "
        "their scores on planned days are shown. Those that use the paper's encoder are trained "
        f"for only {LSTM_STEPS:,} steps here. [The paper's experiment](#the-papers-experiment) "
        "trains them to the end. [Model comparison](comparison.md) explains the rest.",
    )

"""The assessor, with the built-in study's default version: off-schedule days, advice and latency.

Usage: python benchmarks/online.py [--quick] [off_schedule] [accuracy] [advice] [latency]
"""

import sys
from datetime import date

import torch
from nights import DAY, default_night, kept_folder
from online_parts.accuracy import accuracy
from online_parts.advice import advice
from online_parts.latency import latency
from online_parts.off_schedule import off_schedule

from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs

if __name__ == "__main__":
    torch.set_num_threads(1)
    # With a seed of its own, none of these days took part in training.
    plan = plan_scenarios(load_inputs("new-england-39", date.fromisoformat(DAY)), seed=1)
    print(
        "## Online use\n\n"
        "This section uses the version from a default nightly run of the built-in study.\n"
    )
    with kept_folder() as folder:
        default_night(store := folder / "default")
        parts = off_schedule, accuracy, advice, latency
        for part in [part for part in parts if part.__name__ in sys.argv] or parts:
            part(store, plan)

"""Has numba compile every kernel of the solver and the state estimator into its cache.

The Dockerfile runs this once, so that no container spends its first minutes on compiling.
"""

import shutil
import tempfile
from datetime import date
from pathlib import Path

import yaml

from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.simulation import simulate_days
from gridmargin.study.inputs import load_inputs
from gridmargin.study.loading import BUILT_IN_FOLDER

with tempfile.TemporaryDirectory() as folder:
    shutil.copytree(BUILT_IN_FOLDER, folder, dirs_exist_ok=True)
    path = Path(folder, "study.yaml")
    study = yaml.safe_load(path.read_text())
    study["flowgates"]["fg3"]["contingencies"] = "all"  # contingencies have kernels of their own
    path.write_text(yaml.safe_dump(study))
    plan = plan_scenarios(load_inputs(str(path), date(2026, 6, 1)), None, 0)
    simulate_days(plan, range(3))  # a day that is read from snapshots needs no estimator

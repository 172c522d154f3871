"""Nights at 200, 500 and 2,000 buses, the largest one's answers, and two Ray nodes against one.

Usage: python benchmarks/scale.py [--quick]
"""

import os
import runpy
from datetime import date
from pathlib import Path

from large_answers import answers, unreported_outages
from nights import DAY, QUICK, Night, kept_folder, night, show

from gridmargin.infra.embedded import EMBEDDED_RAY, NO_TELEMETRY, environment, short_temp_folder
from gridmargin.scenarios.plan import ScenarioPlan
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.simulation import estimate_night
from gridmargin.study.inputs import load_inputs
from support.ray_nodes import RayNodes

EXAMPLE = runpy.run_path(str(Path(__file__).parents[1] / "examples/texas-2000/prepare.py"))
LARGEST, SAMPLES = (500, 1920) if QUICK else (2000, 3840)
FEW = 1920
NIGHTS = [(LARGEST, SAMPLES), (500, FEW), (200, FEW), (200, 5 * FEW)]


def plan_of(study: Path, samples: int, seed: int = 0) -> ScenarioPlan:
    return plan_scenarios(load_inputs(str(study), date.fromisoformat(DAY)), samples, seed)


def nights(folder: Path, studies: dict[int, Path]) -> None:
    rows = []
    for buses, samples in dict.fromkeys(NIGHTS):
        study = studies[buses]
        # A rejected version is a finding here, and no reason to stop.
        measured = night(
            folder / f"{buses}-{samples}", study, "--samples", samples, "--no-promotion-checks"
        )
        keys, plan = load_inputs(str(study)).study, plan_of(study, samples)
        guess = estimate_night(plan, keys.model, len(keys.submodels))
        failed = sum(
            text.startswith("Promoted despite a failed check")
            for text in measured.result["warnings"]
        )
        rows.append(
            [
                *(f"{buses:,}", len(plan.flowgates), f"{samples:,}"),
                f"{measured.cpu_seconds / 60:.1f} ({60 * guess.core_hours:.1f})",
                f"{measured.seconds / 60:.1f}",
                f"{measured.peak_bytes / 1e9:.1f} ({guess.memory_gb:.1f})",
                f"{failed} failed" if failed else "passed",
            ]
        )
    show(
        ["buses", "flowgates", "samples", "core-minutes", "minutes", "peak GB", "checks"],
        rows,
        "Each row is one `gridmargin retrain` of the study that `examples/texas-2000/prepare.py` "
        "writes for that size, with 20 contingencies for each flowgate. The figures in brackets "
        "are what `gridmargin check` estimates. Core-minutes are the CPU time of all the run's "
        "processes. Minutes are wall-clock time, and so depend on what else the machine is doing.",
    )


def shards(store: Path) -> dict[Path, bytes]:
    return {path.relative_to(store): path.read_bytes() for path in store.rglob("*.parquet")}


def on_two_nodes(store: Path, study: Path) -> Night:
    private = NO_TELEMETRY | EMBEDDED_RAY | {"RAY_AUTH_MODE": "token"}
    with short_temp_folder() as scratch, environment(private):
        nodes = RayNodes(Path(scratch))
        try:
            nodes.add(), nodes.add()
            settings = os.environ | {"GRIDMARGIN_RAY_ADDRESS": nodes.address}
            return night(
                store, study, "--samples", FEW, "--no-promotion-checks", environment=settings
            )
        finally:
            nodes.stop()


if __name__ == "__main__":
    print("## Scale\n")
    with kept_folder() as folder:
        studies = {n: EXAMPLE["prepare"](folder / f"study-{n}", n) for n in dict(NIGHTS)}
        nights(folder, studies)
        # With a seed of its own, none of these days took part in training.
        largest = folder / f"{LARGEST}-{SAMPLES}", plan_of(studies[LARGEST], SAMPLES, seed=1)
        answers(*largest)
        unreported_outages(*largest)
        on_two_nodes(folder / "two-nodes", studies[200])
        one, two = shards(folder / f"200-{FEW}"), shards(folder / "two-nodes")
        same = sum(two.get(key) == content for key, content in one.items())
    print(
        "### More nodes\n\n"
        f"At 200 buses, {same} of the {len(one)} shards that two Ray nodes simulate are byte for "
        "byte the same as those from one node. Both nodes ran on this machine."
    )

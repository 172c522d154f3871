"""The night of the French example, and its answers for snapshots that OpenLoadFlow has solved.

Usage: python benchmarks/france_night.py [--quick]
"""

import runpy
import sys
import time
from datetime import date
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pypowsybl
import yaml
from nights import DAY, QUICK, kept_folder, night, show
from release import ROOT

from gridmargin.online import Assessor
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.scenarios.simulation import estimate_night
from gridmargin.study.inputs import load_inputs
from support.public_data import lacking, public_file

EXAMPLE = runpy.run_path(str(ROOT / "examples/france/prepare.py"))
FILE = "rte/france/2022-03-07.xiidm.gz"
SAMPLES, SNAPSHOTS = (1920, 4) if QUICK else (15_119, 32)
FIRST_HOUR = 12
# Each region's load leaves the plan by a random walk with these steps, as a share of the load.
LOAD_STEP = 0.003


def report_night(store: Path, study: Path) -> None:
    # A failed check is a finding here, and no reason to stop.
    measured = night(store, study, "--samples", SAMPLES, "--no-promotion-checks")
    inputs = load_inputs(str(study), date.fromisoformat(DAY))
    guess = estimate_night(plan_scenarios(inputs, SAMPLES), inputs.study.model, submodels=1)
    failed = [text for text in measured.result["warnings"] if "despite a failed check" in text]
    scores = measured.result["submodels"]["all"]

    def span(coverage: list[float]) -> str:
        return f"{min(coverage):.1%} to {max(coverage):.1%}"

    show(
        ["", ""],
        [
            ["samples", f"{measured.result['samples']:,}"],
            ["core-hours", f"{measured.cpu_seconds / 3600:.2f} ({guess.core_hours:.2f})"],
            ["peak GB", f"{measured.peak_bytes / 1e9:.1f} ({guess.memory_gb:.1f})"],
            ["promotion checks", f"{len(failed)} failed" if failed else "passed"],
            ["90% coverage by corridor, at 15 minutes", span(scores["coverage_90"])],
            ["the same, at 60 minutes", span(scores["horizons"][-1]["coverage_90"])],
            ["CRPS / persistence's, at 15 minutes", f"{scores['crps_to_persistence']:.2f}"],
        ],
        "This is one `gridmargin retrain` of the study that `examples/france/prepare.py` writes: "
        "six corridors, the losses of their branches and of three large units, and all four kinds "
        "of limit. The figures in brackets are what `gridmargin check` estimates. Core-hours are "
        "the CPU time of all the run's processes. The scores are those of the run's test days.",
    )
    for text in failed:
        print(f"{text}\n")


def write_snapshots(folder: Path, corridors: dict[str, list[str]]) -> np.ndarray:
    """Writes an afternoon's snapshots, and returns OpenLoadFlow's MW as (snapshots, corridors).

    Halfway through, the busiest branch of the first corridor trips.
    """
    grid, rng = pypowsybl.network.load(public_file(FILE)), np.random.default_rng(0)
    loads, units = grid.get_loads(), grid.get_generators()
    region_of = grid.get_substations(all_attributes=True)[EXAMPLE["REGION"]]
    substation = grid.get_voltage_levels()["substation_id"][loads["voltage_level_id"]]
    region = pd.factorize(region_of[substation], use_na_sentinel=False)[0]
    errors = rng.normal(0, LOAD_STEP, (SNAPSHOTS, region.max() + 1)).cumsum(0)
    start, flows = pd.Timestamp(f"{DAY} {FIRST_HOUR}:00", tz="Europe/Paris"), []
    folder.mkdir(exist_ok=True)

    def flow_mw(branches: list[str]) -> list[float]:
        abroad = grid.get_boundary_lines(attributes=["p", "boundary_p"])
        abroad = abroad.rename(columns={"p": "p1", "boundary_p": "p2"})
        ends = pd.concat([grid.get_branches()[["p1", "p2"]], abroad]).fillna(0)
        return [
            ends.loc[name.removesuffix("@2"), "p2" if name.endswith("@2") else "p1"]
            for name in branches
        ]

    for step, error in enumerate(errors):
        level = np.interp(FIRST_HOUR + step / 4, np.arange(24) + 0.5, EXAMPLE["LOAD_CURVE"])
        grid.update_loads(loads[["p0", "q0"]].mul(level * (1 + error[region]), axis=0))
        scale = np.where(units["energy_source"].isin(["WIND", "SOLAR"]), 1, level)
        grid.update_generators(units[["target_p"]].mul(scale, axis=0))
        if step == SNAPSHOTS // 2:
            branches = next(iter(corridors.values()))
            grid.disconnect(branches[np.argmax(flow_mw(branches))].removesuffix("@2"))
        assert pypowsybl.loadflow.run_ac(grid)[0].status.name == "CONVERGED"
        grid.case_date = (start + pd.Timedelta(minutes=15 * step)).to_pydatetime()
        grid.save(folder / f"{step:02}.xiidm")
        flows.append([sum(flow_mw(branches)) for branches in corridors.values()])
    return np.array(flows)


def report_snapshots(store: Path, study: Path, folder: Path) -> None:
    flowgates = yaml.safe_load(study.read_text())["flowgates"]
    theirs = write_snapshots(folder, {name: keys["branches"] for name, keys in flowgates.items()})
    began = time.process_time()
    answers = Assessor(store).assess(folder)
    seconds = (time.process_time() - began) / len(answers)
    ours = np.array([[each.now[name].flow_mw for name in flowgates] for each in answers])
    # The trip cannot be foreseen, so the forecast that it follows is left out.
    pairs = [
        (answer.margins[name], later.now[name].margin, answer.now[name].margin)
        for step, (answer, later) in enumerate(pairwise(answers), start=1)
        for name in flowgates
        if answer.trusted and step != SNAPSHOTS // 2
    ]
    covered = np.mean([each.q05 <= outcome <= each.q95 for each, outcome, _ in pairs])
    miss, change = np.abs([[each.q50 - outcome, now - outcome] for each, outcome, now in pairs]).T
    show(
        ["off-schedule snapshots", ""],
        [
            ["snapshots, and trusted", f"{len(answers)}, {sum(a.trusted for a in answers)}"],
            ["a corridor's flow differs by at most, MW", f"{np.abs(ours - theirs).max():.1f}"],
            ["90% coverage", f"{covered:.1%} of {len(pairs)}"],
            ["median's miss / last margin's", f"{miss.mean() / change.mean():.2f}"],
            ["CPU s for a snapshot, with its reading", f"{seconds:.1f}"],
        ],
        "The snapshots are XIIDM files of one afternoon, made and solved with pypowsybl. Each "
        f"region's load leaves the plan by random steps of {LOAD_STEP:.1%}, OpenLoadFlow's slack "
        "distribution balances it, and halfway through the busiest branch of a corridor trips. The "
        "flows are compared with OpenLoadFlow's. Each 15-minute forecast is compared with the "
        "margin that gridmargin finds in the next snapshot, except across the trip.",
    )


if __name__ == "__main__":
    if advice := lacking(FILE):
        print(advice, file=sys.stderr)
        sys.exit()
    print("## France's night\n")
    with kept_folder() as kept:
        path = EXAMPLE["prepare"](kept / "france-study", public_file(FILE).read_bytes())
        report_night(kept / "france-night", path)
        report_snapshots(kept / "france-night", path, kept / "france-snapshots")

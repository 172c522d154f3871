"""Advice with a table of remedies: beside redispatch alone, an exhaustive search, and pypowsybl.

Usage: python benchmarks/remedies.py [--quick] [phase_shifter] [exhaustive] [france]
"""

import itertools
import sys
import time
from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from nights import DAY, QUICK, kept_folder, show
from online_parts.advice import (
    STATES,
    TARGET,
    doubtful_states,
    search_from,
    secure_share,
    what_if_of,
)
from online_parts.french_remedies import france
from plain_nights import plain_night

from gridmargin.grid.model.remedies import Remedy, read_remedies
from gridmargin.grid.model.settings import positions_of
from gridmargin.online import Assessor
from gridmargin.online.advice.search import OPTIMISM, Rank, RemedySearch
from gridmargin.scenarios.planning import plan_scenarios
from gridmargin.study.inputs import load_inputs
from support import ROOT
from support.public_data import PUBLIC_DATA

EQUIPPED = ROOT / "tests/equipment/equipped"
SAMPLES = 1920 if QUICK else 30_000
# A set is not followed up if its first, linear estimate is so many times the best cost so far.
FAR_DEARER = 1.5


def equipped_assessor(folder: Path) -> Assessor:
    store = folder / "equipped-remedies"
    plain_night(store, str(EQUIPPED / "study.yaml"), date.fromisoformat(DAY), SAMPLES)
    return Assessor(store)


def phase_shifter(folder: Path) -> None:
    assessor, redispatch = equipped_assessor(folder), b"action,cost\nmove *,1\n"
    files = sorted((PUBLIC_DATA / "equipped").glob("*.csv.gz")) or sorted(EQUIPPED.glob("*.csv.gz"))
    costs, differences, missed = [], [], 0
    for file in files:
        day = pd.read_csv(file, index_col="time")
        day = day.set_axis(pd.to_datetime(day.index))
        for row, answer in enumerate(assessor.assess(day)):
            at_risk = [name for name, margin in answer.margins.items() if margin.p_secure < TARGET]
            if not (answer.trusted and at_risk == ["fg2"] and row % (8 if QUICK else 2) == 0):
                continue
            states = day[: row + 1]
            if not (alone := assessor.advise(states, remedies=redispatch)).reached:
                continue
            told = assessor.advise(states, remedies=redispatch + b"tap 26-40,0\n")
            missed += not told.reached
            [checked] = assessor.assess(states, latest=True, **vars(what_if_of(told)))
            costs.append([told.cost, alone.cost])
            differences.append(abs(min(checked.omega.values()) - told.omega_after))
    ours, theirs = np.transpose(costs)
    print("### A free phase shifter\n")
    show(
        ["", ""],
        [
            ["states in which advice reaches the target", f"{len(ours) - missed} of {len(ours)}"],
            ["its cost, as a share of redispatch alone", f"{ours.sum() / theirs.sum():.2f}"],
            ["the same in the median state", f"{np.median(ours / theirs):.2f}"],
            ["the same in the worst state", f"{max(ours / theirs):.2f}"],
            ["largest difference of a what-if's Ω from the claimed one", f"{max(differences):.1g}"],
        ],
        f"Every second state of {len(files)} days that pandapower solved on the equipped 39-bus "
        f"grid, where fg2 alone is below {TARGET} and redispatch alone can lift it. Each MW costs "
        "1, and the phase shifter 26-40 is free.",
    )


def random_table(units: list[str], branches: list[str], seed: int) -> bytes:
    rng = np.random.default_rng(seed)
    rows = [
        *(
            f"{way} {unit},{rng.uniform(0.5, 2):.2f}"
            for unit in units
            for way in ("raise", "lower")
        ),
        *(f"open {name},{rng.uniform(10, 100):.0f}" for name in [*branches, "coupler 6"]),
        f"close 4-15,{rng.uniform(10, 100):.0f}",
        f"tap 26-40,{rng.uniform(5, 25):.0f}",
    ]
    return "\n".join(["action,cost", *rows]).encode()


def exhaustive_cost(search: RemedySearch, known: float) -> float:
    """The least cost with no, one or two actions, where each tap position is an action.

    Sets that cost more than `known` before any redispatch cannot lower it, and are skipped.
    """
    room, actions = search.room, []
    for action in room.actions:
        if action.kind != "tap":
            actions.append(action)
            continue
        [tap] = action.settings
        for position in positions_of(room.model.network.grid, tap):
            if steps := abs(position - room.position(tap)):
                actions.append(Remedy("switching", steps * action.cost, None, {tap: position}))
    sets = [(), *((each,) for each in actions), *itertools.combinations(actions, 2)]
    impossible = set[Remedy]()  # each of these splits the grid by itself
    for chosen in sorted(sets, key=lambda chosen: sum(each.cost for each in chosen)):
        is_twice = len(chosen) == 2 and chosen[0].equipment & chosen[1].equipment
        if sum(each.cost for each in chosen) < known and not (is_twice or impossible & {*chosen}):
            plan = search.optimise(chosen, TARGET, Rank.reaching(OPTIMISM * FAR_DEARER * known))
            known = min(known, plan.cost) if plan and plan.reaches else known
            impossible.update(chosen if len(chosen) == 1 and not plan else ())
    return known


def exhaustive(folder: Path) -> None:
    assessor = equipped_assessor(folder)
    inputs = load_inputs(str(EQUIPPED / "study.yaml"), date.fromisoformat(DAY))
    plan = plan_scenarios(inputs, seed=1)  # so none of these days took part in training
    units = list(np.array(plan.model.unit_names)[plan.simulator.dispatchable])
    branches = plan.simulator.bus_branch.branch_names
    secure, costs, counts, seconds, missed = [], [], [], [], 0
    for seed, (number, drawn, states) in zip(
        range(STATES), doubtful_states(assessor, plan), strict=False
    ):
        table, began = random_table(units, branches, seed), time.process_time()
        told = assessor.advise(states, target=TARGET, remedies=table)
        advised = time.process_time()
        search = search_from(assessor, states, read_remedies(table, "table"))[1]
        least = exhaustive_cost(search, told.cost if told.reached else np.inf)
        seconds.append([advised - began, time.process_time() - advised])
        missed += not told.reached and least < np.inf
        if told.reached:
            secure.append(secure_share(plan, drawn, number, told))
            costs.append([told.cost, least])
            counts.append(len(told.actions))
        print(seed, told.reason, told.cost, least, seconds[-1], secure[-1:], file=sys.stderr)
    ours, theirs = np.transpose(costs)
    print("### Beside an exhaustive search\n")
    show(
        ["", ""],
        [
            [f"states in which it claims {TARGET}", f"{len(secure)} of {len(seconds)}"],
            ["states in which only the exhaustive search reaches that", missed],
            [
                "advice with 0, 1, 2 and 3 actions",
                ", ".join(map(str, np.bincount(counts, None, 4))),
            ],
            ["the simulator's draws that are then secure", f"{np.mean(secure):.1%}"],
            [
                "cost, as a multiple of the least that either finds",
                f"{ours.sum() / theirs.sum():.3f}",
            ],
            ["states in which it is over 5% dearer", (ours > 1.05 * theirs).sum()],
            ["the multiple in the worst state", f"{max(ours / theirs):.2f}"],
            ["CPU time, as a share of that search's", f"{np.divide(*np.sum(seconds, 0)):.2f}"],
        ],
        "Trusted states with an Ω between 0.05 and 0.9, from fresh simulated days of the equipped "
        "39-bus grid. Each has a table of its own, with random costs for each unit and direction, "
        "for opening any branch or the coupler, for closing 4-15, and for each step of the phase "
        "shifter. The exhaustive search tries every set of up to two actions, with each tap "
        "position as an action, unless the set alone costs more than the best so far. It uses the "
        "product's own redispatch for each set, and leaves one whose linear estimate is more than "
        f"{FAR_DEARER} times the best cost.",
    )


if __name__ == "__main__":
    print("## Remedies\n")
    with kept_folder() as folder:
        parts = phase_shifter, exhaustive, france
        for part in [part for part in parts if part.__name__ in sys.argv] or parts:
            part(folder)

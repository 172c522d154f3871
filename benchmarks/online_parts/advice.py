"""Advice against the simulator's own draws, and against a slow search with exact values."""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from nights import QUICK, show
from scipy.optimize import minimize
from scipy.special import ndtri

from gridmargin.features.changes import Change
from gridmargin.grid.model.remedies import REDISPATCH_ALONE, RemedyTable
from gridmargin.grid.transfer.security import find_excesses
from gridmargin.online import Advice, Assessor
from gridmargin.online.advice.advising import last_state
from gridmargin.online.advice.search import RemedySearch
from gridmargin.online.advice.trials import Evaluator
from gridmargin.online.question import WhatIf, pose_question, resolve_change
from gridmargin.scenarios.plan import DrawnDays, ScenarioPlan, Stream
from gridmargin.scenarios.replay import Event, measured_day

STATES, DRAWS = (6, 100) if QUICK else (100, 500)
TARGET, DOUBTFUL, STATES_A_DAY = 0.95, (0.05, 0.9), 2
STEP_MW = 0.5


def doubtful_states(
    assessor: Assessor, plan: ScenarioPlan
) -> Iterator[tuple[int, DrawnDays, pd.DataFrame]]:
    """The day's number, its draw, and its states up to one that is trusted and in doubt."""
    for number in range(100 * STATES):
        drawn = plan.draw([number], Stream.REPLAY)
        out = drawn.parameters[0].branches_out
        states = measured_day(plan, drawn, number, Event(0, out))
        rows = [
            row
            for row, answer in enumerate(assessor.assess(states))
            if answer.trusted and DOUBTFUL[0] < min(answer.omega.values()) < DOUBTFUL[1]
        ]
        for row in np.random.default_rng(number).permutation(rows)[:STATES_A_DAY]:
            # With only these rows, recalibration has learnt less, and Ω may be at the target.
            [answer] = assessor.assess(recent := states[: row + 1][-8:], latest=True)
            if answer.trusted and min(answer.omega.values()) < TARGET:
                yield number, drawn, recent


def search_from(
    assessor: Assessor, states: pd.DataFrame, table: RemedyTable
) -> tuple[Evaluator, RemedySearch]:
    """The parts of the product's own search, from the last state."""
    study, read = assessor.read(states, None, None, None)
    [rows] = assessor.days(study, read, len(states) - 1)
    state = last_state(rows)
    model, evaluator = (
        state.model,
        Evaluator(state, pose_question(rows.version.manifest, {}, None), 1),
    )
    remedies = table.find(model.names, model.network, model.simulator.dispatchable)
    return evaluator, RemedySearch(evaluator, remedies, TARGET)


def what_if_of(told: Advice) -> WhatIf:
    opened, closed = ([a.element for a in told.actions if a.kind == k] for k in ("open", "close"))
    taps = {f"tap:{each.element}": each.position for each in told.actions if each.kind == "tap"}
    return WhatIf({move.unit: move.mw for move in told.moves}, opened, closed, taps)


def secure_share(plan: ScenarioPlan, drawn: DrawnDays, number: int, told: Advice) -> float:
    """The share of the simulator's draws of the next interval that are secure after the advice."""
    simulator = plan.simulator
    futures = plan.futures(drawn, number, plan.times.get_loc(told.before.time), DRAWS)
    balanced = simulator.solve(futures, limits=False)
    output = np.where(balanced.solved[:, None], balanced.unit_mw, futures.unit_mw)
    change = resolve_change(plan.model, what_if_of(told))
    moved = change.apply(simulator, replace(futures, unit_mw=output))
    thresholds = [told.before.margins[name].threshold for name in plan.flowgates]
    return float((simulator.solve(moved).margin >= thresholds).all(1).mean())


def thorough_mw(assessor: Assessor, states: pd.DataFrame, advised: np.ndarray) -> float:
    """The fewest MW that SLSQP finds, from no moves and from the advice."""
    evaluator, search = search_from(assessor, states, REDISPATCH_ALONE)
    (up, down), count, simulator = search.room.mw, len(advised), evaluator.state.model.simulator

    def excess(trial) -> np.ndarray:
        found = find_excesses(simulator, trial.points, trial.voltage, {None: None})
        return np.array([each[:-2] for _, _, each in sorted(found, key=lambda each: each[0])])

    before, free = excess(search.first), down + up > 0
    allowed = np.where(before > 0, before + 1, 0)

    @cache
    def room(moves: tuple[float, ...]) -> np.ndarray:
        trial = evaluator.trial(Change(np.array(moves) - free * sum(moves) / free.sum()), TARGET)
        spare = (allowed - excess(trial))[before != 0] / 100
        return np.array([ndtri(np.clip(trial.omega, 1e-9, 1 - 1e-9)) - ndtri(TARGET), *spare])

    def slopes(both: np.ndarray) -> np.ndarray:
        moves = both[:count] - both[count:]
        by_unit = [
            room(tuple(moves + STEP_MW * step)) - room(tuple(moves)) for step in np.eye(count)
        ]
        return np.transpose([*by_unit, *np.negative(by_unit)]) / STEP_MW

    constraints = [
        {"type": "eq", "fun": lambda both: both[:count].sum() - both[count:].sum()},
        {"type": "ineq", "fun": lambda b: room(tuple(b[:count] - b[count:])), "jac": slopes},
    ]
    highest, found = np.concatenate([up, down]), [advised.clip(0).sum()]
    for start in (0 * highest, np.concatenate([advised, -advised]).clip(0)):
        best = minimize(
            np.sum,
            start,
            jac=np.ones_like,
            method="SLSQP",
            bounds=[(0, most) for most in highest],
            constraints=constraints,
            options={"maxiter": 15, "ftol": 1e-3},
        ).x
        moves = best[:count] - best[count:]
        if abs(moves.sum()) < 0.1 and room(tuple(moves)).min() > -0.002:
            found.append(moves.clip(0).sum())
    return float(min(found))


def advice(store: Path, plan: ScenarioPlan) -> None:
    assessor = Assessor(store)
    secure, advised, least, ratios = [], [], [], []
    for _, (number, drawn, states) in zip(
        range(STATES), doubtful_states(assessor, plan), strict=False
    ):
        began = time.process_time()
        assessor.assess(states, latest=True)
        assessed = time.process_time()
        told = assessor.advise(states, target=TARGET)
        ratios.append((time.process_time() - assessed) / (assessed - began))
        if not told.reached:
            continue
        moves = np.zeros(len(plan.model.unit_names))
        moves[[plan.model.names.rows["unit"][move.unit] for move in told.moves]] = [
            m.mw for m in told.moves
        ]
        secure.append(secure_share(plan, drawn, number, told))
        advised.append(moves.clip(0).sum())
        least.append(thorough_mw(assessor, states, moves))
    each = np.divide(advised, least)
    print("### Advice\n")
    show(
        ["", ""],
        [
            [f"states in which it claims {TARGET}", f"{len(secure)} of {len(ratios)}"],
            ["the simulator's draws that are then secure", f"{np.mean(secure):.1%}"],
            [
                "the same in the worst tenth of those states",
                f"under {np.quantile(secure, 0.1):.1%}",
            ],
            ["MW raised, on average", f"{np.mean(advised):.1f}"],
            ["as a multiple of a thorough search's", f"{sum(advised) / sum(least):.2f}"],
            ["the same in the worst state", f"{each.max():.2f}"],
            ["CPU time, in assessments", f"{np.median(ratios):.1f}, at most {max(ratios):.0f}"],
        ],
        f"The states are trusted ones with an Ω between {DOUBTFUL[0]} and {DOUBTFUL[1]}, from "
        "newly simulated days of all kinds. To test each advice, its moves are applied to "
        f"{DRAWS} random draws of the next interval. The thorough search is SLSQP on the exact "
        "solver and the model, started both from no moves and from the advice.",
    )

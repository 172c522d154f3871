"""Trust and calibration on fresh days, by how they leave the plan, and by horizon."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from nights import QUICK, show
from trust import HEADER, cells

from gridmargin.common.days import DayKind
from gridmargin.evaluation.promotion import evaluate
from gridmargin.online import Assessor
from gridmargin.scenarios.plan import ScenarioPlan
from gridmargin.scenarios.replay import Event
from support.simulated_days import fresh_day, judge, simulate_days

DAYS, HORIZON_DAYS = (2, 10) if QUICK else (40, 200)


def days_of_each_kind(plan: ScenarioPlan, number: int) -> Iterator[tuple[str, int, pd.DataFrame]]:
    """The kind, the row of its event, and the day."""
    rng, bus_branch = np.random.default_rng(number), plan.simulator.bus_branch
    at = int(rng.integers(24, 48))

    def lines(count: int, *unseen: bool) -> list[int]:
        candidates = np.concatenate([plan.departures.outage_candidates(kind) for kind in unseen])
        while len(bus_branch.cut_off(out := rng.choice(candidates, count, replace=False).tolist())):
            pass
        return out

    unit = int(rng.choice(np.flatnonzero(plan.simulator.dispatchable)))
    yield "as planned", 0, fresh_day(plan, number, off_schedule=False)
    yield "redispatch", 0, (redispatched := fresh_day(plan, number))
    events = {
        "a unit off": Event(at, units=[unit]),
        "one line out": Event(at, lines(1, False)),
        "one line that training never had out": Event(at, lines(1, True)),
        "two lines out": Event(at, lines(2, False, True)),
        "one line out, unreported": Event(at, lines(1, False, True), reported=False),
    }
    for name, event in events.items():
        yield name, at, fresh_day(plan, number, event)
    lost = rng.choice(plan.features[3:], 5, replace=False)
    yield "five meters lost", 0, redispatched.drop(columns=lost)
    wrong = rng.choice([name for name in plan.features if name.startswith(("p:", "flow:"))])
    yield "one MW meter reversed", 0, redispatched.assign(**{wrong: -redispatched[wrong]})


def off_schedule(store: Path, plan: ScenarioPlan) -> None:
    assessor, kinds = Assessor(store), dict[str, list[dict[str, np.ndarray]]]()
    for number in range(DAYS):
        for kind, at, day in days_of_each_kind(plan, number):
            kinds.setdefault(kind, []).append(judge(assessor.assess(day), day, at))
    print("### Days that leave the plan\n")
    show(
        ["day", *HEADER],
        [[kind, *cells(days)] for kind, days in kinds.items()],
        f"The assessor forecast 15 minutes ahead on {DAYS} simulated days of each kind. All kinds "
        "except the first also have redispatch, and errors in set-points and meters. An outage "
        "or a meter fault begins between 06:00 and 12:00. States are counted from then on, if "
        "they have a power-flow solution. The last three columns count only the trusted states.",
    )

    version = assessor.catalog.newest("new-england-39")
    redispatched = plan.with_settings(strayed_day_share=1, outage_share=0)
    steps, test = (
        simulate_days(redispatched, range(first, first + HORIZON_DAYS)).of_kind(DayKind.REDISPATCH)
        for first in (0, HORIZON_DAYS)
    )
    model, gammas = version.forecasters["all"], version.manifest.gammas
    scores = evaluate(model, gammas, steps, test, plan.leads).scores
    print("### By horizon, with redispatch\n")
    show(
        ["minutes", "samples", "90% coverage", "CRPS", "CRPS / persistence"],
        [
            [
                horizon["minutes"],
                f"{horizon['samples']:,}",
                f"{np.mean(horizon['coverage_90']):.1%}",
                f"{np.mean(horizon['crps']):.4f}",
                f"{horizon['crps_to_persistence']:.2f}",
            ]
            for horizon in scores["horizons"]
        ],
        "This is the sub-model `all`, on newly simulated days with redispatch. Persistence "
        "starts from the same state estimates, and takes its changes from an equal number of "
        "other such days.",
    )

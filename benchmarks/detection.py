"""How often the state estimate names a bad meter or an unreported outage. Part of telemetry.py."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from nights import QUICK, show

from gridmargin.online import Assessor
from gridmargin.scenarios.plan import ScenarioPlan
from gridmargin.scenarios.replay import Event
from support.simulated_days import fresh_day

DAYS, EVERY = 3 if QUICK else 46, 8
OUTCOMES = (
    "named rightly",
    "all or part of it missed",
    "something else named",
    "untrusted, or no Ω",
)


def faulty_days(plan: ScenarioPlan, number: int) -> Iterator[tuple[str, pd.DataFrame, list[set]]]:
    """The kind of fault, some states that have it, and what should be named in each."""
    rng, bus_branch = np.random.default_rng(number), plan.simulator.bus_branch
    day = fresh_day(plan, number).iloc[::EVERY].dropna()
    yield "none", day, [set()] * len(day)
    for count, size in ((1, 6), (1, 10), (1, 30), (3, 30)):
        states, wrong = day.copy(), [rng.choice(plan.features, count, False) for _ in day.index]
        for time, meters in zip(day.index, wrong, strict=True):
            is_voltage, values = np.strings.startswith(meters, "vm:"), day.loc[time, meters]
            accuracy = plan.model.accuracy
            sd = np.hypot(accuracy.noise(is_voltage), accuracy.gain(is_voltage) * values)
            states.loc[time, meters] += size * sd * rng.choice([-1, 1], count)
        yield f"{count} meter{'s' * (count > 1)} off by {size} SD", states, list(map(set, wrong))
    lines = [b for b in range(bus_branch.branch_count) if not len(bus_branch.cut_off([b]))]
    for out in ([lines[number % len(lines)]], rng.choice(lines, 2, False).tolist()):
        if not len(bus_branch.cut_off(out)):
            states = fresh_day(plan, number, Event(0, out, reported=False)).iloc[::EVERY].dropna()
            names = {bus_branch.branch_names[branch] for branch in out}
            yield (
                f"{len(out)} unreported outage{'s' * (len(out) > 1)}",
                states,
                [names] * len(states),
            )


def detection(store: Path, plan: ScenarioPlan) -> None:
    assessor, kinds = Assessor(store), dict[str, Counter[str]]()
    for number in range(DAYS):
        for kind, states, faults in faulty_days(plan, number):
            for answer, wrong in zip(
                assessor.assess(states) if faults else (), faults, strict=True
            ):
                named = {out.element for out in answer.outages if out.source == "inferred"}
                named = {name for name in named if not name.startswith("unit ")}
                named |= {*answer.dropped_meters, *{"inferred_setting"} & {*answer.warning_codes}}
                if answer.omega and named == wrong:
                    outcome = 0
                elif not answer.omega or {"ambiguous", "topology"} & set(answer.warning_codes):
                    outcome = 3
                else:
                    outcome = 2 if named - wrong else 1
                kinds.setdefault(kind, Counter())[OUTCOMES[outcome]] += 1
    print("### Bad meters and unreported outages\n")
    show(
        ["fault", "states", *OUTCOMES],
        [
            [kind, seen.total(), *(f"{seen[name] / seen.total():.1%}" for name in OUTCOMES)]
            for kind, seen in kinds.items()
        ],
        f"The states are every {EVERY}th one of {DAYS} off-schedule days of the built-in study, "
        "with a meter on every bus. The faulty meters and branches are chosen at random, and SD "
        "is a meter's stated standard deviation. The last column counts only the states in which "
        "the fault was not named correctly.",
    )

"""How right and how quick the answers of a large grid's version are. Part of scale.py."""

import time
from collections import Counter
from pathlib import Path

import numpy as np
import trust
from nights import QUICK, show

from gridmargin.common.columns import MARGIN
from gridmargin.common.model_inputs import WINDOW
from gridmargin.online import Assessor
from gridmargin.scenarios.plan import ScenarioPlan, Stream
from gridmargin.scenarios.replay import Event, measured_day
from support.simulated_days import judge

DRAWS, DAYS, OUTAGES = (50, 2, 4) if QUICK else (1000, 20, 40)
ROWS, PEAK = 15, 60


def answers(store: Path, plan: ScenarioPlan) -> None:
    plan = plan.with_settings(strayed_day_share=1)
    assessor, days, seconds = Assessor(store), [], []
    for number in range(DAYS):
        drawn, first = plan.draw([number], Stream.REPLAY), (96 - ROWS) * number // (DAYS - 1)
        event = Event(0, drawn.parameters[0].branches_out)
        states = measured_day(plan, drawn, number, event, rows=slice(first, first + ROWS))
        days.append(judge(assessor.assess(states), states, first=2))
        began = time.process_time()
        [latest] = assessor.assess(states[-WINDOW:], latest=True)
        seconds.append(time.process_time() - began)
        if latest.trusted and number <= 2 * DAYS // 3:  # the last of these is near the peak
            kept = drawn, number, first + ROWS - 1, latest
    drawn, number, interval, latest = kept
    began = time.process_time()
    margins = plan.simulator.solve(plan.futures(drawn, number, interval, DRAWS)).margin
    solving = time.process_time() - began
    counted = (margins >= [latest.margins[name].threshold for name in plan.flowgates]).all(1)
    print(f"### Answers at {plan.simulator.bus_branch.is_bus.sum():,} buses\n")
    show(
        ["", ""],
        [
            *zip(trust.HEADER, trust.cells(days), strict=True),
            ["CPU s for an assessment", f"{np.median(seconds):.2f}, at most {max(seconds):.2f}"],
            [
                f"CPU s to solve {DRAWS:,} draws",
                f"{solving:.0f}, or {solving / np.median(seconds):.0f} times as long",
            ],
            ["one state's Ω, and the draws'", f"{latest.omega['all']:.3f}, {counted.mean():.3f}"],
        ],
        f"The states are three hours from each of {DAYS} newly simulated off-schedule days, some "
        f"of which have units or lines out. One assessment estimates {WINDOW} states and gives "
        f"all four horizons. For comparison, solving {DRAWS:,} random draws gives Ω for only one "
        "horizon.",
    )


def unreported_outages(store: Path, plan: ScenarioPlan) -> None:
    plan, bus_branch = (
        plan.with_settings(strayed_day_share=1, outage_share=0),
        plan.simulator.bus_branch,
    )
    shuffled = np.random.default_rng(0).permutation(bus_branch.branch_count).tolist()
    branches = [b for b in shuffled[: 3 * OUTAGES] if not len(bus_branch.cut_off([b]))][:OUTAGES]
    assessor, counts, worst = Assessor(store), Counter[str](), dict[str, float]()
    for number, branch in enumerate(branches):
        drawn, event = plan.draw([number], Stream.REPLAY), Event(0, [branch], reported=False)
        state = measured_day(plan, drawn, number, event, rows=slice(PEAK, PEAK + 1))
        [answer] = assessor.assess(state)
        inferred = [
            outage.element for outage in answer.outages if not outage.element.startswith("unit")
        ]
        if not answer.omega or "ambiguous" in answer.warning_codes:
            outcome = "no Ω, or an untrusted one"
        elif inferred:
            right = inferred == [bus_branch.branch_names[branch]]
            outcome = "named" if right else "another branch is named"
        else:
            outcome = "unseen"
        excess = [now.margin - state[MARGIN + name].iloc[0] for name, now in answer.now.items()]
        counts[outcome], worst[outcome] = counts[outcome] + 1, max([worst.get(outcome, 0), *excess])
    show(
        ["an outage that no status reports", "branches", "a present margin is too high by at most"],
        [[outcome, count, f"{worst[outcome]:.3f}"] for outcome, count in counts.most_common()],
        f"Each of {len(branches)} random branches was taken out at the peak of an off-schedule "
        "day, and its status was not reported. Every bus is metered, but the only metered "
        "branches are those of the flowgates.",
    )

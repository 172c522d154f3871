"""A study's simulated days, without Ray or Prefect."""

from dataclasses import replace

import numpy as np

from gridmargin.infra.store.dataset import as_days
from gridmargin.scenarios import simulation
from gridmargin.scenarios.plan import Stream
from gridmargin.scenarios.replay import Event, measured_day


def simulate_days(plan, days):
    """As the nightly flow would simulate and load them."""
    table = simulation.simulate_days(plan, days)
    return as_days(table, plan.intervals + 1, plan.features, plan.flowgates)


def branches_of(plan, *names):
    return [row for name in names for row in plan.model.names.branch(name).branches]


def fresh_day(plan, number, event=None, off_schedule=True, moves=0.0):
    """A state table of a day that no training sees. Nothing is out but by the event."""
    plan = plan.with_settings(
        strayed_day_share=float(off_schedule), outage_share=0, settings_share=0
    )
    drawn = plan.draw([number], Stream.REPLAY)
    drawn = replace(drawn, parameters=[replace(drawn.parameters[0], units_off=())])
    return measured_day(plan, drawn, number, event or Event(0), moves)


def judge(answers, states, first=0, horizon=0):
    """For each answer from `first` on whose outcome is known: a dict of arrays."""
    lead, names = horizon + 1, [name for name in states if name.startswith("margin:")]
    truth = states[names].to_numpy()
    rows = [r for r in range(first, len(states) - lead) if states.iloc[r, :3].notna().any()]
    trusted = [r for r in rows if answers[r].horizons and answers[r].horizons[horizon].trusted]
    own = [answers[row].horizons[horizon] for row in trusted]
    figures = [[list(vars(h.margins[n[7:]]).values()) for n in names] for h in own]
    low, median, high, threshold, _ = np.reshape(figures, (-1, len(names), 5)).transpose(2, 0, 1)
    outcome, last = truth[np.array(trusted, int) + lead], truth[trusted]
    return {
        "trusted": np.isin(rows, trusted),
        "covered": (low <= outcome) & (outcome <= high),
        "miss": np.abs(median - outcome),
        "persistence_miss": np.abs(last - outcome),
        "omega": np.array([min(h.omega.values()) for h in own]),
        "secure": (outcome >= threshold).all(1),
    }

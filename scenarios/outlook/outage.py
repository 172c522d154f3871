"""The outlook with branches or switches open for part of the day, and the safest time for that."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

from ...common.errors import InputError
from ...common.margins import LOWEST_MARGIN
from ...common.wording import listed
from ...features.changes import Change
from ...grid.day_model import DayModel
from ...grid.model.points import OperatingPoints
from ...grid.model.settings import Setting, find_operations
from ...grid.transfer import Solutions
from ...study import Study
from ..plan import ScenarioPlan
from .answer import TARGET, Outlook
from .days import (
    DIGITS,
    solve_all_days,
    standard_error,
    summarise_outlook,
    thresholds,
)

ISLAND = "island"  # as the kind of a limit: the outage cuts off load
END_OF_DAY = ("24:00", "00:00", "0:00")


@dataclass(frozen=True)
class ProposedOutage:
    """Branches and switches that are open together, in some consecutive intervals."""

    opened: dict[Setting, float]
    window: range
    warnings: list[str]

    @classmethod
    def of(
        cls, plan: ScenarioPlan, names: Sequence[str], start: str | None, end: str | None
    ) -> "ProposedOutage":
        """Reads a request. As in `dispatch.outages`, it holds in every interval that it overlaps.

        Args:
            plan: The day.
            names: Of branches and switches.
            start, end: Times of day, as HH:MM with an optional UTC offset. By default the outage
                lasts from the day's start, and until its end.
        """
        assert plan.model.network is not None
        opened, times = find_operations(plan.model.network, names, (), {}), plan.times
        warnings: list[str] = []
        first, last = times[0], times[-1]
        if start is not None:
            first = _instant(times[:-1], "--from", start, min, warnings)
        if end is not None and end.strip() not in END_OF_DAY:
            last = _instant(times[:-1], "--to", end, max, warnings)
        if last <= first:
            raise InputError(
                f"--to {last:%H:%M} is not after --from {first:%H:%M}. An outlook covers one day, "
                "so for an outage that passes midnight, ask for each day's part."
            )
        window = range(int(times.searchsorted(first, "right")) - 1, int(times.searchsorted(last)))
        if (times[window.start], times[window.stop]) != (first, last):
            warnings.append(
                f"The outage is taken to last from {times[window.start]:%H:%M} to "
                f"{times[window.stop]:%H:%M}, so that it covers whole quarters of an hour."
            )
        return cls(opened, window, warnings)

    @property
    def elements(self) -> list[str]:
        return [setting.element for setting in self.opened]


def _instant(
    starts: pd.DatetimeIndex, option: str, text: str, choose: Any, warnings: list[str]
) -> pd.Timestamp:
    """The instant of a time of day. Where the clocks show it twice, `choose` is min or max."""
    try:
        has_offset = any(sign in text for sign in "+-Z")
        clock = datetime.strptime(text.strip(), "%H:%M%z" if has_offset else "%H:%M")
    except ValueError:
        raise InputError(
            f"{option}: {text!r} is not a time of day. Write it as HH:MM, such as 08:00."
        ) from None
    found = [
        start + pd.Timedelta(minutes=clock.minute % 15)
        for start in starts
        if (start.hour, start.minute // 15) == (clock.hour, clock.minute // 15)
        and clock.utcoffset() in (None, start.utcoffset())
    ]
    if not found:
        raise InputError(f"{option}: clocks in {starts.tz} never show {text} on {starts[0].date()}")
    if len(found) > 1:
        one, other = (instant.isoformat(timespec="minutes")[11:] for instant in found)
        warnings.append(
            f"{option}: the clocks show {text} twice, and the one that makes the outage longer is "
            f"taken. To choose, write {one} or {other}."
        )
    return pd.Timestamp(choose(found))


@dataclass(frozen=True)
class OutageOutlook:
    """Three outlooks from the same simulated days.

    Attributes:
        outage: What was asked.
        day: With the outage in its window.
        without: With no outage.
        all_day: With the elements open from midnight to midnight.
        throughout: By first interval, the chance that every sub-model stays secure through a whole
            outage of the same length.
        safest: The best of those windows. None if every one of them cuts off load.
    """

    outage: ProposedOutage
    day: Outlook
    without: Outlook
    all_day: Outlook
    throughout: np.ndarray
    safest: range | None

    def to_json(self, target: float = TARGET) -> dict[str, Any]:
        length = len(self.outage.window)
        windows = (range(first, first + length) for first in range(len(self.throughout)))
        return self.day.to_json(target) | {
            "outage": {
                "elements": self.outage.elements,
                "window": self._window_json(self.outage.window),
                "safest_window": self._window_json(self.safest) if self.safest else None,
                "windows": list(map(self._window_json, windows)),
            },
            "without_outage": self.without.day_json(target),
        }

    def _window_json(self, window: range) -> dict[str, Any]:
        def lowest_omega(outlook: Outlook) -> dict[str, float]:
            return {
                name: min(outlook.intervals[interval].omega[name] for interval in window)
                for name in outlook.submodels
            }

        share = float(self.throughout[window.start])
        return self.day.span_json(self.day.intervals[window.start : window.stop]) | {
            "secure_throughout": round(share, DIGITS),
            "sampling_error": standard_error(share, self.day.days),
            "lowest_omega": lowest_omega(self.all_day),
            "lowest_omega_without": lowest_omega(self.without),
        }


def with_outage(
    study: Study, plan: ScenarioPlan, without: Outlook, outage: ProposedOutage
) -> OutageOutlook:
    """Solves the days of `without` again, with the outage's elements open all day.

    No interval depends on the topology of an earlier one, so that one pass serves every window.
    """
    notes: list[str] = []
    alter = partial(_opening(plan, outage.opened).apply, plan.simulator, notes=notes)
    outcomes, schedule = solve_all_days(plan, alter), plan.model.schedule[:-1]
    altered = alter(schedule)
    solutions = plan.simulator.solve(altered)
    violations = _uncounted_violations(plan.simulator.solve(schedule), solutions)
    scheduled = solutions.margin.copy()
    loads, units = _cut_off(plan.model, schedule, altered)
    # Less load would show as more margin, so a state that has lost any counts as insecure.
    is_islanded = np.array(list(map(bool, loads)))
    for interval in np.flatnonzero(is_islanded):
        outcomes.limits[:, interval] = json.dumps([ISLAND, f"load {loads[interval]}", None])
        outcomes.margins[:, interval] = scheduled[interval] = LOWEST_MARGIN
    all_day = summarise_outlook(study, plan, outcomes, scheduled)

    watched = np.isin(plan.flowgates, [name for held in study.submodels.values() for name in held])
    secure = outcomes.secure(study, plan)[..., watched].all(2)
    spare = (outcomes.margins - thresholds(study, plan))[..., watched].min(2)
    windows = partial(sliding_window_view, window_shape=len(outage.window), axis=-1)
    throughout = windows(secure).all(-1).mean(0)
    within_limits = windows(np.array(list(map(len, violations)))).sum(1) == 0
    # The windows are ranked by four criteria, and each only breaks the ties of the one before:
    # 1. The outage causes no violation that Ω does not show.
    # 2. The chance of staying secure throughout is highest.
    # 3. The number of secure intervals is highest.
    # 4. The mean margin above the threshold, in the window's worst interval, is highest.
    secure_intervals, least_spare = windows(secure.sum(0)).sum(1), windows(spare.mean(0)).min(1)
    ranks = list(zip(within_limits, throughout, secure_intervals, least_spare, strict=True))
    possible = np.flatnonzero(~windows(is_islanded).any(1)).tolist()
    best = max(possible, key=ranks.__getitem__, default=None)
    safest = None if best is None else range(best, best + len(outage.window))

    warnings = [*outage.warnings, *_already_open(plan, outage), *dict.fromkeys(notes)]
    warnings += _warn_of_violations(plan, violations, sorted({*outage.window, *(safest or ())}))
    for kind, lost, effect in (
        ("load", loads, "Those intervals count as insecure"),
        ("unit", units, "The other units make up for the lost MW"),
    ):
        asked = (interval for window in (outage.window, safest or ()) for interval in window)
        if (first := next((interval for interval in asked if lost[interval]), None)) is not None:
            warnings.append(
                f"From {plan.times[first]:%H:%M}, opening {listed(outage.elements)} cuts off "
                f"{kind} {lost[first]}. {effect}."
            )
    intervals = [
        (all_day if interval in outage.window else without).intervals[interval]
        for interval in range(plan.intervals)
    ]
    changes = {"intervals": intervals, "warnings": warnings + without.warnings}
    day = without.model_copy(update=changes)
    return OutageOutlook(outage, day, without, all_day, throughout, safest)


def _opening(plan: ScenarioPlan, opened: dict[Setting, float]) -> Change:
    change, bus_branch = (
        Change.of(np.zeros(len(plan.model.unit_names)), opened),
        plan.simulator.bus_branch,
    )
    # If the slack is cut off, another unit must take over, and that needs a new configuration.
    if 2 * len(bus_branch.cut_off(list(change.opened))) > bus_branch.node_count:
        return Change(change.unit_mw, settings=opened)
    return change


def _uncounted_violations(before: Solutions, after: Solutions) -> list[list[str]]:
    """Lists, for each interval, the violations that the outage causes but no margin shows.

    `before` and `after` are the solutions of the schedule without the outage, and with it.
    """
    found: list[list[str]] = [[] for _ in after.solved]
    for interval, flowgate in np.argwhere(after.set_aside[..., 0] >= 0).tolist():
        violation = after.violation_set_aside(interval, flowgate)
        if violation != before.violation_set_aside(interval, flowgate):
            found[interval].append(str(violation))
    return found


def _warn_of_violations(
    plan: ScenarioPlan, violations: list[list[str]], intervals: list[int]
) -> list[str]:
    """Names each violation once, with the first of these intervals in which it occurs."""
    found: dict[str, int] = {}
    for interval in intervals:
        for violation in violations[interval]:
            found.setdefault(violation, interval)
    return [
        f"From {plan.times[interval]:%H:%M}, the outage violates a limit ({violation}). No "
        "reduction of a transfer would clear that, so Ω does not show it. It needs another remedy."
        for violation, interval in found.items()
    ]


def _cut_off(
    model: DayModel, before: OperatingPoints, after: OperatingPoints
) -> tuple[list[str], list[str]]:
    """For each interval, the loads and the running units that lose their supply, as text."""

    def supplied(points: OperatingPoints) -> tuple[np.ndarray, np.ndarray]:
        loads, units = np.zeros(points.load_mw.shape, bool), np.zeros(points.unit_on.shape, bool)
        for configuration, rows in points.by_configuration().items():
            configured = model.configured(configuration)
            live, _ = configured.energised(model.simulator.branch_on(points)[rows])
            loads[rows] = live @ configured.simulator.equipment.load_nodes > 0
            units[rows] = live @ configured.simulator.equipment.unit_nodes > 0
        return loads & (points.load_mw != 0), units & points.unit_on

    def named(labels: list[str], lost: np.ndarray) -> list[str]:
        return [listed(labels[row] for row in np.flatnonzero(state)) for state in lost]

    loads, units = (was & ~now for was, now in zip(supplied(before), supplied(after), strict=True))
    return named(model.names.labels["load"], loads), named(model.names.labels["unit"], units)


def _already_open(plan: ScenarioPlan, outage: ProposedOutage) -> list[str]:
    simulator, planned = plan.simulator, plan.model.schedule[list(outage.window)]
    connected = [simulator.configured(each).bus_branch.connected for each in planned.configurations]
    warnings = []
    for setting in outage.opened:
        after = _opening(plan, {setting: 0}).apply(simulator, planned)
        loses_a_branch = (
            simulator.branch_on(planned) & ~simulator.branch_on(after) & connected
        ).any()
        if not loses_a_branch and (after.configurations == planned.configurations).all():
            warnings.append(f"The day's plan already has {setting.element} open in that window.")
    return warnings

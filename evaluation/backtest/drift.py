"""Warnings that real outcomes have moved away from the models' forecasts."""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any

import numpy as np
from scipy.stats import poisson

from .record import DayRecord
from .scores import pool

WEEK, LOOK_BACK = timedelta(days=7), timedelta(days=35)
FEWEST_DAYS = 5  # for a week's scores to count
# A day's errors hang together, so its scores scatter widely around a sound model's.
LOWEST_DAY_COVERAGE, HIGHEST_DAY_CRPS = 0.7, 1.25
WEEK_COVERAGE, HIGHEST_WEEK_CRPS = (0.83, 0.97), 1.0
LARGEST_CRPS_RISE = 1.2
BY_CHANCE = 0.005


def find_drift(records: Sequence[DayRecord]) -> list[str]:
    """Judges the last of these days, and the week that it ends against the weeks before."""
    last = records[-1]
    week = [record for record in records if record.date > last.date - WEEK]
    before = records[: -len(week)]
    found = [
        f"Drift in {name} on {last.date}: {sign}."
        for name, scores in pool([last]).items()
        for sign in _signs(scores, (LOWEST_DAY_COVERAGE, 1), HIGHEST_DAY_CRPS)
    ]
    if len(week) >= FEWEST_DAYS:
        earlier = pool(before) if len(before) >= FEWEST_DAYS else {}
        found += [
            f"Drift in {name} over the week to {last.date}: {sign}."
            for name, scores in pool(week).items()
            for sign in _signs(scores, WEEK_COVERAGE, HIGHEST_WEEK_CRPS, earlier.get(name))
        ]
    return found


def _signs(
    scores: dict[str, Any],
    coverage_range: tuple[float, float],
    highest_crps: float,
    earlier: dict[str, Any] | None = None,
) -> Iterator[str]:
    coverage = np.mean(scores["coverage_90"])
    if not coverage_range[0] <= coverage <= coverage_range[1]:
        yield f"the 90% intervals covered {coverage:.0%}"
    crps, usual = scores["crps_to_persistence"] or 0, earlier and earlier["crps_to_persistence"]
    if crps > highest_crps:
        yield f"CRPS was {crps:.2f} times persistence's"
    elif usual and crps > LARGEST_CRPS_RISE * usual:
        yield f"CRPS rose from {usual:.2f} to {crps:.2f} of persistence's"
    wrong, expected = scores["wrong_secure"], scores["expected_wrong_secure"]
    if poisson.sf(wrong - 1, expected) < BY_CHANCE:
        yield f"{wrong} insecure outcomes followed a high Ω, where {expected:.1f} were expected"

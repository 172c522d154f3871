"""Checks each state before the model sees it, and estimates the few values that it lacks."""

from dataclasses import dataclass

import numpy as np

from ..answer import Notice
from ..frozen import find_frozen
from ..screening import LARGEST_VALUE
from .monitor import Monitor, Scores
from .novelty import MOST_NAMED, ScoreLimits, describe_novelty, listing

MOST_UNKNOWN_SHARE = 0.1


@dataclass(frozen=True)
class Screened:
    values: np.ndarray  # (n, F), with estimates in place of what is missing or frozen
    usable: np.ndarray  # (n,)
    notices: dict[int, list[Notice]]  # by row
    unusual: set[int]  # usable rows that lie outside the training data


def screen(
    monitor: Monitor,
    values: np.ndarray,
    before: np.ndarray,
    intervals: np.ndarray,
    limits: ScoreLimits,
) -> Screened:
    """`before` is from `rows_before`."""
    screened = Screened(values.copy(), np.ones(len(values), bool), {}, set())
    missing = ~(np.abs(values) < LARGEST_VALUE)
    frozen = find_frozen(monitor.least_step, monitor.kinds, values, before) & ~missing
    for row in (missing | frozen).any(1).nonzero()[0].tolist():
        _fill_gaps(screened, monitor, row, intervals[row], missing[row], frozen[row])

    distance, conflict = monitor.score(screened.values, intervals)
    for row in (np.maximum(distance, conflict).max(1) > 1).nonzero()[0].tolist():
        if screened.usable[row]:
            scores = Scores(distance[row], conflict[row])
            notice = describe_novelty(limits, monitor, screened.values[row], intervals[row], scores)
            if notice.code == "unusual":
                screened.unusual.add(row)
            else:
                screened.usable[row] = False
            screened.notices.setdefault(row, []).insert(0, notice)
    return screened


def _fill_gaps(
    screened: Screened,
    monitor: Monitor,
    row: int,
    interval: int,
    missing: np.ndarray,
    frozen: np.ndarray,
) -> None:
    unknown, count = missing | frozen, len(monitor.features)
    most = int(MOST_UNKNOWN_SHARE * count)
    if unknown.sum() > most:
        screened.usable[row] = False
        screened.values[row] = monitor.profile[interval]
        verdict, remedy = "No Ω: ", f"At most {most} can be estimated from the others."
    else:
        screened.values[row, unknown] = monitor.estimate(screened.values[row], interval, unknown)
        verdict, remedy = "", "The others give an estimate."

    def describe(marked: np.ndarray, fault: str) -> str:
        names = [monitor.features[index] for index in marked.nonzero()[0]]
        listed = listing(names[: max(most, MOST_NAMED)], len(names), ", ")
        verb = "is" if len(names) == 1 else "are"
        return f"{verdict}{len(names)} of {count} measurements {verb} {fault}: {listed}. {remedy}"

    notices = screened.notices[row] = []
    if missing.any():
        notices.append(Notice("missing", describe(missing, "missing or NaN")))
    if frozen.any():
        notices.append(Notice("frozen", describe(frozen, "frozen")))

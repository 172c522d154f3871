"""Checks each state before the model sees it, and estimates the few values that it lacks."""

from dataclasses import dataclass

import numpy as np

from ..models.monitor import Monitor
from .answer import Notice
from .frozen import find_frozen

MOST_UNKNOWN_SHARE = 0.1
MOST_NAMED = 5
FAR = 2.0  # times the monitor's limit: up to here a state gets an Ω, with a warning
LARGEST_VALUE = 1e9  # above it, a number is a meter's code for "no reading"


@dataclass(frozen=True)
class Screened:
    values: np.ndarray  # (n, F), with estimates in place of what is missing or frozen
    usable: np.ndarray  # (n,)
    notices: dict[int, list[Notice]]  # by row


def screen(
    monitor: Monitor, values: np.ndarray, before: np.ndarray, spots: np.ndarray, own_day: bool
) -> Screened:
    """`before` is from `rows_before`. Unless it is the version's `own_day`, the dispatch differs
    from the trained one, and an answer is withheld only for a conflict."""
    screened = Screened(values.copy(), np.ones(len(values), bool), {})
    missing = ~(np.abs(values) < LARGEST_VALUE)
    frozen = find_frozen(monitor, values, before) & ~missing
    for row in (missing | frozen).any(1).nonzero()[0].tolist():
        _mend(screened, monitor, row, spots[row], missing[row], frozen[row])

    distance, conflict = monitor.score(screened.values, spots)
    for row in (np.maximum(distance, conflict).max(1) > 1).nonzero()[0].tolist():
        if not screened.usable[row]:
            continue
        state, spot = screened.values[row], spots[row]
        far = conflict[row].max() > FAR or distance[row].max() > (FAR if own_day else FAR**3)
        findings = _findings(monitor, state, spot, distance[row], conflict[row])
        if far:
            screened.usable[row] = False
            text = (
                "No Ω: the state lies outside what the model was trained on, as after a trip or "
                f"with a faulty meter: {findings}."
            )
        else:
            text = f"The state lies outside what the model was trained on, though near: {findings}."
        notice = Notice("outside_training" if far else "unusual", text)
        screened.notices.setdefault(row, []).append(notice)
    return screened


def _mend(
    screened: Screened,
    monitor: Monitor,
    row: int,
    spot: int,
    missing: np.ndarray,
    frozen: np.ndarray,
) -> None:
    unknown, count = missing | frozen, len(monitor.features)
    most = int(MOST_UNKNOWN_SHARE * count)
    if unknown.sum() > most:
        screened.usable[row] = False
        screened.values[row] = monitor.profile[spot]
        verdict, remedy = "No Ω: ", f"At most {most} can be estimated from the others."
    else:
        screened.values[row, unknown] = monitor.estimate(screened.values[row], spot, unknown)
        verdict, remedy = "", "The others give an estimate."

    def describe(marked: np.ndarray, fault: str) -> str:
        names = [monitor.features[index] for index in marked.nonzero()[0]]
        listed = _listing(names[: max(most, MOST_NAMED)], len(names), ", ")
        verb = "is" if len(names) == 1 else "are"
        return f"{verdict}{len(names)} of {count} measurements {verb} {fault}: {listed}. {remedy}"

    notices = screened.notices[row] = []
    if missing.any():
        notices.append(Notice("missing", describe(missing, "missing or NaN")))
    if frozen.any():
        notices.append(Notice("frozen", describe(frozen, "frozen")))


def _findings(
    monitor: Monitor, state: np.ndarray, spot: int, distance: np.ndarray, conflict: np.ndarray
) -> str:
    """The worst measurements, each beside the value that was to be expected."""
    worst = np.maximum(distance, conflict)
    findings = []
    for index in np.argsort(-worst)[:MOST_NAMED]:
        if worst[index] <= 1:
            break
        if conflict[index] > distance[index]:
            [implied] = monitor.estimate(state, spot, np.arange(len(state)) == index)
            expected = f"the others imply {implied:.4g}"
        else:
            expected = f"{monitor.profile[spot, index]:.4g} is usual"
        findings.append(f"{monitor.features[index]} is {state[index]:.4g} where {expected}")
    return _listing(findings, int((worst > 1).sum()), "; ")


def _listing(shown: list[str], count: int, separator: str) -> str:
    rest = [f"and {count - len(shown)} more"] if count > len(shown) else []
    return separator.join(shown + rest)

"""What follows when a state lies outside the training data: a warning, or no Ω."""

from typing import NamedTuple

import numpy as np

from ...common.columns import FLOW, VOLTAGE
from ..answer import Notice
from ..screening import LIVE_VOLTAGE
from .monitor import Monitor, Scores

MOST_NAMED = 5


class ScoreLimits(NamedTuple):
    """The highest scores that still get an Ω. Any score above 1 gets a warning."""

    distance: float
    flow_conflict: float  # flows that do not follow from the injections: the grid has changed
    other_conflict: float  # a unit that leaves its schedule causes these too


OWN_DAY = ScoreLimits(distance=2, flow_conflict=2, other_conflict=8)
OTHER_DAY = ScoreLimits(
    distance=20, flow_conflict=4, other_conflict=np.inf
)  # with another dispatch


def beyond(limits: ScoreLimits, monitor: Monitor, values: np.ndarray, scores: Scores) -> np.ndarray:
    """Which states get no Ω."""
    flows, voltages = (np.strings.startswith(monitor.features, kind) for kind in (FLOW, VOLTAGE))
    far = scores.conflict > np.where(flows, limits.flow_conflict, limits.other_conflict)
    far |= scores.distance > limits.distance
    far |= voltages & ((values < LIVE_VOLTAGE[0]) | (values > LIVE_VOLTAGE[1]))
    return np.asarray(far.any(-1))


def describe_novelty(
    limits: ScoreLimits, monitor: Monitor, state: np.ndarray, interval: int, scores: Scores
) -> Notice:
    """For one state that has a score above 1."""
    findings = _findings(monitor, state, interval, scores)
    outside = "state lies outside what the model was trained on"
    if beyond(limits, monitor, state, scores):
        text = f"No Ω: the {outside}, as after a trip or with a faulty meter: {findings}."
        return Notice("outside_training", text)
    return Notice("unusual", f"The {outside}, so Ω may be wrong: {findings}.")


def listing(shown: list[str], count: int, separator: str) -> str:
    rest = [f"and {count - len(shown)} more"] if count > len(shown) else []
    return separator.join(shown + rest)


def _findings(monitor: Monitor, state: np.ndarray, interval: int, scores: Scores) -> str:
    """The worst measurements, each beside the value that was to be expected."""
    worst = np.maximum(*scores)
    count = int((worst > 1).sum())
    findings = []
    for index in np.argsort(-worst)[: min(count, MOST_NAMED)]:
        if scores.conflict[index] > scores.distance[index]:
            [implied] = monitor.estimate(state, interval, np.arange(len(state)) == index)
            expected = f"the others imply {implied:.4g}"
        else:
            expected = f"{monitor.profile[interval, index]:.4g} is usual"
        findings.append(f"{monitor.features[index]} is {state[index]:.4g} where {expected}")
    return listing(findings, count, "; ")

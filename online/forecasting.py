"""The question that a request poses, and the models' answer to it: Ω and the margins."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from ..common.columns import bounded
from ..common.errors import InputError
from ..infra.manifest import Manifest
from .answer import MarginForecast
from .version import Version

LEVELS = np.array([0.05, 0.5, 0.95])
BATCH = 128

Forecast = tuple[dict[str, float], dict[str, MarginForecast]]


@dataclass(frozen=True)
class Question:
    """Which sub-models to ask, about which flowgates, at which margins."""

    submodels: list[str]
    thresholds: dict[str, float]


def parse_gammas(words: Iterable[str]) -> dict[str, float]:
    """From words of the form GATE=G."""
    gammas = {}
    for word in words:
        gate, _, number = word.rpartition("=")
        try:
            gammas[gate] = float(number)
        except ValueError:
            gate = ""
        if not gate:
            raise InputError(f"A gamma is given as GATE=G, such as fg1=0.7, not as {word}.")
    return gammas


def pose(
    manifest: Manifest, gammas: Mapping[str, float], flowgates: Sequence[str] | None
) -> Question:
    members = {name: entry.flowgates for name, entry in manifest.submodels.items()}
    gates = dict.fromkeys(gate for own in members.values() for gate in own)
    for gate in (*gammas, *(flowgates or ())):
        if gate not in gates:
            raise InputError(
                f"Version {manifest.version} has no flowgate {gate}, only {', '.join(gates)}."
            )
    for gate, gamma in gammas.items():
        if not (isinstance(gamma, Real) and 0 < gamma <= 1):
            raise InputError(
                f"The gamma of {gate} is a share of TTC, above 0 and at most 1, not {gamma}."
            )
    submodels = [name for name, own in members.items() if set(flowgates or ()) <= set(own)]
    if flowgates and not submodels:
        known = "; ".join(f"{name}: {', '.join(own)}" for name, own in members.items())
        raise InputError(f"No one sub-model holds {', '.join(flowgates)} together ({known}).")
    chosen = {**manifest.gammas, **gammas}
    return Question(submodels, {gate: round(1 - chosen[gate], 12) for gate in flowgates or gates})


def forecast(
    version: Version, question: Question, values: np.ndarray, windows: np.ndarray, spots: np.ndarray
) -> list[Forecast]:
    """`windows` (n, lags) are rows of `values`. A flowgate's own figures come from the first
    sub-model that holds it."""
    return [
        row
        for start in range(0, len(windows), BATCH)
        for row in _forecast_batch(
            version, question, values[windows[start : start + BATCH]], spots[start : start + BATCH]
        )
    ]


def _forecast_batch(
    version: Version, question: Question, windows: np.ndarray, spots: np.ndarray
) -> list[Forecast]:
    omegas: dict[str, list[float]] = {}
    figures: dict[str, list[MarginForecast]] = {}
    for name in question.submodels:
        model = version.forecasters[name]
        distribution = model.forecast(windows[:, -model.lags :], spots)
        thresholds = np.array([question.thresholds.get(gate, -np.inf) for gate in model.gates])
        omegas[name] = distribution.omega(thresholds).tolist()
        new = (question.thresholds.keys() - figures.keys()).intersection(model.gates)
        if not new:
            continue
        quantiles = bounded(distribution.quantiles(LEVELS))
        secure = 1 - distribution.marginal_cdf(thresholds)
        for gate, levels, chances in zip(
            model.gates, quantiles.transpose(2, 0, 1).tolist(), secure.T.tolist(), strict=True
        ):
            if gate in new:
                figures[gate] = [
                    MarginForecast(low, median, high, question.thresholds[gate], chance)
                    for (low, median, high), chance in zip(levels, chances, strict=True)
                ]
    return [
        (
            {name: values[row] for name, values in omegas.items()},
            {gate: figures[gate][row] for gate in question.thresholds},
        )
        for row in range(len(windows))
    ]

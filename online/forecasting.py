"""Runs a version's models, and turns their distributions into Ω and the margins' quantiles."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..common.margins import LOWEST_MARGIN, bounded
from ..models.distributions.joint import JointDistribution
from ..models.forecaster import Forecaster
from .answer import MarginForecast
from .question import Question
from .version import Version

LEVELS = np.array([0.05, 0.5, 0.95])
BATCH = 128


class Forecast(NamedTuple):
    """The forecast from one state, at one lead."""

    omega: dict[str, float]
    margins: dict[str, MarginForecast]
    # By sub-model, as (levels, flowgates). It is filled only if the question asks for levels.
    quantiles: dict[str, np.ndarray]
    # Recalibration's factors by flowgate, or empty if recalibration is off.
    widened_by: dict[str, float]

    @property
    def is_finite(self) -> bool:
        figures = sum(m.q05 + m.q50 + m.q95 + m.p_secure for m in self.margins.values())
        return math.isfinite(sum(self.omega.values()) + figures)


class Correction(NamedTuple):
    """Recalibration's stretch: margin → median + factor × (margin − median).

    The arrays are (rows, flowgates).
    """

    flowgates: list[str]
    medians: np.ndarray
    factors: np.ndarray

    def of_rows(self, rows: slice) -> "Correction":
        return Correction(self.flowgates, self.medians[rows], self.factors[rows])

    def apply(
        self, version: Version, distributions: dict[str, JointDistribution]
    ) -> dict[str, JointDistribution]:
        """Stretches a margin equally in every sub-model, so that their Ω stay consistent."""
        corrected = {}
        for name, distribution in distributions.items():
            held = [self.flowgates.index(g) for g in version.forecasters[name].flowgates]
            corrected[name] = distribution.stretched(self.medians[:, held], self.factors[:, held])
        return corrected


def held_flowgates(version: Version) -> list[str]:
    """The flowgates that some sub-model forecasts."""
    return list(dict.fromkeys(g for model in version.forecasters.values() for g in model.flowgates))


class Predictions:
    """The sub-models' distributions for some rows, before recalibration, in batches of BATCH rows.

    Args:
        version: Holds the models.
        read: Returns a model's inputs, with a row for each of the intervals.
        intervals: Each row's interval of the day.
    """

    def __init__(
        self, version: Version, read: Callable[[Forecaster], np.ndarray], intervals: np.ndarray
    ) -> None:
        self.version, self._read, self._intervals = version, read, intervals
        self.batches = range(0, len(intervals), BATCH)  # each one's first row
        self._inputs: dict[str, np.ndarray] = {}
        self._kept: dict[tuple[str, int], JointDistribution] = {}

    def take(self, name: str, first: int) -> JointDistribution:
        """One sub-model's distribution for the batch that begins at row `first`."""
        if kept := self._kept.pop((name, first), None):
            return kept
        model, rows = self.version.forecasters[name], slice(first, first + BATCH)
        if name not in self._inputs:
            self._inputs[name] = self._read(model)
        return model.forecast(self._inputs[name][rows], self._intervals[rows])

    def quantiles(self) -> np.ndarray:
        """Returns the quantiles at LEVELS, as (rows, levels, flowgates).

        The flowgates are those of `held_flowgates`. Each is taken from the first sub-model that has
        it. The distributions are kept for `take`, so that no model runs twice.
        """
        found: dict[str, np.ndarray] = {}
        for name, model in self.version.forecasters.items():
            if not found.keys() >= set(model.flowgates):
                parts = {(name, first): self.take(name, first) for first in self.batches}
                self._kept |= parts
                quantiles = np.concatenate([part.quantiles(LEVELS) for part in parts.values()])
                by_flowgate = np.moveaxis(quantiles, -1, 0)
                found = dict(zip(model.flowgates, by_flowgate, strict=True)) | found
        return np.stack([found[flowgate] for flowgate in held_flowgates(self.version)], axis=-1)


def forecast(
    predictions: Predictions, question: Question, correction: Correction | None = None
) -> list[Forecast]:
    """Runs the models and answers the question, for each row.

    Args:
        predictions: The models and the rows.
        question: The sub-models, thresholds and quantiles that are asked for.
        correction: Recalibration's correction for each row, if any.
    """
    version, forecasts = predictions.version, []
    for first in predictions.batches:
        distributions = {name: predictions.take(name, first) for name in version.forecasters}
        if correction:
            rows = slice(first, first + BATCH)
            distributions = correction.of_rows(rows).apply(version, distributions)
        forecasts += _answer(version, question, distributions)
    if correction:
        for each, factors in zip(forecasts, correction.factors.tolist(), strict=True):
            by_flowgate = dict(zip(correction.flowgates, factors, strict=True))
            each.widened_by.update({name: by_flowgate[name] for name in question.thresholds})
    return forecasts


def joint_chances(
    version: Version,
    question: Question,
    distributions: dict[str, JointDistribution],
    thresholds: dict[str, float] | dict[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Returns the Ω of each sub-model that is asked for, made consistent across sub-models.

    A set of flowgates cannot be more likely to be secure than a subset of it. But sub-models are
    trained separately, and may break that rule slightly. So for a set S,

        Ω(S) = min over sub-models M of Ω_M(S ∩ M).

    For example, if the sub-model of fg1, fg2 and fg3 gives 0.93, and that of fg1 and fg2 gives
    0.92, both are reported as 0.92. Versions of format 1 are not adjusted.

    Thresholds are numbers, which give Ω as (states,), or arrays (n, 1), which give (n, states).
    """
    members = {name: model.flowgates for name, model in version.forecasters.items()}
    sets = {name: frozenset(members[name]) & thresholds.keys() for name in question.submodels}
    chances: dict[str, list[np.ndarray]] = {name: [] for name in sets}
    shape = np.broadcast_shapes((1,), *{np.shape(level) for level in thresholds.values()})
    for holder, flowgates in members.items():
        reconciled = [name for name in sets if version.has_grid or name == holder]
        parts = list(
            {frozenset(sets[name]).intersection(flowgates) for name in reconciled} - {frozenset()}
        )
        if not parts:
            continue
        asked = np.full((len(parts), *shape, len(flowgates)), -np.inf)
        for levels, part in zip(asked, parts, strict=True):
            for flowgate in part:
                levels[..., flowgates.index(flowgate)] = thresholds[flowgate]
        found = dict(zip(parts, distributions[holder].omega(asked), strict=True))
        for name in reconciled:
            if part := frozenset(sets[name]).intersection(flowgates):
                chances[name].append(found[part])
    omegas = {name: np.minimum.reduce(bounds) for name, bounds in chances.items()}
    if not version.has_grid:
        return omegas
    # Integration errors of about 1e-6 must not put a set above its subset either.
    return {a: np.minimum.reduce([omegas[b] for b in sets if sets[b] <= sets[a]]) for a in sets}


def certainly_insecure(version: Version, question: Question) -> Forecast:
    """Returns the forecast in which Ω is 0 and every margin is at its lower bound."""
    lowest = (LOWEST_MARGIN,) * 3
    return Forecast(
        dict.fromkeys(question.submodels, 0.0),
        {name: MarginForecast(*lowest, level, 0.0) for name, level in question.thresholds.items()},
        {
            name: np.full((len(question.levels), len(model.flowgates)), LOWEST_MARGIN)
            for name, model in version.forecasters.items()
        },
        {},
    )


def _answer(
    version: Version, question: Question, distributions: dict[str, JointDistribution]
) -> list[Forecast]:
    """Returns each row's forecast. A flowgate's quantiles are from the first sub-model with it."""
    omegas = joint_chances(version, question, distributions, question.thresholds)
    figures: dict[str, list[MarginForecast]] = {}
    for name in question.submodels:
        flowgates, distribution = version.forecasters[name].flowgates, distributions[name]
        if not (new := (question.thresholds.keys() - figures.keys()).intersection(flowgates)):
            continue
        thresholds = np.array(
            [question.thresholds.get(flowgate, -np.inf) for flowgate in flowgates]
        )
        quantiles = bounded(distribution.quantiles(LEVELS)).transpose(2, 0, 1).tolist()
        secure = (1 - distribution.marginal_cdf(thresholds)).T.tolist()
        for flowgate, levels, chances in zip(flowgates, quantiles, secure, strict=True):
            if flowgate in new:
                figures[flowgate] = [
                    MarginForecast(low, median, high, question.thresholds[flowgate], chance)
                    for (low, median, high), chance in zip(levels, chances, strict=True)
                ]
    for name in omegas if version.has_grid else ():
        flowgates = [g for g in version.forecasters[name].flowgates if g in figures]
        alone = np.min([[m.p_secure for m in figures[g]] for g in flowgates], axis=0)
        omegas[name] = np.minimum(omegas[name], alone)
    more = {
        name: bounded(distributions[name].quantiles(question.levels))
        for name in (question.submodels if len(question.levels) else ())
    }
    return [
        Forecast(
            dict(zip(omegas, row_omegas, strict=True)),
            {flowgate: figures[flowgate][row] for flowgate in question.thresholds},
            {name: quantiles[row] for name, quantiles in more.items()},
            {},
        )
        for row, row_omegas in enumerate(np.transpose(list(omegas.values())).tolist())
    ]

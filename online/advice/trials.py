"""Evaluates a change to the latest state with the exact solver and the models."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ...common.margins import threshold_of
from ...features.changes import Change
from ...features.inputs import LookAhead
from ...grid.model.points import OperatingPoints
from ...models.distributions.joint import JointDistribution
from ..forecasting import Correction, joint_chances
from ..grid_version import EstimatedRows
from ..outcomes import learn_corrections
from ..question import Question

DIFFERENCE_STEP = 0.05  # of a margin's scale, for the finite difference of Ω
NOW, EXPECTED = 0, 1  # the rows of `Trial.points`


@dataclass(frozen=True)
class Trial:
    """The result of one change. Its arrays have one entry for each of the study's flowgates.

    Attributes:
        ahead: The exact solutions of the present and the expected state, after the change.
        distributions: Each sub-model's forecast for the horizon.
        omega: The lowest sub-model's Ω.
        secure: Each flowgate's chance of being secure. It is 1 or 0 if no sub-model holds it.
        spare: How far each margin could fall before that chance is down to the aim.
        scale: The width of each margin's forecast.
    """

    ahead: LookAhead
    distributions: dict[str, JointDistribution]
    omega: float
    secure: np.ndarray
    spare: np.ndarray
    scale: np.ndarray

    @property
    def margins(self) -> np.ndarray:
        """The exact margins of the expected state."""
        return self.ahead.expected.margin[0]

    @property
    def is_solved(self) -> bool:
        return bool(self.ahead.now.solved[0] and self.ahead.expected.solved[0])

    @property
    def points(self) -> OperatingPoints:
        """The present state and the expected one."""
        return self.ahead.points[[0, len(self.ahead.now.solved)]]

    @property
    def voltage(self) -> np.ndarray:
        return np.array([self.ahead.now.voltage[0], self.ahead.expected.voltage[0]])

    @property
    def unit_mw(self) -> np.ndarray:
        return np.array([self.ahead.now.unit_mw[0], self.ahead.expected.unit_mw[0]])


class Evaluator:
    """Makes the trials from one state, for the horizon that lies `lead` intervals ahead."""

    def __init__(self, state: EstimatedRows, question: Question, lead: int) -> None:
        self.state, self.lead, self._question = state, lead, question
        self._version, self._names = state.rows.version, state.model.simulator.flowgate_names
        gammas = [self._version.manifest.gammas[name] for name in self._names]
        from_study = dict(zip(self._names, threshold_of(gammas).tolist(), strict=True))
        self.thresholds = np.array(list((from_study | question.thresholds).values()))

    def trial(self, change: Change | None, aim: float) -> Trial:
        """Evaluates a change. `aim` is the Ω from which `Trial.spare` is measured."""
        state = self.state
        ahead = state.look_ahead([self.lead], change)
        interval = state.estimates.intervals[state.windows[:1, -1]]
        distributions = {
            name: model.forecast(state.read(ahead, model)[:1], interval)
            for name, model in self._version.forecasters.items()
        }
        if found := learn_corrections(state, ahead, is_what_if=True)[0]:
            factors = found.factors[[self._version.leads.index(self.lead)]]
            correction = Correction(found.flowgates, found.medians[:1], factors)
            distributions = correction.apply(self._version, distributions)
        spare = ahead.expected.margin[0] - self.thresholds
        secure, scale = (spare >= 0).astype(float), np.full(len(spare), 0.01)
        for name, model in reversed(self._version.forecasters.items()):
            places, forecast = [self._names.index(g) for g in model.flowgates], distributions[name]
            spare[places] = forecast.quantiles([1 - aim])[0, 0] - self.thresholds[places]
            secure[places] = 1 - forecast.marginal_cdf(self.thresholds[places])[0]
            scale[places] = forecast.scale[0]
        [omega] = self._omega(distributions, np.zeros((1, len(spare))))
        return Trial(ahead, distributions, omega * ahead.now.solved[0], secure, spare, scale)

    def tangent(self, trial: Trial, shift: np.ndarray) -> tuple[float, np.ndarray]:
        """Returns Ω with the margins shifted by `shift`, and the slopes of its probit there."""
        steps = DIFFERENCE_STEP * trial.scale
        omegas = self._omega(trial.distributions, shift + np.vstack([0 * steps, np.diag(steps)]))
        return float(omegas[0]), ((probit(omegas[1:]) - probit(omegas[0])) / steps).clip(0)

    def _omega(self, distributions: dict[str, JointDistribution], shifts: np.ndarray) -> np.ndarray:
        thresholds = {
            name: level - shifts[:, [self._names.index(name)]]
            for name, level in self._question.thresholds.items()
        }
        chances = joint_chances(self._version, self._question, distributions, thresholds)
        return np.minimum.reduce(list(chances.values()))[:, 0]


def probit(omega: np.ndarray | float) -> np.ndarray:
    """The standard normal quantile of Ω, which is nearly linear in the margins."""
    return np.asarray(ndtri(np.clip(omega, 1e-6, 1 - 1e-9)))

"""The smallest redispatch that lifts the lowest Ω to a target.

A linear programme proposes moves from the margins' sensitivities. The exact solver and the model
then evaluate them, and the programme is linearised again around that point.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..common.clock import STEP_SECONDS
from ..common.margins import threshold_of
from ..features.changes import Change
from ..features.inputs import LookAhead
from ..features.redispatch import RedispatchProgramme, loadings
from ..models.distributions.joint import JointDistribution
from .answer import Advice, Assessment, Move
from .day_rows import DayRows
from .forecasting import joint_chances
from .grid_version import EstimatedRows, GridVersion
from .outcomes import correct
from .question import Question

MOST_ROUNDS, MOST_CUTS = 10, 6
AIM, CLOSE_ENOUGH = 0.02, 0.06  # beyond the target, as shares of 1 - target
USUAL_RAMP = 0.02  # of capacity, each minute, where the network file gives none
TOLERATED_DROP = 0.005  # in a flowgate's chance of being secure: a smaller one is noise
LEAST_GAIN = 0.01  # in Ω: moves that miss the target and gain less are not proposed
DIFFERENCE_STEP = 0.05  # of a margin's scale, for the finite difference of Ω


def advise_last_row(
    rows: DayRows | None, question: Question | None, before: Assessment, target: float
) -> Advice:
    """Advises a redispatch for the latest state, or says why there is none.

    Args:
        rows: The day's states, or None if no version serves that day.
        question: The sub-models and the thresholds that Ω is asked for.
        before: The assessment of the latest state, with no moves.
        target: The Ω that every asked sub-model should reach.
    """
    omega = min(before.omega.values(), default=None)

    def without_moves(reason: str, reached: bool = False) -> Advice:
        return Advice(reached, [], omega, omega, target, reason, before, None)

    if not (rows and question and before.trusted and omega is not None):
        causes = ", ".join(dict.fromkeys(before.warning_codes))
        return without_moves(f"No advice: the state is not trusted ({causes}).")
    if omega >= target:
        return without_moves("Ω is at the target already.", reached=True)
    if any(model.lags for model in rows.version.forecasters.values()):
        return without_moves("No advice: this version's models read raw measurements.")

    state = last_state(rows)
    moves = _search(state, question, target)
    [after] = state.assess(question, Change(moves)) if moves.any() else [before]
    lifted = min(after.omega.values(), default=0.0)
    if not (moves.any() and after.trusted and lifted >= min(target, omega + LEAST_GAIN)):
        return without_moves("The target is out of reach, and no safe redispatch helps.")
    reason = f"Moving {moves.clip(0).sum():.1f} MW lifts Ω from {omega:.3f} to {lifted:.3f}."
    if lifted < target:
        reason = f"The target is out of reach within the units' limits and ramps. {reason}"
    named = [
        Move(state.model.unit_names[k], float(moves[k])) for k in np.argsort(-moves) if moves[k]
    ]
    return Advice(lifted >= target, named, omega, lifted, target, reason, before, after)


def last_state(rows: DayRows) -> EstimatedRows:
    assert isinstance(rows.version, GridVersion)
    return rows.version.estimated(rows, np.array([len(rows.table.seconds) - 1]))


@dataclass(frozen=True)
class Trial:
    """One set of moves, evaluated exactly. Arrays run over all the study's flowgates."""

    moves: np.ndarray
    ahead: LookAhead
    distributions: dict[str, JointDistribution]
    omega: float
    secure: np.ndarray  # each one's chance; for a flowgate in no sub-model, 1 or 0
    spare: np.ndarray  # how far its margin could fall before that chance is the aim
    scale: np.ndarray


class Judge:
    """Evaluates moves from one state with the exact solver and the models. `aim` is an Ω."""

    def __init__(self, state: EstimatedRows, question: Question, aim: float) -> None:
        self._state, self._question, self.aim = state, question, aim
        self._version, self._names = state.rows.version, state.model.simulator.flowgate_names
        gammas = [self._version.manifest.gammas[name] for name in self._names]
        from_study = dict(zip(self._names, threshold_of(gammas).tolist(), strict=True))
        self._thresholds = np.array(list((from_study | question.thresholds).values()))

    def trial(self, moves: np.ndarray) -> Trial:
        state = self._state
        ahead = state.look_ahead([1], Change(moves) if moves.any() else None)
        interval = state.estimates.intervals[state.windows[:1, -1]]
        distributions = {
            name: model.forecast(state.read(ahead, model)[:1], interval)
            for name, model in self._version.forecasters.items()
        }
        if correction := correct(state, ahead, is_what_if=True)[0]:
            distributions = correction.of_rows(slice(1)).apply(self._version, distributions)
        spare = ahead.expected.margin[0] - self._thresholds
        secure, scale = (spare >= 0).astype(float), np.full(len(spare), 0.01)
        for name, model in reversed(self._version.forecasters.items()):
            places, forecast = [self._names.index(g) for g in model.flowgates], distributions[name]
            spare[places] = forecast.quantiles([1 - self.aim])[0, 0] - self._thresholds[places]
            secure[places] = 1 - forecast.marginal_cdf(self._thresholds[places])[0]
            scale[places] = forecast.scale[0]
        [omega] = self._omega(distributions, np.zeros((1, len(spare))))
        return Trial(moves, ahead, distributions, omega * ahead.now.solved[0], secure, spare, scale)

    def tangent(self, trial: Trial, shift: np.ndarray) -> tuple[np.ndarray, float]:
        """With the margins shifted by `shift`: the slopes of Ω's probit, and its gap to the aim."""
        steps = DIFFERENCE_STEP * trial.scale
        omegas = self._omega(trial.distributions, shift + np.vstack([0 * steps, np.diag(steps)]))
        probit = ndtri(omegas.clip(1e-6, 1 - 1e-9))
        return ((probit[1:] - probit[0]) / steps).clip(0), float(ndtri(self.aim) - probit[0])

    def _omega(self, distributions: dict[str, JointDistribution], shifts: np.ndarray) -> np.ndarray:
        thresholds = {
            name: level - shifts[:, [self._names.index(name)]]
            for name, level in self._question.thresholds.items()
        }
        chances = joint_chances(self._version, self._question, distributions, thresholds)
        return np.minimum.reduce(list(chances.values()))[:, 0]


def move_limits(state: EstimatedRows, ahead: LookAhead) -> tuple[np.ndarray, np.ndarray]:
    """How far each unit can go down and up in 15 minutes, both now and under the next schedule."""
    model, equipment = state.model, state.model.simulator.equipment
    output = np.vstack([ahead.now.unit_mw[0], ahead.expected.unit_mw[0]])
    on = ahead.points.unit_on[[0, len(ahead.now.solved)]].all(0) & model.simulator.dispatchable
    ramp = np.where(
        np.isnan(model.unit_ramp), USUAL_RAMP * equipment.unit_capacity, model.unit_ramp
    )
    ramp = ramp * STEP_SECONDS / 60
    # A scheduled step in the same direction uses up some of the ramp.
    scheduled = output[1] - output[0]
    down = np.minimum(output.min(0) - equipment.unit_min_mw, ramp + scheduled.clip(max=0))
    up = np.minimum(equipment.unit_max_mw - output.max(0), ramp - scheduled.clip(0))
    return down.clip(0) * on, up.clip(0) * on


def _search(state: EstimatedRows, question: Question, target: float) -> np.ndarray:
    judge = Judge(state, question, target + AIM * (1 - target))
    best = first = trial = judge.trial(np.zeros(len(state.model.unit_names)))
    within = loadings(state.model, first.ahead) <= 1
    programme = RedispatchProgramme(state.model, *move_limits(state, first.ahead), within)
    floor = first.ahead.expected.margin[0] - first.spare.clip(0)

    def rank(candidate: Trial) -> tuple[float, ...]:
        if candidate.omega >= target:
            return 1, -np.abs(candidate.moves).sum()
        return 0, round(candidate.omega, 3), (candidate.spare / first.scale).clip(max=0).sum()

    for round_ in range(MOST_ROUNDS):
        margins = trial.ahead.expected.margin[0]
        programme.linearise(trial.moves, trial.ahead)
        # Each margin alone must reach the aim, and then tangents close in on their joint Ω.
        requirements = [
            (slopes, least)
            for slopes, least in zip(
                np.diag(1 / trial.scale), (margins - trial.spare) / trial.scale, strict=True
            )
        ]
        for _ in range(MOST_CUTS):
            moves, reached, short = programme.solve(requirements, floor)
            slopes, lacking = judge.tangent(trial, reached - margins)
            if (
                lacking < 0.005
                or not slopes.any()
                or (short and len(requirements) > len(margins) + 1)
            ):
                break
            requirements.append((slopes, slopes @ reached + lacking))
        if np.abs(moves - trial.moves).max() < 0.1 and (short or best.omega >= target):
            break
        trial = judge.trial(moves)
        if round_ and not short and best.omega < target and trial.omega < target:
            # Rounding and curvature cost a little each time, so aim higher by half the miss.
            judge.aim += min(AIM + (target - trial.omega) / (1 - target) / 2, 0.25) * (
                1 - judge.aim
            )
        overloads = (within & (loadings(state.model, trial.ahead) > 1)).any()
        worsens = (trial.secure < np.minimum(first.secure, target) - TOLERATED_DROP).any()
        if not (overloads or worsens) and rank(trial) > rank(best):
            best = trial
            if target <= trial.omega <= target + CLOSE_ENOUGH * (1 - target):
                break
    return best.moves

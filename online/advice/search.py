"""The search for the cheapest remedies that lift Ω to a target.

It is a search tree over the discrete actions. Each node is a set of actions, and its children add
one more. At each node, a linear programme proposes the moves of units and taps. The exact solver
and the models evaluate them, and the programme is linearised again around that point. A node whose
first proposal is already worse than the best plan so far is not followed up.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...common.errors import InputError
from ...features.changes import Change
from ...grid.model.remedies import Remedies, Remedy
from ...grid.transfer.security import SecurityCheck
from ...grid.transfer.solutions import LimitKind
from .controls import RESOLUTION_MW, RemedyControls, RemedyRoom
from .programme import Programme, Proposal
from .screening import rank_actions
from .trials import EXPECTED, Evaluator, Trial, probit

# These bound the time of a search. benchmarks/remedies.py measures what they cost in quality,
# against an exhaustive search. PARENTS has one entry for each action that a plan can have.
PARENTS = (1, 4, 1)  # the nodes that are expanded at each depth, the most promising first
CHILDREN = 16  # the actions that are confirmed for each of those, in the order of the screening
MOST_ROUNDS, MOST_TANGENTS = 10, 6
OPTIMISM = 0.8  # a node is followed up if this share of its first cost estimate would be the best
ALTERNATIVES = 3

# The following are judgements.
AIM, CLOSE_ENOUGH = 0.02, 0.06  # beyond the target, as shares of 1 - target
TOLERATED_DROP = 0.005  # in a flowgate's chance of being secure: a smaller one is noise
LEAST_GAIN = 0.01  # in Ω: where the target is out of reach, a smaller gain is not worth any remedy
SAVING_PER_ACTION = 0.01  # the share of the cost that one more action must save


class Attainment(IntEnum):
    """Whether a plan reaches the target Ω, from the best to the worst."""

    REACHES = 0
    MISSES = 1
    UNUSABLE = 2


class Rank(NamedTuple):
    """Orders the plans, and the lowest is the best. The fields are compared in turn.

    Attributes:
        attainment: Plans that reach the target come first.
        cost: Of a plan that reaches it, raised by `SAVING_PER_ACTION` for each action.
        actions: The number of that plan's actions.
        risk: 1 - Ω of a plan that misses the target, to three decimals.
        shortfall: The sum of the margins that this plan lacks, each in widths of its forecast.
    """

    attainment: Attainment
    cost: float = 0.0
    actions: int = 0
    risk: float = 0.0
    shortfall: float = 0.0

    @classmethod
    def reaching(cls, cost: float, actions: int = 0) -> "Rank":
        """The rank of a plan that reaches the target at this cost, with so many actions."""
        return cls(Attainment.REACHES, cost * (1 + SAVING_PER_ACTION) ** actions, actions)


# Every plan that reaches the target beats the first, and every usable plan the second.
ANY_THAT_REACHES, ANY = Rank.reaching(np.inf), Rank(Attainment.UNUSABLE)


@dataclass(frozen=True)
class RemedyPlan:
    """A set of actions with its moves.

    Attributes:
        controls: The actions, and what is left to choose with them.
        values: The moves of the units and the steps of the taps.
        rank: Plans that reach the target come first, by cost. The others follow, by their Ω.
        first: The trial of the actions alone.
        trial: The trial with `values`. None if `rank` is an estimate.
    """

    controls: RemedyControls
    values: np.ndarray
    rank: Rank
    first: Trial
    trial: Trial | None = None

    @property
    def actions(self) -> frozenset[Remedy]:
        return frozenset(self.controls.actions)

    @property
    def cost(self) -> float:
        return self.controls.cost(self.values)

    @property
    def omega(self) -> float:
        return self.trial.omega if self.trial else 0.0

    @property
    def reaches(self) -> bool:
        return self.trial is not None and self.rank.attainment == Attainment.REACHES

    @property
    def is_balanced(self) -> bool:
        """Whether the units' moves add up to zero."""
        return bool(abs(self.values[: self.controls.units].sum()) < RESOLUTION_MW / 2)


class RemedySearch:
    """Searches from one state.

    Attributes:
        first: The trial of the state as it is.
        room: What the remedies can do in it.
        assumptions: What some switching would have had to assume. It was left out for that reason.
    """

    def __init__(self, evaluator: Evaluator, remedies: Remedies, target: float) -> None:
        self._evaluator, self._target, self._model = evaluator, target, evaluator.state.model
        self.first = evaluator.trial(None, _aim(target))
        self.room = RemedyRoom(evaluator, remedies, self.first)
        self.assumptions: list[str] = []
        self._refused: list[tuple[Rank, str]] = []

    def obstacle(self, plan: RemedyPlan | None) -> str | None:
        """Returns why a plan that is better than `plan` was refused, or None if none was."""
        rank, cause = min(self._refused, default=(ANY, None))
        return cause if plan is None or rank < plan.rank else None

    def plans(self) -> list[RemedyPlan]:
        """Returns the best plan and then its alternatives, or nothing if no remedy helps."""
        if not (root := self.optimise((), self._target, ANY)):
            return []
        found, level = {root.actions: root}, [root]
        for depth, width in enumerate(PARENTS):
            parents, level = sorted(level, key=lambda plan: plan.rank)[:width], []
            for parent in parents:
                level += self._expand(parent, found, wants_alternatives=not depth)
        confirmed = sorted((p for p in found.values() if p.trial), key=lambda plan: plan.rank)
        if reaching := [plan for plan in confirmed if plan.reaches]:
            # A plan that only adds to a better one is no alternative to it.
            return [
                plan
                for place, plan in enumerate(reaching)
                if not any(plan.actions > better.actions for better in reaching[:place])
            ][: 1 + ALTERNATIVES]
        if confirmed and confirmed[0].omega >= self.first.omega + LEAST_GAIN:
            return [self._without_needless_remedies(confirmed)]
        return []

    def optimise(self, actions: Sequence[Remedy], target: float, bound: Rank) -> RemedyPlan | None:
        """Finds the cheapest moves that reach `target` together with these actions.

        Returns:
            The best plan. It is only an estimate if that is worse than `bound`, or if every trial
            caused a violation. None means that the actions themselves cannot be used.
        """
        controls, aim = RemedyControls(self.room, actions), _aim(target)
        programme, values = Programme(controls), controls.lowest.clip(0)
        if not (first := self._first_trial(controls.change(values), aim)):
            return None
        programme.linearise(values, first)
        proposal, omega = self._propose(programme, first, aim)
        spare = first.spare + proposal.margins - first.margins
        cost = OPTIMISM * controls.cost(proposal.values)
        rank = self._rank(not proposal.is_short, cost, len(actions), omega, spare)
        estimate = RemedyPlan(controls, proposal.values, rank, first)
        if rank >= bound:
            return estimate
        return self._refine(estimate, programme, proposal, target) or replace(estimate, rank=ANY)

    def _refine(
        self, estimate: RemedyPlan, programme: Programme, proposal: Proposal, target: float
    ) -> RemedyPlan | None:
        """Tries each proposal with the exact solver, and linearises the programme again there.

        The first round judges the actions with no redispatch. Returns the best plan that was tried,
        or None if all of them were refused.
        """
        controls, aim = estimate.controls, _aim(target)
        values, trial = controls.lowest.clip(0), estimate.first
        best: RemedyPlan | None = None
        for round_ in range(MOST_ROUNDS):
            plan = self._tried_plan(estimate, values, trial, target)
            if plan.is_balanced and (best is None or plan.rank < best.rank):
                if violations := self.check.new_violations(trial.points):
                    self._refuse(plan, target, self.check.describe(violations[0]))
                    programme.avoid(violations, self.check, values, trial)
                    proposal = self._propose(programme, trial, aim)[0]
                elif harm := self._harm(trial):
                    self._refuse(plan, target, harm)
                elif plan.reaches and plan.omega <= target + CLOSE_ENOUGH * (1 - target):
                    return plan
                else:
                    best = plan
            # The programme expects to reach the target, but no trial has done so yet.
            falls_short = not (proposal.is_short or plan.reaches or (best and best.reaches))
            is_settled = np.abs(proposal.values - values).max() < RESOLUTION_MW / 2
            if is_settled and not falls_short:
                break
            if falls_short and round_ > 1:
                aim = _raised_aim(aim, target, trial.omega)
            values = proposal.values
            if not (trial := self._evaluator.trial(controls.change(values), aim)).is_solved:
                break
            programme.linearise(values, trial)
            proposal = self._propose(programme, trial, aim)[0]
        return best

    def _tried_plan(
        self, estimate: RemedyPlan, values: np.ndarray, trial: Trial, target: float
    ) -> RemedyPlan:
        """The plan with the actions of `estimate` and these moves, ranked by their trial."""
        cost, actions = estimate.controls.cost(values), len(estimate.controls.actions)
        rank = self._rank(trial.omega >= target, cost, actions, trial.omega, trial.spare)
        return replace(estimate, values=values, rank=rank, trial=trial)

    def _refuse(self, plan: RemedyPlan, target: float, cause: str) -> None:
        """Keeps the cause for `obstacle`, unless the plan was ranked against another target."""
        if target == self._target:
            self._refused.append((plan.rank, cause))

    def _expand(
        self,
        parent: RemedyPlan,
        found: dict[frozenset[Remedy], RemedyPlan],
        wants_alternatives: bool,
    ) -> list[RemedyPlan]:
        """Adds a node's most promising children to `found`. Returns those that improve on it."""

        def is_worth_trying(action: Remedy) -> bool:
            actions = parent.actions | {action}
            # No plan with these actions can cost less, since a tap moves by at least one step.
            least = Rank.reaching(sum(each.cost for each in actions), len(actions))
            return actions not in found and least < bound

        bound = _bound(found.values(), wants_alternatives)
        operated = {each for action in parent.actions for each in action.equipment}
        actions = [each for each in self.room.actions if operated.isdisjoint(each.equipment)]
        trials = [parent.first]
        if parent.trial and parent.values.any():
            trials.append(parent.trial)
        ranked = rank_actions(self._model, list(filter(is_worth_trying, actions)), trials)
        children: list[RemedyPlan] = []
        for action in filter(is_worth_trying, ranked):
            if len(children) == CHILDREN:
                break
            plan = self.optimise([*parent.controls.actions, action], self._target, bound)
            # A plan that leaves one of its taps where it is only repeats a smaller plan.
            if plan and plan.values[plan.controls.units :].all():
                found[plan.actions] = plan
                bound = _bound(found.values(), wants_alternatives)
            children.append(plan or parent)
        return [plan for plan in children if plan.actions in found and plan.rank < parent.rank]

    def _without_needless_remedies(self, confirmed: list[RemedyPlan]) -> RemedyPlan:
        """Returns the cheapest plan whose Ω is nearly that of the best, which misses the target.

        The best plan uses every remedy to its end, however little it gives.
        """
        best = confirmed[0]
        target = max(best.omega - LEAST_GAIN, self.first.omega + LEAST_GAIN)
        cheapest, bound = best, ANY_THAT_REACHES
        for plan in confirmed:
            if plan.omega >= target:
                found = self.optimise(plan.controls.actions, target, bound)
                if found and found.reaches and found.rank < bound:
                    cheapest, bound = found, found.rank
        return replace(cheapest, rank=best.rank)

    def _propose(self, programme: Programme, trial: Trial, aim: float) -> tuple[Proposal, float]:
        """Returns the programme's solution for an Ω of `aim`, and the Ω that it should give.

        Each margin alone must reach the aim. Tangents to the joint Ω are then added one by one.
        """
        margins, floor = trial.margins, self.first.margins - self.first.spare.clip(0)
        least = (margins - trial.spare) / trial.scale
        requirements = list(zip(np.diag(1 / trial.scale), least, strict=True))
        for _ in range(MOST_TANGENTS):
            proposal = programme.solve(requirements, floor)
            omega, slopes = self._evaluator.tangent(trial, proposal.margins - margins)
            lacking = float(probit(aim) - probit(omega))
            has_tried = proposal.is_short and len(requirements) > len(margins) + 1
            if lacking < 0.005 or not slopes.any() or has_tried:
                break
            requirements.append((slopes, slopes @ proposal.margins + lacking))
        return proposal, omega

    def _rank(
        self, reaches: bool, cost: float, actions: int, omega: float, spare: np.ndarray
    ) -> Rank:
        if reaches:
            return Rank.reaching(cost, actions)
        shortfall = -float((spare / self.first.scale).clip(max=0).sum())
        return Rank(Attainment.MISSES, risk=1 - round(omega, 3), shortfall=shortfall)

    @cached_property
    def check(self) -> SecurityCheck:
        return SecurityCheck(self._model.simulator, self.first.points, self.first.voltage)

    def _first_trial(self, change: Change | None, aim: float) -> Trial | None:
        """Evaluates a set of actions with no redispatch. Returns None if they cannot be used."""
        if change is None:
            if not self.first.is_solved:
                return None
            return self.first if aim == _aim(self._target) else self._evaluator.trial(None, aim)
        assumptions: list[str] = []
        try:
            after = change.apply(self._model.simulator, self.first.points, assumptions)
            if assumptions:  # a what-if with these actions would not be trusted
                self.assumptions += assumptions
                return None
            if self.room.splits_the_grid(after) or self.room.ends_a_planned_outage(after):
                return None
            trial = self._evaluator.trial(change, aim)
        except InputError:  # no unit could be the slack, intact or after a contingency
            return None
        return trial if trial.is_solved else None

    def _harm(self, trial: Trial) -> str | None:
        """Says what is wrong with a trial that causes no new violation, if anything is."""
        simulator, first = self._model.simulator, self.first
        worse = trial.secure < np.minimum(first.secure, self._target) - TOLERATED_DROP
        if worse.any():
            return f"make {simulator.flowgate_names[worse.argmax()]} less secure"
        # Switching can leave a violation in place, and yet keep it from counting in the margin.
        before, after = first.ahead.expected, trial.ahead.expected
        bus_branch = simulator.configured(first.points.configurations[EXPECTED]).bus_branch
        for flowgate in np.flatnonzero((first.margins < 0) & (trial.margins >= 0)).tolist():
            limit, element = before.limit(0, flowgate), before.element[0, flowgate]
            if (left := after.violation_set_aside(0, flowgate)) and left != (
                before.violation_set_aside(0, flowgate)
            ):
                return f"leave {left.element} beyond its limit"
            if before.kind[0, flowgate] in (LimitKind.THERMAL, LimitKind.VOLTAGE):
                branches, buses = self.check.excess(trial.points, EXPECTED, limit.contingency)
                is_thermal = before.kind[0, flowgate] == LimitKind.THERMAL
                if (branches[element] if is_thermal else buses[bus_branch.node_bus[element]]) > 0:
                    return f"leave {limit.element} beyond its limit"
        return None


def _aim(target: float) -> float:
    return target + AIM * (1 - target)


def _raised_aim(aim: float, target: float, omega: float) -> float:
    """Aims higher by about half the miss, since rounding and curvature cost a little each round."""
    return aim + min(AIM + (target - omega) / (1 - target) / 2, 0.25) * (1 - aim)


def _bound(plans: Iterable[RemedyPlan], wants_alternatives: bool) -> Rank:
    """The rank that a new plan must beat to be of any use."""
    ranks = sorted(plan.rank for plan in plans if plan.trial) or [ANY]
    if wants_alternatives and ranks[0] < ANY_THAT_REACHES:
        return min([*ranks[ALTERNATIVES:], ANY_THAT_REACHES])
    return ranks[0]

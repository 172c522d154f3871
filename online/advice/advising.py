"""Decides whether advice can be given, and puts the plans that the search finds into words."""

import math
from dataclasses import replace
from datetime import UTC, timedelta

import numpy as np

from ...common.columns import SWITCH, TAP
from ...common.errors import InputError
from ...common.wording import listed
from ...grid.model.remedies import REDISPATCH_ALONE, Remedies, RemedyTable
from ...grid.transfer.solutions import LimitKind
from ..answer import Action, Advice, Alternative, Assessment, Horizon, Move
from ..day_rows import DayRows
from ..grid_version import EstimatedRows, GridVersion
from ..question import Question
from .search import RemedyPlan, RemedySearch
from .trials import EXPECTED, Evaluator

VERBS = {"open": "opening", "close": "closing", "start": "starting"}


def advise_last_row(
    rows: DayRows | None,
    question: Question | None,
    before: Assessment,
    target: float,
    minutes: int,
    table: RemedyTable | None,
) -> Advice:
    """Advises remedies for the latest state, or says why there are none.

    Args:
        rows: The day's states, or None if no version serves that day.
        question: The sub-models and the thresholds that Ω is asked for.
        before: The assessment of the latest state, with no remedies.
        target: The Ω that every asked sub-model should reach.
        minutes: The horizon at which it should be reached.
        table: The remedies that may be used, in place of the version's.

    Raises:
        InputError: The version has no such horizon, or its grid lacks an element of the table.
    """
    if rows and minutes not in (known := rows.version.manifest.horizons):
        raise InputError(
            f"Version {before.version} has no horizon of {minutes} minutes. Its horizons are "
            f"{listed(map(str, known))}."
        )
    horizon = _horizon(before, minutes)
    omega = min(horizon.omega.values()) if horizon else None

    def nothing(reason: str, reached: bool = False, limited_by: str | None = None) -> Advice:
        return Advice(
            reached=reached,
            moves=[],
            omega_before=omega,
            omega_after=omega,
            target=target,
            reason=reason,
            before=before,
            after=None,
            minutes=minutes,
            limited_by=limited_by,
        )

    # The caller's own table is checked even if no advice is needed, so that a mistake shows early.
    checked = None
    if table and rows and horizon and isinstance(rows.version, GridVersion):
        checked = _state_and_remedies(rows, table)
    if not (rows and question and horizon and horizon.trusted and omega is not None):
        causes = ", ".join(dict.fromkeys(before.warning_codes))
        if before.trusted:
            return nothing(
                "No advice: this horizon lies in the next day, which has no version yet."
            )
        return nothing(f"No advice: the state is not trusted ({causes}).")
    if omega >= target:
        return nothing("Ω is at the target already.", reached=True)
    reads_raw = any(each.lags for each in rows.version.forecasters.values())
    if reads_raw or not isinstance(rows.version, GridVersion):
        return nothing("No advice: this version's models read raw measurements.")

    table = table or rows.version.remedies
    state, remedies = checked or _state_and_remedies(rows, table or REDISPATCH_ALONE)
    lead = rows.version.leads[rows.version.manifest.horizons.index(minutes)]
    search = RemedySearch(Evaluator(state, question, lead), remedies, target)
    if not (plans := search.plans()) and table and search.first.margins.min() < 0:
        plans = _clearing_plans(search, state, question, lead, target)
    # Each plan is assessed as the user's own what-if would be, so that the two give the same Ω.
    results = [next(state.assess(question, each.controls.change(each.values))) for each in plans]
    confirmed = [
        (plan, after, _alternative(plan, found, omega, target))
        for plan, after in zip(plans, results, strict=True)
        if (found := _horizon(after, minutes)) and found.trusted
    ]
    if not confirmed:
        limited_by = _limitation(search, None)
        reason = f"The target is out of reach, and no safe remedy helps. {limited_by}"
        return replace(nothing(reason, limited_by=limited_by), notes=_notes(search, before, []))
    (plan, after, best), *others = confirmed
    limited = None if best.reached else _limitation(search, plan if not plan.reaches else None)
    return Advice(
        reached=best.reached,
        moves=best.moves,
        omega_before=omega,
        omega_after=best.omega_after,
        target=target,
        reason=f"The target is out of reach. {best.reason} {limited}" if limited else best.reason,
        before=before,
        after=after,
        cost=best.cost,
        actions=best.actions,
        minutes=minutes,
        act_by=best.act_by,
        limited_by=limited,
        alternatives=[each for _, _, each in others if each.reached],
        notes=_notes(search, before, [each for each, _, _ in confirmed]),
    )


def last_state(rows: DayRows) -> EstimatedRows:
    assert isinstance(rows.version, GridVersion)
    return rows.version.estimated(rows, np.array([len(rows.table.seconds) - 1]))


def _state_and_remedies(rows: DayRows, table: RemedyTable) -> tuple[EstimatedRows, Remedies]:
    """Estimates the latest state, and looks the table's rows up in that state's grid."""
    state = last_state(rows)
    model = state.model
    return state, table.find(model.names, model.network, model.simulator.dispatchable)


def _clearing_plans(
    search: RemedySearch, state: EstimatedRows, question: Question, lead: int, target: float
) -> list[RemedyPlan]:
    """The cheapest plan that at least clears the violations, where no remedy lifts Ω.

    Each flowgate's threshold is lowered to the margin that it holds already, but not below 0.
    """
    spare = dict(
        zip(state.model.simulator.flowgate_names, search.first.spare.tolist(), strict=True)
    )
    thresholds = {g: max(level + min(spare[g], 0), 0) for g, level in question.thresholds.items()}
    evaluator = Evaluator(state, replace(question, thresholds=thresholds), lead)
    plans = RemedySearch(evaluator, search.room.remedies, target).plans()
    return [plan for plan in plans[:1] if plan.trial and plan.trial.margins.min() >= 0]


def _horizon(assessment: Assessment, minutes: int) -> Horizon | None:
    return next((each for each in assessment.horizons if each.minutes == minutes), None)


def _alternative(plan: RemedyPlan, after: Horizon, omega: float, target: float) -> Alternative:
    """Names a plan's moves and actions, and says in one sentence what they achieve."""
    controls, values = plan.controls, plan.values
    units, mw = controls.room.model.unit_names, values[: controls.units]
    moves = [Move(units[k], float(mw[k])) for k in np.argsort(-mw, kind="stable") if mw[k]]
    actions = [Action("start", units[each.unit]) for each in controls.actions if each.unit >= 0]
    for setting, value in controls.settings(values).items():
        if setting.prefix == TAP:
            actions.append(Action("tap", setting.element, int(value) if value % 1 == 0 else value))
        else:
            name, network = setting.element, controls.room.model.network
            if setting.prefix == SWITCH and network and network.grid.named_by_id:
                name = network.grid.columns["switches"]["id"][setting.rows[0]]
            actions.append(Action("close" if value else "open", name))
    steps = [
        f"moving the tap of {each.element} to {each.position:g}"
        if each.kind == "tap"
        else f"{VERBS[each.kind]} {each.element}"
        for each in actions
    ]
    steps += [f"moving {mw.clip(0).sum():.1f} MW"] * bool(moves)
    what = " and ".join(filter(None, [", ".join(steps[:-1]), steps[-1]]))
    lifted = min(after.omega.values())
    effect = f"lifts Ω from {omega:.3f} to {lifted:.3f}"
    if round(lifted, 3) <= round(omega, 3):
        effect = f"clears the violation, but leaves Ω at {lifted:.3f}"
    # The time is subtracted in UTC, since the clocks may change in between.
    needed = timedelta(minutes=math.ceil(round(controls.minutes_needed(values), 6)))
    act_by = (after.for_time.astimezone(UTC) - needed).astimezone(after.for_time.tzinfo)
    reason = f"{what[0].upper()}{what[1:]} {effect}."
    return Alternative(
        lifted >= target, moves, actions, round(plan.cost, 6), lifted, act_by, reason
    )


def _limitation(search: RemedySearch, plan: RemedyPlan | None) -> str:
    """Says which flowgate keeps Ω below the target, what limits it, and why no more can be done."""
    trial = plan.trial if plan and plan.trial else search.first
    if not trial.is_solved:
        return "The state that is expected at the horizon has no power-flow solution."
    flowgate, expected = int((trial.spare / trial.scale).argmin()), trial.ahead.expected
    kind, element, contingency = limit = expected.limit(0, flowgate)
    cause = {
        LimitKind.THERMAL: f"the rating of {element}",
        LimitKind.VOLTAGE: f"the voltage at {element}",
        LimitKind.ACTIVE: f"the MW limits of the units in its {element}",
        LimitKind.COLLAPSE: f"voltage collapse near {element}",
    }.get(LimitKind[kind.upper()], str(limit))
    cause += f" after the loss of {contingency}" if contingency else ""
    reason = f"The allowed remedies can do no more for it in {search.room.minutes} minutes."
    if obstacle := search.obstacle(plan):
        reason = f"The remedies that would do more for it would also {obstacle}."
    name = search.room.model.simulator.flowgate_names[flowgate]
    return f"Flowgate {name} is limited by {cause}. {reason}"


def _notes(search: RemedySearch, before: Assessment, plans: list[RemedyPlan]) -> list[str]:
    """Says what was left out, and what to check before acting on these plans, the best first."""
    room, returned = search.room, list[str]()
    notes, labels = list(room.remedies.notes), room.model.names.labels
    if search.assumptions:
        notes.append(
            "Some switching was not tried, since its result would rest on an assumption. "
            f"{search.assumptions[0]}."
        )
    for plan in plans:
        returned += [f"unit {labels['unit'][a.unit]}" for a in plan.actions if a.kind == "start"]
        branches = np.flatnonzero(room.returned_to_service(plan.first.points))
        returned += [labels["branch"][branch] for branch in branches]
    notes += [
        f"{outage.element} is out of service against the plan, and may have tripped. Check that it "
        "is available."
        for outage in before.outages
        if outage.element in returned
    ]
    best = plans[0].trial if plans else None
    if best and (left := search.check.overloads_left(best.points, EXPECTED)):
        notes.append(f"These overloads exist already, and remain: {listed(left, 4)}.")
    return notes

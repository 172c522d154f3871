"""The states that a day is scored on: the meters' own record, or a replay of the day's actuals."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np

from ...common.clock import day_intervals, nearest_times
from ...common.columns import MARGIN
from ...common.errors import InputError, MissingInputError
from ...estimation.measurements.states import StateTable
from ...estimation.snapshots import Snapshots
from ...grid.model.points import OperatingPoints
from ...online import Assessor
from ...online.record import history
from ...online.record.database import existing_record
from ...online.version import TOLERANCE_SECONDS
from ...scenarios.plan import Stream
from ...scenarios.planning import plan_scenarios
from ...scenarios.replay import replay_day
from ...study.inputs import load_inputs
from ...tables import TableSettings

# In a replay, persistence takes its changes of margin from this many simulated days that follow the
# plan. The value is a judgement.
PERSISTENCE_DAYS = 20


@dataclass(frozen=True)
class DayStates:
    """A day's states, at most one for each interval. The dictionaries are keyed by flowgate."""

    table: StateTable | Snapshots
    intervals: np.ndarray  # the interval of the day for each row of `table`
    margins: dict[str, np.ndarray]  # each row's true margin; empty for recorded states
    # Simulated margins (days, intervals) for persistence. Empty for recorded states.
    simulated: dict[str, np.ndarray]
    actuals: list[str]
    warnings: list[str]

    @property
    def count(self) -> int:
        """The number of snapshots, or of rows that hold any measurement."""
        if isinstance(self.table, Snapshots):
            return len(self.table.networks)
        return int(np.isfinite(self.table.cells).any(1).sum())


def replayed_states(reference: str, day: date) -> DayStates:
    inputs = load_inputs(reference, day)
    plan = plan_scenarios(inputs).as_planned()
    replay = replay_day(plan, inputs.history)
    kinds = [source.kind for source, _ in plan.sources]
    if late := [kind for kind in kinds if kind in inputs.history and kind not in replay.real]:
        raise MissingInputError(
            f"uncertainty.{late[0]}.actual has nothing for {day}, so there is no outcome to score "
            "against."
        )
    warnings = list(replay.warnings)
    if unreal := [kind for kind in kinds if kind not in replay.real]:
        warnings.append(
            f"The study has no actuals of {' or '.join(unreal)}: a simulated day stands in."
        )

    drawn = plan.draw(range(PERSISTENCE_DAYS), Stream.TRAINING)
    points = [plan.operating_points(drawn, index) for index in range(PERSISTENCE_DAYS)]
    simulated = plan.simulator.solve(OperatingPoints.join(points)).margin
    return DayStates(
        StateTable.read(replay.states[plan.features], reference, None, inputs.study.timezone),
        np.arange(plan.intervals),
        {name: replay.states[MARGIN + name].to_numpy() for name in plan.flowgates},
        {
            name: margins.reshape(PERSISTENCE_DAYS, -1)
            for name, margins in zip(plan.flowgates, simulated.T, strict=True)
        },
        replay.real,
        warnings,
    )


def recorded_states(
    assessor: Assessor,
    study: str,
    timezone: str,
    day: date,
    location: str,
    settings: TableSettings | None,
    tags: str | None,
) -> DayStates:
    """Reads recorded measurements at any rate, and keeps the row nearest each interval's start."""
    _, table = assessor.read(location, study, settings, tags)
    return _at_quarter_hours(table, timezone, day)


def served_states(study: str, timezone: str, day: date) -> DayStates:
    """Reads the live state nearest each interval's start from the service's database."""
    starts = np.array([start.timestamp() for start in day_intervals(day, timezone)])
    with existing_record() as connection:
        states = history.states_near(connection, study, starts)
    if len(states) < 2:
        raise MissingInputError(f"The service's record has no two states of {study} on {day}.")
    name, tables = "the service's record", [each for each in states if isinstance(each, StateTable)]
    if 2 * len(tables) >= len(states):
        return _at_quarter_hours(StateTable.join(name, tables), timezone, day)
    snapshots = [each for each in states if isinstance(each, Snapshots)]
    seconds = np.array([each.seconds[0] for each in snapshots])
    networks = tuple(each.networks[0] for each in snapshots)
    return _at_quarter_hours(Snapshots(name, seconds, networks), timezone, day)


def _at_quarter_hours(table: StateTable | Snapshots, timezone: str, day: date) -> DayStates:
    starts = np.array([start.timestamp() for start in day_intervals(day, timezone)])
    inside = np.flatnonzero(table.seconds >= starts[0])
    seconds = table.seconds[inside]
    nearest = nearest_times(seconds, starts)
    found = np.abs(seconds[nearest] - starts) <= TOLERANCE_SECONDS if len(inside) else starts < 0
    if found.sum() < 2:
        raise InputError(f"{table.name}: has no two states of {day} that are near a quarter hour.")
    table = table.rows(inside[nearest[found]])
    return DayStates(
        replace(table, warnings=()),
        np.flatnonzero(found),
        {},
        {},
        [],
        list(table.warnings),
    )

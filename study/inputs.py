"""Loads and checks everything that a study names: its grid, and its plan for one operating day."""

from dataclasses import dataclass, field
from datetime import date

import pandas as pd

from ..common.clock import tomorrow
from ..common.errors import InputError, MissingInputError
from ..estimation.measurements.tags import TagList
from ..grid.formats import load_network
from ..grid.formats.files import fetch_network, is_network_file
from ..grid.model.network import Network, with_study_ratings
from ..grid.model.points import OperatingPoints
from ..grid.model.remedies import RemedyTable, read_remedies
from ..grid.transfer import Simulator, Solutions
from ..tables import Sources
from ..tables.names import listing
from ..tables.stamps import YEARS
from ..tables.summary import TableSummary
from . import Dispatch, Study, load_study
from .dispatch.cases import CaseSummary, first_case, read_case_plan
from .dispatch.columns import unit_targets
from .dispatch.files import StudyTables
from .dispatch.history import PLANTS, History, Roles, find_roles, read_histories
from .dispatch.outages import PlannedOutage, read_outages
from .dispatch.plausibility import check_flows
from .dispatch.schedule import has_schedule, read_schedule
from .dispatch.settings import PlannedSetting
from .dispatch.unsolved import Unsolved, examine_unsolved
from .flowgates import build_simulator
from .tags import base_voltages, read_network_tags


@dataclass(frozen=True)
class GridInputs:
    """The parts of a study that do not depend on the operating day."""

    study: Study
    network: Network
    roles: Roles
    simulator: Simulator
    tags: TagList | None
    remedies: RemedyTable | None
    # By the name of each bus or other element for which the network gives it.
    base_kv: dict[str, float]
    warnings: list[str]  # Includes the warnings of the network and of the simulator.


@dataclass(frozen=True)
class DayInputs(GridInputs):
    """A study's inputs for one operating day."""

    day: date
    times: pd.DatetimeIndex  # each interval's start, in the study's zone
    points: OperatingPoints  # As scheduled, one for each interval. The simulator balances them.
    flows: Solutions  # Their power flow solutions, without transfer limits.
    history: dict[str, History]  # by kind: wind, solar, load, generation
    # Those that overlap the day. They are already applied in `points`.
    outages: list[PlannedOutage]
    tables: dict[str, TableSummary]  # by key in the study
    pulled: dict[str, bytes]  # each file that was read, by location, without credentials
    cases: CaseSummary | None = None
    settings: list[PlannedSetting] = field(default_factory=list)
    unsolved: Unsolved | None = None  # Set if some interval has no power flow solution.


def load_study_network(reference: str, sources: Sources) -> Network:
    """Loads only a study's network, so that its other files need not exist yet.

    `reference` may also be a network file, for a user who has no study yet.
    """
    if is_network_file(reference, sources):
        return load_network(*fetch_network(reference, sources))
    study = load_study(reference, sources)
    return _network(study, StudyTables(tomorrow(study.timezone), study.timezone, sources, []))


def load_grid(reference: str, sources: Sources | None = None) -> GridInputs:
    """The network and flowgates of the study at a path or URL, or of the built-in one."""
    sources, warnings = sources or Sources(), list[str]()
    study = load_study(reference, sources, warnings)
    tables = StudyTables(tomorrow(study.timezone), study.timezone, sources, warnings)
    network = _network(study, tables)
    forecast = {}
    for kind in PLANTS:
        if (section := getattr(study.uncertainty, kind)) and section.forecast:
            try:
                forecast[kind] = tables.targets_in(
                    f"uncertainty.{kind}.forecast", section.forecast, unit_targets(network)
                )
            except MissingInputError as error:
                tables.warnings.append(f"{error}, so its units are not known to be {kind}")
    return _grid(study, network, forecast, tables)


def load_inputs(
    reference: str, day: date | None = None, sources: Sources | None = None
) -> DayInputs:
    """Loads a study's inputs for an operating day, which is tomorrow by default.

    Raises:
        MissingInputError: A file is absent or does not cover the day, and may still arrive.
        InputError: Anything else is wrong with the inputs.
    """
    sources, warnings = sources or Sources(), list[str]()
    study = load_study(reference, sources, warnings)
    day = day or tomorrow(study.timezone)
    if day.year not in YEARS:
        raise InputError(f"the operating day {day} is not in {YEARS[0]} to {YEARS[-1]}")
    if not has_schedule(study.dispatch, study.uncertainty):
        raise InputError(
            f"study {study.name}: has no `dispatch.load` or `dispatch.generation`, nor "
            "`dispatch.cases`, one of which an operating day needs. "
            "`gridmargin init DIR` writes an example."
        )
    tables = StudyTables(day, study.timezone, sources, warnings)
    dispatch, place, plan = study.dispatch or Dispatch(), f"study {study.name}", None
    if dispatch.cases:
        stated = _network(study, tables) if study.network else None
        plan = read_case_plan(dispatch.cases, stated, tables, study.transfer.limit_set)
    network = plan.network if plan else _network(study, tables)
    history, forecasts = read_histories(study.uncertainty, network, tables)
    # The flowgates are checked before the dispatch is read, so that a mistake in them is reported
    # without waiting for a late table.
    forecast = {kind: table.columns for kind, table in forecasts.items()}
    grid = _grid(study, network, forecast, tables)
    outages = read_outages(dispatch.outages, network, tables)
    cases = plan.points if plan else None
    points, settings = read_schedule(dispatch, network, tables, cases, forecasts, outages, place)
    flows = grid.simulator.solve(points, limits=False)
    check_flows(flows, grid.simulator.flowgate_names, place, warnings)
    unsolved = examine_unsolved(network, grid.simulator, points, flows.solved, tables.times)
    first_warnings = [f"{place}: {unsolved.message}"] if unsolved else []
    return DayInputs(
        study=study,
        network=network,
        roles=grid.roles,
        simulator=grid.simulator,
        tags=grid.tags,
        remedies=grid.remedies,
        base_kv=grid.base_kv,
        warnings=list(dict.fromkeys(first_warnings + grid.warnings + warnings)),
        day=day,
        times=tables.times,
        points=points,
        flows=flows,
        history=history,
        outages=outages.outages,
        tables=dict(sorted(tables.summaries.items())),
        pulled=sources.pulled,
        cases=plan.summary if plan else None,
        settings=settings,
        unsolved=unsolved,
    )


def _network(study: Study, tables: StudyTables) -> Network:
    if study.network:
        network = load_network(*fetch_network(tables.locate(study.network), tables.sources))
    else:
        assert study.dispatch and study.dispatch.cases  # load_study requires one of the two
        network = first_case(study.dispatch.cases, tables)
    return with_study_ratings(network, study.transfer.limit_set)


def _grid(
    study: Study, network: Network, forecast: dict[str, list[str]], tables: StudyTables
) -> GridInputs:
    place, warnings = f"study {study.name}", tables.warnings
    roles = find_roles(study.uncertainty, study.dispatchable, network, forecast, place, warnings)
    simulator = build_simulator(
        network, study.flowgates, study.transfer, roles.dispatchable, place, tables.fetch
    )
    tags = None
    if file := study.measurements.tags:
        tags = read_network_tags(*tables.fetch(file.file), file, network)
    remedies = None
    if file := study.remedies:
        remedies = read_remedies(*tables.fetch(file.file), file)
        warnings += remedies.find(network.names, network, simulator.dispatchable).notes
    warnings = [*network.warnings, *simulator.warnings, *warnings]
    held = {flowgate for members in study.submodels.values() for flowgate in members}
    if unwatched := [flowgate for flowgate in study.flowgates if flowgate not in held]:
        warnings.append(
            f"{place}, submodels: leave out {listing(unwatched)}, which no Ω will cover. Add each "
            "flowgate to a sub-model to have it assessed."
        )
    base_kv = base_voltages(network)
    return GridInputs(study, network, roles, simulator, tags, remedies, base_kv, warnings)

"""Reads planned equipment settings and voltage set-points. A value holds until the next one."""

from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ...common.clock import STEP_SECONDS
from ...common.columns import SETTING_PREFIXES, STATUS, SWITCH
from ...common.errors import InputError, MissingInputError
from ...grid.model.configuration import group_rows
from ...grid.model.names import UnknownNameError
from ...grid.model.network import Network
from ...grid.model.points import OperatingPoints
from ...grid.model.settings import Setting, apply_settings, find_setting, value_problem
from ...tables.gathering import TimeTable
from ...tables.names import count, listing, name_key, quote
from ...tables.reader import TableReader
from ...tables.stamps import DAY_SECONDS
from ...tables.steps import LONGEST_STEP
from .. import Table
from .columns import NOT_POWER, matching, unit_targets
from .files import StudyTables

MOST_PROBLEMS_SHOWN = 50
# A set-point outside this range is refused. This and the next three values are judgements.
PLAUSIBLE_PU = (0.8, 1.2)
LEAST_KV = 2.0  # A set-point above this is in kV, and not in pu.
# A column with a larger share of empty cells lists only changes, so they are not gaps.
MOST_GAPS_SHARE = 0.25
# A table with this many rows, at most an hour apart, is a time series and must cover the day.
ROWS_OF_A_SERIES = 23


@dataclass(frozen=True)
class PlannedSetting:
    """A column of `dispatch.settings`, with each value that it takes and the time when it does."""

    column: str
    changes: list[tuple[str, float]]


def with_settings(
    points: OperatingPoints, table: Table, network: Network, tables: StudyTables
) -> tuple[OperatingPoints, list[PlannedSetting]]:
    """Applies the table of `tap:`, `shunt:`, `switch:`, `rating:` and like columns to the day."""
    reader = tables.open("dispatch.settings", table, _has_setting_prefix)
    settings = _find_settings(reader, table, network, tables.warnings)
    worded = {header: int(each.prefix in (SWITCH, STATUS)) for header, each in settings.items()}
    columns = {header: setting.column for header, setting in settings.items()}
    read = tables.read_columns("dispatch.settings", table, reader, columns, worded)
    read.values = read.values * np.where(list(worded.values()), 1, table.scale)
    values, rows = _held(read, tables)

    problems = [
        f"{read.name}, row {read.row_numbers[row]}: {problem}"
        for column, setting in enumerate(settings.values())
        for row in np.unique(rows[:, column])
        if row >= 0 and (problem := value_problem(network.grid, setting, read.values[row, column]))
    ]
    _refuse(problems, read.name)

    configurations, notes = points.configurations.copy(), list[str]()
    alike = group_rows(zip(configurations, (row.tobytes() for row in values), strict=True))
    for (before, _), intervals in alike.items():
        given = zip(settings.values(), values[intervals[0]], strict=True)
        known = {setting: value for setting, value in given if not np.isnan(value)}
        configurations[intervals] = apply_settings(network.grid, before, known, notes)
    tables.warnings += [f"{read.name}: {note}" for note in dict.fromkeys(notes)]

    planned = []
    for column, series in zip(read.columns, values.T, strict=True):
        changed = np.flatnonzero((np.diff(series, prepend=np.nan) != 0) & ~np.isnan(series))
        changes = [(tables.times[i].isoformat(), float(series[i])) for i in changed]
        planned.append(PlannedSetting(column, changes))
    return replace(points, configuration=configurations), planned


def _has_setting_prefix(header: str) -> bool:
    return name_key(header).replace(" ", "").startswith(SETTING_PREFIXES)


def _find_settings(
    reader: TableReader, table: Table, network: Network, warnings: list[str]
) -> dict[str, Setting]:
    """The setting of each column, by its header. All that are unknown are refused together."""
    if table.columns:
        headers = {name_key(header): header for header in reader.names}
        if absent := [header for header in table.columns if name_key(header) not in headers]:
            raise InputError(f"{reader.name}: has no {listing(absent)}, which `columns` names")
        columns = {headers[name_key(header)]: column for header, column in table.columns.items()}
    else:
        ignored = {name for pattern in table.ignore for name in matching(pattern, reader.names)}
        numeric = {n for n in reader.numeric_names() if not NOT_POWER.search(name_key(n))}
        kept = [name for name in reader.names if name not in ignored]
        columns = {name: name for name in kept if ":" in name or name in numeric}
        if remarks := [name for name in kept if name not in columns]:
            warnings.append(
                f"{reader.name}: ignored {listing(remarks)}: a setting's column begins with one "
                f"of {' '.join(SETTING_PREFIXES)}"
            )
    settings, problems = {}, []
    headers_by_target: dict[tuple[str, int], list[str]] = defaultdict(list)
    for header, column in columns.items():
        try:
            setting = find_setting(network, column, f"{reader.name}, column {quote(header)}")
        except UnknownNameError as error:
            problems.append(str(error))
            continue
        settings[header] = setting
        for row in setting.rows:
            headers_by_target[setting.prefix, row].append(header)
    problems += dict.fromkeys(
        f"{reader.name}: {listing(headers)} set the same thing. Keep one."
        for headers in headers_by_target.values()
        if len(headers) > 1
    )
    _refuse(problems, reader.name)
    if not settings:
        raise InputError(f"{reader.name}: has no column such as tap:NAME or switch:NAME")
    return settings


def with_voltages(
    points: OperatingPoints, table: Table, network: Network, tables: StudyTables
) -> OperatingPoints:
    """Applies the table of the units' voltage set-points, in pu or kV, to the day."""
    read = tables.read("dispatch.voltages", table, unit_targets(network), quantity="voltage")
    values, rows = _held(read, tables, skip=0)  # Exports write 0 for a unit that is offline.
    columns = network.units.index.get_indexer(read.columns)
    units, base_kv = network.units.iloc[columns], network.grid.columns["buses"]["base_kv"]
    at, regulated = units["at"].to_numpy(), units["regulated"].to_numpy()
    regulated = np.where(regulated >= 0, regulated, at)
    with np.errstate(divide="ignore"):
        at_regulated_bus, at_terminal = values / base_kv[regulated], values / base_kv[at]
    # A unit that regulates the grid side of its transformer may still be scheduled in the kV of its
    # own terminal.
    is_terminal_kv = (values > LEAST_KV) & (np.abs(at_terminal - 1) < np.abs(at_regulated_bus - 1))
    pu = np.select([is_terminal_kv, values > LEAST_KV], [at_terminal, at_regulated_bus], values)

    problems = []
    implausible = (pu < PLAUSIBLE_PU[0]) | (pu > PLAUSIBLE_PU[1])
    for column in np.flatnonzero(implausible.any(axis=0)):
        interval, kv = implausible[:, column].argmax(), base_kv[regulated[column]]
        in_kv = f"or that share of {kv:g} kV" if kv else "since the network gives no kV there"
        problems.append(
            f"{read.name}, row {read.row_numbers[rows[interval, column]]}: the set-point of "
            f"{quote(read.columns[column])} is {values[interval, column]:g}, but must be "
            f"{PLAUSIBLE_PU[0]} to {PLAUSIBLE_PU[1]} pu, {in_kv}"
        )
    _refuse(problems, read.name)
    if fixed_mvar := list(units.index[~units["regulates"]]):
        tables.warnings.append(
            f"{read.name}: {listing(fixed_mvar)} regulate no voltage in {network.name}, so their "
            "set-points have no effect"
        )

    # The solver controls only terminal voltages. For a unit that regulates a remote bus, the
    # terminal's set-point is changed by as much as the remote target has changed.
    saved = network.equipment.setpoints_of(network.bus_branch.setpoint)
    is_remote = (network.row_node[regulated] != network.row_node[at]) & (saved[columns] > 0)
    is_remote = is_remote & ~is_terminal_kv & ~np.isnan(pu)
    pu = pu + np.where(is_remote, saved[columns] - units["vm_pu"].to_numpy(), 0)
    if is_remote.any():
        tables.warnings.append(
            f"{read.name}: {listing(list(units.index[is_remote.any(axis=0)]))} regulate another "
            "bus. Their terminal voltage is moved by as much as the set-point differs from the "
            "saved one."
        )
    shape = len(points), len(saved)
    setpoints = np.zeros(shape) if points.setpoint_pu is None else points.setpoint_pu.copy()
    # Units at one bus share its voltage, so those without a column follow those with one.
    node = network.equipment.regulator_node
    for place, unit in enumerate(columns):
        given = ~np.isnan(pu[:, place])
        followers = np.setdiff1d(np.flatnonzero((node == node[unit]) & (node >= 0)), columns)
        setpoints[np.ix_(given, [unit, *followers])] = pu[given, place, None]
    return replace(points, setpoint_pu=setpoints)


def _held(
    table: TimeTable, tables: StudyTables, skip: float = np.nan
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each column's latest value at the start of each interval, and the row it came from.

    Both are (intervals, columns). An empty cell changes nothing, and nor does the value `skip`.
    Before a column's first value, the result is NaN and the row is -1.
    """
    times = tables.times
    instants = np.array(
        [time.timestamp() if table.dated else time.hour * 3600 + time.minute * 60 for time in times]
    )
    day_end = instants[-1] + STEP_SECONDS if table.dated else DAY_SECONDS
    unchanged = np.isnan(table.values) | (table.values == skip)
    numbered = np.where(unchanged, -1, np.arange(len(table.starts))[:, None])
    latest = np.vstack([np.full(len(table.columns), -1), np.maximum.accumulate(numbered, axis=0)])
    rows = latest[table.starts.searchsorted(instants, "right")]
    values = np.where(rows >= 0, np.take_along_axis(table.values, rows, axis=0), np.nan)

    # An unreadable row matters if it is in this day, or may hold the value in force at its start.
    oldest = table.starts[rows[0].min()] if rows[0].min() >= 0 else -np.inf
    for fault in table.faults:
        if (matters := (fault.latest >= oldest) & (fault.earliest < day_end)).any():
            raise InputError(fault.describe(fault.rows[matters][0]))
    tables.warnings += table.warnings
    of_the_day = (table.starts >= instants[0]) & (table.starts < day_end)
    if of_the_day.any():
        _warn_of_empty_cells(table, of_the_day, rows.max(axis=0) < 0, tables.warnings)
    elif table.dated:
        steps = np.diff(table.starts)
        if len(table.starts) >= ROWS_OF_A_SERIES and steps.max() <= LONGEST_STEP:
            raise MissingInputError(f"{table.name}: has no values for {tables.day}")
        outcome = "the latest earlier values hold" if (rows >= 0).any() else "it sets nothing"
        tables.warnings.append(f"{table.name}: has no row for {tables.day}, so {outcome}")
    return values, rows


def _warn_of_empty_cells(
    table: TimeTable, of_the_day: np.ndarray, is_unset: np.ndarray, warnings: list[str]
) -> None:
    """Warns of columns with no value, and of gaps in columns that are otherwise full."""
    columns, empty = np.array(table.columns, object), np.isnan(table.values[of_the_day])
    if is_unset.any():
        warnings.append(f"{table.name}: has no value for {listing(list(columns[is_unset]))}")
    if (has_gaps := empty.any(axis=0) & (empty.mean(axis=0) < MOST_GAPS_SHARE)).any():
        row = table.row_numbers[of_the_day][empty[:, has_gaps].any(axis=1)][0]
        warnings.append(
            f"{table.name}: has gaps in {listing(list(columns[has_gaps]))}, first in row {row}. "
            "The value before a gap holds."
        )


def _refuse(problems: list[str], name: str) -> None:
    if len(problems) == 1:
        raise InputError(problems[0])
    if problems:
        lines = [f"  {p.removeprefix(name).lstrip(',: ')}" for p in problems[:MOST_PROBLEMS_SHOWN]]
        raise InputError("\n".join([f"{name} has {count(len(problems), 'problem')}:", *lines]))

"""Matches day-ahead cases and EMS snapshots to the network of the same grid.

Equipment is matched by its ID. The buses may differ from file to file, since a file with no
switches represents a split station by an extra bus. The grid is first extended with any equipment
that only those files have. Each file then becomes a configuration and an operating point of that
one grid.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...common.errors import InputError
from .configuration import AS_SAVED, Configuration, put
from .grid import REGULATED_BUSES, TABLES, TERMINALS, Grid
from .names import numbered, ordinals
from .network import Network, join_controls, network_of, with_limit_set
from .points import OperatingPoints

NOUNS = {"branches": "branch", "units": "unit", "loads": "load", "shunts": "shunt", "links": "link"}
BUS_COLUMNS = (*TERMINALS, ("switches", "start"), ("switches", "end"))
# These columns are not part of a configuration. They belong to the operating point, or only help to
# solve it.
NOT_CONFIGURED = {
    "buses": ("vm_pu", "va_degree", "star", "base_kv"),
    "units": ("p_mw", "in_service", "vm_pu", "local_vm_pu", "regulated", "mvar_share"),
    "loads": ("p_mw", "q_mvar"),
    "shunts": ("regulated",),
    "links": ("p_mw", "from_regulated", "to_regulated"),
}
# Different grids can share IDs such as "line 3". So a file is accepted as the same grid only if
# this fraction of the branches have the same ID and, to within this factor, the same impedance.
# Both values are judgements.
LEAST_COMMON_SHARE, IMPEDANCE_RATIO_TOLERANCE = 2 / 3, 1.5

MatchedRows = dict[str, np.ndarray]  # by table: the grid's row for each row of a file


@dataclass(frozen=True)
class MatchedCase:
    """One case file, expressed in the rows of the grid that it was matched to.

    Attributes:
        point: Its operating point and its configuration, as a batch of one state.
        voltage: (buses,), its solved complex voltages in pu, with 0 for a dead bus.
        appeared: By table, the rows of the equipment that it has and the network file lacks.
        disappeared: By table, the rows of the equipment that the network file has and it lacks.
    """

    point: OperatingPoints
    voltage: np.ndarray
    appeared: MatchedRows
    disappeared: MatchedRows


def match_cases(network: Network, cases: Sequence[Network]) -> tuple[Network, list[MatchedCase]]:
    """Matches each case to the network.

    Returns:
        The network and the matched cases. Equipment and buses that only the cases have are appended
        to the network's tables, out of service. If nothing had to be added, the same network object
        is returned.

    Raises:
        InputError: A case is of another grid.
    """
    grid, found = network.grid, []
    cases = [_with_ratings_of(network, case) for case in cases]
    for case in cases:
        rows = {table: _rows_by_id(grid, case.grid, table) for table in (*NOUNS, "switches")}
        _require_same_grid(network, grid, case, rows["branches"])
        rows["buses"] = _bus_rows(grid, case.grid, rows)
        grid = _extended(grid, case.grid, rows)
        found.append(rows)
    whole = network
    if grid is not network.grid:
        whole = replace(join_controls(network_of(grid, network.name)), warnings=network.warnings)
    return whole, [_matched(network.grid, whole, *pair) for pair in zip(cases, found, strict=True)]


def _with_ratings_of(network: Network, case: Network) -> Network:
    """Returns the case with the ratings of the network's limit set.

    The case gets a warning if one of its branches lacks that set although the network's branch has
    it.
    """
    name, rated = network.grid.limit_set, with_limit_set(case, network.grid.limit_set)
    if name is None:
        return case

    def with_the_set(grid: Grid) -> set[str]:
        chosen = grid.limit_sets["name"].str.casefold() == name.casefold()
        return set(grid.columns["branches"]["id"][grid.limit_sets["branch"][chosen]])

    if (with_the_set(network.grid) - with_the_set(case.grid)) & set(case.grid.branches["id"]):
        case.warnings.extend(each for each in rated.warnings if each not in case.warnings)
    return rated


def rebased(configuration: Configuration, source: Grid, target: Grid) -> Configuration | None:
    """Converts a configuration of `source` to one of `target`. None if their equipment differs."""
    tables = ("buses", "switches", *NOUNS)
    if not all(np.array_equal(source.columns[t]["id"], target.columns[t]["id"]) for t in tables):
        return None
    theirs, columns = configuration.columns(source), AS_SAVED.columns(target)
    for table in tables:
        columns[table] |= {column: theirs[table][column] for column in _configured_columns(table)}
    if np.array_equal(theirs["tap_changers"]["branch"], columns["tap_changers"]["branch"]):
        columns["tap_changers"] = theirs["tap_changers"]
    return Configuration.of(target, columns)


def _configured_columns(table: str) -> list[str]:
    return [
        column
        for column, default in TABLES[table].items()
        if not isinstance(default, str) and column not in NOT_CONFIGURED.get(table, ())
    ]


def equipment_names(network: Network, rows: MatchedRows) -> list[str]:
    """Names the elements of `MatchedCase.appeared` or `disappeared`, such as "branch 4-15"."""
    labels = network.names.labels
    by_table = {"branches": labels["branch"], "units": labels["unit"], "loads": labels["load"]}
    by_table |= {"shunts": labels["shunt"], "links": list(network.names.links)}
    return [
        name if name.startswith(f"{noun} ") else f"{noun} {name}"
        for table, noun in NOUNS.items()
        for name in (by_table[table][row] for row in rows[table])
        if name
    ]


def _rows_by_id(grid: Grid, case: Grid, table: str) -> np.ndarray:
    """Returns the grid's row for each row of the case's table, or -1 if the grid lacks that ID.

    The windings of a three-winding transformer share an ID, and are matched in order.
    """
    ours, theirs = (each.columns[table]["id"] for each in (grid, case))
    if np.array_equal(ours, theirs):
        return np.arange(len(ours))
    rows = {key: row for row, key in enumerate(zip(ours, ordinals(ours), strict=True))}
    return np.array([rows.get(key, -1) for key in zip(theirs, ordinals(theirs), strict=True)], int)


def _require_same_grid(network: Network, grid: Grid, case: Network, rows: np.ndarray) -> None:
    ours = np.abs(grid.columns["branches"]["impedance"][rows]) + 1e-6
    theirs = np.abs(case.grid.columns["branches"]["impedance"]) + 1e-6
    common = (
        (rows >= 0) & (np.abs(np.log(ours / theirs)) < np.log(IMPEDANCE_RATIO_TOLERANCE))
    ).sum()
    count = len(network.grid.branches)
    if common < LEAST_COMMON_SHARE * max(count, len(rows)):
        raise InputError(
            f"{case.name}: is a case of another grid. Only {common:,} of its {len(rows):,} "
            f"branches have the ID and the impedance of one of the {count:,} in {network.name}. "
            "Check that this is the right file, and that it was exported with the same IDs."
        )


def _bus_rows(grid: Grid, case: Grid, rows: MatchedRows) -> np.ndarray:
    """Returns the grid's bus row for each of the case's buses, or -1. No row is used twice.

    A bus is matched by its ID if possible. Otherwise it is matched to the bus at which the grid has
    most of the same equipment, and failing that to an unused bus of the same voltage level.
    """
    ours, theirs = grid.columns["buses"], case.columns["buses"]
    found = _rows_by_id(grid, case, "buses")
    alike = np.isclose(ours["base_kv"][found], theirs["base_kv"], rtol=1e-3)
    alike &= (ours["star"][found] == theirs["star"]) & (
        (ours["name"][found] != "") | (theirs["name"] == "")
    )
    found = np.where(alike, found, -1)
    if not (wanted := (found < 0) & ((theirs["name"] != "") | theirs["star"])).any():
        return found
    votes: Counter[tuple[int, int]] = Counter()
    for table, column in TERMINALS:
        at, known = case.columns[table][column], rows[table] >= 0
        home = grid.named_row[grid.columns[table][column][rows[table][known]]]
        votes.update(zip(at[known].tolist(), home.tolist(), strict=True))
    by_level: dict[Any, list[int]] = defaultdict(list)
    for row in grid.bus_rows:
        by_level[ours["voltage_level"][row]].append(row)
    by_level.pop("", None)
    candidates = [pair for pair, _ in votes.most_common()]
    for bus in np.flatnonzero(wanted).tolist():
        candidates += [(bus, row) for row in by_level.get(theirs["voltage_level"][bus], ())]
    free = set(grid.bus_rows.tolist()) - set(found.tolist())
    for bus, row in candidates:
        if wanted[bus] and row in free and ours["star"][row] == theirs["star"][bus]:
            found[bus], wanted[bus] = row, False
            free.remove(row)
    return found


def _extended(grid: Grid, case: Grid, rows: MatchedRows) -> Grid:
    """Returns the grid with the equipment that only the case has added, out of service.

    The new row numbers are written into `rows`.
    """
    new = {table: np.flatnonzero(found < 0) for table, found in rows.items()}
    if not any(map(len, new.values())):
        return grid
    for table, added in new.items():
        rows[table][added] = len(getattr(grid, table)) + np.arange(len(added))
    added_rows = {table: getattr(case, table).iloc[added].copy() for table, added in new.items()}
    for table, column in BUS_COLUMNS:
        added_rows[table][column] = rows["buses"][added_rows[table][column].to_numpy()]
    for table in NOUNS:
        added_rows[table]["in_service"] = False
    added_rows["buses"][["power", "held_vm_pu"]] = 0j, 0.0
    added_rows["switches"]["closed"] = False
    added_rows["units"]["slack"] = False
    for table, column, owner in (
        ("tap_changers", "branch", "branches"),
        ("shunt_steps", "shunt", "shunts"),
    ):
        part = getattr(case, table)
        part = part[part[column].isin(new[owner])]
        added_rows[table] = part.assign(**{column: rows[owner][part[column].to_numpy()]})
    for table, column in REGULATED_BUSES:
        added_rows[table][column] = np.append(rows["buses"], -1)[added_rows[table][column]]
    changers = pd.Index(added_rows["tap_changers"].index)
    steps = case.tap_steps[case.tap_steps["changer"].isin(changers)]
    added_rows["tap_steps"] = steps.assign(
        changer=len(grid.tap_changers) + changers.get_indexer(pd.Index(steps["changer"]))
    )
    tables = {
        table: pd.concat([getattr(grid, table), part], ignore_index=True)
        for table, part in added_rows.items()
        if len(part)
    }
    for table in tables.keys() & {"buses", "units"}:
        named = tables[table]["name"] != ""
        tables[table].loc[named, "name"] = numbered(tables[table]["name"][named])
    return replace(grid, properties=case.properties | grid.properties, **tables)


def _matched(original: Grid, network: Network, case: Network, rows: MatchedRows) -> MatchedCase:
    """Converts a case into a configuration and an operating point of the extended `network`."""
    grid, theirs = network.grid, case.grid.columns
    columns = AS_SAVED.columns(grid)
    missing = {
        table: np.setdiff1d(np.arange(len(getattr(grid, table))), found)
        for table, found in rows.items()
    }
    for table, found in rows.items():
        for column in _configured_columns(table):
            values, is_bus = theirs[table][column], (table, column) in BUS_COLUMNS
            put(columns, table, column, found, rows["buses"][values] if is_bus else values)
    for table in NOUNS.keys() - {"units"}:
        put(columns, table, "in_service", missing[table], False)
    for table, column in (("units", "slack"), ("buses", "power"), ("buses", "held_vm_pu")):
        put(columns, table, column, missing[table], 0)
    for column in ("closed", "modelled"):
        put(columns, "switches", column, missing["switches"], False)
    regulating = columns["units"]["regulates"]  # Their Mvar are a result, and not a setting.
    put(columns, "units", "q_mvar", regulating, grid.columns["units"]["q_mvar"][regulating])
    ours, changers = grid.columns["tap_changers"], theirs["tap_changers"]
    keys = zip(rows["branches"][changers["branch"]], changers["shifts_phase"], strict=True)
    positions = dict(zip(keys, changers["position"], strict=True))
    saved_taps = zip(ours["branch"], ours["shifts_phase"], ours["position"], strict=True)
    columns["tap_changers"]["position"] = np.array(
        [positions.get((branch, kind), position) for branch, kind, position in saved_taps], float
    )

    def placed(table: str, values: np.ndarray) -> np.ndarray:
        whole = np.zeros((1, len(getattr(grid, table))), values.dtype)
        whole[:, rows[table]] = values
        return whole

    saved, units = case.as_saved(), len(case.grid.units)
    setpoints = case.equipment.setpoints_of(case.bus_branch.setpoint)
    converters = setpoints[units:].reshape(2, len(case.grid.links))
    point = OperatingPoints(
        unit_mw=placed("units", saved.unit_mw),
        unit_on=placed("units", saved.unit_on),
        load_mw=placed("loads", saved.load_mw),
        link_mw=placed("links", saved.link_mw),
        load_mvar=placed("loads", case.equipment.load_power(saved).imag),
        setpoint_pu=np.hstack(
            [placed("units", setpoints[:units]), *(placed("links", side) for side in converters)]
        ),
        configuration=np.full(1, Configuration.of(grid, columns)),
    )
    voltage = placed("buses", case.bus_branch.start[case.row_node] * (case.row_node >= 0))
    sizes = {table: len(getattr(original, table)) for table in NOUNS}
    return MatchedCase(
        point,
        voltage[0, grid.bus_rows],
        appeared={table: rows[table][rows[table] >= size] for table, size in sizes.items()},
        disappeared={table: missing[table][missing[table] < size] for table, size in sizes.items()},
    )

"""Reads a pandapower file into a Grid, and checks the result against pandapower's power flow."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ....common.errors import InputError
from ...model import grid as model
from ...model.first_guess import with_missing_voltages
from ...model.grid import Grid, element_table
from ...model.network import Network, to_network
from ...power_flow.saved_state import ANGLE_TOLERANCE_DEGREES, LIGHT_LOAD, VOLTAGE_TOLERANCE_PU
from . import elements
from .branches import read_connections
from .checks import (
    check_tables,
    choose_slack,
    floor_impedances,
    hold_loads,
    voltage_dependent_loads,
)
from .controllers import with_controls
from .elements import BUS_COLUMNS, UNIT_KINDS, bus_rows, in_service, numbers
from .impedances import read_tap_changers
from .json_file import RESULT_KINDS, Results, copy_of, read_json

# The tolerances of the cross-check. They are judgements, well above both solvers' accuracy.
POWER_TOLERANCE_MVA = 1e-4
LOADING_TOLERANCE = 1e-4


def read_pandapower(content: bytes, name: str) -> Grid:
    """Reads a file that pandapower's `to_json` wrote.

    The grid is accepted only if pandapower's voltages solve it and give the same loadings. The
    check uses the results saved in the file. If there are none, or they no longer fit the net,
    pandapower solves the net again, and that solution becomes the grid's initial guess.

    Args:
        content: The file.
        name: What messages call it.

    Raises:
        InputError: The file is not a usable net, or its power flow differs from pandapower's.
    """
    with _errors_as_input_errors(name):
        net, saved, notes = read_json(content, name)
        notes += check_tables(net, name)
        floor_impedances(net)
        notes += choose_slack(net)
        if voltage_dependent_loads(net).any():
            notes += hold_loads(net, _solve(net))
        grid, first_rows = _equipment(net, notes)

        def disagreement(net: Any, grid: Grid, results: Results) -> str | None:
            network = to_network(grid, name)
            voltage = _node_voltages(network)
            return _imbalance(net, network, voltage) or _loading_difference(
                net, network, voltage, results, first_rows
            )

        if saved and _holds_slacks(net, saved):
            as_saved = _with_results(net, grid, saved)
            if not disagreement(net, as_saved, saved):
                return replace(as_saved, solved=True)

        solved = _solve(net)
        checked = solved or _solve(_lightly_loaded(net))
        if checked:
            results = _results(checked)
            found = _with_results(checked, grid if solved else _equipment(checked, [])[0], results)
            if problem := disagreement(checked, found, results):
                raise InputError(
                    f"{name}: gridmargin's power flow and pandapower differ on {problem}"
                )
        if not solved:
            return _with_slack_voltages(net, grid)
        # Saved results still count as a solution if they are rounded, or predate a change of
        # ratings.
        if not saved or _agree(saved, results):
            return replace(found, solved=bool(saved))
        limited = _solve(net, enforce_q_lims=True)
        if limited and _agree(saved, _results(limited)):
            return replace(_with_results(net, grid, _results(limited)), solved=True)
        return found


@contextmanager
def _errors_as_input_errors(name: str) -> Iterator[None]:
    """Converts any failure inside pandapower to an InputError, and silences its log.

    pandapower validates little, so a malformed net can raise almost any exception.
    """
    logger = logging.getLogger("pandapower")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{name}: pandapower cannot use this network: {type(error).__name__}: {error}"
        ) from error
    finally:
        logger.setLevel(level)


def _equipment(net: Any, notes: list[str]) -> tuple[Grid, dict[str, int]]:
    """The grid without voltages, and by kind of element the row of its first branch."""
    buses = elements.read_buses(net)
    connections = read_connections(net, buses, notes)
    changers, tap_steps = read_tap_changers(net, connections.first_rows, notes)
    shunts, shunt_steps = elements.read_shunts(net)
    grid = Grid(
        buses=element_table(model.BUSES, buses, connections.points),
        switches=element_table(model.SWITCHES, connections.switches),
        branches=element_table(model.BRANCHES, connections.branches),
        tap_changers=element_table(model.TAP_CHANGERS, changers),
        tap_steps=element_table(model.TAP_STEPS, tap_steps),
        units=element_table(model.UNITS, *elements.read_units(net)),
        loads=element_table(model.LOADS, elements.read_loads(net)),
        shunts=element_table(model.SHUNTS, *shunts, *connections.shunts),
        shunt_steps=element_table(model.SHUNT_STEPS, shunt_steps),
        links=element_table(model.LINKS, elements.read_links(net)),
        notes=notes,
    )
    return with_controls(grid, net, connections.first_rows), connections.first_rows


def _solve(net: Any, **options: Any) -> Any:
    """A copy of the net with pandapower's solution, or None if it finds none."""
    options |= {"numba": False, "lightsim2grid": False, "calculate_voltage_angles": True}
    for start in ("dc", "flat"):
        copy = copy_of(net)
        # The DC power flow for the initial guess divides by each reactance, which may be zero.
        with suppress(FloatingPointError, pp.LoadflowNotConverged):
            pp.runpp(copy, init=start, max_iteration=30, tolerance_mva=1e-6 / net.sn_mva, **options)
            return copy
    return None


def _lightly_loaded(net: Any) -> Any:
    light = copy_of(net)
    for kind in ("load", "gen", "sgen"):
        light[kind]["scaling"] *= LIGHT_LOAD
    return light


def _results(solved: Any) -> Results:
    return {kind: solved[f"res_{kind}"] for kind in RESULT_KINDS}


def _result(net: Any, results: Results, kind: str, column: str) -> np.ndarray:
    """A column of results in the order of the elements' table, with NaN where there is none."""
    rows = results.get(kind, pd.DataFrame())
    return np.append(numbers(rows, column, np.nan), np.nan)[rows.index.get_indexer(net[kind].index)]


def _with_results(net: Any, grid: Grid, results: Results) -> Grid:
    """Returns the grid with the solved voltages, balancing units' MW and regulating units' Mvar."""

    def voltages(column: str, inside_column: str) -> np.ndarray:
        known = [_result(net, results, "bus", column)]
        known += [_result(net, results, kind, inside_column) for kind in ("trafo3w", "xward")]
        rest = np.full(len(grid.buses) - sum(map(len, known)), np.nan)
        return np.concatenate([*known, rest])

    def outputs(column: str, among: pd.Series) -> np.ndarray:
        solved = np.concatenate([_result(net, results, kind, column) for kind in UNIT_KINDS])
        return np.where(among & np.isfinite(solved), solved, grid.units[column])

    buses = grid.buses.assign(
        vm_pu=voltages("vm_pu", "vm_internal_pu"),
        va_degree=voltages("va_degree", "va_internal_degree"),
    )
    regulating = grid.units["regulates"]
    balancing = regulating if _slack_was_distributed(net, results) else grid.units["slack"]
    units = grid.units.assign(p_mw=outputs("p_mw", balancing), q_mvar=outputs("q_mvar", regulating))
    return replace(grid, buses=buses, units=units)


def _slack_was_distributed(net: Any, results: Results) -> bool:
    """Whether the generators' results depart from their set-points by their `slack_weight`."""
    setpoints = numbers(net.gen, "p_mw", 0.0) * numbers(net.gen, "scaling", 1.0)
    running = in_service(net.gen) & (_result(net, results, "gen", "vm_pu") > 0)
    moved = (_result(net, results, "gen", "p_mw") - setpoints)[running]
    weights = numbers(net.gen, "slack_weight", 0.0)[running]
    if not weights.any() or not np.isfinite(moved).all():
        return False
    return bool(np.abs(moved - weights * moved.sum() / weights.sum()).max() < POWER_TOLERANCE_MVA)


def _with_slack_voltages(net: Any, grid: Grid) -> Grid:
    """The grid with the external grids' voltages, whose angles the power flow must keep."""
    external, buses = net.ext_grid[in_service(net.ext_grid)], grid.buses.copy()
    for column in ("vm_pu", "va_degree"):
        buses.loc[bus_rows(net, external["bus"]), column] = numbers(external, column, np.nan)
    return replace(grid, buses=buses)


def _holds_slacks(net: Any, results: Results) -> bool:
    """Whether the results have each external grid's bus at that grid's voltage and angle."""
    at = bus_rows(net, net.ext_grid["bus"])
    gaps = [
        _result(net, results, "bus", column)[at] - numbers(net.ext_grid, column, np.nan)
        for column in ("vm_pu", "va_degree")
    ]
    return not (np.abs(gaps)[:, in_service(net.ext_grid)] > 1e-8).any()


def _agree(saved: Results, solved: Results) -> bool:
    """Whether the saved voltages are those of a solution, within the tolerances of all formats."""
    found = solved["bus"].dropna(subset="vm_pu")
    given = saved["bus"].reindex(found.index)
    magnitude, angle = (
        numbers(given, column, np.nan) - found[column].to_numpy()
        for column in ("vm_pu", "va_degree")
    )
    close = np.abs(magnitude) < VOLTAGE_TOLERANCE_PU
    return bool((close & (np.abs((angle + 180) % 360 - 180) < ANGLE_TOLERANCE_DEGREES)).all())


def _node_voltages(network: Network) -> np.ndarray:
    """Returns the saved voltages by node. Missing ones, as at an open end, come from neighbours."""
    buses, nodes = network.grid.columns["buses"], network.row_node
    by_row = buses["vm_pu"] * np.exp(1j * np.radians(buses["va_degree"]))
    known = (nodes >= 0) & np.isfinite(by_row)
    voltage = np.full(network.bus_branch.node_count, np.nan, complex)
    voltage[nodes[known]] = by_row[known]
    voltage = with_missing_voltages(network.bus_branch, voltage)
    # Buses that a closed switch joins cannot have different voltages.
    voltage[nodes[known][np.abs(voltage[nodes[known]] - by_row[known]) > 1e-9]] = np.nan
    return voltage


def _imbalance(net: Any, network: Network, voltage: np.ndarray) -> str | None:
    """Describes the largest power mismatch at these voltages, or returns None if it is small."""
    bus_branch, points = network.bus_branch, network.as_saved()
    error = (bus_branch.node_power(voltage[None]) - network.equipment.node_power(points))[0]
    error.imag[network.equipment.regulation(points.unit_on).holds_voltage[0]] = 0
    error[bus_branch.slacks] = 0
    node = int(np.argmax(np.abs(error)))
    if abs(error[node]) < POWER_TOLERANCE_MVA:
        return None
    buses = net.bus.index[network.row_node[: len(net.bus)] == node]
    kinds = [
        kind
        for kind, columns in BUS_COLUMNS.items()
        if (net[kind][list(columns)].isin(buses).any(axis=1) & net[kind]["in_service"]).any()
    ]
    return (
        f"the base case, by {abs(error[node]):.3g} MVA at bus "
        f"{bus_branch.node_names[node] or '(internal)'}. Something there is not modelled as in "
        "pandapower. Check these elements at that bus: "
        f"{' or '.join(kinds) or 'an element of unknown kind'}."
    )


def _loading_difference(
    net: Any, network: Network, voltage: np.ndarray, results: Results, first_rows: dict[str, int]
) -> str | None:
    """Describes the first line or transformer whose loading differs from pandapower's, if any."""
    loading = network.bus_branch.branch_state(voltage[None])[1][0]
    loading[~network.bus_branch.connected] = np.nan
    for kind, windings in (("line", 1), ("trafo", 1), ("trafo3w", 3)):
        first, count = first_rows[kind], len(net[kind])
        found = np.fmax.reduce(loading[first : first + windings * count].reshape(windings, count))
        expected = _result(net, results, kind, "loading_percent") / 100
        differs = np.isfinite(expected) & (np.abs(found - expected) > LOADING_TOLERANCE)
        for row in np.flatnonzero(differs):
            return (
                f"the loading of {kind} {net[kind].index[row]}: {found[row]:.2%} against "
                f"{expected[row]:.2%}"
            )
    return None

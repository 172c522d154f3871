"""Reads a CGMES, XIIDM or UCTE file into a Grid, from pypowsybl's tables."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ....common.errors import InputError
from ....common.wording import listed
from ...model.grid import BUSES, SWITCHES, Grid, element_table
from ...model.names import numbered
from ...model.network import network_of
from ...power_flow.saved_state import saved_mw_errors
from .branches import Branches
from .buses import Buses
from .importing import import_network
from .injections import Injections
from .tables import Tables

# The saved results are not used if the saved voltages leave a total mismatch above this fraction of
# all MW injections (a judgement).
MOST_MISMATCH = 0.02
UNMODELLED = ("voltage_source_converters", "dc_lines", "overload_management_systems")


def read_powsybl(content: bytes, name: str, suffix: str) -> Grid:
    """The file's equipment, in its solved state if that balances, and else at its set-points.

    Args:
        content: An XIIDM or UCTE file, or a zip of CGMES or UCTE files.
        name: What messages call the file.
        suffix: The file's suffix, without its dot.
    """
    file = import_network(content, name, suffix)
    tables = file.tables
    if tables.network.get_validation_level().name == "EQUIPMENT":
        raise InputError(
            f"{name}: has equipment, but not all of its set-points. In CGMES, they are in SSH. "
            "Export the model with its set-points."
        )
    buses = Buses(tables, file.internal_connections)
    branches = Branches(tables, buses)
    angles = buses.columns["va_degree"]
    has_solution = len(np.unique(angles[np.isfinite(angles)])) > 1
    grid = _grid(tables, buses, branches, has_solution)
    if has_solution and not _balances(grid, name):
        grid = _grid(tables, buses, branches, solved=False)
    return replace(grid, solved=has_solution, time=file.time, notes=[*file.notes, *grid.notes])


def _grid(tables: Tables, buses: Buses, branches: Branches, solved: bool) -> Grid:
    """The grid in the file's solved state, or if not `solved`, at its set-points."""
    injections = Injections(tables, buses, solved)
    units, loads, links = injections.units(), injections.loads(), injections.links()
    shunts = injections.shunts()
    injections.exchange(branches.boundary_rows)

    bus_table = element_table(BUSES, buses.columns, *branches.added_buses)
    power, names = bus_table["power"].to_numpy(copy=True), bus_table["name"].to_numpy(copy=True)
    for rows, fixed in injections.fixed:
        np.add.at(power, rows, fixed)
    names[names != ""] = numbered(names[names != ""])

    left_out = [id_ for kind in UNMODELLED for id_ in tables[kind]["id"]]
    notes = injections.notes | branches.notes
    notes["these are not modelled, and are left out"] = left_out
    return Grid(
        buses=bus_table.assign(power=power, name=names),
        switches=element_table(SWITCHES, buses.switches),
        **branches.at_taps(solved),
        units=_with_slacks(tables, buses, units),
        loads=loads,
        **shunts,
        links=links,
        solved=solved,
        shared_slack=True,
        named_by_id=True,
        properties=buses.properties,
        notes=[
            *_departure_notes(injections.departures),
            *(f"{note}: {listed(elements)}" for note, elements in notes.items() if elements),
        ],
    )


def _with_slacks(tables: Tables, buses: Buses, units: pd.DataFrame) -> pd.DataFrame:
    """Marks one slack in each synchronous area of the main grid, and in any other that names one.

    The slack is the file's reference unit, or else a unit at the file's slack bus, or else the
    largest unit that regulates its voltage.
    """
    priorities = tables.network.get_extensions("referencePriorities")["priority"].to_dict()
    slack_buses = set(tables.network.get_extensions("slackTerminal")["bus_id"]) - {""}
    at, regulates, max_mw = (units[key].to_numpy() for key in ("at", "regulates", "max_mw"))
    priority = np.array([priorities.get(id_, 0) for id_ in units["id"]], float)
    reference = 1 / np.where(priority > 0, priority, np.inf)  # a priority of 1 is the highest
    at_slack = np.array([bus in slack_buses for bus in buses.of_merged_bus("id", at, "")], bool)
    saved = buses.at("vm_pu", at)
    size = np.where(np.isfinite(max_mw), max_mw, np.abs(units["p_mw"].to_numpy()))
    in_main_grid = buses.of_merged_bus("connected_component", at, -1) == 0
    eligible = units["in_service"].to_numpy() & (in_main_grid | (reference > 0) | at_slack)

    order = np.lexsort((-size, ~regulates, ~at_slack, -reference, ~(regulates | (saved > 0))))
    order = order[eligible[order]]
    areas = buses.of_merged_bus("synchronous_component", at, -1)[order]
    slack = np.isin(np.arange(len(units)), order[np.unique(areas, return_index=True)[1]])
    made_to_regulate = slack & ~regulates
    return units.assign(
        slack=slack,
        regulates=regulates | slack,
        vm_pu=np.where(made_to_regulate, np.nan_to_num(saved, nan=1.0), units["vm_pu"]),
        regulated=np.where(made_to_regulate, -1, units["regulated"]),
    )


def _balances(grid: Grid, name: str) -> bool:
    """Returns whether the saved voltages reproduce the saved MW, wherever that can be checked."""
    network = network_of(grid, name)
    power = network.equipment.node_power(network.as_saved())[0]
    error = np.delete(saved_mw_errors(network), network.bus_branch.slacks)
    return bool(np.abs(error).sum() < MOST_MISMATCH * np.abs(power.real).sum())


def _departure_notes(departures: list[tuple[str, float]]) -> list[str]:
    if not departures:
        return []
    largest_first = sorted(departures, key=lambda departure: -abs(departure[1]))
    return [
        "the solved state (SV) is used, and not the set-points (SSH), from which it differs at "
        + listed((f"{name} ({mw:+,.1f} MW)" for name, mw in largest_first), 5)
    ]

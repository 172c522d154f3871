"""A CGMES, XIIDM or UCTE file as a bus-branch Grid, from pypowsybl's tables."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ....common.errors import InputError
from ....common.wording import listed
from ...model.compiling import saved_voltages
from ...model.grid import BUSES, SHUNTS, Grid, table
from ...model.names import numbered
from ...model.network import to_network
from ...power_flow.saved_solution import mismatch
from .branches import Branches
from .buses import Buses, frame
from .importing import imported
from .injections import Injections

MOST_MISMATCH = 0.02  # of all MW; voltages that leave more are not a solution of the results
NOTABLE_MW = 1.0
UNMODELLED = ("voltage_source_converters", "dc_lines", "overload_management_systems")


def read_powsybl(content: bytes, name: str, suffix: str) -> Grid:
    grid, dropped = imported(content, name, suffix)
    if grid.get_validation_level().name == "EQUIPMENT":
        raise InputError(
            f"{name}: has equipment, but not all of its set-points. In CGMES, they are in SSH."
        )
    case = _saved_case(grid, name)
    return replace(case, notes=[*dropped, *case.notes])


def _saved_case(grid: Any, name: str) -> Grid:
    """The solved state, where the file has one that balances; else its set-points."""
    buses = Buses(grid)
    planned = _case(grid, buses, solved=False)
    if not planned.solved:
        return planned
    grid.apply_solved_tap_position_and_section_count_values()
    solved = _case(grid, buses, solved=True)
    if not _balances(solved, name):
        return planned
    notes = _departures(grid, planned, solved)
    return replace(solved, notes=[*notes, *solved.notes])


def _case(grid: Any, buses: Buses, solved: bool) -> Grid:
    branches, injections = Branches(grid, buses), Injections(grid, buses, solved)
    units, links, shunts = injections.units(), injections.links(), injections.shunts()
    injections.exchange(branches.boundary_rows)
    bus_table = table(BUSES, buses.table, *branches.added_buses)
    fixed = table({"at": 0, "power": 0j}, *injections.fixed)
    bus_table["power"] += fixed.groupby("at")["power"].sum().reindex(bus_table.index, fill_value=0)
    named = bus_table["name"] != ""
    bus_table.loc[named, "name"] = numbered(bus_table["name"][named])
    notes = injections.notes | _controls(grid)
    return Grid(
        buses=bus_table,
        branches=branches.table,
        units=_with_slacks(grid, buses, units),
        loads=injections.loads(),
        shunts=table(SHUNTS, shunts, *branches.shunts),
        links=links,
        solved=buses.table["va_degree"].nunique() > 1,
        shared_slack=not solved,
        notes=[f"{note}: {listed(names)}" for note, names in notes.items() if names],
    )


def _controls(grid: Any) -> dict[str, list[str]]:
    names = pd.concat([frame(grid, f"{count}_windings_transformers")["name"] for count in (2, 3)])
    changers = [frame(grid, f"{kind}_tap_changers") for kind in ("ratio", "phase")]
    regulating = [element for c in changers for element in c.index[c["regulating"].astype(bool)]]
    limits = grid.get_operational_limits().reset_index()
    return {
        "taps and phase shifts stay as saved": names[names.index.isin(regulating)].tolist(),
        "limits in MW are taken as MVA": [
            *limits.query("type == 'ACTIVE_POWER'")["element_id"].unique()
        ],
        "these are not modelled, and are left out": [
            str(element) for kind in UNMODELLED for element in frame(grid, kind).index
        ],
    }


def _with_slacks(grid: Any, buses: Buses, units: pd.DataFrame) -> pd.DataFrame:
    """One slack in each synchronous area of the main grid, and in any other that names its own.

    It is the file's reference unit, else one at its slack bus, else the largest that regulates.
    """
    priorities = grid.get_extensions("referencePriorities")["priority"]
    slack_buses = grid.get_extensions("slackTerminal")["bus_id"]
    at = units["at"].to_numpy()
    ranked = units.assign(
        island=buses.at("synchronous_component", at),
        main=buses.at("connected_component", at) == 0,
        reference=1 / units["id"].map(priorities[priorities > 0].astype(float)).fillna(np.inf),
        at_slack=np.isin(buses.at("bus_id", at), slack_buses),
        able=units["regulates"] | (buses.at("vm_pu", at) > 0),
        size=units["max_mw"].where(np.isfinite(units["max_mw"]), units["p_mw"].abs()),
    ).query("in_service and (main or reference > 0 or at_slack)")
    order = ["able", "reference", "at_slack", "regulates", "size"]
    chosen = ranked.sort_values(order, ascending=False, kind="stable").drop_duplicates("island")
    slack = units.index.isin(chosen.index)
    own = pd.Series(buses.at("vm_pu", at)).fillna(1.0)
    return units.assign(
        slack=slack,
        regulates=units["regulates"] | slack,
        vm_pu=units["vm_pu"].mask(slack & ~units["regulates"], own),
        regulated=units["regulated"].mask(slack & ~units["regulates"], -1),
    )


def _balances(case: Grid, name: str) -> bool:
    network = to_network(case, name)
    nodes = network.row_node
    bus_branch, saved = network.bus_branch, saved_voltages(case, nodes)
    power = network.equipment.node_power(network.as_saved())[0]
    error, unknown = mismatch(network, saved).real, np.isnan(saved) & (power != 0)
    error[[*bus_branch.slacks, *bus_branch.end_node[unknown[bus_branch.far_node]]]] = 0
    return bool(np.abs(error[~unknown]).sum() < MOST_MISMATCH * np.abs(power.real).sum())


def _departures(grid: Any, planned: Grid, solved: Grid) -> list[str]:
    names = [*planned.units["name"], *frame(grid, "loads")["name"]]
    before, after = (np.concatenate([c.units["p_mw"], c.loads["p_mw"]]) for c in (planned, solved))
    gaps = after - before
    worst = [row for row in np.argsort(-np.abs(gaps)) if abs(gaps[row]) > NOTABLE_MW]
    if not worst:
        return []
    return [
        "the solved state (SV) is used, and not the set-points (SSH), from which it differs at "
        + listed((f"{names[row]} ({gaps[row]:+,.1f} MW)" for row in worst), 5)
    ]

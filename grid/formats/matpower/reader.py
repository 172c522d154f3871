"""Reads a MATPOWER case from a .m or .mat file into a Grid, using MATPOWER's branch model."""

import io
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat

from ....common.errors import InputError
from ...model.compiling import saved_voltages
from ...model.grid import (
    BASE_MVA,
    BRANCHES,
    BUSES,
    LINKS,
    LOADS,
    SHUNTS,
    UNITS,
    Grid,
    element_table,
)
from ...model.names import label, plant_kind
from ...model.network import to_network
from ...power_flow.saved_state import mismatch
from ..files import decoded
from .m_file import read_fields

COLUMNS = {
    "bus": "bus type pd qd gs bs area vm va base_kv zone vmax vmin",
    "gen": "bus pg qg qmax qmin vg mbase status pmax pmin",
    "branch": "fbus tbus r x b rate_a rate_b rate_c ratio angle status",
    "dcline": "fbus tbus status pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1",
}
# The columns that a table may lack, each with its index.
OPTIONAL = {"gen": {"ramp_agc": 16, "ramp_10": 17, "ramp_30": 18}, "branch": {"pf": 13}}
# pandapower's to_mpc saves these beside the branch table, each as a field branch_NAME.
BRANCH_EXTRAS = ("g", "r_asym", "x_asym", "g_asym", "b_asym")
UNMODELLED = ("bus3p", "svc", "ssc", "tcsc", "vsc", "branch_dc", "busdc", "convdc", "storage")
LIMITS = r"rate_.|[pqv]m(in|ax)[ft]?"  # in these columns, Inf or NaN means no limit
PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4
# A case with no saved branch flows counts as solved if its voltages meet these tolerances. They are
# judgements, which allow for the rounding in the file.
BALANCE_MVA, VOLTAGE_ROUNDING_PU, SETPOINT_ROUNDING_PU = 0.05, 1e-6, 1e-4


@dataclass(frozen=True)
class CaseMatrices:
    """A case's checked tables, in MATPOWER's units. `notes` says what else the file holds."""

    base_mva: float
    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame
    dcline: pd.DataFrame
    gen_names: list[str] | None
    notes: list[str]


def read_matpower(content: bytes, name: str, suffix: str) -> Grid:
    """Reads a MATPOWER case of version 1 or 2.

    Args:
        content: The file.
        name: What messages call it.
        suffix: "m" for MATLAB code, which is read as data, or "mat" for a MAT-file.

    Raises:
        InputError: The file is not a usable case.
    """
    grid = _grid((read_m if suffix == "m" else read_mat)(content, name))
    return grid if grid.solved else replace(grid, solved=_voltages_balance(grid, name))


def read_m(content: bytes, name: str) -> CaseMatrices:
    return _tables(read_fields(decoded(content), name), name)


def read_mat(content: bytes, name: str) -> CaseMatrices:
    try:
        variables = loadmat(io.BytesIO(content), simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{name}: a version 7.3 MAT-file. Save it with MATLAB's -v7.") from None
    except Exception as error:  # SciPy raises a dozen kinds for a damaged file
        raise InputError(f"{name}: not a readable MAT-file: {error}") from error
    cases = [value for value in variables.values() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1:
        raise InputError(f"{name}: holds {len(cases)} cases. Save one to a separate file.")
    return _tables(cases[0] if cases else variables, name)


def _tables(fields: dict[str, Any], name: str) -> CaseMatrices:
    for field in ("baseMVA", "bus", "gen", "branch"):
        if not np.size(fields.get(field, [])):
            raise InputError(f"{name}: not a MATPOWER case: mpc.{field} is missing or empty")
    base_mva = fields["baseMVA"]
    if not isinstance(base_mva, int | float | np.number) or not 0 < base_mva < np.inf:
        raise InputError(f"{name}: mpc.baseMVA must be a number above 0")
    tables = {field: _table(fields.get(field, []), field, name) for field in COLUMNS}
    _check_rows(tables, name)
    names = _gen_names(fields.get("gen_name", []), len(tables["gen"]), name)
    tables["gen"]["kind"] = _gen_kinds(fields, len(tables["gen"]))
    for extra in BRANCH_EXTRAS:
        tables["branch"][extra] = _branch_extra(fields, extra, len(tables["branch"]), name)
    notes = [
        f"mpc.{field} is not modelled, and is left out"
        for field in UNMODELLED
        if np.size(fields.get(field, []))
    ]
    return CaseMatrices(float(base_mva), gen_names=names, notes=notes, **tables)


def _branch_extra(fields: dict[str, Any], extra: str, count: int, name: str) -> np.ndarray:
    if not np.size(values := fields.get(f"branch_{extra}", [])):
        return np.zeros(count)
    try:
        return np.asarray_chkfinite(np.real(values), float).reshape(count)
    except (TypeError, ValueError):
        raise InputError(
            f"{name}: mpc.branch_{extra} does not have one number for each of {count} branches"
        ) from None


def _table(rows: Any, field: str, name: str) -> pd.DataFrame:
    columns = COLUMNS[field].split()
    try:
        values = np.atleast_2d(np.asarray(rows, float))
    except (TypeError, ValueError):
        raise InputError(f"{name}: mpc.{field} is not a table of numbers") from None
    if not values.size:
        values = np.empty((0, len(columns)))
    if values.ndim != 2 or values.shape[1] < len(columns):
        raise InputError(
            f"{name}: mpc.{field} has {values.shape[1]} columns, and needs {len(columns)}"
        )
    frame = pd.DataFrame(values[:, : len(columns)], columns=columns)
    bad = ~np.isfinite(frame.loc[:, ~frame.columns.str.fullmatch(LIMITS)])
    bad = bad.drop(columns=["mbase", "zone", "vm", "va"], errors="ignore")
    for row, column in np.argwhere(bad.to_numpy())[:1]:
        raise InputError(
            f"{name}: mpc.{field}, row {row + 1}: {bad.columns[column]} is not a finite number"
        )
    for column, place in OPTIONAL.get(field, {}).items():
        frame[column] = values[:, place] if place < values.shape[1] else np.nan
    return frame


def _check_rows(tables: dict[str, pd.DataFrame], name: str) -> None:
    def refuse(field: str, bad: pd.Series, cause: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            cause = cause.format(**tables[field].iloc[row])
            raise InputError(f"{name}: mpc.{field}, row {row + 1}: {cause}")

    bus, gen = tables["bus"], tables["gen"]
    refuse("bus", bus["bus"] % 1 != 0, "the bus number {bus} is not whole")
    refuse("bus", bus["bus"].duplicated(), "bus {bus:.0f} is listed twice")
    refuse("bus", ~bus["type"].isin([PQ, PV, SLACK, ISOLATED]), "{type:g} is not a bus type")
    for field in ("gen", "branch", "dcline"):
        for column in tables[field].columns.intersection(["bus", "fbus", "tbus"]):
            unknown = ~tables[field][column].isin(bus["bus"])
            refuse(field, unknown, f"bus {{{column}:.10g}} is not in mpc.bus")
    refuse("gen", (gen["status"] > 0) & (gen["vg"] <= 0), "the voltage set-point is {vg:g}")


def _gen_names(cells: Any, count: int, name: str) -> list[str] | None:
    if not np.size(cells):
        return None
    names = np.asarray(cells, object)
    if names.size % count or (names.ndim == 2 and count not in (len(names), names.size)):
        raise InputError(f"{name}: mpc.gen_name does not have one row for each of {count} units")
    return [str(cell).strip() for cell in names.reshape(count, -1)[:, 0]]


def _gen_kinds(fields: dict[str, Any], count: int) -> list[str]:
    """Returns each unit's kind, from `gentype`, `genfuel` and any extra columns of `gen_name`."""
    described = [np.full((count, 1), "")]
    for field, first in (("gentype", 0), ("genfuel", 0), ("gen_name", 1)):
        cells = np.asarray(fields.get(field, []), object)
        if cells.size and not cells.size % count:
            described.append(cells.reshape(count, -1)[:, first:])
    return [plant_kind(*words) for words in np.hstack(described)]


def _grid(tables: CaseMatrices) -> Grid:
    bus, rows = tables.bus, pd.Index(tables.bus["bus"])
    buses = {
        "name": [label(number) for number in bus["bus"]],
        "area": [label(area) for area in bus["area"]],
        "zone": [label(zone) for zone in bus["zone"]],
        "base_kv": bus["base_kv"],
        "in_service": bus["type"] != ISOLATED,
        "vm_pu": bus["vm"].where(np.isfinite(bus["vm"])),
        "va_degree": bus["va"].where(np.isfinite(bus["va"])),
        "min_vm_pu": bus["vmin"],
        "max_vm_pu": bus["vmax"].where(bus["vmax"] > 0),
    }
    bus = bus.assign(at=bus.index, p_mw=bus["pd"], q_mvar=bus["qd"])
    bus["admittance"] = bus["gs"] + 1j * bus["bs"]
    notes = list(tables.notes)
    return Grid(
        buses=element_table(BUSES, buses),
        branches=_branches(tables.branch, rows, BASE_MVA / tables.base_mva),
        units=_units(tables, rows, notes),
        loads=element_table(LOADS, bus[(bus["pd"] != 0) | (bus["qd"] != 0)]),
        shunts=element_table(SHUNTS, bus.assign(name=buses["name"])[bus["admittance"] != 0]),
        links=_links(tables.dcline, rows),
        # MATPOWER saves branch flows only with a solution.
        solved=bool(tables.branch["pf"].fillna(0).any()),
        notes=notes,
    )


def _branches(branch: pd.DataFrame, rows: pd.Index, rebase: float) -> pd.DataFrame:
    shunt = (branch["g"] + 1j * branch["b"]) / 2 / rebase
    normal = branch["rate_a"].where(branch["rate_a"] > 0)
    emergency = branch["rate_b"].where(branch["rate_b"] > 0, normal)
    columns = {
        "start": rows.get_indexer(branch["fbus"]),
        "end": rows.get_indexer(branch["tbus"]),
        "impedance": (branch["r"] + 1j * branch["x"]) * rebase,
        "asymmetry": (branch["r_asym"] + 1j * branch["x_asym"]) * rebase,
        "ratio": branch["ratio"].replace(0, 1) * np.exp(1j * np.radians(branch["angle"])),
        "start_shunt": shunt,
        "end_shunt": shunt + (branch["g_asym"] + 1j * branch["b_asym"]) / 2 / rebase,
        "in_service": branch["status"] > 0,
        "transformer": (branch["ratio"] != 0) | (branch["angle"] != 0),
    }
    for side in ("start", "end"):
        columns |= {f"{side}_rating": normal, f"{side}_emergency_rating": emergency}
    return element_table(BRANCHES, columns)


def _units(tables: CaseMatrices, rows: pd.Index, notes: list[str]) -> pd.DataFrame:
    gen = tables.gen
    at, on = rows.get_indexer(gen["bus"]), (gen["status"] > 0).to_numpy()
    bus_type = tables.bus["type"].to_numpy()[at]
    slack = on & (bus_type == SLACK)
    if not slack.any() and (regulating := on & (bus_type == PV)).any():
        slack = regulating & (at == at[regulating].min())
        notes.append(
            "no bus of type 3 has a unit in service. As in MATPOWER, the first PV bus, "
            f"{label(rows[at[slack][0]])}, is the slack"
        )
    # Wind and solar farms are often saved as out of service, with no Mvar range and a dummy Vg.
    can_regulate = on | ((gen["qmax"] > gen["qmin"]) & (gen["vg"] > 0))
    ramps = gen[["ramp_10", "ramp_30", "ramp_agc"]] / [10, 30, 1]
    columns = {
        "at": at,
        "name": tables.gen_names,
        "kind": gen["kind"],
        "p_mw": gen["pg"],
        "q_mvar": gen["qg"],
        "min_mw": gen["pmin"].fillna(gen["pg"].clip(upper=0)),
        "max_mw": gen["pmax"],
        "min_mvar": gen["qmin"],
        "max_mvar": gen["qmax"],
        "ramp_mw_per_min": ramps.where(ramps > 0).bfill(axis=1)["ramp_10"],
        "in_service": on,
        "slack": slack & ~pd.Series(np.where(slack, at, -1)).duplicated(),
        "regulates": can_regulate & (bus_type != PQ),
        "vm_pu": gen["vg"],
    }
    return element_table(UNITS, columns)


def _links(dcline: pd.DataFrame, rows: pd.Index) -> pd.DataFrame:
    columns = {
        "start": rows.get_indexer(dcline["fbus"]),
        "end": rows.get_indexer(dcline["tbus"]),
        "p_mw": dcline["pf"],
        "loss_mw": dcline["loss0"],
        "loss_share": dcline["loss1"],
        "in_service": dcline["status"] > 0,
        "set_at_from": True,
    }
    for side in ("from", "to"):
        columns[f"{side}_vm_pu"] = dcline[f"v{side[0]}"]
        columns[f"{side}_min_mvar"] = dcline[f"qmin{side[0]}"].fillna(-np.inf)
        columns[f"{side}_max_mvar"] = dcline[f"qmax{side[0]}"].fillna(np.inf)
    return element_table(LINKS, columns)


def _voltages_balance(grid: Grid, name: str) -> bool:
    """Returns whether the saved voltages solve the case, and are not only an initial guess."""
    if grid.buses["va_degree"].nunique() < 2 or grid.buses["vm_pu"].isna().any():
        return False
    network = to_network(grid, name)
    bus_branch, voltage = network.bus_branch, saved_voltages(grid, network.row_node)
    regulation = network.equipment.regulation(network.as_saved().unit_on)
    error = mismatch(network, voltage)
    tolerance = BALANCE_MVA + VOLTAGE_ROUNDING_PU * np.abs(bus_branch.admittance.diagonal())
    # A bus that regulates is either at its set-point, or at a limit of its units' Mvar.
    at_setpoint = np.abs(np.abs(voltage) - bus_branch.setpoint) < SETPOINT_ROUNDING_PU
    to_limit = np.abs(error.imag - [regulation.min_mvar[0], regulation.max_mvar[0]]).min(axis=0)
    holds = regulation.holds_voltage[0]
    error.imag = np.where(holds, np.where(at_setpoint, 0, to_limit), error.imag)
    error.real[bus_branch.slacks] = 0
    return bool((np.abs(error) < tolerance).all())

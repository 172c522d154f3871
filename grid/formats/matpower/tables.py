"""A MATPOWER case's tables, from a .m or a .mat file, checked."""

import io
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.io import loadmat

from ....common.errors import InputError
from ..files import decoded
from .text import read_fields

COLUMNS = {
    "bus": "bus type pd qd gs bs area vm va base_kv zone vmax vmin",
    "gen": "bus pg qg qmax qmin vg mbase status pmax pmin",
    "branch": "fbus tbus r x b rate_a rate_b rate_c ratio angle status",
    "dcline": "fbus tbus status pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1",
}
# The columns that a table may lack, by their place.
OPTIONAL = {"gen": {"ramp_agc": 16, "ramp_10": 17, "ramp_30": 18}, "branch": {"pf": 13}}
# pandapower's to_mpc saves these beside the branch table, each as a field branch_NAME.
BRANCH_EXTRAS = ("g", "r_asym", "x_asym", "g_asym", "b_asym")
UNMODELLED = ("bus3p", "svc", "ssc", "tcsc", "vsc", "branch_dc", "busdc", "convdc", "storage")
LIMITS = r"rate_.|[pqv]m(in|ax)[ft]?"  # infinite or NaN is no limit
PQ, PV, SLACK, ISOLATED = 1, 2, 3, 4


@dataclass(frozen=True)
class Tables:
    """With MATPOWER's own units. `notes` says what else the file holds, which is left out."""

    base_mva: float
    bus: pd.DataFrame
    gen: pd.DataFrame
    branch: pd.DataFrame
    dcline: pd.DataFrame
    gen_names: list[str] | None
    notes: list[str]


def read_m(content: bytes, name: str) -> Tables:
    return _tables(read_fields(decoded(content), name), name)


def read_mat(content: bytes, name: str) -> Tables:
    try:
        variables = loadmat(io.BytesIO(content), simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{name}: a version 7.3 MAT-file. Save it with MATLAB's -v7.") from None
    except Exception as error:  # SciPy raises a dozen kinds for a damaged file
        raise InputError(f"{name}: not a readable MAT-file: {error}") from error
    cases = [value for value in variables.values() if isinstance(value, dict) and "bus" in value]
    if len(cases) > 1:
        raise InputError(f"{name}: holds {len(cases)} cases. Save one to a file of its own.")
    return _tables(cases[0] if cases else variables, name)


def _tables(fields: dict[str, Any], name: str) -> Tables:
    for field in ("baseMVA", "bus", "gen", "branch"):
        if not np.size(fields.get(field, [])):
            raise InputError(f"{name}: not a MATPOWER case: mpc.{field} is missing or empty")
    base_mva = fields["baseMVA"]
    if not isinstance(base_mva, int | float | np.number) or not 0 < base_mva < np.inf:
        raise InputError(f"{name}: mpc.baseMVA must be a number above 0")
    tables = {field: _table(fields.get(field, []), field, name) for field in COLUMNS}
    _check_rows(tables, name)
    names = _gen_names(fields.get("gen_name", []), len(tables["gen"]), name)
    for extra in BRANCH_EXTRAS:
        tables["branch"][extra] = _branch_extra(fields, extra, len(tables["branch"]), name)
    notes = [
        f"mpc.{field} is not modelled, and is left out"
        for field in UNMODELLED
        if np.size(fields.get(field, []))
    ]
    return Tables(float(base_mva), gen_names=names, notes=notes, **tables)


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
    table = pd.DataFrame(values[:, : len(columns)], columns=columns)
    bad = ~np.isfinite(table.loc[:, ~table.columns.str.fullmatch(LIMITS)])
    bad = bad.drop(columns=["mbase", "zone", "vm", "va"], errors="ignore")
    for row, column in np.argwhere(bad.to_numpy())[:1]:
        raise InputError(
            f"{name}: mpc.{field}, row {row + 1}: {bad.columns[column]} is not a finite number"
        )
    for column, place in OPTIONAL.get(field, {}).items():
        table[column] = values[:, place] if place < values.shape[1] else np.nan
    return table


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
    table = np.asarray(cells, object)
    if table.size % count or (table.ndim == 2 and count not in (len(table), table.size)):
        raise InputError(f"{name}: mpc.gen_name does not have one row for each of {count} units")
    return [str(cell).strip() for cell in table.reshape(count, -1)[:, 0]]

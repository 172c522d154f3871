"""Reads a pandapower JSON file as data.

`pandapower.from_json` is not used, because it imports the modules that a file names, builds their
objects, and opens any path that stands in place of a table. This reader takes only tables of plain
values.
"""

import json
from collections.abc import Iterable
from contextlib import suppress
from copy import deepcopy
from functools import cache
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ....common.errors import InputError
from .checks import UNSUPPORTED, VOLTAGE_DEPENDENCE
from .elements import numbers
from .impedances import MODEL_OPTIONS, read_curves

Results = dict[str, pd.DataFrame]  # pandapower's `res_` tables, by the kind of element

# The packages whose objects pandapower itself writes. None is imported on a file's behalf. A file
# that names any other package is refused.
KNOWN_PACKAGES = {"pandapower", "pandas", "numpy", "networkx", "geopandas", "shapely"}
KNOWN_BUILTINS = {"tuple", "set", "frozenset", "complex"}
SETTINGS = ("name", "f_hz", "sn_mva", "sn_kva", "version", "format_version")
GRID_TABLES = (
    *("bus", "switch", "line", "trafo", "trafo3w", "impedance", "dcline", "shunt", "ward", "xward"),
    *("ext_grid", "gen", "sgen", "load", "storage", "motor", "asymmetric_load", "asymmetric_sgen"),
    *UNSUPPORTED,
)
RESULT_KINDS = ("bus", "line", "trafo", "trafo3w", "xward", "ext_grid", "gen")
# the key under which the net holds its controllers as plain values
CONTROLLERS = "saved_controllers"
NUMPY_TYPES = ("float64", "int64", "uint32", "bool", "object")
# The defaults for a column or cell that a file omits. Any other column defaults to false or to a
# missing value.
DEFAULTS = {"in_service": True, "scaling": 1, "parallel": 1, "df": 1, "step": 1} | dict.fromkeys(
    [
        *("g_us_per_km", "shift_degree", "z_ohm", "gf_pu", "bf_pu", "gt_pu", "bt_pu"),
        *VOLTAGE_DEPENDENCE,
    ],
    0,
)
_empty_net = cache(pp.create_empty_network)  # copying one is much quicker than making one


def read_json(content: bytes, name: str) -> tuple[pp.pandapowerNet, Results, list[str]]:
    """Returns the net in the current format, its saved AC results if it has any, and notes."""
    document = _parse(content, name)
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        document = document.get("_object")
        if isinstance(document, str):  # before pandapower 2.2
            document = _parse(document, name)
    if not isinstance(document, dict) or not _is_table("bus", document.get("bus")):
        raise InputError(f"{name}: not a pandapower net: it has no bus table")

    # An empty table in the current format can be skipped, and most tables are empty.
    is_current = document.get("format_version") == _empty_net().format_version
    tables, notes, curves, results, controllers = {}, [], {}, {}, []
    for key, entry in document.items():
        if not _is_table(key, entry) or key.startswith("_"):
            continue
        place = f"{name}, table {key}"
        if "_class" not in entry:  # before pandapower 1.6
            rows, entry = entry, {"orient": "columns"}
        else:
            rows = _parse(entry.get("_object"), place)
        if is_current and isinstance(rows, dict) and rows.get("index") == []:
            continue
        if key in GRID_TABLES or key.endswith(("_characteristic_table", "_curve_table")):
            tables[key] = _table(rows, entry, place)
        elif key.startswith("res_") and key.removeprefix("res_") in RESULT_KINDS:
            results[key.removeprefix("res_")] = _table(rows, entry, place)
        elif key == "characteristic":
            index, columns = _columns(rows, entry, place)
            curves = dict(zip(index, columns.get("object", ()), strict=False))
        elif key == "controller":
            controllers = _controllers(_columns(rows, entry, place)[1], place)
        elif key == "protection" and len(_columns(rows, entry, place)[0]):
            notes.append("the protection table is ignored")
    net = copy_of(_empty_net())
    net.update(tables | {CONTROLLERS: controllers})
    _set_options(net, document)
    for table in (net.trafo, net.trafo3w):  # `convert_format` needs these columns.
        for step in ("percent", "degree"):
            if not {f"tp_st_{step}", f"tap_step_{step}"} & set(table.columns):
                table[f"tap_step_{step}"] = np.nan
    pp.convert_format(net, donot_open_newer=False)
    _complete(net, tables if is_current else GRID_TABLES)
    read_curves(net, curves, name)
    solved = (numbers(results.get("bus", pd.DataFrame()), "vm_pu", 0.0) > 0).any()
    return net, results if solved else {}, notes


def _set_options(net: Any, document: dict[str, Any]) -> None:
    if isinstance(early := document.get("parameters"), dict):  # before pandapower 1.6
        document = document | early.get("parameter", {})
    settings = {key: _plain(document.get(key)) for key in SETTINGS}
    settings = {key: value for key, value in settings.items() if value is not None}
    if any("p_kw" in net[kind] for kind in ("load", "gen", "sgen")):
        settings.setdefault("version", 1.0)
    net.update({"format_version": settings.get("version", net.format_version)} | settings)
    options = document.get("user_pf_options")
    if isinstance(options, dict):
        net.user_pf_options = {key: _plain(options[key]) for key in MODEL_OPTIONS if key in options}


def _complete(net: Any, kinds: Iterable[str]) -> None:
    """Adds the columns and cells that pandapower expects, and that its conversion does not add."""
    for kind in set(kinds) & set(GRID_TABLES) & set(_empty_net()):
        table = net[kind]
        types = dict(zip(table.columns, table.dtypes, strict=True))
        for column, dtype in _empty_net()[kind].dtypes.items():
            default = DEFAULTS.get(column, {"b": False, "O": None}.get(dtype.kind, np.nan))
            if column not in types:
                table[column] = default
            elif column in DEFAULTS or dtype.kind == "b":
                if types[column] != dtype or table[column].hasnans:
                    table[column] = table[column].fillna(default).astype(dtype)
            elif dtype.kind == "f" and types[column] != dtype:
                table[column] = numbers(table, column, np.nan)


def copy_of(net: Any) -> Any:
    """A copy that pandapower may change. It is much quicker to make than a deep one."""
    copy = pp.pandapowerNet({})
    for key, value in net.items():
        if key == "std_types":
            copy[key] = {kind: dict(types) for kind, types in value.items()}
        else:
            copy[key] = value.copy() if isinstance(value, pd.DataFrame) else deepcopy(value)
    return copy


def _parse(text: Any, place: str) -> Any:
    def refuse_code(entry: dict[str, Any]) -> dict[str, Any]:
        if "_module" in entry:
            module, kind = str(entry["_module"]), str(entry.get("_class"))
            known = module.partition(".")[0] in KNOWN_PACKAGES and kind != "function"
            if not known and not (module == "builtins" and kind in KNOWN_BUILTINS):
                raise InputError(
                    f"{place}: names the Python object {module}.{kind}. Code in a network file "
                    "is never run: remove the object and save the net again."
                )
        return entry

    try:
        return json.loads(text, object_hook=refuse_code)
    except (TypeError, ValueError, RecursionError) as error:
        raise InputError(f"{place}: not valid JSON: {error}") from error


def _is_table(key: str, entry: Any) -> bool:
    if not isinstance(entry, dict):
        return False
    by_column = key in GRID_TABLES and all(isinstance(cells, dict) for cells in entry.values())
    return entry.get("_class") == "DataFrame" or (by_column and bool(entry))


def _plain(value: Any) -> Any:
    """Returns a scalar, unwrapped if it was saved as a NumPy number. Anything else gives None."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        value = value.get("_object")
    return None if isinstance(value, dict | list) else value


def _controllers(columns: dict[str, np.ndarray], place: str) -> list[dict[str, Any]]:
    """The `class` and the scalar attributes of each controller in service. None is instantiated."""
    found = []
    for cell, on in zip(columns.get("object", ()), columns.get("in_service", ()), strict=False):
        if on and isinstance(cell, dict):
            given = cell.get("_object")
            given = _parse(given, place) if isinstance(given, str) else given
            values = given.items() if isinstance(given, dict) else ()
            found.append(
                {key: _plain(value) for key, value in values} | {"class": cell.get("_class")}
            )
    return found


def _columns(
    rows: Any, entry: dict[str, Any], place: str
) -> tuple[pd.Index, dict[str, np.ndarray]]:
    """A saved table's index, and its cells by column."""
    by_column = entry.get("orient") == "columns" or "columns" not in rows
    try:
        if by_column:
            table = pd.DataFrame(rows, dtype=object)
        else:
            table = pd.DataFrame(rows["data"], rows["index"], rows["columns"], dtype=object)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{place}: not a table as pandapower writes it: {error}") from error
    with suppress(TypeError, ValueError):
        table.index = table.index.astype("int64")
    table = table.sort_index() if by_column else table
    columns: dict[str, np.ndarray] = {}
    for column, cells in zip(table.columns, table.to_numpy(object).T, strict=True):
        columns.setdefault(str(column), cells)
    return table.index, columns


def _table(rows: Any, entry: dict[str, Any], place: str) -> pd.DataFrame:
    """A saved table with plain values only, of the types that it states."""
    types = entry["dtype"] if isinstance(entry.get("dtype"), dict) else {}
    index, columns = _columns(rows, entry, place)
    typed: dict[str, Any] = {}
    for column, cells in columns.items():
        values = np.full(len(cells), None, object)
        if column != "geo":
            values[:] = [_plain(cell) for cell in cells]
        try:
            kind = types[column]
            if kind in NUMPY_TYPES:  # NumPy converts much faster than pandas
                typed[column] = values.astype(kind)
            else:
                typed[column] = pd.Series(values, dtype=object).astype(kind).array
        except (KeyError, TypeError, ValueError, OverflowError):
            typed[column] = pd.Series(values, dtype=object).infer_objects().array
    return pd.DataFrame(typed, index)

"""Reads a pandapower JSON file as data.

`pandapower.from_json` imports the modules that a file names, builds their objects, and opens
paths that stand in place of tables. So it is not used: only tables of plain values are taken.
"""

import json
from contextlib import suppress
from typing import Any

import pandapower as pp
import pandas as pd

from ...common.errors import InputError
from .empty_net import empty_net

# What pandapower itself writes. None of it is imported; anything else marks a file to distrust.
KNOWN_PACKAGES = {"pandapower", "pandas", "numpy", "networkx", "geopandas", "shapely"}
KNOWN_BUILTINS = {"tuple", "set", "frozenset", "complex"}
SETTINGS = ("name", "f_hz", "sn_mva", "version", "format_version")
# The saved options that describe the grid. The others say how to solve it, which is ours to say.
MODEL_OPTIONS = (
    "trafo_model",
    "trafo_loading",
    "trafo3w_losses",
    "switch_rx_ratio",
    "consider_line_temperature",
    "neglect_open_switch_branches",
)
OBJECT_TABLES = ("controller", "characteristic", "protection", "output_writer")


def read_json(content: bytes, name: str) -> tuple[pp.pandapowerNet, list[str]]:
    """The net, and warnings about what was left out of it."""
    document = _parse(content, name)
    if isinstance(document, dict) and document.get("_class") == "pandapowerNet":
        document = document.get("_object")
        if isinstance(document, str):  # before pandapower 2.2
            document = _parse(document, name)
    if not isinstance(document, dict) or not _is_table(document.get("bus")):
        raise InputError(f"{name}: not a pandapower net: it has no bus table")

    net = empty_net()
    warnings = []
    for key, entry in document.items():
        if not _is_table(entry) or key.startswith("_"):
            continue
        rows = _parse(entry.get("_object"), f"{name}, table {key}")
        if key.startswith("res_") or key.endswith("_geodata"):
            continue
        table = _table(rows, entry, f"{name}, table {key}")
        if key not in OBJECT_TABLES:
            net[key] = table
        elif len(table) and key != "output_writer":
            warnings.append(
                f"{name}: the {key} table is ignored; taps and set-points stay as saved"
            )
    settings = {key: _plain(document[key]) for key in SETTINGS if key in document}
    net.update({"format_version": settings.get("version", net.format_version)} | settings)
    options = document.get("user_pf_options")
    if isinstance(options, dict):
        net.user_pf_options = {key: _plain(options[key]) for key in MODEL_OPTIONS if key in options}
    return net, warnings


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


def _is_table(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("_class") == "DataFrame"


def _plain(value: Any) -> Any:
    """A scalar as it is, or out of the wrapping of a NumPy number. Anything else is dropped."""
    if isinstance(value, dict) and value.get("_module") == "numpy":
        value = value.get("_object")
    return None if isinstance(value, dict | list) else value


def _table(rows: Any, entry: dict[str, Any], place: str) -> pd.DataFrame:
    try:
        if entry.get("orient") == "columns":
            table = pd.DataFrame(rows, dtype=object)
        else:
            table = pd.DataFrame(rows["data"], rows["index"], rows["columns"], dtype=object)
        types = dict(entry.get("dtype") or {})
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{place}: not a table as pandapower writes it: {error}") from error
    with suppress(TypeError, ValueError):
        table.index = table.index.astype("int64")
    for column in table.columns:
        values = pd.Series([_plain(cell) for cell in table[column]], table.index, dtype=object)
        try:
            table[column] = values.astype(types[column])
        except (KeyError, TypeError, ValueError, OverflowError):
            table[column] = values.infer_objects()
    return table

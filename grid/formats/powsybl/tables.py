"""pypowsybl's tables of one network, each fetched once and kept as plain arrays."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

Elements = dict[str, np.ndarray]  # the columns of one table, among them those of its index

SIDES = {"1": "ONE", "2": "TWO", "3": "THREE", "": "NONE"}  # a column's suffix, and its side

_TERMINAL = "voltage_level{0}_id bus{0}_id bus_breaker_bus{0}_id node{0} connected{0} "
_WINDING = _TERMINAL + "r{0} x{0} g{0} b{0} rated_u{0} "
_INJECTION = "name p q " + _TERMINAL.format("")
_BRANCH = "name r x " + _TERMINAL.format(1) + _TERMINAL.format(2)
_REGULATION = "regulating regulation_mode regulation_value local_target_v local_target_q "
_REMOTE = "regulated_element_id regulated_bus_id regulated_bus_breaker_bus_id "
_MVAR_RANGE = "min_q_at_target_p max_q_at_target_p reactive_limits_kind "
_STEP_CONTROL = "regulating regulation_mode regulation_value target_deadband regulating_bus_id "
_TAP_CHANGER = "side tap solved_tap_position regulated_side " + _STEP_CONTROL
_UNIT = _INJECTION + _REGULATION + _MVAR_RANGE + "target_p min_p max_p "

# The columns that are read from each table. A table with none listed is read whole, because a
# file's custom properties appear as extra columns.
COLUMNS = {
    "substations": "",
    "voltage_levels": "",
    "areas": "name area_type",
    "areas_voltage_levels": "voltage_level_id",
    "buses": "voltage_level_id v_mag v_angle connected_component synchronous_component "
    "fictitious_p0 fictitious_q0",
    "bus_breaker_view_buses": "name voltage_level_id bus_id",
    "busbar_sections": "name voltage_level_id bus_id node",
    "switches": "name kind open voltage_level_id node1 node2 bus_breaker_bus1_id "
    "bus_breaker_bus2_id",
    "lines": _BRANCH + "g1 b1 g2 b2",
    "2_windings_transformers": _BRANCH + "g b rated_u1 rated_u2",
    "3_windings_transformers": "name rated_u0 " + "".join(map(_WINDING.format, "123")),
    "ratio_tap_changers": _TAP_CHANGER,
    "phase_tap_changers": _TAP_CHANGER,
    "ratio_tap_changer_steps": "side rho r x g b",
    "phase_tap_changer_steps": "side rho alpha r x g b",
    "boundary_lines": _INJECTION + "r x g b p0 q0 paired pairing_key tie_line_id",
    "boundary_lines_generation": "target_p target_q voltage_regulator_on",
    "tie_lines": "name boundary_line1_id",
    "loading_limits": "value selected",
    "loads": _INJECTION + "p0 q0",
    "generators": _UNIT + _REMOTE + "energy_source",
    "batteries": _UNIT,
    "static_var_compensators": _INJECTION + _REGULATION + _REMOTE + "b_min b_max",
    "shunt_compensators": _INJECTION
    + _STEP_CONTROL
    + "local_target_v section_count solved_section_count",
    "linear_shunt_compensator_sections": "g_per_section b_per_section max_section_count",
    "non_linear_shunt_compensator_sections": "g b",
    "hvdc_lines": "name converters_mode target_p max_p nominal_v r converter_station1_id "
    "converter_station2_id",
    "vsc_converter_stations": _INJECTION + _REGULATION + _REMOTE + _MVAR_RANGE + "loss_factor",
    "lcc_converter_stations": _INJECTION + "loss_factor power_factor",
    "voltage_source_converters": "name",
    "dc_lines": "name",
    "identifiables": "type",
    "aliases": "alias",
    "overload_management_systems": "name",
}

# Most networks have none of these elements, and even an empty table takes milliseconds to fetch.
# Each is given with its type in `identifiables`, which shows whether there are any.
OFTEN_EMPTY = {
    "areas": "AREA",
    "3_windings_transformers": "THREE_WINDINGS_TRANSFORMER",
    "boundary_lines": "BOUNDARY_LINE",
    "batteries": "BATTERY",
    "static_var_compensators": "STATIC_VAR_COMPENSATOR",
    "shunt_compensators": "SHUNT_COMPENSATOR",
    "hvdc_lines": "HVDC_LINE",
    "switches": "SWITCH",
    "voltage_source_converters": "VOLTAGE_SOURCE_CONVERTER",
    "dc_lines": "DC_LINE",
}


class Tables(dict[str, Elements]):
    """The tables of COLUMNS, by name. Each is fetched when it is first used.

    An element with no name is given its ID as its name.

    Attributes:
        network: pypowsybl's network.
    """

    def __init__(self, network: Any) -> None:
        super().__init__()
        self.network = network

    def __missing__(self, kind: str) -> Elements:
        wanted = COLUMNS[kind].split()
        if kind in OFTEN_EMPTY and OFTEN_EMPTY[kind] not in self["identifiables"]["type"]:
            return dict.fromkeys(["id", *wanted], np.zeros(0))
        options: dict[str, Any] = {"attributes": wanted} if wanted else {"all_attributes": True}
        if kind == "loading_limits":
            options["show_inactive_sets"] = True
        frame = getattr(self.network, f"get_{kind}")(**options)
        elements = {key: frame.index.get_level_values(key).to_numpy() for key in frame.index.names}
        elements |= {key: column.to_numpy() for key, column in frame.items()}
        if "name" in elements:
            pairs = zip(elements["name"], elements["id"], strict=True)
            elements["name"] = texts(name.strip() or id_.strip() for name, id_ in pairs)
        self[kind] = elements
        return elements


def texts(values: Iterable[str]) -> np.ndarray:
    return np.array(list(values), object)


def records(elements: Elements, *columns: str) -> Iterator[Any]:
    """These columns' values, row by row."""
    return zip(*(elements[column].tolist() for column in columns), strict=True)


def rows_by_key(keys: Iterable[Any]) -> dict[Any, int]:
    """The row at which each key first occurs."""
    rows: dict[Any, int] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, row)
    return rows


def find(rows: Mapping[Any, int], keys: Iterable[Any]) -> np.ndarray:
    """The row of each key, or -1."""
    return np.array([rows.get(key, -1) for key in keys], int)


def take(values: np.ndarray, rows: np.ndarray, default: Any) -> np.ndarray:
    """The values at these rows, and `default` where a row is -1."""
    return np.append(values, np.array([default], object if isinstance(default, str) else None))[
        rows
    ]


def known_or(values: np.ndarray, fallback: Any) -> np.ndarray:
    """The values as numbers, and `fallback` where the file gives none."""
    return np.where(pd.isna(values), fallback, values).astype(float)

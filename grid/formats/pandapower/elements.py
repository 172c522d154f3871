"""The buses, units, loads and DC links of a pandapower net, as tables under the user's names."""

from typing import Any

import numpy as np
import pandas as pd

from ...model.names import label, numbered, ordinals

UNIT_KINDS = ("ext_grid", "gen", "sgen")
ENDS = ("from_bus", "to_bus")
BUS_COLUMNS = {
    **dict.fromkeys([*UNIT_KINDS, "load", "shunt", "storage", "motor", "ward", "xward"], ("bus",)),
    **dict.fromkeys(["line", "impedance", "dcline"], ENDS),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}


def numbers(table: pd.DataFrame, column: str, default: Any) -> np.ndarray:
    """A column that pandapower lets a net leave out, in whole or in part."""
    if column not in table:
        return np.full(len(table), default, float)
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values)


def bus_table(net: Any, nodes: np.ndarray) -> pd.DataFrame:
    """Indexed as the net's buses are."""
    names = _labels(net.bus, "name")
    if not all(names) or len(set(names)) < len(names):
        names = [str(index) for index in net.bus.index]
    areas, zones = _labels(net.bus, "area"), _labels(net.bus, "zone")
    columns = {"bus": names, "area": areas if any(areas) else zones, "zone": zones, "node": nodes}
    return pd.DataFrame(columns, net.bus.index).assign(base_kv=numbers(net.bus, "vn_kv", 0.0))


def _labels(table: pd.DataFrame, column: str) -> list[str]:
    return [label(cell) for cell in table[column]] if column in table else [""] * len(table)


def unit_table(net: Any, buses: pd.DataFrame) -> pd.DataFrame:
    parts = [_units(net[kind], kind, buses) for kind in UNIT_KINDS if len(net[kind])]
    units = pd.concat(parts, ignore_index=True)
    names = units.pop("name").where(lambda given: given != "", "gen " + units["bus"])
    units = units.assign(id=ordinals(units["bus"]), ramp_mw_per_min=np.nan)
    return units.set_axis(numbered(names))


def _units(table: pd.DataFrame, kind: str, buses: pd.DataFrame) -> pd.DataFrame:
    at = buses.loc[table["bus"]]
    scaling = numbers(table, "scaling", 1.0)
    output = numbers(table, "p_mw", 0.0) * scaling
    external, regulates = kind == "ext_grid", kind != "sgen"
    return pd.DataFrame(
        {
            "name": _labels(table, "name"),
            "bus": at["bus"].to_numpy(),
            "node": at["node"].to_numpy(),
            "p_mw": output,
            "min_mw": numbers(table, "min_p_mw", -np.inf if external else np.minimum(output, 0)),
            "max_mw": numbers(table, "max_p_mw", np.inf),
            "in_service": table["in_service"].to_numpy(bool) & (at["node"].to_numpy() >= 0),
            "slack": (external | (regulates & (numbers(table, "slack", 0) > 0)))
            & table["in_service"].to_numpy(bool),
            "regulates": regulates,
            "vm_pu": numbers(table, "vm_pu", 1.0),
            "q_mvar": 0.0 if regulates else numbers(table, "q_mvar", 0.0) * scaling,
            "min_mvar": numbers(table, "min_q_mvar", -np.inf) if regulates else 0.0,
            "max_mvar": numbers(table, "max_q_mvar", np.inf) if regulates else 0.0,
        }
    )


def load_table(net: Any, buses: pd.DataFrame) -> pd.DataFrame:
    """The loads that are in service."""
    table = net.load[net.load["in_service"].to_numpy(bool)]
    scaling = numbers(table, "scaling", 1.0)
    loads = buses.loc[table["bus"]].assign(
        p_mw=numbers(table, "p_mw", 0.0) * scaling, q_mvar=numbers(table, "q_mvar", 0.0) * scaling
    )
    return loads.assign(id=ordinals(loads["bus"]))


def link_table(net: Any, buses: pd.DataFrame) -> pd.DataFrame:
    """The DC links that are in service."""
    table = net.dcline
    start, end = buses.loc[table["from_bus"]], buses.loc[table["to_bus"]]
    links = pd.DataFrame(
        {
            "p_mw": numbers(table, "p_mw", 0.0),
            "loss_mw": numbers(table, "loss_mw", 0.0),
            "loss_share": numbers(table, "loss_percent", 0.0) / 100,
            "set_at_from": False,
        },
        numbered(f"{a}-{b}" for a, b in zip(start["bus"], end["bus"], strict=True)),
    )
    for side, at in (("from", start), ("to", end)):
        links[f"{side}_node"] = at["node"].to_numpy()
        links[f"{side}_vm_pu"] = numbers(table, f"vm_{side}_pu", 1.0)
        links[f"{side}_min_mvar"] = numbers(table, f"min_q_{side}_mvar", -np.inf)
        links[f"{side}_max_mvar"] = numbers(table, f"max_q_{side}_mvar", np.inf)
    return links[table["in_service"].to_numpy(bool)]

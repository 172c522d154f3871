"""The names and ratings of the branches in pandapower's bus-branch model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...model.connections import BranchElement
from .elements import numbers

WINDINGS = ("hv", "mv", "lv")
TERMINALS = {
    "line": ("from_bus", "to_bus"),
    "trafo": ("hv_bus", "lv_bus"),
    "impedance": ("from_bus", "to_bus"),
    "switch": ("bus", "element"),
}


@dataclass(frozen=True)
class Ratings:
    """Arrays of (side, branch), as BusBranchModel's end_rating and its neighbours."""

    normal: np.ndarray
    emergency: np.ndarray
    by_current: np.ndarray


def branch_tables(net: Any) -> dict[str, tuple[pd.DataFrame, np.ndarray]]:
    """For each kind of element, its table and its rows in the model."""
    tables = {}
    for kind, (first, stop) in net._pd2ppc_lookups["branch"].items():
        table = net.switch[net._impedance_bb_switches] if kind == "switch" else net[kind]
        tables[kind] = table, np.arange(first, stop)
    return tables


def rate_branches(net: Any, count: int) -> Ratings:
    """What `loading_percent` is measured against. An impedance may have columns of its own."""
    normal, emergency = np.zeros((2, count)), np.zeros((2, count))
    by_current = np.ones((2, count), bool)
    trafo_by_current = net._options["trafo_loading"] == "current"

    def bus_kv(buses: pd.Series) -> np.ndarray:
        return net.bus.loc[buses, "vn_kv"].to_numpy(float)

    def winding(table: pd.DataFrame, side: str, column: str) -> np.ndarray:
        ratio = bus_kv(table[f"{side}_bus"]) / numbers(table, f"vn_{side}_kv", np.nan)
        return numbers(table, column, 0.0) * (ratio if trafo_by_current else 1.0)

    for kind, (table, rows) in branch_tables(net).items():
        derating = numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0)
        if kind in ("line", "switch"):
            current = numbers(table, "max_i_ka" if kind == "line" else "in_ka", 0.0) * derating
            normal[:, rows] = [np.sqrt(3) * current * bus_kv(table[end]) for end in TERMINALS[kind]]
        elif kind == "trafo":
            normal[:, rows] = [winding(table, side, "sn_mva") * derating for side in ("hv", "lv")]
            by_current[:, rows] = trafo_by_current
        elif kind == "trafo3w":
            for side, legs in zip(WINDINGS, rows.reshape(3, -1), strict=True):
                normal[int(side != "hv"), legs] = winding(table, side, f"sn_{side}_mva")
            by_current[:, rows] = trafo_by_current
        elif kind == "impedance":
            normal[:, rows] = numbers(table, "rate_a_mva", 0.0)
            emergency[:, rows] = numbers(table, "rate_b_mva", 0.0)
            by_current[:, rows] = False
    normal[normal <= 0] = np.inf
    return Ratings(normal, np.where(emergency > 0, emergency, normal), by_current)


def branch_elements(net: Any, bus_names: pd.Series) -> list[BranchElement]:
    elements: list[BranchElement] = []
    for kind, (table, rows) in branch_tables(net).items():
        if kind == "trafo3w":
            columns = [f"{side}_bus" for side in WINDINGS]
            ends = zip(columns, rows.reshape(3, -1), (0, 1, 1), strict=True)
        elif kind in TERMINALS:
            ends = zip(TERMINALS[kind], (rows, rows), (0, 1), strict=True)
        else:
            continue
        terminals = [
            [(bus, row, side) for bus, row in zip(bus_names[table[column]], legs, strict=True)]
            for column, legs, side in ends
        ]
        elements.extend(map(BranchElement, zip(*terminals, strict=True)))
    return elements

"""The buses of a pandapower net, and the units, loads, shunts and DC links that connect to them."""

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from ...model.names import label, ordinals, plant_kind

TablePart = dict[str, Any]  # a part of one of the Grid's tables, by column

UNIT_KINDS = ("ext_grid", "gen", "sgen")
# By table, the columns that refer to a bus.
BUS_COLUMNS = {
    **dict.fromkeys([*UNIT_KINDS, "load", "shunt", "storage", "motor", "ward", "xward"], ("bus",)),
    **dict.fromkeys(["asymmetric_load", "asymmetric_sgen"], ("bus",)),
    **dict.fromkeys(["line", "impedance", "dcline"], ("from_bus", "to_bus")),
    "trafo": ("hv_bus", "lv_bus"),
    "trafo3w": ("hv_bus", "mv_bus", "lv_bus"),
}
# Steps are read up to this far from the saved one. A wider range only means "no limit".
MOST_STEPS = 500


def numbers(table: pd.DataFrame, column: str, default: Any) -> np.ndarray:
    """A column as floats, with `default` wherever the net leaves it or one of its cells out."""
    if column not in table:
        return np.full(len(table), default, float)
    values = table[column].to_numpy()
    if values.dtype.kind not in "biuf":
        values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    return np.where(np.isnan(values), default, values).astype(float)


def labels(table: pd.DataFrame, column: str) -> list[str]:
    return [label(cell) for cell in table[column]] if column in table else [""] * len(table)


def in_service(table: pd.DataFrame) -> np.ndarray:
    return table["in_service"].to_numpy(bool)


def bus_rows(net: Any, buses: Any) -> np.ndarray:
    """The rows of the bus table that have these pandapower indices."""
    return net.bus.index.get_indexer(np.asarray(buses, np.int64))


def identities(net: Any, *kinds: str) -> dict[str, TablePart]:
    """By table, each element's `name` and `id`.

    The ID is the name, if no other element of these tables has the same one. Otherwise it is the
    table and the index, such as "line 3".
    """
    names = {kind: labels(net[kind], "name") for kind in kinds}
    indexed = {kind: [f"{kind} {index}" for index in net[kind].index] for kind in kinds}
    uses = Counter(text for kind in kinds for text in (*names[kind], *indexed[kind]))
    return {
        kind: {
            "name": names[kind],
            "id": [
                name if name and uses[name] == 1 else by_index
                for name, by_index in zip(names[kind], indexed[kind], strict=True)
            ],
        }
        for kind in kinds
    }


def whole_steps(lowest: float, highest: float, saved: float) -> np.ndarray:
    """The positions of a tap changer or a shunt, which always include the saved one."""
    if np.isnan(lowest) or np.isnan(highest):
        return np.array([saved])
    lowest, highest = np.clip(sorted([lowest, highest]), saved - MOST_STEPS, saved + MOST_STEPS)
    return np.union1d(np.arange(np.ceil(lowest), np.floor(highest) + 1), [saved])


def read_buses(net: Any) -> TablePart:
    """Reads the buses. They keep their names if all are unique, or else use their indices."""
    names = labels(net.bus, "name")
    if not all(names) or len(set(names)) < len(names):
        names = [str(index) for index in net.bus.index]
    areas, zones = labels(net.bus, "area"), labels(net.bus, "zone")
    return {
        "name": names,
        "id": names,
        "area": areas if any(areas) else zones,
        "zone": zones,
        "base_kv": numbers(net.bus, "vn_kv", 0.0),
        "in_service": in_service(net.bus),
        "min_vm_pu": numbers(net.bus, "min_vm_pu", 0.0),
        "max_vm_pu": numbers(net.bus, "max_vm_pu", np.inf),
        "power": _fixed_power(net),
    }


def _fixed_power(net: Any) -> np.ndarray:
    """The MW + jMvar that storage, motors, equivalents and unbalanced elements inject, by bus."""

    def drawn(kind: str, table: pd.DataFrame) -> np.ndarray:
        def power(mw: str, mvar: str) -> np.ndarray:
            return numbers(table, mw, 0.0) + 1j * numbers(table, mvar, 0.0)

        if kind in ("ward", "xward"):
            return power("ps_mw", "qs_mvar")
        scaling = numbers(table, "scaling", 1.0)
        if kind == "storage":
            return power("p_mw", "q_mvar") * scaling
        if kind == "motor":
            mw = numbers(table, "pn_mech_mw", 0.0) * numbers(table, "loading_percent", 100.0)
            mw *= scaling / numbers(table, "efficiency_percent", 100.0)
            return mw + 1j * np.abs(mw * np.tan(np.arccos(numbers(table, "cos_phi", 1.0))))
        phases = sum(power(f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc")
        return phases * scaling * (-1 if kind == "asymmetric_sgen" else 1)

    total = np.zeros(len(net.bus), complex)
    for kind in ("storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen"):
        if len(table := net[kind]):
            on = in_service(table)
            np.subtract.at(total, bus_rows(net, table["bus"])[on], drawn(kind, table)[on])
    return total


def read_units(net: Any) -> list[TablePart]:
    """The external grids, the generators and the static generators, in that order."""
    parts = []
    for kind, identity in identities(net, *UNIT_KINDS).items():
        table = net[kind]
        external, regulates = kind == "ext_grid", kind != "sgen"
        scaling = numbers(table, "scaling", 1.0)
        output = numbers(table, "p_mw", 0.0) * scaling
        slack = external | (regulates & (numbers(table, "slack", 0) > 0))
        columns = {
            "at": bus_rows(net, table["bus"]),
            "kind": [plant_kind(words) for words in labels(table, "type")],
            "p_mw": output,
            "min_mw": numbers(table, "min_p_mw", -np.inf if external else np.minimum(output, 0)),
            "max_mw": numbers(table, "max_p_mw", np.inf),
            "in_service": in_service(table),
            "slack": slack & in_service(table),
            "regulates": regulates,
            "vm_pu": numbers(table, "vm_pu", 1.0),
            "q_mvar": 0.0 if regulates else numbers(table, "q_mvar", 0.0) * scaling,
            "min_mvar": numbers(table, "min_q_mvar", -np.inf) if regulates else 0.0,
            "max_mvar": numbers(table, "max_q_mvar", np.inf) if regulates else 0.0,
        }
        parts.append(identity | columns)
    return parts


def read_loads(net: Any) -> TablePart:
    table = net.load
    at, scaling = bus_rows(net, table["bus"]), numbers(table, "scaling", 1.0)
    # The loads at one bus are numbered with those that are in service first.
    order = np.argsort(~in_service(table), kind="stable")
    local_ids = np.empty(len(table), object)
    local_ids[order] = ordinals(at[order])
    return identities(net, "load")["load"] | {
        "at": at,
        "local_id": local_ids,
        "p_mw": numbers(table, "p_mw", 0.0) * scaling,
        "q_mvar": numbers(table, "q_mvar", 0.0) * scaling,
        "in_service": in_service(table),
    }


def read_shunts(net: Any) -> tuple[list[TablePart], TablePart]:
    """Returns the shunts followed by the wards' constant impedances, and the shunts' steps."""
    names = identities(net, "shunt", "ward", "xward")
    table = net.shunt
    at = bus_rows(net, table["bus"])
    bus_kv = numbers(net.bus, "vn_kv", np.nan)[at]
    to_bus_base = (bus_kv / numbers(table, "vn_kv", bus_kv)) ** 2
    per_step = numbers(table, "p_mw", 0.0) - 1j * numbers(table, "q_mvar", 0.0)
    saved = numbers(table, "step", 1.0)
    highest = numbers(table, "max_step", saved)
    tabulated = numbers(table, "step_dependency_table", 0.0) > 0

    steps: TablePart = {"shunt": [], "step": [], "admittance": []}
    admittance = np.zeros(len(table), complex)
    for row in range(len(table)):
        counts = whole_steps(0, highest[row], saved[row])
        values = dict(zip(counts, counts * per_step[row], strict=True))
        if tabulated[row]:
            values = {0.0: 0j} | _shunt_characteristic(net, table.iloc[row])
        admittance[row] = values.get(saved[row], np.nan) * to_bus_base[row]
        for count in sorted(values):
            steps["shunt"].append(row)
            steps["step"].append(count)
            steps["admittance"].append(values[count] * to_bus_base[row])

    columns = {"at": at, "admittance": admittance, "step": saved, "switched": highest > 1}
    parts = [names["shunt"] | columns | {"in_service": in_service(table)}]
    for kind in ("ward", "xward"):
        if len(table := net[kind]):
            columns = {
                "at": bus_rows(net, table["bus"]),
                "admittance": numbers(table, "pz_mw", 0.0) - 1j * numbers(table, "qz_mvar", 0.0),
                "in_service": in_service(table),
            }
            parts.append(names[kind] | columns)
    return parts, steps


def _shunt_characteristic(net: Any, shunt: pd.Series) -> dict[float, complex]:
    rows = net.shunt_characteristic_table
    rows = rows[numbers(rows, "id_characteristic", np.nan) == shunt["id_characteristic_table"]]
    values = numbers(rows, "p_mw", 0.0) - 1j * numbers(rows, "q_mvar", 0.0)
    return dict(zip(numbers(rows, "step", np.nan), values, strict=True))


def read_links(net: Any) -> TablePart:
    table = net.dcline
    links = {
        "start": bus_rows(net, table["from_bus"]),
        "end": bus_rows(net, table["to_bus"]),
        "id": identities(net, "dcline")["dcline"]["id"],
        "p_mw": numbers(table, "p_mw", 0.0),
        "loss_mw": numbers(table, "loss_mw", 0.0),
        "loss_share": numbers(table, "loss_percent", 0.0) / 100,
        "in_service": in_service(table),
    }
    for side in ("from", "to"):
        links[f"{side}_vm_pu"] = numbers(table, f"vm_{side}_pu", 1.0)
        links[f"{side}_min_mvar"] = numbers(table, f"min_q_{side}_mvar", -np.inf)
        links[f"{side}_max_mvar"] = numbers(table, f"max_q_{side}_mvar", np.inf)
    return links

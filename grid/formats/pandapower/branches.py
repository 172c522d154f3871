"""The branches and switches of a pandapower net, with their terminals and ratings.

The Grid's bus table starts with the net's buses. Unnamed rows follow them: the star points of
three-winding transformers, the internal sources of extended wards, and the points between branches
and their switches.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ....common.wording import listed
from .elements import BUS_COLUMNS, TablePart, bus_rows, identities, in_service, numbers
from .impedances import BRANCH_KINDS, WINDINGS, option, per_unit_values

SWITCHED_KINDS = {"l": "line", "t": "trafo", "t3": "trafo3w"}  # by a switch's `et`
NON_BREAKERS = ("DS", "LS", "LBS")  # the types of disconnectors and load-break switches


@dataclass(frozen=True)
class NetConnections:
    """The parts of the Grid's tables that come from the net's branches and switches.

    Attributes:
        points: The rows without a name, which follow the net's buses.
        branches: All branches, by kind in the order of BRANCH_KINDS.
        switches: The switches that have no impedance.
        shunts: The iron losses of three-winding transformers, where they lie at the star point.
        first_rows: By kind of element, the row of its first branch.
    """

    points: TablePart
    branches: TablePart
    switches: TablePart
    shunts: list[TablePart]
    first_rows: dict[str, int]


def read_connections(net: Any, buses: TablePart, notes: list[str]) -> NetConnections:
    """Reads the net's branches and switches. `notes` receives what is approximated."""
    names = identities(net, "line", "trafo", "trafo3w", "impedance")
    names["xward"] = {"id": [f"xward {index}" for index in net.xward.index], "name": ""}
    switch_names = identities(net, "switch")["switch"]

    # A switch between two buses that has an impedance is a branch. The closed ones come first.
    resistive = (net.switch["et"].to_numpy() == "b") & (numbers(net.switch, "z_ohm", 0.0) > 0)
    rows = np.flatnonzero(resistive)
    rows = rows[np.argsort(~net.switch["closed"].to_numpy(bool)[rows], kind="stable")]
    names["switch"] = {key: [texts[row] for row in rows] for key, texts in switch_names.items()}
    tables = {kind: net[kind] for kind in BRANCH_KINDS} | {"switch": net.switch.iloc[rows]}

    points = _Points(buses)
    parts, first_rows, count = [], {}, 0
    for kind, table in tables.items():
        first_rows[kind] = count
        for part in _branches(net, kind, table, names[kind]["id"], points) if len(table) else ():
            parts.append((len(table), _BRANCH_DEFAULTS | names[kind] | part))
            count += len(table)
    branches = per_unit_values(net, tables)
    for key in (*_BRANCH_DEFAULTS, "name", "id", "start", "end", "in_service") if parts else ():
        branches[key] = np.concatenate([np.broadcast_to(part[key], size) for size, part in parts])

    switches = _switches(net, np.flatnonzero(~resistive), switch_names)
    if parts:
        _connect_through_switches(net, branches, first_rows, switches, points, notes)
    return NetConnections(points.columns, branches, switches, _star_losses(net, names), first_rows)


class _Points:
    """Collects the rows without a name."""

    INHERITED = ("area", "zone", "base_kv")

    def __init__(self, buses: TablePart) -> None:
        self._buses = buses
        keys = ("id", "named_as", "star", "held_vm_pu", *self.INHERITED)
        self.columns: TablePart = {key: [] for key in keys}

    def add(self, beside: int, id_: str, star: bool = False, held_vm_pu: float = 0.0) -> int:
        """Adds a point with the area, zone and kV of the bus `beside`, and returns its row."""
        cells = {"id": id_, "star": star, "held_vm_pu": held_vm_pu}
        cells |= {key: self._buses[key][beside] for key in self.INHERITED}
        cells["named_as"] = "" if star else self._buses["name"][beside]
        for key, cell in cells.items():
            self.columns[key].append(cell)
        return len(self._buses["id"]) + len(self.columns["id"]) - 1


_BRANCH_DEFAULTS: TablePart = {"transformer": False, "internal": False}
for _end in ("start", "end"):
    _BRANCH_DEFAULTS |= {f"{_end}_rating": np.inf, f"{_end}_emergency_rating": np.inf}
    _BRANCH_DEFAULTS |= {f"{_end}_by_current": True, f"{_end}_closed": True}


def _branches(
    net: Any, kind: str, table: pd.DataFrame, ids: list[str], points: _Points
) -> list[TablePart]:
    """Returns the terminals and ratings of one table's branches.

    A table of three-winding transformers gives three parts, one for each winding. A rating is the
    value that pandapower uses for `loading_percent`. An impedance element has no rating, unless the
    net has the columns `rate_a_mva` and `rate_b_mva`.
    """
    at = [bus_rows(net, table[key]) for key in BUS_COLUMNS.get(kind, ("bus", "element"))]
    bus_kv = numbers(net.bus, "vn_kv", np.nan)
    derating = numbers(table, "df", 1.0) * numbers(table, "parallel", 1.0)
    by_current = option(net, "trafo_loading") == "current"
    on = table["closed"].to_numpy(bool) if kind == "switch" else in_service(table)

    def rated(end: str, normal: np.ndarray, current: bool, emergency: Any = 0.0) -> TablePart:
        normal = np.where(normal > 0, normal, np.inf)
        return {
            f"{end}_rating": normal,
            f"{end}_emergency_rating": np.where(emergency > 0, emergency, normal),
            f"{end}_by_current": current,
        }

    def winding_mva(side: str, buses: np.ndarray, column: str) -> np.ndarray:
        to_bus_base = bus_kv[buses] / numbers(table, f"vn_{side}_kv", np.nan)
        return numbers(table, column, 0.0) * (to_bus_base if by_current else 1.0)

    if kind == "trafo3w":
        stars = [points.add(bus, f"{id_} star", True) for bus, id_ in zip(at[0], ids, strict=True)]
        return [
            {"start": buses, "end": stars, "in_service": on, "transformer": True}
            | rated("start", winding_mva(side, buses, f"sn_{side}_mva"), by_current)
            | {"end_by_current": by_current}
            for side, buses in zip(WINDINGS, at, strict=True)
        ]
    if kind == "xward":
        sources = [
            points.add(bus, f"{id_} source", True, vm_pu)
            for bus, id_, vm_pu in zip(at[0], ids, numbers(table, "vm_pu", 1.0), strict=True)
        ]
        return [{"start": at[0], "end": sources, "in_service": on, "internal": True}]

    part = {"start": at[0], "end": at[1], "in_service": on, "transformer": kind == "trafo"}
    for end, side, buses in zip(("start", "end"), ("hv", "lv"), at, strict=True):
        if kind == "trafo":
            part |= rated(end, winding_mva(side, buses, "sn_mva") * derating, by_current)
        elif kind == "impedance":
            normal, emergency = (numbers(table, f"rate_{letter}_mva", 0.0) for letter in "ab")
            part |= rated(end, normal, False, emergency)
        else:
            current_ka = numbers(table, "max_i_ka" if kind == "line" else "in_ka", 0.0) * derating
            part |= rated(end, np.sqrt(3) * current_ka * bus_kv[buses], True)
    return [part]


def _switches(net: Any, rows: np.ndarray, names: TablePart) -> TablePart:
    """Reads these rows of the switch table. A branch's switch gets its true terminals later."""
    table = net.switch.iloc[rows]
    return {key: [texts[row] for row in rows] for key, texts in names.items()} | {
        "start": bus_rows(net, table["bus"]),
        "end": bus_rows(net, table["element"]),
        "closed": table["closed"].to_numpy(bool),
        "breaker": ~table["type"].isin(NON_BREAKERS).to_numpy(),
        "et": table["et"].to_numpy(),
        "element": table["element"].to_numpy(),
    }


def _connect_through_switches(
    net: Any,
    branches: TablePart,
    first_rows: dict[str, int],
    switches: TablePart,
    points: _Points,
    notes: list[str],
) -> None:
    """Puts each line or transformer switch between its bus and the end of its branch.

    Several switches at one end lie in series. As in pandapower, a line whose bus is out of service
    is still charged from its other end, and any other branch at such a bus is out.
    """
    buses = {end: branches[end].copy() for end in ("start", "end")}
    opened = {end: np.zeros(len(buses[end]), bool) for end in buses}
    for row in np.flatnonzero(switches["et"] != "b"):
        kind, bus = SWITCHED_KINDS[switches["et"][row]], switches["start"][row]
        branch = first_rows[kind] + net[kind].index.get_loc(switches["element"][row])
        if kind == "trafo3w":
            windings = branch + len(net.trafo3w) * np.arange(3)
            branch, end = windings[np.argmax(buses["start"][windings] == bus)], "start"
        elif kind == "line":
            end = "end" if buses["end"][branch] == bus else "start"
        else:
            end = "start" if buses["start"][branch] == bus else "end"
        point = points.add(buses[end][branch], f"{switches['id'][row]} terminal")
        switches["start"][row], switches["end"][row] = branches[end][branch], point
        branches[end][branch] = point
        opened[end][branch] |= not switches["closed"][row]

    is_line = np.arange(len(buses["start"])) < len(net.line)
    bus_is_out = np.append(~in_service(net.bus), np.zeros(len(points.columns["id"]), bool))
    for end in buses:
        dead = bus_is_out[buses[end]]
        branches[f"{end}_closed"] = ~(dead & is_line)
        branches["in_service"] &= ~dead | is_line | opened[end]
    neglected = (opened["start"] | opened["end"]) & branches["in_service"]
    if option(net, "neglect_open_switch_branches") and neglected.any():
        branches["in_service"] &= ~neglected
        notes.append(
            "with neglect_open_switch_branches, a branch with an open switch is out of service, "
            "and closing the switch alone does not bring it in: "
            + listed(branches["id"][neglected])
        )


def _star_losses(net: Any, names: dict[str, TablePart]) -> list[TablePart]:
    table = net.trafo3w
    if str(option(net, "trafo3w_losses")).lower() != "star" or not len(table):
        return []
    mw = numbers(table, "pfe_kw", 0.0) / 1000
    mva = numbers(table, "sn_hv_mva", 0.0) * numbers(table, "i0_percent", 0.0) / 100
    bus_kv = numbers(net.bus, "vn_kv", np.nan)[bus_rows(net, table["hv_bus"])]
    to_bus_base = (bus_kv / numbers(table, "vn_hv_kv", np.nan)) ** 2
    return [
        {
            "at": len(net.bus) + np.arange(len(table)),
            "id": [f"{id_} iron losses" for id_ in names["trafo3w"]["id"]],
            "admittance": (mw - 1j * np.sqrt((mva**2 - mw**2).clip(0))) * to_bus_base,
        }
    ]

"""pandapower's tap and shunt controllers, as the controls of a Grid's tap changers and shunts."""

from dataclasses import replace
from typing import Any

import numpy as np

from ....common.wording import listed
from ...model.grid import UNLESS_ASKED, Grid
from .json_file import CONTROLLERS

TAP_CONTROLLERS = ("DiscreteTapControl", "ContinuousTapControl")
SHUNT_CONTROLLER = "DiscreteShuntController"


def with_controls(grid: Grid, net: Any, first_rows: dict[str, int]) -> Grid:
    """Returns the grid with the tap and shunt controllers' dead bands. A note lists the others.

    Args:
        grid: The net's equipment.
        net: The pandapower net.
        first_rows: By kind of element, the row of its first branch.
    """
    if not (controllers := net.get(CONTROLLERS)):
        return grid
    tables = {"tap_changers": grid.tap_changers.copy(), "shunts": grid.shunts.copy()}
    used, ignored = [], []
    for controller in controllers:
        try:
            table, row, bus, name = _target(grid, net, first_rows, controller)
            low, high = _band(controller)
            values = "voltage", net.bus.index.get_loc(bus), low, high
        # It is of another kind, or controls several elements.
        except (LookupError, TypeError, ValueError):
            ignored.append(str(controller["class"]))
            continue
        tables[table].loc[row, ["regulates", "regulated", "low", "high"]] = values
        used.append(name)
    notes = list(grid.notes)
    if used:
        notes.append(f"taps and shunts stay as saved{UNLESS_ASKED}: {listed(used)}")
    if ignored:
        notes.append(
            "these controllers are ignored, so what they control stays as saved: "
            + listed(dict.fromkeys(ignored))
        )
    return replace(grid, notes=notes, tap_changers=tables["tap_changers"], shunts=tables["shunts"])


def _target(
    grid: Grid, net: Any, first_rows: dict[str, int], controller: dict[str, Any]
) -> tuple[str, int, int, str]:
    """The Grid's table and row that a controller moves, its bus's index, and a name for it."""
    if controller["class"] == SHUNT_CONTROLLER:
        index = int(controller["shunt_index"])
        bus = int(controller["controlled_bus"])
        return "shunts", net.shunt.index.get_loc(index), bus, f"shunt {index}"
    if controller["class"] not in TAP_CONTROLLERS:
        raise LookupError(controller["class"])
    kind, index = controller["element"], int(controller["element_index"])
    windings = np.arange(3 if kind == "trafo3w" else 1)
    branches = first_rows[kind] + net[kind].index.get_loc(index) + len(net[kind]) * windings
    changers = grid.columns["tap_changers"]
    row = np.flatnonzero(np.isin(changers["branch"], branches) & ~changers["shifts_phase"])[0]
    return "tap_changers", row, net[kind].at[index, f"{controller['side']}_bus"], f"{kind} {index}"


def _band(controller: dict[str, Any]) -> tuple[float, float]:
    if "vm_lower_pu" in controller:
        return float(controller["vm_lower_pu"]), float(controller["vm_upper_pu"])
    target, tolerance = float(controller["vm_set_pu"]), float(controller["tol"])
    return target - tolerance, target + tolerance

"""The per-unit values of a pandapower net's branches, at the saved taps and at all others.

pandapower computes these values itself, so that each transformer is modelled as in `runpp`. That
needs pandapower's private functions. If their behaviour changed, the cross-check in `reader.py`
would notice.
"""

import json
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandapower.auxiliary import ADict
from pandapower.build_branch import _build_branch_ppc
from pandapower.pypower import idx_brch as brch
from pandapower.pypower.idx_bus import BASE_KV
from scipy.interpolate import PchipInterpolator, interp1d

from ....common.errors import InputError
from ....common.wording import listed
from ...model.grid import BASE_MVA
from .elements import BUS_COLUMNS, TablePart, bus_rows, labels, numbers, whole_steps

BRANCH_KINDS = ("line", "trafo", "trafo3w", "impedance", "xward", "switch")
WINDINGS = ("hv", "mv", "lv")
# The options of `runpp` that describe the grid, with pandapower's defaults.
MODEL_OPTIONS = {
    "trafo_model": "t",
    "trafo_loading": "current",
    "trafo3w_losses": "hv",
    "switch_rx_ratio": 2,
    "consider_line_temperature": False,
    "neglect_open_switch_branches": False,
}
CHANGER_TYPES = ("Ratio", "Symmetrical", "Ideal")
CURVE_COLUMNS = r"^vkr?_(.v_)?percent_characteristic$"
# A smaller relative change in a winding's impedance gets no note (a judgement).
NEGLIGIBLE_CHANGE = 1e-3


def option(net: Any, key: str) -> Any:
    return net.user_pf_options.get(key, MODEL_OPTIONS[key])


def per_unit_values(net: Any, tables: dict[str, pd.DataFrame]) -> TablePart:
    """Returns the per-unit impedances, ratios and shunt admittances of some branches.

    Args:
        net: Gives the buses, the options and the tap tables.
        tables: The elements of each kind, in the order of BRANCH_KINDS. They need not be the net's
            tables.

    Returns:
        A row for each element, in that order. Three-winding transformers have three: all their
        high-voltage windings come first, then the medium-voltage and the low-voltage ones.
    """
    scratch = ADict(net)
    bus_count, bus_kv = len(net.bus), numbers(net.bus, "vn_kv", np.nan)
    scratch["bus"] = pd.DataFrame({"vn_kv": bus_kv})
    for kind in BRANCH_KINDS:
        scratch[kind] = table = tables.get(kind, net[kind].iloc[:0])
        if len(table):
            columns = BUS_COLUMNS.get(kind, ("bus", "element"))
            scratch[kind] = table.assign(**{key: bus_rows(net, table[key]) for key in columns})

    # pandapower adds an auxiliary bus for each star point and each extended ward's source.
    star_kv = bus_kv[scratch.trafo3w["hv_bus"].to_numpy(int)]
    buses = np.zeros((bus_count + len(star_kv), BASE_KV + 1))
    buses[:, BASE_KV] = np.concatenate([bus_kv, star_kv])
    auxiliary = {
        "trafo3w": bus_count + np.arange(len(star_kv)),
        "xward": np.zeros(len(scratch.xward), int),
    }
    scratch["_pd2ppc_lookups"] = {"bus": np.arange(len(buses)), "aux": auxiliary}
    scratch["_options"] = {"mode": "pf", "tdpf": False, "calculate_voltage_angles": True}
    scratch["_options"] |= MODEL_OPTIONS | net.user_pf_options
    scratch["_is_elements"] = {"xward": np.ones(len(scratch.xward), bool)}
    scratch["_impedance_bb_switches"] = np.ones(len(scratch.switch), bool)
    scratch["sn_mva"] = BASE_MVA
    model = {"bus": buses}
    _build_branch_ppc(scratch, model)

    def pair(real: int, imaginary: int) -> np.ndarray:
        return model["branch"][:, real] + 1j * model["branch"][:, imaginary]

    impedance, shunt = pair(brch.BR_R, brch.BR_X), pair(brch.BR_G, brch.BR_B)
    shunts = np.array([shunt, shunt + pair(brch.BR_G_ASYM, brch.BR_B_ASYM)]) / 2
    ratio = model["branch"][:, brch.TAP] * np.exp(1j * np.radians(model["branch"][:, brch.SHIFT]))
    if len(star_kv):
        # pandapower's medium- and low-voltage windings start at the star point, and ours end there.
        first, stop = scratch._pd2ppc_lookups["branch"]["trafo3w"]
        reversed_rows = slice(first + len(star_kv), stop)
        square = np.abs(ratio[reversed_rows]) ** 2
        impedance[reversed_rows] *= square
        shunts[:, reversed_rows] = shunts[::-1, reversed_rows] / square
        ratio[reversed_rows] = 1 / ratio[reversed_rows]
    return {
        "impedance": impedance,
        "asymmetry": pair(brch.BR_R_ASYM, brch.BR_X_ASYM),
        "ratio": ratio,
        "start_shunt": shunts[0],
        "end_shunt": shunts[1],
    }


def read_tap_changers(
    net: Any, first_rows: dict[str, int], notes: list[str]
) -> tuple[TablePart, TablePart]:
    """The Grid's tap changers and their steps.

    Args:
        net: The pandapower net.
        first_rows: By kind of element, the row of its first branch.
        notes: Receives what is approximated.
    """
    changers: TablePart = {"branch": [], "position": [], "shifts_phase": []}
    steps: TablePart = {key: [] for key in ("changer", "position", "ratio", *"rxgb")}
    found: set[tuple[int, bool]] = set()
    for kind, tap in (("trafo", "tap"), ("trafo", "tap2"), ("trafo3w", "tap")):
        table = net[kind]
        if not (positions := _positions(net, kind, tap)):
            continue
        rows = np.repeat(list(positions), [len(every) for _, every in positions.values()])
        moved = table.iloc[rows].reset_index(drop=True)
        moved[f"{tap}_pos"] = np.concatenate([every for _, every in positions.values()])
        values = _values_at_taps(net, kind, moved)
        sides, fixed_windings, second = labels(table, f"{tap}_side"), [], []
        for row, (saved, every) in positions.items():
            winding = WINDINGS.index(sides[row]) if kind == "trafo3w" else 0
            by_step = values[:, :, rows == row]  # (quantities, windings, positions)
            at_saved = by_step[:, :, every == saved]
            quotients = np.divide(by_step, at_saved, np.ones_like(by_step), where=at_saved != 0)
            valid = np.isfinite(quotients).all(axis=(0, 1))
            if not valid.any():
                continue
            quotients = quotients[:, :, valid]
            if (np.abs(np.delete(quotients[1:3], winding, axis=1) - 1) > NEGLIGIBLE_CHANGE).any():
                fixed_windings.append(str(table.index[row]))
            ratio, *others = quotients[:, winding]
            branch = first_rows[kind] + winding * len(table) + row
            shifts_phase = bool(np.ptp(np.angle(ratio)) > np.ptp(np.abs(ratio)) + 1e-9)
            # A `tap:` column can distinguish a phase shifter from a ratio tap changer, but not two
            # changers of the same kind.
            if (branch, shifts_phase) in found:
                second.append(str(table.index[row]))
                continue
            found.add((branch, shifts_phase))
            cells = [[len(changers["branch"])] * len(ratio), every[valid], ratio, *np.real(others)]
            for column, more in zip(steps.values(), cells, strict=True):
                column.extend(more)
            changers["branch"].append(branch)
            changers["position"].append(saved)
            changers["shifts_phase"].append(shifts_phase)
        if second:
            notes.append(
                f"trafo {listed(second)}: the second tap changer stays as saved, since it is of "
                "the same kind as the first"
            )
        if fixed_windings:
            notes.append(
                f"trafo3w {listed(fixed_windings)}: when the tap moves, only the impedance of the "
                "tapped winding follows it. The other windings keep theirs as saved"
            )
    return changers, steps


def _positions(net: Any, kind: str, tap: str) -> dict[int, tuple[float, np.ndarray]]:
    """By row, the saved position and all positions of each tap changer that has an effect."""
    table = net[kind]
    if f"{tap}_pos" not in table or not len(table):
        return {}
    saved = numbers(table, f"{tap}_pos", numbers(table, f"{tap}_neutral", np.nan))
    lowest, highest = (numbers(table, f"{tap}_{end}", np.nan) for end in ("min", "max"))
    tabulated = (numbers(table, "tap_dependency_table", 0.0) > 0) & (tap == "tap")
    typed = np.isin(labels(table, f"{tap}_changer_type"), CHANGER_TYPES)
    sided = np.isin(labels(table, f"{tap}_side"), WINDINGS)
    positions = {}
    for row in np.flatnonzero((typed | tabulated) & sided & np.isfinite(saved)).tolist():
        every = whole_steps(lowest[row], highest[row], saved[row])
        if tabulated[row]:
            steps = net.trafo_characteristic_table
            steps = steps[steps["id_characteristic"] == table["id_characteristic_table"].iloc[row]]
            every = np.union1d(numbers(steps, "step", saved[row]), [saved[row]])
        positions[row] = saved[row], every
    return positions


def _values_at_taps(net: Any, kind: str, moved: pd.DataFrame) -> np.ndarray:
    """(5, windings, rows): the ratio, r, x, g and b of each row of a table of transformers."""
    net = ADict(net)
    apply_curves(moved, net.tap_curves)
    if numbers(moved, "tap_dependency_table", 0.0).any():
        # pandapower looks up only one position in each tap table, so every row gets a separate
        # table.
        steps = net.trafo_characteristic_table
        wanted = {
            "id_characteristic": numbers(moved, "id_characteristic_table", np.nan),
            "step": numbers(moved, "tap_pos", np.nan),
            "row": moved.index,
        }
        steps = steps.astype({"id_characteristic": float, "step": float})
        steps = steps.merge(pd.DataFrame(wanted), on=["id_characteristic", "step"])
        net["trafo_characteristic_table"] = steps.assign(id_characteristic=steps["row"])
        moved["id_characteristic_table"] = moved.index
    values = per_unit_values(net, {kind: moved})
    impedance, shunt = values["impedance"], values["start_shunt"] + values["end_shunt"]
    quantities = [values["ratio"], impedance.real, impedance.imag, shunt.real, shunt.imag]
    return np.reshape(quantities, (5, -1, len(moved)))


def read_curves(net: Any, saved: dict[Any, Any], name: str) -> None:
    """Reads tap-dependent impedances in the form that pandapower 2 saved them.

    Such transformers are given their impedance at the saved tap, and the curves are stored in
    `net.tap_curves`.

    Args:
        net: The pandapower net, which is changed.
        saved: The objects of the file's `characteristic` table, by index.
        name: The file, for messages.
    """
    net["tap_curves"] = {}
    for kind in ("trafo", "trafo3w"):
        table = net[kind]
        dependent = numbers(table, "tap_dependent_impedance", 0) > 0
        for column in table.columns[table.columns.str.match(CURVE_COLUMNS)]:
            table[column] = np.where(dependent, numbers(table, column, np.nan), np.nan)
            for index, number in table[column].dropna().items():
                try:
                    net.tap_curves[number] = curve = _curve(saved[int(number)])
                    np.asarray_chkfinite(curve(float(table.at[index, "tap_pos"])))
                except (LookupError, TypeError, ValueError, NotImplementedError):
                    raise InputError(
                        f"{name}: {kind} {index}: {column} {number:g} is not a curve in the "
                        "characteristic table, or has no value at tap_pos"
                    ) from None
        apply_curves(table, net.tap_curves)
        if "tap_dependent_impedance" in table:
            del table["tap_dependent_impedance"]


def apply_curves(table: pd.DataFrame, curves: dict[float, Callable[..., Any]]) -> None:
    """Gives each transformer that has a curve the short-circuit voltage at its `tap_pos`."""
    for column in table.columns[table.columns.str.match(CURVE_COLUMNS)]:
        target, numbered = column.removesuffix("_characteristic"), numbers(table, column, np.nan)
        values, taps = numbers(table, target, np.nan), numbers(table, "tap_pos", np.nan)
        for number, curve in curves.items():
            values[numbered == number] = curve(taps[numbered == number])
        table[target] = values


def _curve(saved: dict[str, Any]) -> Callable[..., Any]:
    fields = json.loads(saved["_object"]) if isinstance(saved["_object"], str) else saved["_object"]
    fields = {key.lstrip("_"): value for key, value in fields.items()}
    taps, values = (np.array(_unwrapped(fields[key]), float) for key in ("x_vals", "y_vals"))
    if saved["_class"] == "Characteristic":
        return partial(np.interp, xp=taps, fp=values)
    if saved["_class"] != "SplineCharacteristic":
        raise NotImplementedError
    if fields.get("interpolator_kind") == "Pchip":
        return PchipInterpolator(taps, values)
    kind = fields.get("kwargs", fields).get("kind", "quadratic")
    return interp1d(taps, values, kind, fill_value="extrapolate")


def _unwrapped(value: Any) -> Any:
    """Removes the wrapping in which pandapower saves arrays, tuples and NumPy's numbers."""
    if isinstance(value, dict):
        return _unwrapped(value["_object"])
    return [_unwrapped(item) for item in value] if isinstance(value, list) else value

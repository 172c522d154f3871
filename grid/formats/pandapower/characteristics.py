"""Tap-dependent impedances as pandapower 2 saved them: curves in the `characteristic` table."""

import json
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator, interp1d

from ....common.errors import InputError
from .elements import numbers


def apply_characteristics(net: Any, curves: dict[Any, Any], name: str) -> None:
    """Gives each such transformer the impedance at its tap. `curves` are the saved objects."""
    for kind in ("trafo", "trafo3w"):
        table = net[kind]
        dependent = table[numbers(table, "tap_dependent_impedance", 0) > 0]
        for column in table.filter(regex=r"^vkr?_(.v_)?percent_characteristic$"):
            for index, curve in dependent[column].dropna().items():
                try:
                    value = _value(curves[int(curve)], float(table.at[index, "tap_pos"]))
                except (LookupError, TypeError, ValueError, NotImplementedError):
                    raise InputError(
                        f"{name}: {kind} {index}: {column} {curve} is no curve of the "
                        "characteristic table, or has no value at tap_pos"
                    ) from None
                table.at[index, column.removesuffix("_characteristic")] = value
        net[kind] = table.drop(columns="tap_dependent_impedance", errors="ignore")


def _value(curve: dict[str, Any], tap: float) -> float:
    fields = json.loads(curve["_object"]) if isinstance(curve["_object"], str) else curve["_object"]
    fields = {key.lstrip("_"): value for key, value in fields.items()}
    taps, values = (np.array(_unwrapped(fields[key]), float) for key in ("x_vals", "y_vals"))
    if curve["_class"] == "Characteristic":
        value = np.interp(tap, taps, values)
    elif curve["_class"] != "SplineCharacteristic":
        raise NotImplementedError
    elif fields.get("interpolator_kind") == "Pchip":
        value = PchipInterpolator(taps, values)(tap)
    else:
        kind = fields.get("kwargs", fields).get("kind", "quadratic")
        value = interp1d(taps, values, kind, fill_value="extrapolate")(tap)
    return float(np.asarray_chkfinite(value))


def _unwrapped(value: Any) -> Any:
    """pandapower wraps arrays, tuples and NumPy's numbers."""
    if isinstance(value, dict):
        return _unwrapped(value["_object"])
    return [_unwrapped(item) for item in value] if isinstance(value, list) else value

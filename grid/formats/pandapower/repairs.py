"""What is changed in a pandapower net so that it can be solved. Each gives its warnings."""

from typing import Any

import numpy as np

from ....common.wording import listed
from ...model.couplers import floored
from .elements import numbers


def floor_impedances(net: Any) -> None:
    """A line, impedance or transformer with next to no impedance gets a coupler's."""
    line, impedance, trafo = net.line, net.impedance, net.trafo
    kv = net.bus.loc[line["from_bus"], "vn_kv"].to_numpy(float)
    length = numbers(line, "length_km", 0.0)
    ohms = (numbers(line, "r_ohm_per_km", 0.0) + 1j * numbers(line, "x_ohm_per_km", 0.0)) * length
    least = floored(ohms, kv**2 * numbers(line, "parallel", 1.0))
    if (short := least != ohms).any():
        length = np.where(length == 0, 1e-6, length)
        line.loc[short, ["length_km", "r_ohm_per_km", "x_ohm_per_km"]] = np.column_stack(
            [length, 0 * length, least.imag / length]
        )[short]
    for r, x in (("rft_pu", "xft_pu"), ("rtf_pu", "xtf_pu")):
        given = numbers(impedance, r, 0.0) + 1j * numbers(impedance, x, 0.0)
        least = floored(given, numbers(impedance, "sn_mva", 1.0))
        impedance[r], impedance[x] = least.real, least.imag
    given = numbers(trafo, "vk_percent", 0.0)
    least = floored(given, 100 * numbers(trafo, "sn_mva", 1.0))
    if (short := least != given).any():
        trafo.loc[short, "vk_percent"], trafo.loc[short, "vkr_percent"] = least.imag[short], 0.0


def choose_slack(net: Any, name: str) -> list[str]:
    """With no slack in service, the first gen in service becomes one."""
    gens = net.gen[net.gen["in_service"].to_numpy(bool)]
    if net.ext_grid["in_service"].any() or gens["slack"].any():
        return []
    net.gen.loc[gens.index[0], "slack"] = True
    return [f"{name}: no ext_grid or slack gen is in service, so gen {gens.index[0]} is the slack"]


def hold_loads(net: Any, solved: Any, name: str) -> list[str]:
    """Makes the loads constant, at what they draw in `solved`, if that is not None."""
    shares = net.load.filter(regex="^const_[zi]_[pq]_percent$")
    varying = shares.fillna(0).to_numpy(float).any(axis=1) & net.load["in_service"].to_numpy(bool)
    if not varying.any():
        return []
    net.load[shares.columns] = 0.0
    if solved:
        rows = net.load.index[
            varying & (solved.res_load["p_mw"].notna() & (net.load["scaling"] != 0))
        ]
        drawn = solved.res_load.loc[rows, ["p_mw", "q_mvar"]]
        net.load.loc[rows, drawn.columns] = drawn.div(net.load.loc[rows, "scaling"], axis=0)
    return [
        f"{name}: loads that depend on voltage are taken as constant, at "
        f"{'the solved voltage' if solved else '1 pu'}: load "
        f"{listed(map(str, net.load.index[varying]))}"
    ]

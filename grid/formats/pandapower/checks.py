"""What is wrong or odd in a pandapower net's tables, said with its place."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ....common.errors import InputError
from ....common.wording import listed
from .elements import BUS_COLUMNS, numbers

NEEDED_NUMBERS = {
    "bus": "vn_kv",
    "load": "p_mw q_mvar",
    "gen": "p_mw vm_pu",
    "sgen": "p_mw q_mvar",
    "ext_grid": "vm_pu va_degree",
    "shunt": "p_mw q_mvar",
    "line": "length_km r_ohm_per_km x_ohm_per_km c_nf_per_km",
    "trafo": "sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent",
    "trafo3w": "sn_hv_mva sn_mv_mva sn_lv_mva vk_hv_percent vk_mv_percent vk_lv_percent",
    "impedance": "rft_pu xft_pu",
    "dcline": "p_mw",
}
# Their control laws have no counterpart in the fast solver, whatever the base case shows.
UNSUPPORTED = ("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")


def refuse_unsupported(net: Any, name: str) -> None:
    for kind in UNSUPPORTED:
        if kind in net and net[kind]["in_service"].any():
            raise InputError(
                f"{name}: the fast solver has no model of pandapower's {kind} elements. "
                "Take them out of service, or replace them with a gen, shunt or dcline."
            )


def check_tables(net: Any, name: str) -> None:
    for kind, columns in NEEDED_NUMBERS.items():
        table = net[kind]
        for column in BUS_COLUMNS.get(kind, ()):
            for index, bus in table[column][~table[column].isin(net.bus.index)].items():
                raise InputError(f"{name}: {kind} {index}: {column} {bus} is not in the bus table")
        live = table[table["in_service"].to_numpy(bool)]
        for column in columns.split():
            for index in live.index[~np.isfinite(numbers(live, column, np.nan))]:
                raise InputError(f"{name}: {kind} {index}: {column} is not a number")
    if not (net.ext_grid["in_service"].any() or net.gen["in_service"].any()):
        raise InputError(f"{name}: no slack: no ext_grid and no gen is in service")


def oddities(net: Any, name: str) -> Iterator[str]:
    """What is allowed, but may not be what the user believes."""
    for kind in ("trafo", "trafo3w"):
        table = net[kind]
        moved = numbers(table, "tap_pos", np.nan) - numbers(table, "tap_neutral", 0.0)
        changer = table.reindex(columns=["tap_changer_type"]).iloc[:, 0]
        untyped = changer.isna() & (numbers(table, "tap_dependency_table", 0) == 0)
        if len(ignored := table.index[untyped & (np.abs(moved) > 0)]):
            yield (
                f"{name}: {kind} {listed(map(str, ignored))}: tap_pos is off neutral, but with no "
                "tap_changer_type it has no effect, here as in pandapower"
            )
    if numbers(net.gen, "reactive_capability_curve", 0).any():
        yield f"{name}: capability curves are ignored; min_q_mvar and max_q_mvar are the limits"

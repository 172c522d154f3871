"""Checks a pandapower net's tables for errors, and repairs what would stop a power flow."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ....common.errors import InputError
from ....common.wording import listed
from ...model.compiling import with_minimum_reactance
from .branches import SWITCHED_KINDS
from .elements import BUS_COLUMNS, bus_rows, in_service, labels, numbers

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
# gridmargin has no model of these elements' controls. They are refused even if the base case would
# agree with pandapower's.
UNSUPPORTED = ("svc", "ssc", "tcsc", "vsc", "vsc_stacked", "vsc_bipolar", "line_dc")
VOLTAGE_DEPENDENCE = [f"const_{law}_{power}_percent" for law in "zi" for power in "pq"]


def check_tables(net: Any, name: str) -> list[str]:
    """Refuses a net that cannot be used, and returns notes on what may surprise its user."""
    for kind in UNSUPPORTED:
        if kind in net and len(net[kind]) and net[kind]["in_service"].any():
            raise InputError(
                f"{name}: gridmargin has no model of pandapower's {kind} elements. Take them out "
                "of service, or replace them with a gen, shunt or dcline."
            )
    _check_references(net, name)
    notes = []
    for kind, columns in NEEDED_NUMBERS.items():
        table = net[kind]
        for column in columns.split() if len(table) else ():
            missing = ~np.isfinite(numbers(table, column, np.nan))
            for index in table.index[missing & in_service(table)]:
                raise InputError(f"{name}: {kind} {index}: {column} is not a number")
            if missing.any() and len(BUS_COLUMNS.get(kind, ())) > 1:
                notes.append(
                    f"{kind} {listed(map(str, table.index[missing]))}: {column} is not a number. "
                    "Fill it in before the element is put in service"
                )
    if not (in_service(net.ext_grid).any() or in_service(net.gen).any()):
        raise InputError(
            f"{name}: no slack: no ext_grid and no gen is in service. Put one in service"
        )
    return [*notes, *_unexpected_settings(net)]


def _check_references(net: Any, name: str) -> None:
    def check(kind: str, column: str, target: str, among: Any = True) -> None:
        table = net[kind]
        absent = ~np.isin(numbers(table, column, np.nan), net[target].index) & among
        for row in np.flatnonzero(absent):
            raise InputError(
                f"{name}: {kind} {table.index[row]}: {column} {table[column].iloc[row]} is not in "
                f"the {target} table"
            )

    for kind, columns in (BUS_COLUMNS | {"switch": ("bus",)}).items():
        for index in net[kind].index[net[kind].index.duplicated()]:
            raise InputError(f"{name}: the {kind} table has the index {index} twice")
        for column in columns if len(net[kind]) else ():
            check(kind, column, "bus")
    targets, kinds = {"b": "bus"} | SWITCHED_KINDS, np.array(labels(net.switch, "et"), object)
    for index in net.switch.index[~np.isin(kinds, list(targets))]:
        raise InputError(f"{name}: switch {index}: et must be one of {', '.join(targets)}")
    for code in set(kinds):
        check("switch", "element", targets[code], kinds == code)


def _unexpected_settings(net: Any) -> Iterator[str]:
    for kind in ("trafo", "trafo3w"):
        table = net[kind]
        moved = numbers(table, "tap_pos", np.nan) - numbers(table, "tap_neutral", 0.0)
        untyped = np.array(labels(table, "tap_changer_type"), object) == ""
        untyped &= numbers(table, "tap_dependency_table", 0) == 0
        if len(ignored := table.index[untyped & (np.abs(moved) > 0)]):
            yield (
                f"{kind} {listed(map(str, ignored))}: tap_pos is off neutral, but with no "
                "tap_changer_type it has no effect, here as in pandapower"
            )
    if numbers(net.gen, "reactive_capability_curve", 0).any():
        yield "capability curves are ignored; min_q_mvar and max_q_mvar are the limits"


def floor_impedances(net: Any) -> None:
    """Raises near-zero impedances of lines, impedances and transformers to the allowed minimum."""
    line, impedance, trafo = net.line, net.impedance, net.trafo
    kv = numbers(net.bus, "vn_kv", np.nan)[bus_rows(net, line["from_bus"])]
    length = numbers(line, "length_km", 0.0)
    ohms = (numbers(line, "r_ohm_per_km", 0.0) + 1j * numbers(line, "x_ohm_per_km", 0.0)) * length
    least = with_minimum_reactance(ohms, kv**2 * numbers(line, "parallel", 1.0))
    if (short := least != ohms).any():
        length = np.where(length == 0, 1e-6, length)
        line.loc[short, ["length_km", "r_ohm_per_km", "x_ohm_per_km"]] = np.column_stack(
            [length, 0 * length, least.imag / length]
        )[short]
    for r, x in (("rft_pu", "xft_pu"), ("rtf_pu", "xtf_pu")) if len(impedance) else ():
        given = numbers(impedance, r, 0.0) + 1j * numbers(impedance, x, 0.0)
        least = with_minimum_reactance(given, numbers(impedance, "sn_mva", 1.0))
        impedance[r], impedance[x] = least.real, least.imag
    given = numbers(trafo, "vk_percent", 0.0)
    least = with_minimum_reactance(given, 100 * numbers(trafo, "sn_mva", 1.0))
    if (short := least != given).any():
        trafo.loc[short, "vk_percent"], trafo.loc[short, "vkr_percent"] = least.imag[short], 0.0


def choose_slack(net: Any) -> list[str]:
    """Makes the first `gen` in service the slack if there is no other, and returns a note."""
    running = in_service(net.gen)
    if in_service(net.ext_grid).any() or numbers(net.gen, "slack", 0.0)[running].any():
        return []
    first = net.gen.index[running][0]
    net.gen.loc[first, "slack"] = True
    return [f"no ext_grid or slack gen is in service, so gen {first} is the slack"]


def voltage_dependent_loads(net: Any) -> np.ndarray:
    """Whether each load has a share of constant impedance or constant current."""
    return np.any([numbers(net.load, column, 0.0) for column in VOLTAGE_DEPENDENCE], axis=0)


def hold_loads(net: Any, solved: Any) -> list[str]:
    """Converts all loads to constant power, and returns a note if any depended on voltage.

    Each keeps the power that it draws in the net `solved`, or at 1 pu if `solved` is None.
    """
    varying = voltage_dependent_loads(net)
    net.load[VOLTAGE_DEPENDENCE] = 0.0
    if solved:
        drawing = solved.res_load["p_mw"].notna() & (net.load["scaling"] != 0)
        rows = net.load.index[varying & in_service(net.load) & drawing]
        drawn = solved.res_load.loc[rows, ["p_mw", "q_mvar"]]
        net.load.loc[rows, drawn.columns] = drawn.div(net.load.loc[rows, "scaling"], axis=0)
    if not (varying & in_service(net.load)).any():
        return []
    return [
        "loads that depend on voltage are taken as constant, at "
        f"{'the solved voltage' if solved else '1 pu'}: load "
        f"{listed(map(str, net.load.index[varying & in_service(net.load)]))}"
    ]

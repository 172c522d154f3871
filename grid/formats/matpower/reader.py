"""A MATPOWER case as a bus-branch Grid, with exactly MATPOWER's equations."""

import numpy as np
import pandas as pd

from ...model.grid import BASE_MVA, BRANCHES, BUSES, LINKS, LOADS, SHUNTS, UNITS, Grid, table
from ...model.names import label
from .tables import ISOLATED, PQ, PV, SLACK, Tables


def to_case(tables: Tables) -> Grid:
    bus, rows = tables.bus, pd.Index(tables.bus["bus"])
    buses = {
        "name": [label(number) for number in bus["bus"]],
        "area": [label(area) for area in bus["area"]],
        "zone": [label(zone) for zone in bus["zone"]],
        "base_kv": bus["base_kv"],
        "in_service": bus["type"] != ISOLATED,
        "vm_pu": bus["vm"].where(np.isfinite(bus["vm"])),
        "va_degree": bus["va"].where(np.isfinite(bus["va"])),
        "min_vm_pu": bus["vmin"],
        "max_vm_pu": bus["vmax"].where(bus["vmax"] > 0),
    }
    bus = bus.assign(at=bus.index, p_mw=bus["pd"], q_mvar=bus["qd"])
    bus["admittance"] = bus["gs"] + 1j * bus["bs"]
    notes = list(tables.notes)
    return Grid(
        buses=table(BUSES, buses),
        branches=_branches(tables.branch, rows, BASE_MVA / tables.base_mva),
        units=_units(tables, rows, notes),
        loads=table(LOADS, bus[(bus["pd"] != 0) | (bus["qd"] != 0)]),
        shunts=table(SHUNTS, bus[bus["admittance"] != 0]),
        links=_links(tables.dcline, rows),
        # Without branch flows, Vm and Va are only where MATPOWER starts from.
        solved=bool(tables.branch["pf"].fillna(0).any()),
        notes=notes,
    )


def _branches(branch: pd.DataFrame, rows: pd.Index, rebase: float) -> pd.DataFrame:
    shunt = (branch["g"] + 1j * branch["b"]) / 2 / rebase
    normal = branch["rate_a"].where(branch["rate_a"] > 0)
    emergency = branch["rate_b"].where(branch["rate_b"] > 0, normal)
    columns = {
        "start": rows.get_indexer(branch["fbus"]),
        "end": rows.get_indexer(branch["tbus"]),
        "impedance": (branch["r"] + 1j * branch["x"]) * rebase,
        "asymmetry": (branch["r_asym"] + 1j * branch["x_asym"]) * rebase,
        "ratio": branch["ratio"].replace(0, 1) * np.exp(1j * np.radians(branch["angle"])),
        "start_shunt": shunt,
        "end_shunt": shunt + (branch["g_asym"] + 1j * branch["b_asym"]) / 2 / rebase,
        "in_service": branch["status"] > 0,
    }
    for side in ("start", "end"):
        columns |= {f"{side}_rating": normal, f"{side}_emergency_rating": emergency}
    return table(BRANCHES, columns)


def _units(tables: Tables, rows: pd.Index, notes: list[str]) -> pd.DataFrame:
    gen = tables.gen
    at, on = rows.get_indexer(gen["bus"]), (gen["status"] > 0).to_numpy()
    bus_type = tables.bus["type"].to_numpy()[at]
    slack = on & (bus_type == SLACK)
    if not slack.any() and (regulating := on & (bus_type == PV)).any():
        slack = regulating & (at == at[regulating].min())
        notes.append(
            "no bus of type 3 has a unit in service. As in MATPOWER, the first PV bus, "
            f"{label(rows[at[slack][0]])}, is the slack"
        )
    # Wind and solar farms are often saved as out of service, with no Mvar range and a dummy Vg.
    able = on | ((gen["qmax"] > gen["qmin"]) & (gen["vg"] > 0))
    ramps = gen[["ramp_10", "ramp_30", "ramp_agc"]] / [10, 30, 1]
    columns = {
        "at": at,
        "name": tables.gen_names,
        "p_mw": gen["pg"],
        "q_mvar": gen["qg"],
        "min_mw": gen["pmin"].fillna(gen["pg"].clip(upper=0)),
        "max_mw": gen["pmax"],
        "min_mvar": gen["qmin"],
        "max_mvar": gen["qmax"],
        "ramp_mw_per_min": ramps.where(ramps > 0).bfill(axis=1)["ramp_10"],
        "in_service": on,
        "slack": slack & ~pd.Series(np.where(slack, at, -1)).duplicated(),
        "regulates": able & (bus_type != PQ),
        "vm_pu": gen["vg"],
    }
    return table(UNITS, columns)


def _links(dcline: pd.DataFrame, rows: pd.Index) -> pd.DataFrame:
    columns = {
        "start": rows.get_indexer(dcline["fbus"]),
        "end": rows.get_indexer(dcline["tbus"]),
        "p_mw": dcline["pf"],
        "loss_mw": dcline["loss0"],
        "loss_share": dcline["loss1"],
        "in_service": dcline["status"] > 0,
        "set_at_from": True,
    }
    for side in ("from", "to"):
        columns[f"{side}_vm_pu"] = dcline[f"v{side[0]}"]
        columns[f"{side}_min_mvar"] = dcline[f"qmin{side[0]}"].fillna(-np.inf)
        columns[f"{side}_max_mvar"] = dcline[f"qmax{side[0]}"].fillna(np.inf)
    return table(LINKS, columns)

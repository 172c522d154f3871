"""A PSS/E case's two-terminal DC lines, and the devices that powerio has no model of."""

from dataclasses import replace

import numpy as np

from ....common.wording import listed
from ...model.bus_branch import gather
from ...model.compiling import saved_voltages
from ...model.grid import Grid
from ...model.network import to_network
from ...power_flow.saved_solution import mismatch
from .text import Record

LEAST_MISMATCH_MVA = 1.0
ROUNDING = 3e-5  # pu, of saved voltages


def link_row(line: Record, rows: dict[int, int]) -> Record:
    """From the rectifier to the inverter, with the losses as a share of the MW as saved."""
    return {
        "start": rows[line["from"]],
        "end": rows[line["to"]],
        "p_mw": line["pf"],
        "loss_share": 1 - line["pt"] / line["pf"] if line["pf"] else 0.0,
        "in_service": line["in_service"],
    }


def converter_mvar(line: Record, side: str, mw: float) -> float:
    """What a line-commutated converter draws, in the middle of its range of firing angles.

    With n bridges of reactance X, cos φ = Vd / Vd0, where Vd = Vd0 cos α - 3 n X Id / π.
    """
    kv = line["extras"].get("psse_dc_vschd")
    try:
        tail = line["extras"][f"psse_dc_{side}_tail"]
        bridges, most, least, _, reactance = map(float, tail[:5])
        drop = 3 * bridges * reactance * (mw / kv) / np.pi
        angle = least if most >= 60 else (most + least) / 2  # 90 stands for no limit
        factor = np.cos(np.radians(angle)) * kv / (kv + drop)
    except (KeyError, TypeError, ValueError, ZeroDivisionError):
        factor = 0.9
    return float(abs(mw) * np.tan(np.arccos(factor)))


def with_saved_devices(case: Grid, unmodelled: int, name: str) -> Grid:
    """Takes converters' Mvar, and what unmodelled devices inject, from the saved voltages.

    That needs voltages that balance everywhere else. `unmodelled` counts the devices' lines in
    the file, each of which can explain a mismatch at two buses.
    """
    network = to_network(case, name)
    nodes = network.row_node
    bus_branch = network.bus_branch
    units = case.units.query("regulates and in_service")
    error = mismatch(network, saved_voltages(case, nodes))
    error -= 1j * (gather(nodes[units["at"]], bus_branch.node_count) @ units["q_mvar"].to_numpy())
    noise = LEAST_MISMATCH_MVA + ROUNDING * np.abs(bus_branch.admittance.diagonal())
    terminals = nodes[case.links.query("in_service")[["start", "end"]].to_numpy(int)]
    converter = np.isin(np.arange(bus_branch.node_count), terminals) & (np.abs(error.real) < noise)
    device = ~converter & ~(np.abs(error) < noise)
    if device.sum() > 2 * unmodelled or not np.isfinite(error).all():
        return case
    injected = np.where(device, error, 1j * error.imag * converter)
    power = case.buses["power"] + np.where(nodes >= 0, injected[nodes], 0)
    notes = list(case.notes)
    if device.any():
        notes.append(
            "in place of what is left out, these buses keep the injection that their saved "
            f"voltages imply: {listed(np.array(bus_branch.node_names)[device])}"
        )
    return replace(case, buses=case.buses.assign(power=power), notes=notes)

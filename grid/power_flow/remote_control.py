"""Units that regulate another bus's voltage.

The solver holds only a unit's own bus. So each gets the set-point there that puts the regulated bus
on its target in the case as saved, and keeps that set-point during a transfer.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..model.grid import Grid
from ..model.network import Network

MOST_ITERATIONS = 40
TOLERANCE_MVA = 1e-5


def remote_controls(case: Grid, nodes: np.ndarray) -> pd.DataFrame:
    """By the node of the units in service: the `regulated` node, its `vm_pu`, and `mvar_share`.

    Where another unit at the node regulates the node itself, that one prevails.
    """
    units = case.units.query("regulates and in_service")
    node = nodes[units["at"]]
    regulated = np.where(units["regulated"] < 0, node, nodes[units["regulated"]])
    remote = (regulated != node) & (regulated >= 0)
    units = units.assign(node=node, regulated=regulated)
    units = units[remote & (node >= 0) & ~np.isin(node, node[~remote])]
    return units.groupby("node").agg({"regulated": "last", "vm_pu": "last", "mvar_share": "sum"})


def local_setpoints(network: Network, controls: pd.DataFrame) -> np.ndarray | None:
    """(nodes,) set-points in pu that meet the targets, as far as Mvar limits allow; else None.

    It is Newton's method on the power flow with each regulated bus's voltage fixed, and the Mvar
    of the units that regulate it as one more unknown. It begins at the circuit's `start`.
    """
    bus_branch, points = network.bus_branch, network.as_saved()
    regulation = network.equipment.regulation(points.unit_on)[np.array(0)]
    power, voltage = network.equipment.node_power(points)[0], bus_branch.start
    nodes = np.arange(bus_branch.node_count)
    slack = np.isin(nodes, bus_branch.slacks)
    controls = controls[~(regulation.holds_voltage | slack)[controls["regulated"]]]
    moved = controls.index.to_numpy()
    held = (regulation.holds_voltage | slack) & ~np.isin(nodes, moved)
    while True:
        if (
            solution := _newton(bus_branch.admittance, power, voltage, slack, held, controls)
        ) is None:
            return None
        voltage, mvar = solution
        at = controls.index.to_numpy()
        allowed = mvar.clip(regulation.min_mvar[at], regulation.max_mvar[at])
        if not (limited := (allowed != mvar) & ~slack[at]).any():
            return np.where(np.isin(nodes, moved), np.abs(voltage), bus_branch.setpoint)
        power[at[limited]] += 1j * allowed[limited]
        controls = controls[~limited]


def _newton(
    admittance: sparse.csc_matrix,
    power: np.ndarray,
    voltage: np.ndarray,
    slack: np.ndarray,
    held: np.ndarray,
    controls: pd.DataFrame,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The (nodes,) voltages, and the (controls,) Mvar."""
    regulated, group = np.unique(controls["regulated"], return_inverse=True)
    at, share = controls.index.to_numpy(), controls["mvar_share"].to_numpy()
    shares = sparse.csr_array((share, (at, group)), shape=(len(power), len(regulated)))
    magnitude, angle, level = np.abs(voltage), np.angle(voltage), np.zeros(len(regulated))
    magnitude[controls["regulated"]] = controls["vm_pu"]
    p_rows, q_rows = np.flatnonzero(~slack), np.flatnonzero(~held)
    free = np.setdiff1d(q_rows, regulated)
    for _ in range(MOST_ITERATIONS):
        voltage = magnitude * np.exp(1j * angle)
        sent = voltage * (admittance @ voltage).conj()
        error = sent - power - 1j * (shares @ level)
        residual = np.concatenate([error.real[p_rows], error.imag[q_rows]])
        if not np.isfinite(residual).all():
            break
        if np.abs(residual).max() < TOLERANCE_MVA:
            return voltage, share * level[group]
        diagonal = sparse.diags_array
        terms = diagonal(voltage) @ (sparse.csr_array(admittance) @ diagonal(voltage)).conj()
        by_angle = 1j * (diagonal(sent) - terms).tocsr()[:, p_rows]
        by_magnitude = ((diagonal(sent) + terms) @ diagonal(1 / magnitude)).tocsr()[:, free]
        slopes = sparse.hstack([by_angle, by_magnitude, -1j * shares], format="csr")
        step = spsolve(sparse.vstack([slopes.real[p_rows], slopes.imag[q_rows]], "csc"), residual)
        turn, rise, more = np.split(step, np.cumsum([len(p_rows), len(free)]))
        angle[p_rows] -= turn
        magnitude[free] -= rise
        level -= more
    return None

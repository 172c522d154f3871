"""Voltages to start Newton's method from, where a file saves none that are of use."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .bus_branch import BusBranchModel, gather

MOST_STEPS = 5


def completed(bus_branch: BusBranchModel, voltage: np.ndarray) -> np.ndarray:
    """Fills the NaN in `voltage` (nodes,) from the neighbours, as if those nodes had no load."""
    for _ in range(MOST_STEPS):
        ends = np.flatnonzero(np.isnan(voltage[bus_branch.end_node]))
        if not len(ends := ends[np.isfinite(voltage[bus_branch.far_node[ends]])]):
            break
        by_node = gather(bus_branch.end_node[ends], bus_branch.node_count)
        driven = by_node @ (bus_branch.mutual_admittance[ends] * voltage[bus_branch.far_node[ends]])
        self_admittance = by_node @ bus_branch.self_admittance[ends]
        voltage = np.divide(
            -driven, self_admittance, out=voltage.copy(), where=self_admittance != 0
        )
    return voltage


def linear_guess(bus_branch: BusBranchModel, power: np.ndarray, holding: np.ndarray) -> np.ndarray:
    """(nodes,) complex pu: a DC power flow's angles, and the magnitudes at no load.

    Both follow the transformers' ratios and phase shifts. Branches count by |y|, so one with no
    reactance does no harm. The surplus is taken as losses all over the grid, not at the slack.

    Args:
        power: (nodes,), the scheduled MW + jMvar.
        holding: (nodes,), true where the voltage is held at the set-point.
    """
    count, nodes = bus_branch.branch_count, np.arange(bus_branch.node_count)
    self_admittance, mutual_admittance = (
        bus_branch.self_admittance.reshape(2, -1),
        bus_branch.mutual_admittance.reshape(2, -1),
    )
    y_ff = np.where(bus_branch.connected, self_admittance[0], 1.0)
    y_ft = np.where(bus_branch.connected, mutual_admittance[0], -1.0)
    step = np.log(-y_ft / y_ff)  # log(from-voltage / to-voltage) when no current flows
    weight = np.abs(mutual_admittance[0]) * np.where(
        self_admittance[0].imag > 0, -1, 1
    )  # a capacitor's is negative
    incidence = sparse.csr_array(
        (np.repeat([1.0, -1.0], count), (bus_branch.end_node, np.tile(np.arange(count), 2))),
        shape=(len(nodes), count),
    )

    def spread(
        weight: np.ndarray, step: np.ndarray, source: np.ndarray, known: np.ndarray, at: np.ndarray
    ) -> np.ndarray:
        values, free = np.where(at, known, 0.0), np.flatnonzero(~at)
        matrix = incidence @ sparse.diags_array(weight) @ incidence.T
        rest = source + incidence @ (weight * step) - matrix @ values
        with suppress(RuntimeError, ValueError):  # singular, or nothing is free
            values[free] = splu(matrix[free][:, free].tocsc()).solve(rest[free])
        return values

    slack = np.isin(nodes, bus_branch.slacks)
    mw = power.real - bus_branch.shunt.real
    demand = (-mw).clip(0)
    mw = mw - max(mw.sum(), 0) * demand / (demand.sum() or 1)
    angle = spread(weight, step.imag, mw, np.angle(bus_branch.start), slack)
    level = spread(np.abs(weight), step.real, 0 * mw, np.log(bus_branch.setpoint), holding | slack)
    return np.exp(level + 1j * angle)

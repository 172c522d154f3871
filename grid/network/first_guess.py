"""Voltages to start Newton's method from, where a file saves none that are of use."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .circuit import Circuit, gather

MOST_STEPS = 5


def completed(circuit: Circuit, voltage: np.ndarray) -> np.ndarray:
    """Fills the NaN in (nodes,) voltages from their neighbours', as if those nodes drew nothing."""
    for _ in range(MOST_STEPS):
        ends = np.flatnonzero(np.isnan(voltage[circuit.end_node]))
        if not len(ends := ends[np.isfinite(voltage[circuit.far_node[ends]])]):
            break
        by_node = gather(circuit.end_node[ends], circuit.node_count)
        driven = by_node @ (circuit.end_mutual[ends] * voltage[circuit.far_node[ends]])
        own = by_node @ circuit.end_self[ends]
        voltage = np.divide(-driven, own, out=voltage.copy(), where=own != 0)
    return voltage


def linear_guess(circuit: Circuit, power: np.ndarray, holding: np.ndarray) -> np.ndarray:
    """(nodes,) complex pu: a DC power flow's angles, and the magnitudes at no load.

    Both follow the transformers' ratios and phase shifts. Branches count by |y|, so one with no
    reactance does no harm. The surplus is taken as losses all over the grid, not at the slack.

    Args:
        power: (nodes,), the scheduled MW + jMvar.
        holding: (nodes,), true where the voltage is held at the set-point.
    """
    count, nodes = circuit.branch_count, np.arange(circuit.node_count)
    own, mutual = circuit.end_self.reshape(2, -1), circuit.end_mutual.reshape(2, -1)
    step = np.log(-mutual[0] / own[0])  # log(from-voltage / to-voltage) when no current flows
    weight = np.abs(mutual[0]) * np.where(own[0].imag > 0, -1, 1)  # a capacitor's is negative
    incidence = sparse.csr_array(
        (np.repeat([1.0, -1.0], count), (circuit.end_node, np.tile(np.arange(count), 2))),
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

    slack = np.isin(nodes, circuit.slacks)
    mw = power.real - circuit.shunt.real
    demand = (-mw).clip(0)
    mw = mw - max(mw.sum(), 0) * demand / (demand.sum() or 1)
    angle = spread(weight, step.imag, mw, np.angle(circuit.start), slack)
    level = spread(np.abs(weight), step.real, 0 * mw, np.log(circuit.setpoint), holding | slack)
    return np.exp(level + 1j * angle)

"""Initial voltages for Newton's method, for when a file's saved voltages are missing or useless."""

from contextlib import suppress

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from .bus_branch import BusBranchModel, node_incidence

# Missing voltages are filled up to this many branches from a known one (a judgement).
MOST_FILL_PASSES = 5


def with_missing_voltages(bus_branch: BusBranchModel, voltage: np.ndarray) -> np.ndarray:
    """Fills each NaN in `voltage` (nodes,) from its neighbours, assuming that it has no injection.

    Such a node gets V = −Σ y_mutual V_neighbour / Σ y_self, over its branches to nodes of known
    voltage.
    """
    for _ in range(MOST_FILL_PASSES):
        ends = np.flatnonzero(np.isnan(voltage[bus_branch.end_node]))
        if not len(ends := ends[np.isfinite(voltage[bus_branch.far_node[ends]])]):
            break
        by_node = node_incidence(bus_branch.end_node[ends], bus_branch.node_count)
        driven = by_node @ (bus_branch.mutual_admittance[ends] * voltage[bus_branch.far_node[ends]])
        self_admittance = by_node @ bus_branch.self_admittance[ends]
        voltage = np.divide(
            -driven, self_admittance, out=voltage.copy(), where=self_admittance != 0
        )
    return voltage


def linear_guess(bus_branch: BusBranchModel, power: np.ndarray, holding: np.ndarray) -> np.ndarray:
    """Returns (nodes,) complex voltages in pu: a DC power flow's angles, and no-load magnitudes.

    Both allow for the transformers' ratios and phase shifts. Each branch is weighted by |y|, so
    that a branch with no reactance causes no trouble. Surplus generation is treated as losses
    spread over all loads, and is not left to the slack.

    Args:
        bus_branch: The network.
        power: (nodes,), the scheduled MW + jMvar.
        holding: (nodes,), true where the voltage is held at the set-point.
    """
    count, nodes = bus_branch.branch_count, np.arange(bus_branch.node_count)
    y_ff = np.where(bus_branch.connected, bus_branch.y_ff, 1.0)
    y_ft = np.where(bus_branch.connected, bus_branch.y_ft, -1.0)
    step = np.log(-y_ft / y_ff)  # log(from-voltage / to-voltage) when no current flows
    weight = bus_branch.dc_susceptance
    incidence = sparse.csr_array(
        (np.repeat([1.0, -1.0], count), (bus_branch.end_node, np.tile(np.arange(count), 2))),
        shape=(len(nodes), count),
    )

    def solve_linear(
        weight: np.ndarray, step: np.ndarray, source: np.ndarray, known: np.ndarray, at: np.ndarray
    ) -> np.ndarray:
        """Returns node values v for which the flows weight × (v_from − v_to − step) meet `source`.

        The nodes that `at` marks keep their `known` values.
        """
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
    angle = solve_linear(weight, step.imag, mw, np.angle(bus_branch.start), slack)
    level = solve_linear(
        np.abs(weight), step.real, 0 * mw, np.log(bus_branch.setpoint), holding | slack
    )
    return np.exp(level + 1j * angle)

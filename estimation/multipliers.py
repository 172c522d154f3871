"""Predicts how far J would drop if the network model were freed in some way, with no new fit.

A direction is the change of every row's value for one unit of some parameter, such as an extra
flow on a branch. With D the directions, W the weights and r the residuals, g = Dᵀ W r are the
parameters' Lagrange multipliers, M is their covariance, and freeing them lowers J by gᵀ M⁻¹ g.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from ..grid.model.bus_branch import gather
from .equations import CURRENT_ROW, REACTIVE_ROW, VOLTAGE_ROW
from .estimator import Fit, StateEstimator

RIDGE = 1e-9  # keeps M invertible where the meters cannot see a parameter


class Multipliers:
    """The linearised equations around one fitted state. Directions are arrays of (..., rows)."""

    def __init__(self, estimator: StateEstimator, fit: Fit) -> None:
        self._estimator, self._fit = estimator, fit
        bus_branch = estimator.model.simulator.bus_branch
        self._ends, kinds = _structure(estimator)
        on = np.tile(fit.branch_on[0], 2)
        near, far = fit.voltage[0, bus_branch.end_node], fit.voltage[0, bus_branch.far_node]
        self._self_power = on * near * np.conj(bus_branch.self_admittance * near)
        self._mutual_power = on * near * np.conj(bus_branch.mutual_admittance * far)
        # A row moves by the real part of this, times the change of the power that it measures.
        self._part = np.select(
            [kinds == VOLTAGE_ROW, kinds == REACTIVE_ROW, kinds == CURRENT_ROW],
            [0, -1j, np.exp(-1j * np.angle(self._ends @ (self._self_power + self._mutual_power)))],
            1,
        )

    def of_flows(self, nodes: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """The directions (paths, 3, rows) of more MW along each path, and more Mvar at each end.

        Args:
            nodes: The two nodes of each path, as (2, paths), with -1 for one that is dead.
            ends: Its branch ends, whose flow meters see it too, or -1 for a switch.
        """
        injection = self._estimator.row_injection
        node_count = self._fit.voltage.shape[1]
        row_node = np.where(injection >= 0, injection % node_count, -2)
        on_branch = (gather(ends.ravel(), self._ends.shape[1]).T @ self._ends.T).toarray()
        on_branch = on_branch.reshape(*ends.shape, -1) * (injection < 0)
        start, end = (nodes[..., None] == row_node) + on_branch
        mw, mvar = self._part.real, -self._part.imag
        return np.stack([(start - end) * mw, start * mvar, end * mvar], axis=1)

    def of_voltages(self, ends: np.ndarray) -> np.ndarray:
        """The directions (groups, 2, rows) of a voltage offset at each group of branch ends.

        `ends` marks each group, as (groups, ends). The offsets are of the angle, and of the
        logarithm of the magnitude.
        """
        opposite = np.roll(ends, ends.shape[1] // 2, axis=1)
        by_angle = 1j * self._mutual_power * (1.0 * ends - opposite)
        by_size = 2 * self._self_power * ends + self._mutual_power * (1.0 * ends + opposite)
        changes = [((self._ends @ each.T).T * self._part).real for each in (by_angle, by_size)]
        return np.stack(changes, axis=1)

    def equations(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """g (..., parameters) and M (..., parameters, parameters), of (..., parameters, rows)."""
        fit, weights = self._fit, self._fit.weights[0]
        sums = (directions * weights).reshape(-1, len(weights))
        absorbed = self._estimator.covariances(fit, 0, sums).reshape(directions.shape)
        seen = np.nan_to_num(directions - absorbed, posinf=0, neginf=0)
        residuals = np.nan_to_num(fit.values[0] - fit.fitted[0])
        covariance = (seen * weights) @ seen.swapaxes(-1, -2)
        return seen @ (weights * residuals), covariance

    def drops(self, directions: np.ndarray) -> np.ndarray:
        """How far J would drop with each group of parameters (groups, parameters, rows) freed."""
        multipliers, covariance = self.equations(directions)
        ridge = RIDGE * (1 + covariance.max((1, 2), keepdims=True)) * np.eye(directions.shape[1])
        steps = np.linalg.solve(covariance + ridge, multipliers[..., None])[..., 0]
        return np.vecdot(steps, multipliers)


@lru_cache(maxsize=8)
def _structure(estimator: StateEstimator) -> tuple[sparse.csr_array, np.ndarray]:
    """The matrix that sums branch ends into rows, and each row's kind."""
    rows, count = estimator.equations, len(estimator.model.simulator.bus_branch.end_node)
    ends = np.array([end for row in rows for end in row.ends], int)
    first = np.cumsum([0, *(len(row.ends) for row in rows)])
    sums = sparse.csr_array((np.ones(len(ends)), ends, first), shape=(len(rows), count))
    return sums, np.array([row.kind for row in rows])

"""Lagrange multiplier tests, which predict the drop in J from freeing a network parameter.

They need no new fit. A parameter might be an extra flow on a branch, or a change in a tap ratio.
Its direction is the change in every row's value per unit of the parameter. Let D hold the
directions, W the weights and r the residuals. The parameters' Lagrange multipliers are g = Dᵀ W r,
and M is their covariance. Estimating the parameters would lower J by gᵀ M⁻¹ g.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse

from ..grid.model.bus_branch import node_incidence
from .equations import CURRENT_ROW, REACTIVE_ROW, VOLTAGE_ROW
from .estimator import Fit, StateEstimator

RIDGE = 1e-9  # Keeps M invertible where a parameter is unobservable. It only needs to be small.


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
        # A row's value changes by the real part of this factor times the change in complex power.
        # For a current, that is the change in MVA, which is right if the voltage stays at 1 pu.
        self._part = np.select(
            [kinds == VOLTAGE_ROW, kinds == REACTIVE_ROW, kinds == CURRENT_ROW],
            [0, -1j, np.exp(-1j * np.angle(self._ends @ (self._self_power + self._mutual_power)))],
            1,
        )

    def of_flows(self, nodes: np.ndarray, ends: np.ndarray) -> np.ndarray:
        """Returns the directions (paths, 3, rows) of extra flow on some branches or switches.

        The three parameters of a path are the MW along it, and the Mvar at each of its two ends.

        Args:
            nodes: The two nodes of each path, as (2, paths), with -1 for one that is dead.
            ends: (2, paths), the branch ends of each path, whose flow meters also see the extra
                flow. They are -1 for a switch.
        """
        injection = self._estimator.row_injection
        node_count = self._fit.voltage.shape[1]
        row_node = np.where(injection >= 0, injection % node_count, -2)
        on_branch = (node_incidence(ends.ravel(), self._ends.shape[1]).T @ self._ends.T).toarray()
        on_branch = on_branch.reshape(*ends.shape, -1) * (injection < 0)
        start, end = (nodes[..., None] == row_node) + on_branch
        mw, mvar = self._part.real, -self._part.imag
        return np.stack([(start - end) * mw, start * mvar, end * mvar], axis=1)

    def of_voltages(self, ends: np.ndarray) -> np.ndarray:
        """Returns the directions (groups, 2, rows) of a voltage offset at groups of branch ends.

        `ends` is (groups, ends), true for the members of each group. The two parameters are offsets
        of the angle, and of the logarithm of the magnitude.
        """
        opposite = np.roll(ends, ends.shape[1] // 2, axis=1)
        by_angle = 1j * self._mutual_power * (1.0 * ends - opposite)
        by_magnitude = 2 * self._self_power * ends + self._mutual_power * (1.0 * ends + opposite)
        changes = [((self._ends @ each.T).T * self._part).real for each in (by_angle, by_magnitude)]
        return np.stack(changes, axis=1)

    def equations(self, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns g (..., parameters) and M (..., parameters, parameters).

        `directions` is (..., parameters, rows). The part of each direction that a change of the
        voltages could explain is removed first, which leaves E = D − H G⁻¹ Hᵀ W D. Then g = Eᵀ W r
        and M = Eᵀ W E.
        """
        fit, weights = self._fit, self._fit.weights[0]
        sums = (directions * weights).reshape(-1, len(weights))
        absorbed = self._estimator.covariances(fit, 0, sums).reshape(directions.shape)
        unexplained = np.nan_to_num(directions - absorbed, posinf=0, neginf=0)
        residuals = np.nan_to_num(fit.values[0] - fit.fitted[0])
        covariance = (unexplained * weights) @ unexplained.swapaxes(-1, -2)
        return unexplained @ (weights * residuals), covariance

    def drops(self, directions: np.ndarray) -> np.ndarray:
        """Returns (groups,), the drop gᵀ M⁻¹ g in J for directions (groups, parameters, rows)."""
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

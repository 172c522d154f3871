"""The covariance of a state estimate, in the forms that the margins need."""

from dataclasses import dataclass

import numpy as np

from .estimator import Fit, StateEstimator


@dataclass(frozen=True, eq=False)
class FittedState:
    """One state of a fit, with methods that propagate its covariance to the margins.

    Attributes:
        estimator, fit, state: The estimator, its fit, and the index of the state in that fit.
        error_scale: The live meters' errors, as a multiple of their stated accuracy.
        lacks_mvar: True if the schedule, and not the meters, decides the Mvar at some node.
    """

    estimator: StateEstimator
    fit: Fit
    state: int
    error_scale: float
    lacks_mvar: bool

    def covariances(self, by_bus: np.ndarray) -> np.ndarray:
        """Returns (margins, rows), the covariance of each fitted row with each margin.

        `by_bus` is (margins, buses), the change in each margin per MW injected at each bus.
        """
        estimator = self.estimator
        sums = np.zeros((len(by_bus), len(estimator.equations)))
        sums[:, estimator.injection_rows[0]] = estimator.model.simulator.bus_branch.by_node(by_bus)
        return estimator.covariances(self.fit, self.state, sums)

    def margin_errors(self, by_bus: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each row's first-order contribution to the errors of some margins.

        `by_bus` is as for `covariances`.

        Returns:
            Two arrays of (margins, rows). The first is the change in each margin for an error of
            one standard deviation in each row. The second is the part of the margin's variance that
            comes from the schedule or from an old value in that row.
        """
        # The sensitivity to a row's value is w × covariance, and its standard deviation is 1 / √w.
        effects = self.covariances(by_bus) * np.sqrt(self.fit.weights[self.state])
        assumed = self.fit.assumed[self.state]
        scale = np.sqrt(assumed + (1 - assumed) * self.error_scale**2)
        return effects * scale, effects**2 * assumed

    def mw_variance(self) -> np.ndarray:
        """By bus, the variance of the MW injected there."""
        variance = self.fit.variance[self.state, self.estimator.injection_rows[0]]
        return self.estimator.model.simulator.bus_branch.at_first_buses(variance.clip(0))

    def with_less_mvar(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns how the estimate moves if every scheduled Mvar is one standard deviation lower.

        Returns:
            The change in each bus's Mvar, and in each regulator's voltage in pu. Both are close to
            0 wherever the meters determine them.
        """
        estimator, (_, mvar, voltage) = self.estimator, self.estimator.injection_rows
        simulator = estimator.model.simulator
        is_mvar = estimator.row_injection >= simulator.bus_branch.node_count
        shifts = -np.sqrt(self.fit.weights[self.state] * self.fit.assumed[self.state]) * is_mvar
        [moves] = estimator.covariances(self.fit, self.state, shifts[None])
        # The Mvar of a node with voltage regulation follow from its voltage.
        is_free = ~np.isin(np.arange(len(moves[mvar])), simulator.equipment.regulator_node)
        by_bus = simulator.bus_branch.at_first_buses(moves[mvar] * is_free)
        return by_bus, simulator.equipment.setpoints_of(moves[voltage])

    def at_mvar_rows(self, by_bus: np.ndarray) -> np.ndarray:
        """Converts (margins, buses) to (margins, rows), with each bus's value in its Mvar row."""
        estimator = self.estimator
        by_row = np.zeros((len(by_bus), len(estimator.equations)))
        by_node = estimator.model.simulator.bus_branch.by_node(by_bus)
        by_row[:, estimator.injection_rows[1]] = by_node
        return by_row

    def name_rows(self, rows: list[int]) -> tuple[list[str], list[str]]:
        """Names these rows: the buses of those that use the schedule, and the others' meters."""
        estimator, checked = self.estimator, self.fit.checked[self.state]
        names = estimator.model.simulator.bus_branch.node_names
        buses = (names[estimator.row_node[row]] for row in rows if not checked[row])
        meters = [estimator.row_name(row) for row in rows if checked[row]]
        return list(dict.fromkeys(filter(None, buses))), meters


def fitted_states(estimator: StateEstimator, fit: Fit, intervals: np.ndarray) -> np.ndarray:
    """An array with the FittedState of each state of a fit."""
    # With few redundant meters, the residuals give a poor estimate of the error scale. So the
    # stated accuracy is included as one more degree of freedom.
    degrees = fit.degrees_of_freedom
    scales = np.sqrt((fit.residual_ratio**2 * degrees + 1) / (degrees + 1))
    lacking = np.asarray(estimator.left_to_schedule(fit, intervals)[1].any(1))
    each = enumerate(zip(scales.tolist(), lacking.tolist(), strict=True))
    return np.array([FittedState(estimator, fit, state, *figures) for state, figures in each])

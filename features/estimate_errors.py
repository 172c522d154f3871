"""The uncertainty of the margins that comes from the state estimate's errors.

Errors of MW are propagated through the margins' sensitivities S, as S C Sᵀ with the estimate's full
covariance C. There are no sensitivities to Mvar. So if the meters leave some Mvar undetermined, the
state is solved once more with those lowered by one standard deviation.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..estimation.estimate import Estimate
from ..estimation.uncertainty import FittedState
from ..grid.day_model import DayModel
from ..grid.model.points import OperatingPoints
from ..grid.transfer import Solutions

# A warning names the largest sources, until they explain this share of `EstimateErrors.assumed`.
# The value is a judgement.
NAMED_SHARE = 0.8


@dataclass(frozen=True)
class EstimateErrors:
    """The errors that n state estimates cause in the margins.

    Attributes:
        covariance: (n, leads, flowgates, flowgates).
        assumed: (n, flowgates), the part of the variance at the first lead that comes from
            pseudo-measurements and old values, and not from live meters.
        by_row: For each state, that part by the estimator's measurement rows, as (flowgates, rows).
            It is None for a state that is known exactly.
    """

    covariance: np.ndarray
    assumed: np.ndarray
    by_row: list[np.ndarray | None]

    @property
    def variance(self) -> np.ndarray:
        return np.einsum("...ii->...i", self.covariance)

    def sources(
        self, fitted: FittedState, state: int, flowgate: int
    ) -> tuple[list[str], list[str]]:
        """The buses, and the meters with old values, that add most to one margin's variance."""
        by_row = self.by_row[state]
        assert by_row is not None
        rows = np.argsort(-by_row[flowgate])
        before = np.cumsum(by_row[flowgate, rows]) - by_row[flowgate, rows]
        return fitted.name_rows(rows[before < NAMED_SHARE * by_row[flowgate].sum()].tolist())


def estimate_errors(
    model: DayModel, states: Estimate, points: OperatingPoints, now: Solutions, by_bus: np.ndarray
) -> EstimateErrors:
    """Propagates each estimate's errors into its margins.

    Args:
        model: The operating day's simulator and plan.
        states: The n estimates.
        points, now: Their operating points, after any what-if change, and the solutions of those.
        by_bus: ∂margin/∂MW injected at each bus, as (n, leads, flowgates, buses).
    """
    count, leads, flowgates, _ = by_bus.shape
    covariance = np.zeros((count, leads, flowgates, flowgates))
    by_row: list[np.ndarray | None] = [None] * count
    fits = {state: fitted for state, fitted in enumerate(states.fits) if fitted is not None}
    diagonal = np.arange(flowgates)
    # Models of format 2 were trained as if the buses' errors were independent.
    if model.network is None:
        for state, fitted in fits.items():
            variance = fitted.mw_variance() * states.residual_ratio[state] ** 2
            covariance[state][:, diagonal, diagonal] = by_bus[state] ** 2 @ variance
        return EstimateErrors(covariance, np.zeros((count, flowgates)), by_row)

    for state, fitted in fits.items():
        effects, assumed = fitted.margin_errors(by_bus[state].reshape(leads * flowgates, -1))
        effects = effects.reshape(leads, flowgates, -1)
        covariance[state], by_row[state] = effects @ effects.swapaxes(1, 2), assumed[:flowgates]
    probed = [state for state, fitted in fits.items() if fitted.lacks_mvar and now.solved[state]]
    if probed:
        moves = [fits[state].with_less_mvar() for state in probed]
        mvar, setpoints = map(np.array, zip(*moves, strict=True))
        present = points[probed]
        assert present.other_power is not None and present.setpoint_pu is not None
        lower = replace(
            present,
            other_power=present.other_power + 1j * mvar,
            setpoint_pu=present.setpoint_pu + setpoints * (present.setpoint_pu > 0),
        )
        margins = model.simulator.solve(lower, start=now.voltage[probed]).margin
        for state, change, moved in zip(probed, margins - now.margin[probed], mvar, strict=True):
            covariance[state] += np.outer(change, change)
            # It is not known which buses caused the change, so it is attributed by their MW
            # sensitivities.
            shares = (by_bus[state, 0] * moved) ** 2 + 1e-30
            shares *= (change**2 / shares.sum(1))[:, None]
            by_row[state] = by_row[state] + fits[state].at_mvar_rows(shares)
    assumed = [np.zeros(flowgates) if rows is None else rows.sum(1) for rows in by_row]
    return EstimateErrors(covariance, np.array(assumed), by_row)

"""The estimated state from which a forecast starts, whether it comes from meters or a snapshot."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..grid.model.points import OperatingPoints
from ..grid.transfer import Simulator


@dataclass(frozen=True)
class Estimate:
    """The estimated states of a batch, with one row for each.

    Attributes:
        points: The operating points and configurations, whose power flow is the estimated state.
            None of their fields is None.
        voltage: (states, buses), the complex voltages in pu.
        fits: (states,), each state's FittedState, which gives its covariance. It is None for a
            state that is known exactly.
        residual_ratio: (states,), the size of the meters' errors as a multiple of their stated
            accuracy.
        unit_metered: (states, units), true where the unit's output is metered directly.
    """

    points: OperatingPoints
    voltage: np.ndarray
    fits: np.ndarray
    residual_ratio: np.ndarray
    unit_metered: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Estimate":
        return Estimate(*(values[rows] for values in vars(self).values()))

    @classmethod
    def merge(cls, parts: Sequence["Estimate"], rows: Sequence[np.ndarray]) -> "Estimate":
        """Joins several batches into one, in which each part's states are placed at its `rows`."""
        points, *arrays = zip(*(vars(part).values() for part in parts), strict=True)
        whole = cls(OperatingPoints.join(points), *map(np.concatenate, arrays))
        return whole[np.argsort(np.concatenate(rows))]

    @classmethod
    def exact(
        cls, simulator: Simulator, points: OperatingPoints, voltage: np.ndarray
    ) -> "Estimate":
        """Returns the estimate of states that are known exactly, such as solved snapshots."""
        points = replace(
            points,
            load_mvar=simulator.equipment.load_mvar(points),
            branch_on=simulator.branch_on(points),
            other_power=np.zeros(voltage.shape, complex),
            configuration=points.configurations,
        )
        metered = np.ones(points.unit_mw.shape, bool)
        return cls(points, voltage, np.full(len(points), None), np.zeros(len(points)), metered)

"""The estimate: what a forecast starts from, whether meters or a snapshot gave it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..grid.model.points import OperatingPoints
from ..grid.transfer import Simulator


@dataclass(frozen=True)
class Estimate:
    """The estimated states of a batch, with one row for each.

    Attributes:
        points: The operating points and configurations, whose power flow is the estimate. All of
            their fields are given.
        voltage: The complex voltages in pu, by bus.
        fits: Each state's FittedState, which has its covariance, or None if it is exact.
        residual_ratio: The meters' errors, as a multiple of their stated accuracy.
        unit_metered: Marks the units whose output is known from a meter of their own.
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
        """One batch of several, in which each part's states stand at its `rows`."""
        points, *arrays = zip(*(vars(part).values() for part in parts), strict=True)
        whole = cls(OperatingPoints.join(points), *map(np.concatenate, arrays))
        return whole[np.argsort(np.concatenate(rows))]

    @classmethod
    def exact(
        cls, simulator: Simulator, points: OperatingPoints, voltage: np.ndarray
    ) -> "Estimate":
        """States that are known without error, as a solved snapshot gives them."""
        points = replace(
            points,
            load_mvar=simulator.equipment.load_mvar(points),
            branch_on=simulator.branch_on(points),
            other_power=np.zeros(voltage.shape, complex),
            configuration=points.configurations,
        )
        metered = np.ones(points.unit_mw.shape, bool)
        return cls(points, voltage, np.full(len(points), None), np.zeros(len(points)), metered)

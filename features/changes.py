"""What-if changes to estimated states: units that are moved, and branches that are opened."""

from dataclasses import dataclass, replace

import numpy as np

from ..grid.model.equipment import Equipment
from ..grid.model.points import OperatingPoints
from ..grid.power_flow.sharing import share_out
from ..grid.transfer import Simulator


@dataclass(frozen=True)
class Change:
    """It is made at once, and held through every horizon."""

    unit_mw: np.ndarray  # (units,), added to each one's output
    opened: tuple[int, ...] = ()

    def apply(self, simulator: Simulator, points: OperatingPoints) -> OperatingPoints:
        """To points that are balanced. The units that are not moved take up any imbalance."""
        assert points.branch_on is not None
        equipment, moved = simulator.equipment, self.unit_mw != 0
        on = points.unit_on | (self.unit_mw > 0)
        output = np.where(
            moved, within_limits(equipment, points.unit_mw, self.unit_mw) * on, points.unit_mw
        )
        others = on & simulator.dispatchable & ~moved
        output += share_out(equipment, output, others, (points.unit_mw - output).sum(1))
        branch_on = points.branch_on.copy()
        branch_on[:, list(self.opened)] = False
        return replace(points, unit_mw=output, unit_on=on, branch_on=branch_on)


def within_limits(equipment: Equipment, output: np.ndarray, move: np.ndarray) -> np.ndarray:
    """A unit that is beyond a limit already goes no further."""
    lowest, highest = equipment.unit_min_mw, equipment.unit_max_mw
    return (output + move).clip(np.minimum(lowest, output), np.maximum(highest, output))

"""What-if changes to estimated states: units that are moved, and equipment that is operated."""

from dataclasses import dataclass, field, replace

import numpy as np

from ..common.columns import STATUS
from ..grid.model.equipment import Equipment
from ..grid.model.points import OperatingPoints
from ..grid.model.settings import Setting, apply_settings, switched_branches
from ..grid.power_flow.sharing import share_out, slack_weights
from ..grid.transfer import Simulator


@dataclass(frozen=True)
class Change:
    """A change that is made at once, and is held through every horizon."""

    unit_mw: np.ndarray  # (units,), added to each one's output
    opened: tuple[int, ...] = ()  # branches
    closed: tuple[int, ...] = ()
    settings: dict[Setting, float] = field(default_factory=dict)

    @classmethod
    def of(cls, unit_mw: np.ndarray, settings: dict[Setting, float]) -> "Change":
        """The change that moves units by `unit_mw` and applies `settings`.

        An opened branch needs no new configuration, so it is kept apart from the other settings.
        """
        opened, closed = (tuple(switched_branches(settings, status)) for status in (0, 1))
        others = {s: value for s, value in settings.items() if s.prefix != STATUS or value == 1}
        return cls(unit_mw, opened, closed, others)

    def apply(
        self, simulator: Simulator, points: OperatingPoints, notes: list[str] | None = None
    ) -> OperatingPoints:
        """Returns the changed states. `points` must be balanced.

        The dispatchable units that are not moved take up any imbalance of the moves. A sentence is
        added to `notes` for each assumption that had to be made about a switch.
        """
        on, output, others = self._moved(simulator, points)
        output += share_out(simulator.equipment, output, others, (points.unit_mw - output).sum(1))
        branch_on, configurations = simulator.branch_on(points).copy(), points.configurations.copy()
        branch_on[:, list(self.closed)] = True
        branch_on[:, list(self.opened)] = False
        if simulator.network and self.settings:
            grid = simulator.network.grid
            for configuration, rows in points.by_configuration().items():
                configurations[rows] = apply_settings(grid, configuration, self.settings, notes)
        return replace(
            points, unit_mw=output, unit_on=on, branch_on=branch_on, configuration=configurations
        )

    def shortfall_mw(self, simulator: Simulator, points: OperatingPoints) -> np.ndarray:
        """For each point, the MW of imbalance that the other units have no room to take up.

        It is positive where generation is lacking, and negative where there is too much.
        """
        equipment = simulator.equipment
        _, output, others = self._moved(simulator, points)
        others &= slack_weights(equipment) > 0
        up = np.where(others, equipment.unit_max_mw - output, 0).clip(0).sum(1)
        down = np.where(others, output - equipment.unit_min_mw, 0).clip(0).sum(1)
        needed = (points.unit_mw - output).sum(1)
        return np.asarray(needed - needed.clip(-down, up))

    def _moved(
        self, simulator: Simulator, points: OperatingPoints
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Applies the moves alone. Returns the units that are on, their MW, and which balance."""
        moved, on = self.unit_mw != 0, points.unit_on | (self.unit_mw > 0)
        after = within_limits(simulator.equipment, points.unit_mw, self.unit_mw) * on
        return on, np.where(moved, after, points.unit_mw), on & simulator.dispatchable & ~moved


def within_limits(equipment: Equipment, output: np.ndarray, move: np.ndarray) -> np.ndarray:
    """The output after a move, within the limits. A unit already beyond one goes no further."""
    lowest, highest = equipment.unit_min_mw, equipment.unit_max_mw
    return (output + move).clip(np.minimum(lowest, output), np.maximum(highest, output))

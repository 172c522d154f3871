"""What-if changes to estimated states: units that are moved, and branches that are opened."""

from dataclasses import dataclass, replace

import numpy as np

from ..network.equipment import Equipment
from ..points import OperatingPoints
from ..power_flow.compiling import kernel
from ..transfer import Simulator
from ..transfer.sharing import share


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


def share_out(
    equipment: Equipment, output: np.ndarray, sharing: np.ndarray, amount: np.ndarray
) -> np.ndarray:
    """(states, units): each one's part of an imbalance, by capacity and within its limits."""
    up = amount[:, None] > 0
    room = np.where(up, equipment.unit_max_mw - output, output - equipment.unit_min_mw)
    weights = equipment.unit_capacity * sharing
    return np.sign(amount)[:, None] * fill(weights, room, np.abs(amount))


def fill(weights: np.ndarray, room: np.ndarray, amount: np.ndarray) -> np.ndarray:
    """`share` for each amount (...), among units (..., units)."""
    shares, flat = np.empty(weights.shape), (-1, weights.shape[-1])
    given = (np.ascontiguousarray(v, float).reshape(flat) for v in (weights, room.clip(0)))
    _share_each(*given, np.array(amount, float).ravel(), shares.reshape(flat))
    return shares


@kernel
def _share_each(
    weights: np.ndarray, room: np.ndarray, amounts: np.ndarray, shares: np.ndarray
) -> None:
    for row in range(len(amounts)):
        share(weights[row], room[row], amounts[row], shares[row])

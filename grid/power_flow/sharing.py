"""Shares an amount of MW among units, each of which may run out of room."""

import numpy as np

from ..model.equipment import Equipment
from .compiling import kernel


@kernel
def share(weights: np.ndarray, room: np.ndarray, amount: float, shares: np.ndarray) -> None:
    """Sets shares = min(weights * level, room), at the level where they sum to `amount`.

    So a unit that is full stops, and the rest take over. Below zero, and beyond the total room,
    it goes by weight alone. All arrays are (units,), and `room` is not negative.
    """
    level, beyond, total, full = -np.inf, 0.0, 0.0, -1
    while True:
        filled, rising, count = 0.0, 0.0, 0
        for unit in range(len(weights)):
            if weights[unit] > 0 and weights[unit] * level >= room[unit]:
                filled, count = filled + room[unit], count + 1
            else:
                rising += weights[unit]
        total = max(total, rising)
        if count <= full or total == 0:
            break
        if rising == 0:
            beyond = (amount - filled) / total
            break
        level, full = max(level, (amount - filled) / rising), count
    for unit in range(len(weights)):
        weight = weights[unit]
        shares[unit] = min(weight * level, room[unit]) + weight * beyond if weight > 0 else 0.0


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

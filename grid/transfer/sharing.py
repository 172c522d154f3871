"""Shares an amount of MW among units, each of which may run out of room."""

import numpy as np

from ..power_flow.compiling import kernel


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


class Sharing:
    """Units rise in proportion to their weights. One that is full stops, and the rest take over.

    With the units in the order in which they fill up, the total at level t is the least over j
    of (the room of the first j) + t * (the weight of the rest), which inverts without iterating.
    """

    def __init__(self, weights: np.ndarray, room: np.ndarray) -> None:
        total_weight = weights.sum(axis=1, keepdims=True)
        self._weights = weights / np.where(total_weight > 0, total_weight, 1.0)
        sharing = self._weights > 0
        self._room = np.where(sharing, room.clip(0), 0.0)
        self.total = self._room.sum(axis=1)

        order = np.argsort(self._room / np.where(sharing, self._weights, 1.0), axis=1)
        filled = np.take_along_axis(self._room, order, axis=1).cumsum(axis=1)
        self._filled = np.hstack([np.zeros((len(filled), 1)), filled])[:, :-1]
        rest = np.take_along_axis(self._weights, order[:, ::-1], axis=1).cumsum(axis=1)[:, ::-1]
        self._rest = np.where(rest > 0, rest, 1.0)

    def shares(self, rows: np.ndarray, amount: np.ndarray) -> np.ndarray:
        """Each unit's part. Below zero, and beyond the total room, it goes by weight alone."""
        weights = self._weights[rows]
        levels = (amount[:, None] - self._filled[rows]) / self._rest[rows]
        level = levels.max(axis=1, keepdims=True, initial=-np.inf)
        beyond = (amount - self.total[rows]).clip(0)[:, None]
        return np.minimum(weights * level, self._room[rows]) + weights * beyond

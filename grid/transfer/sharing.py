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

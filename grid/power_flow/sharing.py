"""Sharing an amount of power among units, in proportion to weights and within their limits."""

import numpy as np

from ..model.equipment import Equipment
from .compiling import kernel


@kernel
def share(weights: np.ndarray, room: np.ndarray, amount: float, shares: np.ndarray) -> None:
    """Shares an amount of MW among units by their weights, within each one's headroom.

    It sets shares = min(weights × level, room), with the level chosen so that the shares sum to
    `amount`. A unit that reaches its limit thus stays there, and the others take over. A negative
    amount, and any part that exceeds the total headroom, is shared by weight alone.

    For example, two units have the weights 1 and 3, and each has 60 MW of headroom. They share 40
    MW as 10 and 30, 100 MW as 40 and 60, 160 MW as 70 and 90, and −40 MW as −10 and −30.

    Args:
        weights: (units,), the participation factors. A unit with weight 0 takes no share.
        room: (units,), each unit's headroom in MW, which must not be negative.
        amount: The MW to share.
        shares: (units,), receives the result in MW.
    """
    # Each pass fixes the units that are full at the present level, and raises the level so that the
    # others supply the rest. It ends when no further unit is full.
    level, surplus_per_weight, total, last_count = -np.inf, 0.0, 0.0, -1
    while True:
        limited_mw, free_weight, count = 0.0, 0.0, 0
        for unit in range(len(weights)):
            if weights[unit] > 0 and weights[unit] * level >= room[unit]:
                limited_mw, count = limited_mw + room[unit], count + 1
            else:
                free_weight += weights[unit]
        total = max(total, free_weight)
        if count <= last_count or total == 0:
            break
        if free_weight == 0:
            surplus_per_weight = (amount - limited_mw) / total
            break
        level, last_count = max(level, (amount - limited_mw) / free_weight), count
    for unit in range(len(weights)):
        weight = weights[unit]
        shares[unit] = (
            min(weight * level, room[unit]) + weight * surplus_per_weight if weight > 0 else 0.0
        )


def slack_weights(equipment: Equipment) -> np.ndarray:
    """Returns (units,), the participation factors in the distributed slack, in MW of capacity."""
    if equipment.unit_participates is None:
        return equipment.unit_capacity
    return np.asarray(equipment.unit_capacity * equipment.unit_participates)


def share_out(
    equipment: Equipment, output: np.ndarray, sharing: np.ndarray, amount: np.ndarray
) -> np.ndarray:
    """Returns (states, units): each unit's share of an imbalance, by capacity and within limits.

    Args:
        equipment: Gives the units' capacities and MW limits.
        output: (states, units), their MW before the sharing.
        sharing: (states, units), true for the units that take part.
        amount: (states,), the MW by which generation must rise, or fall if it is negative.
    """
    up = amount[:, None] > 0
    room = np.where(up, equipment.unit_max_mw - output, output - equipment.unit_min_mw)
    weights = slack_weights(equipment) * sharing
    return np.sign(amount)[:, None] * share_batch(weights, room, np.abs(amount))


def share_batch(weights: np.ndarray, room: np.ndarray, amount: np.ndarray) -> np.ndarray:
    """Applies `share` to a batch. `amount` is (...), and `weights` and `room` are (..., units)."""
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

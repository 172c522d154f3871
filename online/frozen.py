"""Finding measurements that have stopped moving."""

import numpy as np

from .windows import ABSENT

HELD_STEPS = 2  # the same value now, and 15 and 30 minutes ago


def find_frozen(
    least_step: np.ndarray, kinds: np.ndarray, values: np.ndarray, before: np.ndarray
) -> np.ndarray:
    """Marks (n, F) the values that repeat exactly, where chance or rounding cannot explain it.

    `least_step` (F,) is smaller than nine in ten of a value's changes, and 0 where it may stand
    still. `kinds` tells which are alike. Zero is never frozen: it is what an idle unit and an open
    line read, and estimating it from the other measurements would hide a trip.
    """
    earlier = before[:, 1 : HELD_STEPS + 1]
    same = (values[earlier] == values[:, None]) & (earlier != ABSENT)[..., None]
    frozen = np.zeros(values.shape, bool)
    for row in same[:, 0].any(1).nonzero()[0].tolist():
        if (same[row, 0] | np.isnan(values[row])).all():
            frozen[row] = True  # the whole feed has stopped, which one repeat is enough to show
        elif (held := same[row].all(0) & (values[row] != 0) & (least_step > 0)).any():
            frozen[row, held] = _finely_resolved(least_step, kinds, values[row], held)
    return frozen


def _finely_resolved(
    least_step: np.ndarray, kinds: np.ndarray, state: np.ndarray, asked: np.ndarray
) -> np.ndarray:
    """Whether the table has digits below each one's usual step, going by others of its kind."""
    digits, fine = 10 ** np.floor(np.log10(least_step[asked])), np.zeros(asked.sum(), bool)
    for kind, digit in set(zip(kinds[asked].tolist(), digits.tolist(), strict=True)):
        peers = state[(kinds == kind) & (np.abs(state) > 0)]
        with np.errstate(invalid="ignore"):
            # The bound lets single precision pass as the decimal number that it stands for.
            finer = np.abs(peers - digit * np.round(peers / digit)) > 1e-7 * np.abs(peers)
        fine[(kinds[asked] == kind) & (digits == digit)] = finer.sum() > len(peers) / 2
    return fine

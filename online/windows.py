"""Finding the rows that are 15, 30, ... minutes before each row."""

import numpy as np

from ..common.clock import STEP_SECONDS

TOLERANCE_SECONDS = 300.0
ABSENT = -1


def rows_before(seconds: np.ndarray, steps: int) -> np.ndarray:
    """For each row, (n, steps + 1): itself, then the row nearest to each earlier step, or ABSENT.

    The tolerance is under a step, so no row is ever given a later one.
    """
    wanted = seconds[:, None] - STEP_SECONDS * np.arange(steps + 1)
    nearest = ((seconds[:-1] + seconds[1:]) / 2).searchsorted(wanted)
    return np.where(np.abs(seconds[nearest] - wanted) <= TOLERANCE_SECONDS, nearest, ABSENT)


def window_rows(before: np.ndarray, usable: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each window's rows, oldest first, and how many of them are its own.

    As in training, a window ends at the first row that is absent or unusable, and is filled up
    with its oldest good row.
    """
    good = np.logical_and.accumulate((before != ABSENT) & usable[before], axis=1)
    rows = np.minimum.accumulate(np.where(good, before, before[:, :1]), axis=1)
    return rows[:, ::-1], good.sum(1)

"""A flowgate's margin, 1 - flow / TTC: its bounds, and the threshold at which it is secure."""

import numpy as np
from numpy.typing import ArrayLike

# The margin is unbounded near TTC = 0, so it is clipped to this range. The bounds mean a flow of
# twice the TTC, forward and in reverse. A state with no solution, or with TTC <= 0, gets the lower
# bound.
LOWEST_MARGIN = -1.0
HIGHEST_MARGIN = 3.0


def bounded(margins: np.ndarray) -> np.ndarray:
    return margins.clip(LOWEST_MARGIN, HIGHEST_MARGIN)


def threshold_of(gamma: ArrayLike) -> np.ndarray:
    """Returns the smallest secure margin, 1 - γ. It is rounded so that γ = 0.7 gives exactly
    0.3."""
    return np.round(1 - np.asarray(gamma, float), 12)

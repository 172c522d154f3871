"""A flowgate's margin, 1 - flow / TTC: its bounds, and the threshold at which it is secure."""

import numpy as np
from numpy.typing import ArrayLike

# The margin has a pole at TTC = 0. An unsolved state, or TTC <= 0, gets the lower bound.
LOWEST_MARGIN = -1.0
HIGHEST_MARGIN = 3.0


def bounded(margins: np.ndarray) -> np.ndarray:
    return margins.clip(LOWEST_MARGIN, HIGHEST_MARGIN)


def threshold_of(gamma: ArrayLike) -> np.ndarray:
    """The least secure margin, 1 - γ. Rounded, so that γ = 0.7 gives 0.3 itself."""
    return np.round(1 - np.asarray(gamma, float), 12)

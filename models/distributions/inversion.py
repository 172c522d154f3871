"""Inverts many increasing functions at once."""

import math
from collections.abc import Callable

import numpy as np

REACH = 12.0  # in asinh(x): the search covers |x| < 81,000
HALVINGS = 15


def invert(
    function: Callable[[np.ndarray], np.ndarray], targets: np.ndarray, sections: int
) -> np.ndarray:
    """The x at which `function`, which broadcasts over leading axes, meets each target.

    Each round cuts the bracket into `sections`: 2 takes the fewest evaluations, more take fewer
    calls. The rounds are fixed, so no answer depends on the other targets.
    """
    cuts = np.arange(1.0, sections).reshape(-1, *[1] * targets.ndim)
    low, width = np.full(targets.shape, -REACH), 2 * REACH
    for _ in range(math.ceil(HALVINGS / math.log2(sections))):
        width /= sections
        low += width * (function(np.sinh(low + width * cuts)) < targets).sum(0)
    below, above = function(np.sinh([low, low + width]))
    share = (targets - below) / np.maximum(above - below, 1e-100)
    return np.sinh(low + width * share.clip(0.0, 1.0))

"""Inverts many increasing functions at once."""

import math
from collections.abc import Callable

import numpy as np

REACH = 12.0  # in asinh(x): the search covers |x| < 81,000
HALVINGS = 12
SHARED_HALVINGS = 6

_SHARED_CUTS = np.sinh(np.linspace(-REACH, REACH, 2**SHARED_HALVINGS + 1)[1:-1, None, None, None])


def invert(
    function: Callable[[np.ndarray], np.ndarray], targets: np.ndarray, sections: int
) -> np.ndarray:
    """The x at which `function`, which broadcasts over leading axes, meets targets (n, B, G).

    Each round cuts the bracket into `sections`: 2 takes the fewest evaluations, more take fewer
    calls. The last round interpolates. Where it pays, the n targets share one grid in place of the
    first rounds. The cuts are the same either way, so no answer depends on the other targets.
    """
    cuts = np.arange(sections + 1.0).reshape(-1, 1, 1, 1)
    low, width, halvings = np.full(targets.shape, -REACH), 2 * REACH, HALVINGS
    if len(targets) * (sections - 1) > len(_SHARED_CUTS) / SHARED_HALVINGS:
        width, halvings = width / 2**SHARED_HALVINGS, halvings - SHARED_HALVINGS
        low += width * (function(_SHARED_CUTS + np.zeros(targets.shape[1:])) < targets).sum(0)
    for _ in range(math.ceil(halvings / math.log2(sections)) - 1):
        width /= sections
        low += width * (function(np.sinh(low + width * cuts[1:-1])) < targets).sum(0)
    width /= sections
    values = function(np.sinh(low + width * cuts))
    passed = (targets - values[:-1]) / np.maximum(values[1:] - values[:-1], 1e-100)
    return np.sinh(low + width * passed.clip(0.0, 1.0).sum(0))

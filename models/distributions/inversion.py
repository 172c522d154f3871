"""Inverts many increasing functions at once."""

import math
from collections.abc import Callable

import numpy as np

REACH = 12.0  # in asinh(x): the search covers |x| < 81,000
FIRST_SECTIONS = 64
HALVINGS = 6  # of one of those sections

_FIRST_CUTS = np.sinh(np.linspace(-REACH, REACH, FIRST_SECTIONS + 1)[1:-1]).reshape(-1, 1, 1, 1)


def invert(
    function: Callable[[np.ndarray], np.ndarray], targets: np.ndarray, sections: int
) -> np.ndarray:
    """The x at which `function`, which broadcasts over leading axes, meets targets (n, B, G).

    All n targets share the first round. Each later one cuts the bracket into `sections`: 2 takes
    the fewest evaluations, more take fewer calls. The last interpolates. The rounds are fixed, so
    no answer depends on the other targets.
    """
    cuts = np.arange(sections + 1.0).reshape(-1, 1, 1, 1)
    width = 2 * REACH / FIRST_SECTIONS
    first = function(_FIRST_CUTS + np.zeros(targets.shape[1:]))
    low = width * (first < targets).sum(0) - REACH
    for _ in range(math.ceil(HALVINGS / math.log2(sections)) - 1):
        width /= sections
        low += width * (function(np.sinh(low + width * cuts[1:-1])) < targets).sum(0)
    width /= sections
    values = function(np.sinh(low + width * cuts))
    passed = (targets - values[:-1]) / np.maximum(values[1:] - values[:-1], 1e-100)
    return np.sinh(low + width * passed.clip(0.0, 1.0).sum(0))

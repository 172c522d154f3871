"""Which samples a set of days holds."""

import numpy as np

from gridmargin.common.days import ATOM_WIDTH, Days
from gridmargin.common.margins import HIGHEST_MARGIN, LOWEST_MARGIN


def numbered_days(solved):
    """Each measurement and margin tells its own row."""
    rows = np.arange(np.size(solved), dtype=float).reshape(*np.shape(solved), 1)
    return Days(rows, rows / 100, np.array(solved, dtype=bool), ["p:1"], ["fg"])


def test_a_window_holds_no_later_row_and_none_of_another_day():
    samples = numbered_days([[1, 1, 1], [1, 1, 1]]).take(slice(None), lags=2)
    assert samples.windows[..., 0].tolist() == [[0, 0], [0, 1], [3, 3], [3, 4]]
    assert samples.targets[:, 0].tolist() == [0.01, 0.02, 0.04, 0.05]


def test_an_unsolved_state_is_an_insecure_target_and_never_an_input():
    samples = numbered_days([[1, 0, 1, 1, 1]]).take(slice(None), lags=3)
    assert samples.windows[..., 0].tolist() == [[0, 0, 0], [2, 2, 2], [2, 2, 3]]
    assert samples.targets[0, 0] < LOWEST_MARGIN


def test_margins_at_a_bound_are_spread_beyond_it():
    days = numbered_days(np.ones((2, 200)))
    days.margins[0], days.margins[1] = LOWEST_MARGIN, HIGHEST_MARGIN
    low, high = days.targets.reshape(2, -1)
    beyond = np.concatenate([LOWEST_MARGIN - low, high - HIGHEST_MARGIN])
    assert 0 < beyond.min() < ATOM_WIDTH / 10 < 0.9 * ATOM_WIDTH < beyond.max() <= ATOM_WIDTH

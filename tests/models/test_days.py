"""Which samples a set of days holds."""

import numpy as np

from gridmargin.common.days import ATOM_WIDTH, DayKind, Days
from gridmargin.common.margins import HIGHEST_MARGIN, LOWEST_MARGIN
from gridmargin.common.model_inputs import input_names


def numbered_days(solved):
    """Each measurement and margin tells its own row."""
    rows = np.arange(np.size(solved), dtype=float).reshape(*np.shape(solved), 1)
    solved, names = np.array(solved, dtype=bool), input_names(["fg"])
    inputs = np.zeros((*solved.shape, 2, len(names)))
    inputs[..., names.index("lead")] = [1, 2]
    margins = np.where(solved[..., None], rows / 100, LOWEST_MARGIN)
    return Days(rows, inputs, margins, solved, np.arange(len(rows)), ["p:1"], ["fg"], ["fg"])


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


def test_a_later_lead_has_later_targets_and_none_beyond_the_day():
    days = numbered_days([[1, 1, 1, 1], [1, 1, 1, 1]]).at(2)
    assert days.targets[:, 0].tolist() == [0.02, 0.03, 0.06, 0.07]
    assert days.input("lead").tolist() == [2] * 4
    assert days.of_kind(DayKind.REDISPATCH).present[:, 0].tolist() == [0.04, 0.05]

"""How long each row lasts, and its share in each 15-minute interval."""

import numpy as np
import pandas as pd

from ..common.clock import STEP_SECONDS

LONGEST_STEP = 3600
BLOCK_CELLS = 2_000_000


def usual_step(times: np.ndarray) -> int | None:
    """The commonest distance between rows, to the minute where it is one or more."""
    distances = _rounded(np.diff(np.unique(times[np.isfinite(times)])))
    values, counts = np.unique(distances, return_counts=True)
    return int(values[counts.argmax()]) if len(values) else None


def _rounded(distances: np.ndarray) -> np.ndarray:
    return np.where(distances < 45, distances, np.round(distances / 60) * 60)


def row_lengths(starts: np.ndarray) -> np.ndarray:
    """Seconds that each sorted row lasts, so that a missing row is a gap and not a longer step.

    A file may change its step, as when a market goes from hours to quarters. So a row lasts as
    long as the commonest distance of its run of equal distances, or else of the run before.
    """
    if len(starts) < 2:
        return np.full(len(starts), STEP_SECONDS)
    distances = np.diff(starts)
    rounded = _rounded(distances)
    run = np.concatenate([[0], np.cumsum(np.diff(rounded) != 0)])
    steady = (np.bincount(run)[run] >= 6) & (rounded <= LONGEST_STEP)
    fallback = min(usual_step(starts) or LONGEST_STEP, LONGEST_STEP)
    steps = pd.Series(np.where(steady, rounded, np.nan)).ffill().bfill().fillna(fallback).to_numpy()
    lengths = np.where(rounded <= steps, distances, steps)
    return np.append(lengths, steps[-1])


def interval_means(
    starts: np.ndarray, lengths: np.ndarray, values: np.ndarray, intervals: range
) -> tuple[np.ndarray, np.ndarray]:
    """Each interval's mean over time, NaN if it has no value, and whether values cover it whole.

    Intervals are numbered from time 0. So coarser rows are held, and finer ones averaged.
    """
    from scipy import sparse  # the online service never resamples

    rows = np.flatnonzero(
        (starts + lengths > intervals.start * STEP_SECONDS)
        & (starts < intervals.stop * STEP_SECONDS)
    )
    begin, end = starts[rows, None], (starts + lengths)[rows, None]
    interval = begin // STEP_SECONDS + np.arange(LONGEST_STEP // STEP_SECONDS + 2)
    overlap = np.minimum(end, (interval + 1) * STEP_SECONDS) - np.maximum(
        begin, interval * STEP_SECONDS
    )
    row, reach = np.nonzero(
        (overlap > 0) & (interval >= intervals.start) & (interval < intervals.stop)
    )
    weights = sparse.csr_array(
        (
            overlap[row, reach] / STEP_SECONDS,
            ((interval[row, reach] - intervals.start).astype(int), row),
        ),
        shape=(len(intervals), len(rows)),
    )
    means = np.full((len(intervals), values.shape[1]), np.nan)
    whole = np.zeros(means.shape, bool)
    width = max(1, BLOCK_CELLS // max(1, len(rows), len(intervals)))
    for first in range(0, values.shape[1], width):
        block = slice(first, first + width)
        part = values[:, block][rows]
        known = ~np.isnan(part)
        covered = weights @ known.astype(float)
        np.divide(weights @ np.where(known, part, 0), covered, means[:, block], where=covered > 0)
        whole[:, block] = covered > 0.9
    return means, whole

"""Finds how long each row of a table lasts, and averages the rows over 15-minute intervals."""

import numpy as np
import pandas as pd

from ..common.clock import STEP_SECONDS

LONGEST_STEP = 3600  # The longest time step that a table may have, in seconds.
# Columns are averaged in blocks of about this many cells, which bounds memory.
BLOCK_CELLS = 2_000_000


def usual_step(times: np.ndarray) -> int | None:
    """Returns the most common spacing of the times in seconds, rounded to minutes from 45 s up."""
    distances = _rounded(np.diff(np.unique(times[np.isfinite(times)])))
    values, counts = np.unique(distances, return_counts=True)
    return int(values[counts.argmax()]) if len(values) else None


def _rounded(distances: np.ndarray) -> np.ndarray:
    return np.where(distances < 45, distances, np.round(distances / 60) * 60)


def row_lengths(starts: np.ndarray) -> np.ndarray:
    """Returns how many seconds each row lasts, given the sorted start times.

    A file may change its step, as when a market goes from hours to quarters. So a step is
    recognised wherever six equal spacings follow each other, and holds until the next such run. A
    row lasts no longer than that step, so that a missing row becomes a gap.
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
    """Returns the time-weighted mean of each column in each 15-minute interval.

    The mean is Σ overlap × value / Σ overlap over the rows that have a value. So longer rows are
    held, and shorter ones are averaged.

    Args:
        starts, lengths: (rows,) in seconds.
        values: (rows, columns), with NaN for gaps.
        intervals: The wanted intervals. Number n starts at n × 900 seconds.

    Returns:
        The means as (intervals, columns), with NaN where there is no value, and a mask of that
        shape which says where values cover more than 90% of the interval.
    """
    from scipy import sparse  # Imported here, because the online service never resamples.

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

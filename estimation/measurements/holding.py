"""From readings that each have their own time to states, by holding each meter's last value."""

from dataclasses import dataclass, replace

import numpy as np

from ...common.columns import STATUS
from .columns import ANALOGUES
from .tags import Tag

ANALOGUE_HOLD_MINUTES = 60
BREAKER_HOLD_MINUTES = 7 * 24 * 60
MINUTE = 60
SCAN_PAUSE_SECONDS = 30  # a longer silence ends a scan
SCAN_MARK_SECONDS = 300
LEAST_SCAN_SHARE = 0.25  # of the meters


@dataclass(frozen=True)
class Readings:
    """One entry for each value that was reported, oldest first."""

    meters: list[Tag]
    meter: np.ndarray  # its place in `meters`
    seconds: np.ndarray  # since 1970
    values: np.ndarray  # as the measurement has it; NaN if it cannot be used, which ends a hold

    def __getitem__(self, kept: np.ndarray) -> "Readings":
        return replace(
            self, meter=self.meter[kept], seconds=self.seconds[kept], values=self.values[kept]
        )

    @property
    def is_analogue(self) -> np.ndarray:
        """For each of the meters."""
        return np.array([tag.measurement.startswith(ANALOGUES) for tag in self.meters], bool)


def share_their_times(readings: int, times: int, meters: int) -> bool:
    """Whether most meters report at most times."""
    return 2 * readings > times * meters


def state_times(readings: Readings) -> np.ndarray:
    """For each reading, the time of the first state that has it.

    Where the meters share their times, those are the states'. Otherwise a state has what was
    reported up to a whole minute; and a scan that ends just after 10:15 is the state of 10:15.
    """
    stamps, slot = np.unique(readings.seconds, return_inverse=True)
    meters = int(np.count_nonzero(np.bincount(readings.meter)))
    if share_their_times(len(slot), len(stamps), meters):
        return readings.seconds
    times = np.ceil(readings.seconds / MINUTE) * MINUTE
    firsts = np.flatnonzero(np.diff(readings.seconds, prepend=-np.inf) > SCAN_PAUSE_SECONDS)
    sizes = np.diff(firsts, append=len(times))
    may_be_scan = (sizes >= LEAST_SCAN_SHARE * meters) & (sizes <= meters)
    for first, size in zip(firsts[may_be_scan], sizes[may_be_scan], strict=True):
        scan, last = slice(first, first + size), readings.seconds[first + size - 1]
        if (
            last - readings.seconds[first] <= SCAN_MARK_SECONDS
            and len(set(readings.meter[scan])) == size
        ):
            mark = round(last / SCAN_MARK_SECONDS) * SCAN_MARK_SECONDS
            times[scan] = mark if abs(last - mark) <= MINUTE else times[scan][-1]
    return np.maximum.accumulate(times)


def hold(
    readings: Readings, first_times: np.ndarray, times: np.ndarray, analogue_minutes: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """The values (times, meters), and which of them were reported for an earlier state.

    A reading counts from its `first_times`, until the next one or until it is stale.
    """
    analogue = ANALOGUE_HOLD_MINUTES if analogue_minutes is None else analogue_minutes
    is_breaker = [tag.measurement.startswith(STATUS) for tag in readings.meters]
    longest = MINUTE * np.where(is_breaker, BREAKER_HOLD_MINUTES, readings.is_analogue * analogue)
    latest = np.full((len(times) + 1, len(readings.meters)), -1, np.int32)
    places = np.arange(len(first_times), dtype=np.int32)
    np.maximum.at(latest, (times.searchsorted(first_times), readings.meter), places)
    latest = np.maximum.accumulate(latest[:-1], axis=0)
    age = times[:, None] - np.append(first_times, -np.inf)[latest]
    values = np.append(readings.values, np.nan)[latest]
    values[age > longest] = np.nan
    return values, (age > 0) & np.isfinite(values)

"""Readings that each have a time stamp, and how a meter's last value is held until its next."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...common.columns import SETTING_PREFIXES
from ...tables.gathering import TimeTable
from ...tables.numbers import UNUSABLE
from .columns import ANALOGUES, has_prefix
from .tags import Tag

# These values are judgements about typical SCADA systems.
ANALOGUE_HOLD_MINUTES = 60  # the default time for which an analogue value is held
SETTING_HOLD_MINUTES = 7 * 24 * 60
MINUTE = 60
SCAN_PAUSE_SECONDS = 30  # A longer pause between readings ends a SCADA scan.
# A scan that ends within a minute of a multiple of this is given that time.
SCAN_MARK_SECONDS = 300
# A burst of readings is a scan only if this fraction of the analogue meters report in it.
LEAST_SCAN_SHARE = 0.25


@dataclass(frozen=True)
class TimedReadings:
    """One entry for each value that was reported, oldest first."""

    meters: list[Tag]
    meter: np.ndarray  # the index into `meters`
    seconds: np.ndarray  # since 1970
    values: np.ndarray  # in the measurement's unit; NaN for an unusable value, which ends a hold

    @classmethod
    def of_cells(cls, meters: list[Tag], table: TimeTable, chosen: np.ndarray) -> "TimedReadings":
        """The cells that the mask `chosen` marks, in a table with one column for each meter."""
        row, meter = np.nonzero(chosen)
        values = table.values[row, meter]
        return cls(meters, meter, table.starts[row], np.where(values == UNUSABLE, np.nan, values))

    def __getitem__(self, kept: np.ndarray) -> "TimedReadings":
        return replace(
            self, meter=self.meter[kept], seconds=self.seconds[kept], values=self.values[kept]
        )

    @cached_property
    def is_analogue(self) -> np.ndarray:
        """A mask of the meters that give analogue values."""
        return meters_of_kind(self.meters, ANALOGUES)


def meters_of_kind(meters: list[Tag], prefixes: tuple[str, ...]) -> np.ndarray:
    """A mask of the meters whose measurement starts with one of the prefixes."""
    return has_prefix((meter.measurement for meter in meters), prefixes)


def share_time_stamps(meters: list[Tag], counts: np.ndarray, times: int) -> bool:
    """Whether the average meter reports at more than half of the distinct time stamps.

    `counts` is each meter's number of readings, and `times` is the number of time stamps.
    """
    counts = _periodic_counts(meters, counts)
    return bool(2 * counts.sum() > times * len(counts))


def _periodic_counts(meters: list[Tag], counts: np.ndarray) -> np.ndarray:
    """Returns the reading counts of the meters that indicate the table's sampling rate.

    Settings are often reported only when they change, so they are used only if no analogue meter
    reports.
    """
    analogue = counts[meters_of_kind(meters, ANALOGUES) & (counts > 0)]
    return analogue if len(analogue) else counts[counts > 0]


def state_times(readings: TimedReadings) -> np.ndarray:
    """Returns, for each reading, the time of the first state that includes it.

    If the meters share their time stamps, each time stamp is a state. Otherwise each reading's time
    is rounded up to a whole minute. The exception is a SCADA scan, whose readings all belong to one
    state. For example, a scan that ends just after 10:15 is the state of 10:15.
    """
    counts = np.bincount(readings.meter, minlength=len(readings.meters))
    if share_time_stamps(readings.meters, counts, len(np.unique(readings.seconds))):
        return readings.seconds
    times = np.ceil(readings.seconds / MINUTE) * MINUTE
    firsts = np.flatnonzero(np.diff(readings.seconds, prepend=-np.inf) > SCAN_PAUSE_SECONDS)
    sizes = np.diff(firsts, append=len(times))
    fewest = LEAST_SCAN_SHARE * len(_periodic_counts(readings.meters, counts))
    may_be_scan = (sizes >= fewest) & (sizes <= np.count_nonzero(counts))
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
    readings: TimedReadings,
    first_times: np.ndarray,
    times: np.ndarray,
    analogue_minutes: int | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each meter's value at each of the `times`, and the seconds for which it has been held.

    A reading applies from its entry in `first_times` until the meter's next reading, or until it
    is too old: `analogue_minutes` for an analogue value, and a week for a setting. Both results
    have the shape (times, meters).
    """
    analogue = ANALOGUE_HOLD_MINUTES if analogue_minutes is None else analogue_minutes
    is_setting = meters_of_kind(readings.meters, SETTING_PREFIXES)
    longest = MINUTE * np.where(is_setting, SETTING_HOLD_MINUTES, readings.is_analogue * analogue)
    # The index of each meter's latest reading at each time. The index -1 means none, and selects
    # the values that are appended below. The extra row takes the readings after the last time.
    latest = np.full((len(times) + 1, len(readings.meters)), -1, np.int32)
    places = np.arange(len(first_times), dtype=np.int32)
    np.maximum.at(latest, (times.searchsorted(first_times), readings.meter), places)
    latest = np.maximum.accumulate(latest[:-1], axis=0)
    age = times[:, None] - np.append(first_times, -np.inf)[latest]
    values = np.append(readings.values, np.nan)[latest]
    values[age > longest] = np.nan
    return values, np.where(np.isfinite(values), age, 0).astype(np.float32)

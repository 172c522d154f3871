"""The time of each row of a sheet, in seconds since 1970 (UTC), or since midnight if undated."""

import re
from dataclasses import dataclass
from datetime import date, tzinfo
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ..common.errors import InputError
from .dates import elapsed_instants, first_number, period_length, settle_order
from .headers import time_marks, words
from .layout import FLAGGED, TimeLayout, parse_cell
from .names import quote
from .settings import TableSettings
from .sheet import RowFault, Sheet
from .stamps import DAY_SECONDS, YEARS, WrittenDate, is_marked, open_ranges, parse_count
from .steps import usual_step
from .zones import localize, offset_seconds, zone_named_in


@dataclass
class TimeReader:
    """Reads the parts of each row's time, column by column, and combines them.

    An unreadable time is NaN, and adds to `faults`. After `read`, `marks` says whether the times as
    written are the "start" or the "end" of their intervals.
    """

    sheet: Sheet
    layout: TimeLayout
    settings: TableSettings
    timezone: str
    named_day: date | None = None

    def __post_init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        """Forgets what was read, so that `read` can be called again."""
        parts = self.layout.parts
        self.columns = [self.sheet.header[c] for kind, c in parts.items() if kind != "zone"]
        self.headers = " ".join(self.columns)
        self.warnings: list[str] = []
        stated = self.settings.timezone
        if stated and self.layout.others and re.search(r"\b(?:utc|gmt)\b", words(self.headers)):
            stated = None  # The setting is meant for the table's local times, and these are UTC.
        self.zone = ZoneInfo(stated) if stated else self._zone_named()
        self.marks = self.settings.time_marks or time_marks(self.headers)
        self.dated = bool(parts.keys() & {"stamp", "date", "year"})
        self.faults: list[RowFault] = []
        self.step: int | None = None  # The period's length in seconds, if periods are numbered.
        rows = len(self.sheet.row_numbers)
        self.days, self.seconds = np.zeros(rows), np.zeros(rows)
        self.offsets = np.full(rows, np.nan)
        # The rows that are marked as the repeated hour, or as summer time.
        self.marked = np.zeros(rows, bool)

    def _zone_named(self) -> tzinfo:
        """Returns the zone that the header names, or a title such as 'All times are EST'.

        If neither names one, it is the default zone.
        """
        default = ZoneInfo(self.timezone)
        above = " ".join(
            self.sheet.units[c] for kind, c in self.layout.parts.items() if kind != "zone"
        )
        if (zone := zone_named_in(f"{self.headers} {above}", default)) is not default:
            return zone
        for line in self.sheet.title:
            is_about_times = re.search(
                r"(?i)\b(?:times|hours|time ?zone)\b|^\W*(?:utc|gmt)\S*$", line
            )
            if is_about_times and (zone := zone_named_in(line, default)) is not default:
                self.warnings.append(
                    f"{self.sheet.name}: times with no offset are read in {zone}, as its title "
                    f"says: {quote(line)}. Set `timezone` to confirm it."
                )
                return zone
        return default

    def read(self, series: np.ndarray, blank: np.ndarray, intervals: bool) -> np.ndarray:
        """Returns each row's time, in seconds since 1970 (UTC), or since midnight if undated.

        Args:
            series: (rows,) group numbers. Within a group, the order of the rows identifies the
                repeated hour of a clock change.
            blank: (rows,) marks the rows with no values. They need no valid time, because exports
                often show the skipped hour in that way.
            intervals: If set, the result is the start of each row's interval. Otherwise it is the
                instant as written.
        """
        self.blank = blank
        parts = self.layout.parts
        for kind in ("stamp", "date", "clock"):
            if kind in parts:
                self._read_stamps(parts[kind], kind)
        if "year" in parts:
            self._read_calendar()
        if "zone" in parts:
            self._read_zones(parts["zone"])
        if "minute" in parts:
            self._read_hours_and_minutes()
        elif parts.keys() & {"hour", "period"}:
            self._read_periods()
        if (flag := self.layout.repeat_flag) is not None:
            codes, texts = self.sheet.distinct(flag)
            self.marked |= np.array([text.lower() in FLAGGED for text in texts])[codes]
        if not intervals:
            return self._instants(series, 0)
        ends = not self.step and self._marks_ends()
        if ends:  # An end may be written as the interval's last second or minute, such as 00:14:59.
            self.seconds += self.seconds % 60 == 59
            self.seconds += 60 * (self.seconds[np.isfinite(self.seconds)] % 900 == 840).all()
        self.marks = "end" if ends else "start"
        return self._interval_starts(series) if ends else self._instants(series, 0)

    def read_local(self, blank: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns each row's local time and UTC offset in seconds, whatever the rows' order.

        The offset is NaN where the cell gives none.
        """
        self.blank = blank
        for kind, column in self.layout.parts.items():
            self._read_stamps(column, kind)
        return self.days * DAY_SECONDS + self.seconds, self.offsets

    def _fault(self, bad: np.ndarray, column: int, cause: str) -> None:
        def describe(row: int) -> str:
            codes, texts = self.sheet.distinct(column)
            return f"{self.sheet.place(row, column)}: {quote(texts[codes[row]])} {cause}"

        if (bad & ~self.blank).any():
            self.faults.append(RowFault(np.flatnonzero(bad & ~self.blank), describe))

    def _read_stamps(self, column: int, kind: str) -> None:
        codes, texts = self.sheet.distinct(column)
        self._read_marks(codes, texts)
        stamps = [parse_cell(text, self.sheet.header[column]) for text in open_ranges(texts)]
        written = {s.date: at for at, s in reversed(list(enumerate(stamps))) if s and s.date}

        def locate(day: WrittenDate) -> str:
            row = int(np.argmax(codes == written[day]))
            return f"{self.sheet.place(row, column)}: {quote(texts[written[day]])}"

        order = self.settings.date_order or settle_order(
            sorted(written, key=written.__getitem__), locate, self.named_day, self.warnings
        )
        days = {day: day.days(order) for day in written}
        found = np.full((len(stamps), 3), np.nan)
        for at, stamp in enumerate(stamps):
            if stamp and (stamp.date is None) == (kind == "clock"):
                offset = offset_seconds(stamp.zone, self.zone) if stamp.zone else np.nan
                day = days[stamp.date] if stamp.date else 0
                if day is not None and offset is not None:
                    found[at] = day, stamp.seconds or 0, offset
        if any(stamp and stamp.is_range for stamp in stamps):
            self.marks = "start"
        day, seconds, offsets = found[codes].T
        if kind == "date" and len(self.layout.parts.keys() - {"zone"}) > 1:
            # The date may be written only where it changes, or be stored as a midnight.
            empty = np.array([not text for text in texts])[codes]
            day = day[np.maximum.accumulate(np.where(empty, 0, np.arange(len(day))))]
            seconds, offsets = np.zeros_like(day), np.full_like(day, np.nan)
        example = {"clock": "a time of day", "date": "a date"}.get(kind, "a date and time")
        self._fault(np.isnan(day), column, f"is not {example} that can be read")
        self.days += day
        self.seconds += seconds
        self.offsets = np.fmax(self.offsets, offsets)

    def _read_marks(self, codes: np.ndarray, texts: list[str]) -> None:
        if re.search(r"(?i)[*bx]|dst", "".join(texts)):
            self.marked |= np.array([is_marked(text) for text in texts])[codes]

    def _counts(self, kind: str, valid: range) -> np.ndarray:
        codes, texts = self.sheet.distinct(self.layout.parts[kind])
        self._read_marks(codes, texts)
        counts = [n if (n := parse_count(text)) in valid else np.nan for text in texts]
        numbers = np.array(counts, float)[codes]
        self._fault(np.isnan(numbers), self.layout.parts[kind], f"is not a valid {kind}")
        return numbers

    def _read_calendar(self) -> None:
        year = self._counts("year", YEARS)
        packed = (year * 100 + self._counts("month", range(1, 13))) * 100
        codes, dates = pd.factorize(packed + self._counts("day", range(1, 32)))
        days = [WrittenDate(n // 10_000, n // 100 % 100, n % 100) for n in dates.astype(int)]
        self.days = np.array([*(day.days("year-first") for day in days), None], float)[codes]
        self._fault(np.isnan(self.days) & (codes >= 0), self.layout.parts["day"], "is no such day")

    def _read_zones(self, column: int) -> None:
        codes, texts = self.sheet.distinct(column)
        offsets = [offset_seconds(text.lower(), self.zone) for text in texts]
        self.offsets = np.where(
            np.isnan(self.offsets), np.array(offsets, float)[codes], self.offsets
        )
        if not self.settings.timezone and len(named := set(filter(None, texts))) == 1:
            self.zone = zone_named_in(named.pop(), self.zone)

    def _hours(self) -> np.ndarray:
        hours = self._counts("hour", range(26))
        place = f"{self.sheet.name}, column {quote(self.sheet.header[self.layout.parts['hour']])}"
        return hours - first_number(hours, self.marks, True, place)

    def _read_hours_and_minutes(self) -> None:
        hours, minutes = self._counts("hour", range(26)), self._counts("minute", range(61))
        counts_from_one = ((hours == 24) & (minutes > 0)).any() and not (hours == 0).any()
        self.seconds = (hours - counts_from_one) * 3600 + minutes * 60
        if (minutes == 60).any() and not (minutes == 0).any():
            self.marks = "end"

    def _read_periods(self) -> None:
        parts = self.layout.parts
        column = parts["period"] if "period" in parts else parts["hour"]
        place = f"{self.sheet.name}, column {quote(self.sheet.header[column])}"
        if "period" not in parts:
            self.step, self.seconds = 3600, self._hours() * 3600
            return
        periods = self._counts("period", range(1501))
        periods -= first_number(periods, self.marks, False, place)
        most = int(np.nanmax(periods, initial=0)) + 1
        stated = 60 * (self.settings.step_minutes or 0)
        if "hour" in parts and most <= 12:  # periods within the hour
            self.step = stated or 3600 // most
            self.seconds = self._hours() * 3600 + periods * self.step
        else:
            self.step = stated or period_length(periods + 1, self.days, place)
            self.seconds = periods * self.step

    def _marks_ends(self) -> bool:
        """Whether the times are the ends of their intervals. Raises if they only look as if they
        were."""
        if self.dated and self.marks != "start":
            self._close_days()
        if self.marks:
            return self.marks == "end"
        for line in self.sheet.title:
            if re.search(r"\b(?:hours?|intervals?|periods?) ending\b(?! \d)", words(line)):
                self.warnings.append(
                    f"{self.sheet.name}: each time is read as the end of its interval, as its "
                    f"title says: {quote(line)}. Set `time_marks` to confirm it."
                )
                return True
        if not (self.seconds == 0).any() and (self.seconds == DAY_SECONDS).any():
            return True
        local_time = self.days * DAY_SECONDS + self.seconds
        step, known = usual_step(local_time), local_time[np.isfinite(local_time)]
        if len(known) < 20 or step is None:
            return False
        if self.dated and known.min() % DAY_SECONDS == step and known.max() % DAY_SECONDS == 0:
            sign = "the times run from just after midnight to midnight"
        elif not self.dated and (known[0], known[-1]) == (step, 0):
            sign = "the times run from just after midnight to 00:00"
        elif self.dated and step < 3600 and (known.min() % 3600, known.max() % 3600) == (step, 0):
            sign = "the times run from just after a full hour to a full hour"
            if (np.ptp(known) + step) % DAY_SECONDS and "settlement" not in words(self.headers):
                self.warnings.append(
                    f"{self.sheet.name}: {sign}. Each is read as the start of its interval; "
                    "set `time_marks: end` for this table if it is the end."
                )
                return False
        elif words(self.headers) == "settlement date":
            sign = "the times are settlement dates"
        else:
            return False
        raise InputError(
            f"{self.sheet.name}: {sign}, as if each marked the end of its interval. "
            "Set `time_marks: end` for this table if so, else `time_marks: start`."
        )

    def _close_days(self) -> None:
        """Reads 00:00 as 24:00, if it always follows the last hour of the date that it is written
        with."""
        rows = np.flatnonzero(self.seconds + 0 * self.days == 0)
        if len(rows) and rows[0] > 0 and 0 < self.seconds[0] <= 3600:
            follows = (self.seconds[rows - 1] >= 23 * 3600) & (
                self.days[rows - 1] == self.days[rows]
            )
            self.seconds[rows] += DAY_SECONDS * follows.all()

    def _interval_starts(self, series: np.ndarray) -> np.ndarray:
        """Returns the starts of intervals whose ends are given.

        At a clock change, an end may be written by the old clock or by the new one. Both are tried,
        and the one that gives the most distinct times is kept.
        """
        if not self.dated:
            self.seconds[self.seconds == 0] = DAY_SECONDS
        step = usual_step(self.days * DAY_SECONDS + self.seconds) or 3600
        if not self.dated:
            return self._instants(series, step)
        earlier, tries = self.faults, []
        for before, after in ((step, 0), (0, step)):
            self.faults = list(earlier)
            starts = self._instants(series, before) - after
            used = pd.DataFrame({"start": starts, "series": series})[~self.blank].dropna()
            tries.append((len(used.drop_duplicates()), starts, self.faults))
        _, starts, self.faults = max(tries, key=lambda attempt: attempt[0])
        return starts

    def _instants(self, series: np.ndarray, shift: int) -> np.ndarray:
        """Converts the local times, less `shift` seconds, to UTC, and records those that cannot
        be."""
        column = [c for kind, c in self.layout.parts.items() if kind != "zone"][-1]
        local_time = self.days * DAY_SECONDS + self.seconds - shift
        instants = local_time - self.offsets if self.dated else local_time.copy()
        if self.step and self.dated:
            elapsed = elapsed_instants(self.days, self.seconds, self.blank, self.zone)
            instants = np.where(np.isnan(instants), elapsed, instants)
            local_time[np.isin(self.days, self.days[np.isfinite(elapsed)]) & self.blank] = np.nan
        if self.step:
            beyond = (self.seconds >= DAY_SECONDS) & (np.isnan(instants) | (not self.dated))
            self._fault(beyond, column, "is past the end of its day")
            local_time[beyond] = instants[beyond] = np.nan
        naive = np.isnan(instants) & np.isfinite(local_time)
        if naive.any():
            unsettled = np.zeros(len(local_time), bool)
            instants[naive], unsettled[naive] = localize(
                local_time[naive], series[naive], self.zone, self.marked[naive]
            )
            twice = f"happens twice in {self.zone}, and the rows' order does not say which it is"
            self._fault(unsettled, column, f"{twice}. Write the times with their offsets.")
            self._fault(
                naive & np.isnan(instants) & ~unsettled,
                column,
                f"does not exist on that day in {self.zone}, as the clocks go forward. If the "
                "table keeps no daylight saving, set its `timezone`, such as UTC or Etc/GMT+5.",
            )
        return instants

"""Reading one cell as a date, a time of day, or both."""

import re
from datetime import UTC, date, datetime, timedelta
from functools import lru_cache
from typing import NamedTuple

from .settings import DateOrder

DAY_SECONDS = 86_400
EPOCH = date(1970, 1, 1)
YEARS = range(1950, 2200)  # A number outside this range is not taken for a year.
LONGEST_STAMP = 100  # A cell with more characters than this is not parsed as a time.
RANGE_SAMPLE = 50  # The number of cells from which `open_ranges` decides.
_MONTH_STARTS = (
    "jan jän ene,feb fév,mar mär mrz,apr avr abr,may mai mei,jun juin,jul juil,"
    "aug aoû ago,sep,oct okt,nov,dec dez déc dic"
)
MONTHS = {
    spelling: number
    for number, spellings in enumerate(_MONTH_STARTS.split(","), start=1)
    for spelling in spellings.split()
}

_CLOCK = re.compile(
    r"(?P<hour>\d{1,2})[ab]?(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"|\.(?P<dotted>\d\d)(?:\.(?P<dotted_second>\d\d))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?)?(?: ?uhr| ?\*| ?dst)?"
    r" ?\(?(?P<zone>z|(?:utc|gmt)? ?[+-]\d{1,2}(?::?\d\d)?|[a-z]{3,4})?\)?(?:\[[\w/+-]+\])?"
)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?:"
    r"(?P<a>\d{1,4})(?P<mark>[-/.]) ?(?P<b>\d{1,2})(?P=mark) ?(?P<c>\d{4}|\d{1,2})\.?"
    r"|(?P<packed>(?:19|20|21)\d{6})"
    r"|(?P<d>\d{1,2}|\d{4})(?:st|nd|rd|th|\.)?[-/ ]?(?P<month>[^\W\d]{3,9})\.?[-/, ]{0,2}"
    r"(?P<y>\d{4}|\d\d)"
    r"|(?P<month2>[^\W\d]{3,9})\.?[-/ ](?P<d2>\d{1,2})(?:st|nd|rd|th)?[-/, ]{1,2}(?P<y2>\d{4})"
    r")(?:$|(?:, ?| - | at |[ t_:])(?P<rest>.+))"
)
_PACKED_CLOCK = re.compile(r"^(\d{8}|\d{4}-\d\d-\d\d)[t _]?(\d\d)(\d\d)(\d\d)?(?=$|z|[+-])")
_RANGE = re.compile(r" (?:-|to|bis) |(?<=[\dz])/(?=\d{4}-)")
_REPEAT_MARK = re.compile(r"\d ?(?:[*bx]|dst)(?:$|:)")
_CLOCK_RANGE = re.compile(r"(?:^| )(\d\d?):(\d\d)-(\d\d?):(\d\d)$")


class WrittenDate(NamedTuple):
    """A date's three numbers, in the order written.

    `mark` is the separator between them, or "" if they are known to be year, month and day.
    """

    first: int
    second: int
    third: int
    mark: str = ""

    def days(self, order: DateOrder) -> int | None:
        """Days since 1970 when read in this order, or None if there is no such date."""
        year, month, day = self[:3]
        if self.mark and order == "day-first":
            day, month, year = self[:3]
        elif self.mark and order == "month-first":
            month, day, year = self[:3]
        if self.mark and year < 100:
            year += 2000 if year < 70 else 1900
        try:
            return (date(year, month, day) - EPOCH).days if year in YEARS else None
        except (ValueError, OverflowError):
            return None


class Stamp(NamedTuple):
    """What one cell says about the time. Either the date or the time of day may be missing."""

    date: WrittenDate | None
    seconds: int | None  # Seconds since midnight on the wall clock. 24:00 is 86,400.
    zone: str | None = None  # an offset or an abbreviation, as written
    is_range: bool = False  # Whether the cell was a range, "from - to", of which this is the start.


def parse_stamp(text: str) -> Stamp | None:
    """Parses a date, a time of day or both, or returns None. For numbers, see `parse_serial`."""
    if len(text) > LONGEST_STAMP:
        return None
    text = " ".join(text.lower().replace("–", "-").replace("—", "-").split())
    parts = _RANGE.split(text)
    # 08:00-09:00 is a range, but 2020-07-08 08:00-04:00 has an offset.
    if len(parts) == 1 and (length := _tight_length(text)):
        is_range = re.match(r"\d\d?:", text) or (length <= 3600 and not text[:4].isdigit())
        parts = text.rsplit("-", 1) if is_range else parts
    if len(parts) == 2:
        start, end = map(_parse_instant, parts)
        if start and end and start.seconds is not None:
            return start._replace(is_range=True)
    return _parse_instant(text)


def open_ranges(texts: list[str]) -> list[str]:
    """Rewrites 08:00-09:00 as 08:00 - 09:00 if the column holds ranges, and not UTC offsets.

    The two are told apart by the second part, which moves with the first only in a range.
    """
    lengths = [_tight_length(text) for text in texts[:RANGE_SAMPLE]]
    usual = max(set(lengths), key=lengths.count, default=None)
    ends = {text[-5:] for text, length in zip(texts, lengths, strict=False) if length == usual}
    if not usual or len(ends) < 2 or 2 * lengths.count(usual) <= len(lengths):
        return texts
    return [re.sub(r"-(?=\d\d?:\d\d$)", " - ", text) for text in texts]


def _tight_length(text: str) -> int | None:
    """Seconds from the first time to the second, in a text that ends like 08:00-09:00."""
    if not (found := _CLOCK_RANGE.search(text)):
        return None
    hour, minute, end_hour, end_minute = map(int, found.groups())
    return ((end_hour - hour) * 3600 + (end_minute - minute) * 60) % DAY_SECONDS


def _parse_instant(text: str) -> Stamp | None:
    text = _PACKED_CLOCK.sub(lambda m: f"{m[1]} {m[2]}:{m[3]}:{m[4] or '00'}", text)
    found = _DATE.fullmatch(text)
    if not found:
        clock = _parse_clock(text) if re.search(r"\d[ab]?[:h]\d\d|\d ?[ap]m", text) else None
        return clock and Stamp(None, *clock)
    written = _written_date(found)
    if written is None or found["rest"] is None:
        return written and Stamp(written, None)
    # A bare hour after a date may count from 0 or from 1. Only ISO 8601's T makes it unambiguous.
    bare_hour = found["rest"].isdigit() and text[found.start("rest") - 1] != "t"
    clock = None if bare_hour else _parse_clock(found["rest"])
    return clock and Stamp(written, *clock)


def _written_date(found: re.Match[str]) -> WrittenDate | None:
    if packed := found["packed"]:
        return WrittenDate(int(packed[:4]), int(packed[4:6]), int(packed[6:]))
    if found["a"]:
        mark = "" if len(found["a"]) == 4 else found["mark"]
        return WrittenDate(int(found["a"]), int(found["b"]), int(found["c"]), mark)
    word = found["month"] or found["month2"]
    month = MONTHS.get(word[:4]) or MONTHS.get(word[:3])
    day, year = int(found["d"] or found["d2"]), int(found["y"] or found["y2"])
    if day in YEARS:
        day, year = year, day
    return WrittenDate(year + 2000 * (year < 100), month, day) if month else None


@lru_cache(maxsize=4096)
def _parse_clock(text: str) -> tuple[int, str | None] | None:
    found = _CLOCK.fullmatch(text)
    if not found:
        return None
    hour, minute = int(found["hour"]), int(found["minute"] or found["dotted"] or 0)
    second = float((found["second"] or found["dotted_second"] or "0").replace(",", "."))
    if found["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (found["half"] == "p")
    seconds = hour * 3600 + minute * 60 + round(second)
    valid = minute < 60 and second < 60 and seconds <= DAY_SECONDS
    return (seconds, found["zone"]) if valid else None


def parse_serial(text: str) -> Stamp | None:
    """Parses a number as an Excel day number (1970 to 2119), or as Unix time in s, ms, µs or ns."""
    try:
        number = float(text.replace(",", "."))
    except ValueError:
        return None
    if 25_569 < number < 80_000:
        moment = datetime(1899, 12, 30) + timedelta(seconds=round(number * DAY_SECONDS))
        zone = None
    elif seconds := [number / unit for unit in (1, 1e3, 1e6, 1e9) if 5e8 < number / unit < 5e9]:
        moment, zone = datetime.fromtimestamp(round(seconds[0]), UTC), "utc"
    else:
        return None
    clock = moment.hour * 3600 + moment.minute * 60 + moment.second
    return Stamp(WrittenDate(moment.year, moment.month, moment.day), clock, zone)


def looks_like_unix_time(text: str) -> bool:
    """Whether a number has the digits of a Unix time since 2001, in s, ms, µs or ns."""
    return bool(re.fullmatch(r"[1-4]\d{9}(?:\d{3}){0,3}(?:\.\d+)?", text.strip()))


def is_marked(text: str) -> bool:
    """Whether an hour has one of the marks that tell the repeated one apart: 2*, 2B, 02:00 DST."""
    return bool(_REPEAT_MARK.search(_RANGE.split(text.lower())[0]))


def parse_count(text: str) -> int | None:
    """Parses a year, month, day, hour or period. A repeated hour's mark (2*, 02X, 3B) is
    ignored."""
    found = re.fullmatch(r"(?:he?|q)? ?(\d{1,4})(?:[.,]0+)? ?(?:[*abx]|dst)?", text.strip().lower())
    return int(found[1]) if found else MONTHS.get(text.strip().lower()[:3])

"""Interprets column headers: which part of the time a column holds, and which headers are times."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from .limits import MOST_COLUMNS
from .stamps import parse_stamp

# A table with a column for each hour has at least the 23 hours of the shortest day.
FEWEST_TIME_COLUMNS = 23
# Matches the header of a column that says when a row was issued, and not what time it is for.
ISSUE_TIME = re.compile(
    r"creat|issue|publi|updat|modif|export|version|revis|\brun\b|as of|evaluat|vintage|posted"
    r"|generated|received|retriev|changed|execut|forecasted at|\bmade\b|printed"
    r"|reference|\binit|origin\b"
)
# Words that a header in a single letter case runs together, as in INTERVALSTARTTIME.
_TIME_WORD = (
    "interval|starting|start|beginning|begin|ending|end|time|stamp|date|utc|gmt|local|hour|period"
    "|settlement|trading|delivery|run|dst|flag"
)
_NUMBERED = re.compile(
    r"(?P<word>he|hb|hr|h|hour(?: ?ending| ?beginning)?|stunde|hora|ora|mw"
    r"|p|sp|q|qh|period|interval)?"
    r"[ _.-]*(?P<number>\d{1,3})(?P<mark> ?(?:[*abx]|dst))?(?:[ _]*[(\[]?[kmg]wh?[)\]]?)?"
)

# Patterns that must match a whole header, after brackets, punctuation and the words in _QUALIFIER
# are removed.
_PARTS = {
    "year": "year|yr|yyyy|jahr|année",
    "month": "month|mo|mm|monat|mois",
    "day": "day|dd|tag|jour",
    "hour": "hours?|hr|he|hb|hh|stunde|heure|hora",
    "minute": "minutes?|min",
    "period": "periode?|interval|sp|isp|ptu|mtu|quarter(?: hour)?|block|position|viertelstunde",
    "zone": "time ?zone|tz|offset",
    "time": "(?:date ?)?time(?: ?stamp)?|date|interval (?:date )?time|dt|ts|(?:t ?)?stamp"
    "|(?:unix|epoch)(?: (?:epoch|time(?: ?stamp)?))?(?: (?:s|ms|seconds|millis(?:econds)?))?"
    "|(?:time(?: ?stamp)?|ts) (?:s|ms|us|ns|unix|epoch)"
    "|datum(?: uhrzeit)?|(?:uhr)?zeit(?:stempel)?"
    "|fecha|snapshot|time period|time interval",
}
_START = "start|starting|begin|beginning|from|von|beginn|anfang|début|inicio|hb"
_END = "end|ending|ended|to|until|bis|ende|fin|he"
_QUALIFIER = re.compile(
    r"\b(?:start|starting|begin|beginning|from|von|end|ending|ended|to|until|bis|utc|gmt|local"
    r"|[ecmp]pt|est|ces?t|delivery|settlement|trading|trade|operating|opr|oper|market|mkt"
    r"|at|of|number|no)\b"
)


@lru_cache(maxsize=MOST_COLUMNS)
def words(header: str) -> str:
    """'HourEnding (UTC)' → 'hour ending utc', and 'GMTIntervalEnd' → 'gmt interval end'."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", " ", header[:200])
    spaced = re.sub(
        r"(?i)\b(?:utc|gmt)|(?:utc|gmt)(?![a-z])|(?:start|begin|end)(?=time)", r" \g<0> ", spaced
    )
    return " ".join(
        " ".join(re.findall(_TIME_WORD, word)) if re.fullmatch(f"(?:{_TIME_WORD})+", word) else word
        for word in re.findall(r"[^\W_]+", spaced.lower())
    )


@lru_cache(maxsize=MOST_COLUMNS)
def time_part(header: str) -> str | None:
    """Which part of the time a header names, if any: a key of _PARTS."""
    plain = words(re.sub(r"\(.*\)|\[.*\]", " ", header[:200]))
    core = " ".join(_QUALIFIER.sub(" ", plain).split())
    if plain and not core:
        return "time"
    return next((part for part, names in _PARTS.items() if re.fullmatch(names, core)), None)


def time_marks(header: str) -> str | None:
    """Returns "start" or "end" if a header says which end of the interval its times are, else
    None."""
    if re.search(rf"\b(?:{_START})\b", words(header)):
        return "start"
    return "end" if re.search(rf"\b(?:{_END})\b", words(header)) else None


class TimeColumns(NamedTuple):
    """The columns of a table that has one column for each hour or period of the day."""

    labels: dict[int, str]  # For each column, its time or number as it would be written in a cell.
    header: str  # The header to give a column that holds those labels.
    dated: bool = False


def time_columns_run(header: Sequence[str]) -> TimeColumns | None:
    """The columns that are headed by the times of a day: HE01 to HE24, 1 to 48, 00:00 to 23:45."""
    cells = {c: cell.strip().lower() for c, cell in enumerate(header) if re.search(r"\d", cell)}
    if len(cells) < FEWEST_TIME_COLUMNS:
        return None
    if all(re.fullmatch(r"[012]\d[0134][05]", cell) for cell in cells.values()):
        cells = {c: f"{cell[:2]}:{cell[2:]}" for c, cell in cells.items()}
    spans = (re.fullmatch(r"(\d\d?) ?- ?(\d\d?)h?", cell) for cell in cells.values())
    if all(span and (int(span[2]) - int(span[1])) % 24 == 1 for span in spans):
        cells = {c: cell.partition("-")[0].strip() for c, cell in cells.items()}
    numbered = {c: found for c, cell in cells.items() if (found := _NUMBERED.fullmatch(cell))}
    numbers = sorted({int(found["number"]) for found in numbered.values()})
    if len(numbers) >= FEWEST_TIME_COLUMNS and numbers[0] <= 1 and numbers[-1] <= len(numbers) + 1:
        word = next(iter(numbered.values()))["word"] or ""
        labels = {c: found["number"] + (found["mark"] or "") for c, found in numbered.items()}
        if len(numbers) > 25:
            return TimeColumns(labels, "period")
        return TimeColumns(labels, f"hour {time_marks(word) or ''}".strip())
    prefix = re.compile(r"^(?:he|hour ending)[ _]*")
    labels = {
        c: prefix.sub("", cell)
        for c, cell in cells.items()
        if cell[0].isdigit() or prefix.match(cell)
    }
    stamps = {
        c: s for c, text in labels.items() if (s := parse_stamp(text)) and s.seconds is not None
    }
    if len(stamps) < FEWEST_TIME_COLUMNS:
        return None
    first = next(iter(stamps))
    name = "time ending" if prefix.match(cells[first]) else "time"
    return TimeColumns({c: labels[c] for c in stamps}, name, stamps[first].date is not None)

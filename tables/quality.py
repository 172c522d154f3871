"""Reads quality columns, which say whether a row's value can be used."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np

from ..common.errors import InputError
from .headers import words
from .names import listing, name_key, quote
from .quality_codes import IS_GOOD, guess_scheme, read_code
from .settings import TableSettings
from .sheet import Sheet

_QUALITY = r"(?:\w+ )?(?:quality|qual|qualität|validity)(?: (?:code|flag|status|text|detail))?|qc|q"
_MAYBE_QUALITY = r"(?:value |data )?(?:status|state|flags?)(?: code| text)?"
_TRUE_IF_GOOD = r"(?:is )?(?:good|valid|ok)"
_TRUE_IF_BAD = r"(?:is )?(?:bad|invalid|questionable|suspect|substituted|stale|blocked|test)"
_GOOD = re.compile(r"(?:good|ok|okay|valid|normal|gut|gültig|g|gd|telemetered|measured)\b.*|")
# These words make a quality bad even if it begins with "good", as in OPC's "Good, local override".
_NOT_MEASURED = re.compile(
    r"(?<!not )(?<!non )\b(?:substituted|blocked|test|overrid\w+|forced|manual|replaced|edited)\b"
)
_BAD = re.compile(
    r"\b(?:bad|b|uncertain|invalid|questionable|suspect|fail\w*|error|fault\w*|stale|old|timeout"
    r"|offline|missing|not?|estimated|overflow|ungültig|schlecht|gestört)\b"
)
_TRUE, _FALSE = ("true", "yes", "y", "1", "wahr"), ("false", "no", "n", "0", "falsch")
_ADVICE = (
    "Set the study's `measurements.quality`, or this table's `quality`, to one of "
    f"{', '.join(IS_GOOD)}, or list the usable codes in `good_quality`."
)


def names_quality(header: str) -> bool:
    """Whether a header may be that of a quality column."""
    patterns = (_QUALITY, _MAYBE_QUALITY, _TRUE_IF_GOOD, _TRUE_IF_BAD)
    return ":" not in header and any(re.fullmatch(pattern, words(header)) for pattern in patterns)


def quality_of(header: str) -> str | None:
    """The series whose quality a wide table's column gives: 'A' for 'A.Quality'."""
    found = re.fullmatch(r"(?i)(.+?)[ ._:/(\[-]+(?:quality|qual|status|flag)[)\]]?", header)
    return found[1] if found else None


def quality_columns(
    sheet: Sheet, taken: Collection[int], series: list[str] | None
) -> Iterator[tuple[int, int | slice]]:
    """Yields each quality column, and the series that it applies to: one position, or all of them.

    `series` is None for a long table. The columns in `taken` hold times, names or values.
    """
    slots = {name_key(name): slot for slot, name in enumerate(series or ())}
    for column, header in enumerate(sheet.header):
        if column in taken:
            continue
        if (slot := slots.get(name_key(quality_of(header) or ""))) is not None:
            yield column, slot
        elif names_quality(header) if series is None else name_key(header) == "quality":
            yield column, slice(None)


def bad_rows(
    sheet: Sheet,
    column: int,
    settings: TableSettings,
    measured: bool,
    is_breaker: np.ndarray,
    warnings: list[str],
    of_whole_rows: bool,
) -> np.ndarray:
    """Marks the rows whose quality is bad. An empty cell is good.

    Args:
        sheet, column: The sheet, and the position of the quality column.
        settings: If `good_quality` is set, every other mark is bad. `quality` names the protocol
            whose numeric codes are used.
        measured: Whether the values are measurements. If not, only a quality that says "bad" in so
            many words is bad.
        is_breaker: Marks the rows of breakers, whose codes also hold their position.
        warnings: Receives a warning for anything that had to be guessed.
        of_whole_rows: Whether the column applies to all series of a wide table. If none of its
            marks is understood, it is ignored, because it would otherwise invalidate the whole
            table.
    """
    codes, texts = sheet.distinct(column)
    texts = [unicodedata.normalize("NFKC", text) for text in texts]
    header, place = (
        words(sheet.header[column]),
        f"{sheet.name}, column {quote(sheet.header[column])}",
    )
    plain, numbers = [text.lower() for text in texts], [read_code(text) for text in texts]
    if re.fullmatch(_TRUE_IF_BAD, header):
        bad = [text in _TRUE or bool(code) for text, code in zip(plain, numbers, strict=True)]
    elif settings.good_quality is not None:
        good = {_mark(text) for text in settings.good_quality}
        bad = [bool(text) and _mark(text) not in good for text in texts]
    elif re.fullmatch(_TRUE_IF_GOOD, header) or (
        re.fullmatch(_QUALITY, header) and set(plain) <= {"true", "false", ""}
    ):
        bad = [text in _FALSE or code == 0 for text, code in zip(plain, numbers, strict=True)]
    elif not measured:
        bad = [bool(re.fullmatch(_QUALITY, header) and text.startswith("bad")) for text in plain]
    elif of_whole_rows and not _is_understood(texts, numbers, settings):
        marks = listing([text for text in texts if text])
        warnings.append(
            f"{place}: is passed over, since it is not known what {marks} "
            "means. Set `good_quality` for this table to the marks of rows that can be used."
        )
        bad = [False] * len(texts)
    else:
        worded = [text if code is None else "" for text, code in zip(texts, numbers, strict=True)]
        bad = _bad_words(worded, place, not re.fullmatch(_MAYBE_QUALITY, header), warnings)
        by_code = _bad_codes(numbers, np.bincount(codes), settings, place, warnings)
        return np.array(bad, bool)[codes] | by_code[codes, is_breaker.astype(int)]
    return np.array(bad, bool)[codes]


def _is_understood(texts: list[str], numbers: list[int | None], settings: TableSettings) -> bool:
    """Whether the column is empty, or any of its marks is known to be good or bad."""
    codes = Counter(code for code in numbers if code is not None)
    if codes and (settings.quality or guess_scheme(codes)):
        return True
    marks = [words(text) for text in texts if text]
    return not marks or any(
        mark and (_GOOD.fullmatch(mark) or _BAD.search(mark) or _NOT_MEASURED.search(mark))
        for mark in marks
    )


def _mark(text: str) -> int | str:
    """Returns a key by which quality marks are compared, so that 192 and 0xC0 are equal."""
    return name_key(text) if (code := read_code(text)) is None else code


def _bad_codes(
    numbers: list[int | None],
    rows: np.ndarray,
    settings: TableSettings,
    place: str,
    warnings: list[str],
) -> np.ndarray:
    """For each distinct cell, whether its code is bad for an analogue value and for a breaker."""
    counts = Counter[int]()
    for code, count in zip(numbers, rows.tolist(), strict=False):
        if code is not None and count:
            counts[code] += count
    if not counts:
        return np.zeros((len(numbers), 2), bool)
    if not (scheme := settings.quality or guess_scheme(counts)):
        raise InputError(f"{place}: which of {listing(sorted(counts))} mean good? {_ADVICE}")
    is_good = IS_GOOD[scheme]
    if not settings.quality:
        good = [code for code in sorted(counts) if is_good(code, False)]
        warnings.append(
            f"{place}: its codes are guessed to be those of {scheme}, in which "
            f"{listing(good) or 'none of them'} means good. {_ADVICE}"
        )
    return np.array(
        [[n is not None and not is_good(n, kind) for kind in (False, True)] for n in numbers]
    )


def _bad_words(texts: list[str], place: str, is_quality: bool, warnings: list[str]) -> list[bool]:
    """Says for each word whether it marks a bad value.

    An unknown word is bad if the header clearly names a quality (`is_quality`). Under a header such
    as `status` it may mean something else, and the value is used.
    """
    unmeasured = [bool(_NOT_MEASURED.search(words(text))) for text in texts]
    good = [
        bool(_GOOD.fullmatch(words(text))) and not is_unmeasured
        for text, is_unmeasured in zip(texts, unmeasured, strict=True)
    ]
    bad = [
        is_unmeasured or (not is_good and bool(_BAD.search(words(text))))
        for text, is_good, is_unmeasured in zip(texts, good, unmeasured, strict=True)
    ]
    if unknown := [text for text, *known in zip(texts, good, bad, strict=True) if not any(known)]:
        outcome = "count as missing" if is_quality else "are used"
        warnings.append(
            f"{place}: values marked {listing(unknown)} {outcome}. Set `good_quality` for this "
            "table to the marks of values that can be used."
        )
    return [not is_good for is_good in good] if is_quality else bad

"""Columns that say whether a row's value can be used."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence

import numpy as np

from ..common.errors import InputError
from .headers import words
from .names import listing, name_key, quote
from .sheet import Sheet

_QUALITY = r"(?:\w+ )?(?:quality|qual|qualität|validity)(?: (?:code|flag|status|text|detail))?|qc|q"
_MAYBE_QUALITY = r"(?:value |data )?(?:status|state|flags?)(?: code| text)?"
_TRUE_IF_GOOD = r"(?:is )?(?:good|valid|ok)"
_TRUE_IF_BAD = r"(?:is )?(?:bad|invalid|questionable|suspect|substituted|stale)"
_GOOD = re.compile(r"(?:good|ok|okay|valid|normal|gut|gültig|g|gd|telemetered|measured)\b.*|")
_BAD = re.compile(
    r"\b(?:bad|b|uncertain|invalid|questionable|suspect|fail\w*|error|fault\w*|stale|old|timeout"
    r"|offline|missing|not?|manual|substituted|replaced|estimated|blocked|overflow|ungültig"
    r"|schlecht|gestört)\b"
)
_TRUE, _FALSE = ("true", "yes", "y", "1", "wahr"), ("false", "no", "n", "0", "falsch")
OPC_DA_GOOD = range(192, 256)
OPC_UA_NOT_GOOD = 2**30


def names_quality(header: str) -> bool:
    patterns = (_QUALITY, _MAYBE_QUALITY, _TRUE_IF_GOOD, _TRUE_IF_BAD)
    return ":" not in header and any(re.fullmatch(pattern, words(header)) for pattern in patterns)


def quality_of(header: str) -> str | None:
    """The series whose quality a wide table's column gives: 'A' for 'A.Quality'."""
    found = re.fullmatch(r"(?i)(.+?)[ ._:/(\[-]+(?:quality|qual|status|flag)[)\]]?", header)
    return found[1] if found else None


def quality_columns(
    sheet: Sheet, taken: Collection[int], series: list[str] | None
) -> Iterator[tuple[int, int | slice]]:
    """Each column of qualities, and which of a wide table's `series` it holds for."""
    slots = {name_key(name): slot for slot, name in enumerate(series or ())}
    for column, header in enumerate(sheet.header):
        if column in taken:
            continue
        if (slot := slots.get(name_key(quality_of(header) or ""))) is not None:
            yield column, slot
        elif names_quality(header) if series is None else name_key(header) == "quality":
            yield column, slice(None)


def bad_rows(
    sheet: Sheet, column: int, good: Sequence[str] | None, measured: bool, warnings: list[str]
) -> np.ndarray:
    """An empty cell is good. Unless values are `measured`, only a quality that is known as bad is.

    `good` is the user's own list, and then all else is bad.
    """
    codes, texts = sheet.distinct(column)
    texts = [unicodedata.normalize("NFKC", text) for text in texts]
    header, place = (
        words(sheet.header[column]),
        f"{sheet.name}, column {quote(sheet.header[column])}",
    )
    plain = [text.lower() for text in texts]
    numbers = {text: _code(text) for text in plain if text}
    if re.fullmatch(_TRUE_IF_BAD, header):
        bad = [text in _TRUE for text in plain]
    elif good is not None:
        bad = [bool(text) and name_key(text) not in map(name_key, good) for text in texts]
    elif re.fullmatch(_TRUE_IF_GOOD, header) or (
        re.fullmatch(_QUALITY, header) and set(plain) <= {"true", "false", ""}
    ):
        bad = [text in _FALSE for text in plain]
    elif not measured:
        bad = [bool(re.fullmatch(_QUALITY, header) and text.startswith("bad")) for text in plain]
    elif None not in numbers.values():
        good_codes = _good_codes({code or 0 for code in numbers.values()}, place, warnings)
        bad = [bool(text) and numbers[text] not in good_codes for text in plain]
    else:
        bad = _bad_words(texts, place, not re.fullmatch(_MAYBE_QUALITY, header), warnings)
    return np.array(bad, bool)[codes]


def _code(text: str) -> int | None:
    if re.fullmatch(r"0x[\da-f]{1,8}", text):
        return int(text, 16)
    return int(text) if re.fullmatch(r"-?[0-9]{1,12}", text) else None


def _good_codes(codes: set[int], place: str, warnings: list[str]) -> set[int]:
    """OPC DA calls 192 good and 0 bad; OPC UA and most others call 0 good."""
    if any(code < 0 or code >= OPC_UA_NOT_GOOD for code in codes):
        return {0}
    if not codes or (good := codes & set(OPC_DA_GOOD)):
        return good if codes else set()
    advice = "Set `good_quality` for this table to the codes of values that can be used."
    if codes not in ({0}, {1}):
        raise InputError(f"{place}: which of {listing(sorted(codes))} mean good? {advice}")
    warnings.append(f"{place}: its only code, {min(codes)}, is taken to mean good. {advice}")
    return codes


def _bad_words(texts: list[str], place: str, is_quality: bool, warnings: list[str]) -> list[bool]:
    """Under a header such as `status`, a word that is not known may be no quality at all."""
    good = [bool(_GOOD.fullmatch(words(text))) or _code(text) in OPC_DA_GOOD for text in texts]
    bad = [
        not is_good and bool(_BAD.search(words(t))) for t, is_good in zip(texts, good, strict=True)
    ]
    if unknown := [text for text, *known in zip(texts, good, bad, strict=True) if not any(known)]:
        fate = "count as missing" if is_quality else "are used"
        warnings.append(
            f"{place}: values marked {listing(unknown)} {fate}. Set `good_quality` for this table "
            "to the marks of values that can be used."
        )
    return [not is_good for is_good in good] if is_quality else bad

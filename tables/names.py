"""Comparing the names that people type, and quoting them in messages."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from functools import lru_cache

from ..common.wording import listed
from .limits import MOST_COLUMNS

LONGEST_QUOTE = 80
_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f"))
_DASHES = dict.fromkeys(map(ord, "‐‑‒–—−"), "-")


def tidy(name: str) -> str:
    """The name without stray spaces, line breaks or invisible marks."""
    return " ".join(name.translate(_INVISIBLE).split())


@lru_cache(maxsize=MOST_COLUMNS)
def name_key(name: str) -> str:
    """Equal for names that differ only in letter case, spacing or the kind of dash."""
    plain = tidy(unicodedata.normalize("NFKC", name)).translate(_DASHES).casefold()
    return re.sub(r" ?([:#-]) ?", r"\1", plain)


def quote(text: object) -> str:
    """A user's text, short and with no control characters, for a message."""
    shown = str(text)
    return repr(shown if len(shown) <= LONGEST_QUOTE else shown[:LONGEST_QUOTE] + "…")


def suggest(name: str, known: Iterable[str]) -> str:
    """' (did you mean X?)', or nothing if no known name is close."""
    by_key = {name_key(candidate): candidate for candidate in known}
    close = get_close_matches(name_key(name)[:LONGEST_QUOTE], by_key, n=1)
    return f" (did you mean {quote(by_key[close[0]])}?)" if close else ""


def listing(names: Sequence[object], most: int = 5) -> str:
    """A user's names, each in quotes."""
    return listed(map(quote, names), most)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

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
_KIND_AND_ID = re.compile(r"[A-Za-z_]+:\S+(?: +\S+)*")
_DASHES = dict.fromkeys(map(ord, "‐‑‒–—−"), "-")


def tidy(name: str) -> str:
    """The name without stray spaces, line breaks or invisible marks.

    In a name of the form KIND:ID, a run of spaces is kept, because IDs are often padded inside.
    """
    visible = name.translate(_INVISIBLE).strip()
    return visible if _KIND_AND_ID.fullmatch(visible) else " ".join(visible.split())


@lru_cache(maxsize=MOST_COLUMNS)
def name_key(name: str) -> str:
    """Returns a key that is equal for names that differ only in letter case, spacing or dashes."""
    plain = tidy(unicodedata.normalize("NFKC", name)).translate(_DASHES).casefold()
    return re.sub(r" ?([:#-]) ?", r"\1", " ".join(plain.split()))


def quote(text: object) -> str:
    """Quotes a user's text for a message, shortened and with control characters escaped."""
    shown = str(text)
    return repr(shown if len(shown) <= LONGEST_QUOTE else shown[:LONGEST_QUOTE] + "…")


def suggest(name: str, known: Iterable[str]) -> str:
    """' (did you mean X?)', or nothing if no known name is close."""
    by_key = {name_key(candidate): candidate for candidate in known}
    close = get_close_matches(name_key(name)[:LONGEST_QUOTE], by_key, n=1)
    return f" (did you mean {quote(by_key[close[0]])}?)" if close else ""


def listing(names: Sequence[object], most: int = 5) -> str:
    """Lists up to `most` of a user's names for a message, each in quotes."""
    return listed(map(quote, names), most)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"

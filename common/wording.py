"""Helpers for listing names in messages, and for parsing NAME=NUMBER arguments."""

from collections.abc import Iterable, Iterator

from .errors import InputError


def listed(names: Iterable[str], most: int = 8) -> str:
    """Lists up to `most` names and counts the others, as in 'a, b and 7 more'."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def named_numbers(words: Iterable[str], form: str) -> Iterator[tuple[str, float]]:
    """Parses words such as fg1=0.7. `form` begins the error message for a word of another form."""
    for word in words:
        name, _, number = word.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            name = ""
        if not name:
            raise InputError(f"{form}, not as {word}.")
        yield name, value

"""Naming many things in one message."""

from collections.abc import Iterable


def listed(names: Iterable[str], most: int = 8) -> str:
    """Lists up to `most` names and counts the others, as in 'a, b and 7 more'."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more

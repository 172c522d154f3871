"""Naming many things in one message."""

from collections.abc import Iterable


def listed(names: Iterable[str], most: int = 8) -> str:
    """a, b and 7 more: one cause is one message, however many names share it."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more

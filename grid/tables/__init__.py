"""One reader for dispatch, history and state tables, as operators export them."""

from .sources import Sources

__all__ = ["Sources"]

"""Points at which a long calculation can be paused or stopped by whoever started it."""

from collections.abc import Callable
from contextvars import ContextVar

# The service sets this for each request. It may wait, or raise an exception that ends the work.
on_pause_point: ContextVar[Callable[[], None] | None] = ContextVar("on_pause_point", default=None)


def pause_point() -> None:
    """Call this between the steps of a long calculation, and never while holding a lock."""
    if hook := on_pause_point.get():
        hook()

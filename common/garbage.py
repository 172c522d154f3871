"""Python's garbage collector, in the night's processes."""

import gc


def collect_less_often() -> None:
    """At its default threshold, the collector runs very often while PyTorch and Ray load."""
    gc.set_threshold(50_000)

"""Python's garbage collector, in the night's processes."""

import gc


def collect_less_often() -> None:
    """At its default, it walks all objects again and again while PyTorch, Ray and Prefect load."""
    gc.set_threshold(50_000)

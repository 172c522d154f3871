"""Tunes Python's garbage collector for the processes of a retrain."""

import gc


def collect_less_often() -> None:
    """Raises the collector's threshold. By default it runs very often while torch and Ray load."""
    gc.set_threshold(50_000)

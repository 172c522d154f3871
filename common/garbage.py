"""Tunes how the processes of a retrain free their memory."""

import ctypes
import gc
import platform

# The numbers by which glibc's `mallopt` knows its two settings.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3


def collect_less_often() -> None:
    """Raises the collector's threshold. By default it runs very often while torch and Ray load."""
    gc.set_threshold(50_000)


def keep_freed_memory() -> None:
    """Has this process reuse the memory of freed arrays, where the C library is glibc.

    By default glibc soon returns that memory to the system, and each batch of power flows asks for
    it again. On the French grid, that took a tenth of the time.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, 32 * 2**20)  # Larger arrays are still returned at once.
        mallopt(M_TRIM_THRESHOLD, 256 * 2**20)  # At most this many unused bytes are kept.

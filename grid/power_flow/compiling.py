"""Compiles the kernels with numba: once for each machine, and again only if a source changes."""

import hashlib
import os
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core.compiler_lock import global_compiler_lock

ROOT = Path(__file__).parents[2]
KERNEL_FOLDERS = ("grid/power_flow", "grid/transfer", "estimation")
# Kernels allocate nothing, so they need no reference counts, which would cost more than some do.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def source_digest(folder: Path) -> str:
    """Of every module with compiled code. numba alone would miss an edit to a callee's file."""
    paths = (path for name in KERNEL_FOLDERS for path in sorted((folder / name).glob("*.py")))
    sources = map(Path.read_bytes, paths)
    texts = [text for text in sources if re.search(rb"^from (numba|\S*compiling)\b", text, re.M)]
    return hashlib.sha256(b"".join([numba.__version__.encode(), *texts])).hexdigest()[:16]


def _cache_roots() -> Iterator[Path]:
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield ROOT / "grid/power_flow/__pycache__"
    with suppress(RuntimeError):  # a user with no home
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gridmargin"
    # The cache is code, so in a shared place it must be this user's alone.
    with suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir()) / f"gridmargin-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        if private.lstat().st_uid == os.getuid() and not private.lstat().st_mode & 0o077:
            yield private


@cache
def cache_folder() -> Path | None:
    """In the first place that can be written. With none, each process compiles for itself."""
    name = f"kernels-{source_digest(ROOT)}"
    for root in _cache_roots():
        with suppress(OSError):
            (root / name).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=root / name).close()
            return root / name
    return None


@cache
def _machine_lock(folder: Path) -> FileLock:
    return FileLock(folder / "compiling.lock")


def kernel(function: Callable[..., Any]) -> Any:
    """A compiled function for Python to call. It releases the GIL."""
    return _cached(numba.njit(nogil=True, **OPTIONS)(function))


def _cached(compiled: Any) -> Any:
    if (folder := cache_folder()) is None or numba.config.DISABLE_JIT:
        return compiled
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        compiled.enable_caching()
    finally:
        numba.config.CACHE_DIR = usual
    load_or_compile = compiled.compile

    def in_turn(signature: Any) -> Any:
        """Of workers that start together, one compiles, and the others load what it made."""
        with global_compiler_lock, _machine_lock(folder):
            return load_or_compile(signature)

    compiled.compile = in_turn
    return compiled


def subroutine(function: Callable[..., Any]) -> Any:
    """A compiled function for kernels to call."""
    return numba.njit(no_cpython_wrapper=True, **OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A subroutine of an inner loop."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function)

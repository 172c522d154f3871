"""Compiles the kernels with numba, once for each machine and again when their source changes."""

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
# These modules contain no compiled code, but their constants and tuple layouts are compiled in.
KERNEL_DEFINITIONS = ("grid/power_flow/elimination.py", "estimation/equations.py")
# Kernels allocate no memory, so numba's reference counting (`_nrt`) is turned off. It would take
# most of the run time of the short kernels.
OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def source_digest(folder: Path) -> str:
    """Returns a hash of the source that goes into the kernels of the package in `folder`.

    The hash covers every module with compiled code, and every module whose constants or tuple
    layouts that code uses. It names the cache folder. numba's built-in check is not enough, because
    it notices only a change to the file of the kernel that is called.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for path in (path for name in KERNEL_FOLDERS for path in sorted((folder / name).glob("*.py"))):
        text = path.read_bytes()
        is_compiled = re.search(rb"^from (numba|\S*compiling)\b", text, re.M)
        if is_compiled or path.relative_to(folder).as_posix() in KERNEL_DEFINITIONS:
            digest.update(text)
    return digest.hexdigest()[:16]


def _cache_roots() -> Iterator[Path]:
    # Yields the candidate cache folders, in order of preference.
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(chosen)
    yield ROOT / "grid/power_flow/__pycache__"
    with suppress(RuntimeError):  # raised for a user with no home folder
        yield Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gridmargin"
    # The cache holds executable code, so no other user may be able to write to it.
    with suppress(OSError, AttributeError):
        private = Path(tempfile.gettempdir()) / f"gridmargin-{os.getuid()}"
        private.mkdir(mode=0o700, exist_ok=True)
        if private.lstat().st_uid == os.getuid() and not private.lstat().st_mode & 0o077:
            yield private


@cache
def cache_folder() -> Path | None:
    """Returns the first writable cache folder, or None, in which case every process compiles."""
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
    """Compiles a function that Python calls. It is cached on disk, and releases the GIL."""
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

    def compile_under_lock(signature: Any) -> Any:
        """Lets one process compile at a time, so that the others can load its result."""
        with global_compiler_lock, _machine_lock(folder):
            return load_or_compile(signature)

    compiled.compile = compile_under_lock
    return compiled


def subroutine(function: Callable[..., Any]) -> Any:
    """Compiles a function that only other compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, **OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """Compiles a subroutine of an inner loop, which is inlined into its callers."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **OPTIONS)(function)

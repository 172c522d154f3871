"""For commands that start other processes, or tell the user what to type next."""

import shlex
import shutil
import signal
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path


@contextmanager
def interruptible() -> Iterator[None]:
    """Makes SIGTERM clean up as Ctrl-C does, and SIGINT too where a background job ignores it."""
    signals = (signal.SIGINT, signal.SIGTERM)
    before = [signal.signal(number, signal.default_int_handler) for number in signals]
    try:
        yield
    finally:
        for number, handler in zip(signals, before, strict=True):
            signal.signal(number, handler)


@contextmanager
def ray_for_command() -> Iterator[None]:
    """Starts Ray, and redirects its output, so that standard output holds only the result."""
    from ..infra.embedded import ray_cluster

    with ray_cluster(), redirect_stdout(sys.stderr):
        yield


def program(name: str = "gridmargin") -> str:
    """Returns how to type an installed command. After `make run` it is in .venv, off the PATH."""
    script = Path(sysconfig.get_path("scripts"), name)
    if shutil.which(name) == str(script) or not script.exists():
        return name
    return shlex.quote(
        str(script.relative_to(Path.cwd()) if Path.cwd() in script.parents else script)
    )

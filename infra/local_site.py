"""A Prefect server with its UI and scheduler, and a worker, for one machine."""

import asyncio
import signal
import socket
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from ..common.errors import InputError
from .deployments import WORK_POOL
from .embedded import own_prefect
from .prefect_server import HOST

STOP_SECONDS = 30
WORKER = {"PREFECT_WORKER_QUERY_SECONDS": "3"}  # so that a manual run starts soon


@contextmanager
def lasting_prefect(home: Path, port: int) -> Iterator[str]:
    """A server whose history stays in `home`. Yields its API's URL once it answers."""
    home = home.resolve()
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(
            f"Port {port} is in use or not allowed. Give another with --port."
        ) from error
    try:
        home.mkdir(parents=True, exist_ok=True)
        (home / "log").touch()
    except OSError as error:
        raise InputError(f"{home}: cannot be written: {error.strerror}") from error
    settings = WORKER | {"PREFECT_UI_STATIC_DIRECTORY": str(home / "ui")}
    with own_prefect(home, port, settings) as server:
        server.wait_until_ready()
        yield server.api_url


def run_worker() -> None:
    """Runs the deployments' flows until SIGINT or SIGTERM, and then ends those under way."""
    asyncio.run(_work())


async def _work() -> None:
    from prefect.workers.process import ProcessWorker

    others = set(psutil.Process().children(recursive=True))
    working = asyncio.create_task(ProcessWorker(WORK_POOL).start(printer=lambda _line: None))
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
    working.add_done_callback(lambda _: stop.set())
    await stop.wait()
    # The runs first, while the worker can still record how they ended.
    await asyncio.to_thread(_end_children, others)
    working.cancel()
    with suppress(asyncio.CancelledError):
        await working


def _end_children(spared: set[psutil.Process]) -> None:
    """A run has a process group of its own, so Ctrl-C does not reach it."""
    everyone = set(psutil.Process().children(recursive=True)) - spared
    for run in set(psutil.Process().children()) - spared:
        with suppress(psutil.NoSuchProcess):
            run.terminate()
    for survivor in psutil.wait_procs(everyone, STOP_SECONDS)[1]:
        with suppress(psutil.NoSuchProcess):
            survivor.kill()

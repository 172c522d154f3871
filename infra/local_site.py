"""A Prefect server with its UI and scheduler, and a worker, for one machine."""

import asyncio
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import psutil

from ..common.errors import InputError
from .deployments import WORK_POOL
from .embedded import own_prefect
from .prefect_server import HOST, PrefectServer

STOP_SECONDS = 30
RESTART_SECONDS, RECOVER_SECONDS = 3, 60
LASTING_SERVER = {
    # By default a restart forgets who holds a deployment's slot, and ends that run.
    "PREFECT_SERVER_CONCURRENCY_LEASE_STORAGE": (
        "prefect.server.concurrency.lease_storage.filesystem"
    ),
    # Runs go after 90 days, with their logs and artifacts.
    "PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED": "events,flow_runs",
}
WORKER = {"PREFECT_WORKER_QUERY_SECONDS": "3"}  # so that a manual run starts soon


@contextmanager
def lasting_prefect(home: Path, port: int) -> Iterator[PrefectServer]:
    """A server whose history stays in `home`. Yields it once it answers."""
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
    settings = LASTING_SERVER | WORKER | {"PREFECT_UI_STATIC_DIRECTORY": str(home / "ui")}
    with own_prefect(home, port, settings) as server:
        server.wait_until_ready()
        yield server


def run_worker(server: PrefectServer | None = None) -> None:
    """Runs the deployments' flows until SIGINT or SIGTERM, and then ends those under way.

    Meanwhile it recovers lost runs, and restarts `server`, this process's own, should it end.
    """
    from .runs.recovery import recover_runs

    recover = partial(recover_runs, partial(died_here, time.time())) if server else recover_runs
    stopped = threading.Event()
    _repeat(recover, RECOVER_SECONDS, stopped)
    if server:
        _repeat(server.restart_if_ended, RESTART_SECONDS, stopped)
    try:
        asyncio.run(_work(server, stopped))
    finally:
        stopped.set()


def died_here(worker_started: float, run: Any) -> bool:
    """Whether a run that an earlier worker started has lost its process.

    This is valid only for a server on loopback, whose runs are all on this machine.
    """
    pid = str(run.infrastructure_pid).rpartition(":")[2]
    if not pid.isdecimal() or run.state.timestamp.timestamp() > worker_started:
        return False
    try:
        process = psutil.Process(int(pid))
        reused = process.create_time() > run.updated.timestamp() + 5  # as after a reboot
        return reused or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def _repeat(chore: Callable[[], None], seconds: float, stopped: threading.Event) -> None:
    def loop() -> None:
        while not stopped.is_set():
            chore()
            stopped.wait(seconds)

    threading.Thread(target=loop, daemon=True).start()


async def _work(server: PrefectServer | None, stopped: threading.Event) -> None:
    from prefect.workers.process import ProcessWorker

    working = asyncio.create_task(ProcessWorker(WORK_POOL).start(printer=lambda _line: None))
    loop, stop = asyncio.get_running_loop(), asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: loop.call_soon_threadsafe(stop.set))
    working.add_done_callback(lambda _: stop.set())
    await stop.wait()
    stopped.set()
    # The runs first, while the worker can still record how they ended.
    await asyncio.to_thread(_end_children, server.process.pid if server else None)
    working.cancel()
    with suppress(asyncio.CancelledError):
        await working


def _end_children(spared: int | None) -> None:
    """Ends the flow runs. Each has a process group of its own, so Ctrl-C does not reach it."""
    runs = [child for child in psutil.Process().children() if child.pid != spared]
    everyone = list(runs)
    for run in runs:
        with suppress(psutil.NoSuchProcess):
            everyone += run.children(recursive=True)
            run.terminate()
    for survivor in psutil.wait_procs(everyone, STOP_SECONDS)[1]:
        with suppress(psutil.NoSuchProcess):
            survivor.kill()

"""Connects a run to the user's Prefect and Ray, or starts temporary ones for it.

Both read their settings on import, so this module imports them late.
"""

import logging
import os
import secrets
import signal
import site
import socket
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from urllib.parse import urlsplit

from ..common.errors import GridmarginError, InputError
from .prefect_server import HOST, PrefectServer, free_port, prefect_server
from .settings import MachineSettings

# A control room's network allows no call to a telemetry host.
NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "RAY_USAGE_STATS_ENABLED": "0",
}
QUIET_PREFECT = {"PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL"}  # the API still gets all
BARE_PREFECT_SERVER = {
    "PREFECT__SERVER_EPHEMERAL": "1",  # no UI, scheduler or other service
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
}
EMBEDDED_RAY = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system, this keeps Ray on loopback
    "RAY_AUTH_TOKEN": os.getenv("RAY_AUTH_TOKEN") or secrets.token_hex(32),  # else Ray stores one
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",  # one process fewer for each trainer
    "RAY_worker_maximum_startup_concurrency": "8",  # avoids a warning with three trainers
    "RAY_worker_niceness": "0",  # by default, Ray's workers run at a low priority
}
# A socket's path has at most 103 bytes on macOS, and Ray adds up to 70 to its folder's.
LONGEST_TEMP_FOLDER = 16
OBJECT_STORE_BYTES = 256 * 2**20  # data goes through the store, so Ray holds little
CONNECT_SECONDS = 5


@contextmanager
def environment(variables: Mapping[str, str]) -> Iterator[None]:
    """Sets environment variables, for this process and for those that it starts."""
    before = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextmanager
def own_prefect(home: Path, port: int, settings: Mapping[str, str]) -> Iterator[PrefectServer]:
    """Starts a server, and ties Prefect to it and to no profile of the user's."""
    private = {
        "PREFECT_HOME": str(home),
        "PREFECT_PROFILES_PATH": str(home / "profiles.toml"),
        "PREFECT_PROFILE": "ephemeral",
        "PREFECT_API_URL": f"http://{HOST}:{port}/api",
        "PREFECT_SERVER_DATABASE_CONNECTION_URL": f"sqlite+aiosqlite:///{home / 'prefect.db'}",
        "no_proxy": ",".join(filter(None, [os.getenv("no_proxy", os.getenv("NO_PROXY")), HOST])),
    }
    with (
        prefect_settings({**NO_TELEMETRY, **private, **settings}),
        prefect_server(port, home / "log") as server,
    ):
        try:
            yield server
        finally:
            _flush_prefect()


@contextmanager
def starting_prefect() -> Iterator[Callable[[], None]]:
    """The server of PREFECT_API_URL, or else a temporary one. Yields a way to wait for it.

    Enter it before importing a flow.
    """
    with ExitStack() as stack:
        stack.enter_context(prefect_settings(NO_TELEMETRY | QUIET_PREFECT))
        if os.environ.get("PREFECT_API_URL"):
            require_prefect_server()
            yield lambda: None
            return
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="gridmargin-")))
        server = stack.enter_context(own_prefect(home, free_port(), BARE_PREFECT_SERVER))

        def wait() -> None:
            import prefect.main  # noqa: F401  # takes seconds, which pass while the server starts

            server.wait_until_ready()

        yield wait


def require_prefect_server() -> None:
    from prefect.client.orchestration import get_client

    with get_client(sync_client=True) as client:
        if error := client.api_healthcheck():
            raise GridmarginError(
                f"The Prefect server at PREFECT_API_URL does not answer ({type(error).__name__}). "
                "Start it, or unset that variable to run without one."
            )


@contextmanager
def prefect_settings(variables: Mapping[str, str]) -> Iterator[None]:
    """As `environment`, for a Prefect that may have been imported already.

    One that was not is left as it is afterwards: reading the user's settings creates ~/.prefect.
    """
    imported = sys.modules.get("prefect.context")
    reload = imported.refresh_global_settings_context if imported else lambda: None
    try:
        with environment(variables):
            reload()
            yield
    finally:
        reload()


def _flush_prefect() -> None:
    """Prefect sends logs and events in the background, and would retry on a server that is gone."""
    if "prefect.main" in sys.modules:
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        APILogWorker.drain_all(timeout=CONNECT_SECONDS)
        EventsWorker.drain_all(timeout=CONNECT_SECONDS)


@contextmanager
def ray_cluster() -> Iterator[None]:
    """Ray as it is connected already, or the cluster of GRIDMARGIN_RAY_ADDRESS, or a new one."""
    address = MachineSettings().ray_address
    with ExitStack() as stack:
        stack.enter_context(environment(NO_TELEMETRY | ({} if address else EMBEDDED_RAY)))
        import ray

        if ray.is_initialized():
            yield
            return
        folder = None if address else stack.enter_context(short_temp_folder())
        stack.callback(ray.shutdown)
        on_sigterm = signal.getsignal(signal.SIGTERM)
        if folder:
            _start_ray(Path(folder))
        elif address:
            _join_ray(address)
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, on_sigterm)  # Ray replaced Prefect's handler
        yield


def short_temp_folder() -> tempfile.TemporaryDirectory[str]:
    parent = tempfile.gettempdir()
    if len(parent) > LONGEST_TEMP_FOLDER and os.name == "posix":
        parent = "/tmp"
    return tempfile.TemporaryDirectory(prefix="gm-", dir=parent, ignore_cleanup_errors=True)


def ray_home(folder: Path) -> dict[str, str]:
    """The environment that makes `folder` the home of a Ray head, with the user's S3 settings.

    A head asks the cloud metadata addresses where it is, even with usage statistics off, unless
    its home has this file.
    """
    (folder / "ray_bootstrap_config.yaml").write_text("{}")
    if (aws := Path.home() / ".aws").is_dir():
        (folder / ".aws").symlink_to(aws)
    return {"HOME": str(folder), "PYTHONUSERBASE": site.getuserbase()}


def _start_ray(folder: Path) -> None:
    import ray

    with environment(ray_home(folder)):
        ray.init(
            "local",
            include_dashboard=False,
            object_store_memory=OBJECT_STORE_BYTES,
            logging_level=logging.ERROR,
            log_to_driver=False,
            _temp_dir=str(folder),
        )


def _join_ray(address: str) -> None:
    import ray

    try:
        place = urlsplit(address if "://" in address else f"//{address}")
        if place.port:  # Ray itself would keep trying for minutes
            socket.create_connection((place.hostname, place.port), CONNECT_SECONDS).close()
        ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except ValueError as error:
        raise InputError(f"GRIDMARGIN_RAY_ADDRESS: {error}") from error
    except OSError as error:
        raise GridmarginError(f"The Ray cluster at {address} does not answer: {error}") from error

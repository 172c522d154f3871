"""A Prefect server on loopback, as a child process that cannot outlive its parent."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import httpx

from ..common.errors import GridmarginError
from ..common.garbage import collect_less_often

HOST = "127.0.0.1"
START_SECONDS = 300
STOP_SECONDS = 10


class PrefectServer:
    def __init__(self, port: int, log: Path) -> None:
        self.port, self.log, self.api_url = port, log, f"http://{HOST}:{port}/api"
        self._lock, self._stopped = threading.Lock(), False
        self.process = self._start()

    def _start(self) -> subprocess.Popen[bytes]:
        with self.log.open("ab") as output:
            return subprocess.Popen(
                [sys.executable, "-m", "gridmargin.infra.prefect_server", str(self.port)],
                cwd=self.log.parent,  # away from the user's prefect.toml and .env
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                start_new_session=True,  # after Ctrl-C it must still record how the run ended
            )

    def restart_if_ended(self) -> None:
        with self._lock:
            if not self._stopped and self.process.poll() is not None:
                with self.process:  # closes its pipe
                    self.process = self._start()

    def stop(self) -> None:
        with self._lock, self.process:
            self._stopped = True
            self.process.terminate()
            try:
                self.process.wait(STOP_SECONDS)
            except subprocess.TimeoutExpired:
                self.process.kill()

    def wait_until_ready(self) -> None:
        give_up = time.monotonic() + START_SECONDS
        while self.process.poll() is None and time.monotonic() < give_up:
            try:
                httpx.get(
                    f"{self.api_url}/health", trust_env=False, verify=False
                ).raise_for_status()
            except httpx.HTTPError:
                time.sleep(0.2)
            else:
                return
        last_lines = "\n".join(self.log.read_text(errors="replace").splitlines()[-10:])
        raise GridmarginError(f"The Prefect server did not start:\n{last_lines}")


def free_port() -> int:
    with socket.create_server((HOST, 0)) as listener:
        return int(listener.getsockname()[1])


@contextmanager
def prefect_server(port: int, log: Path) -> Iterator[PrefectServer]:
    """Yields at once, so that the caller can do other work while the server starts."""
    server = PrefectServer(port, log)
    try:
        yield server
    finally:
        server.stop()


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # returns when the pipe closes, even if the parent was killed
    signal.raise_signal(signal.SIGTERM)
    time.sleep(STOP_SECONDS)
    os._exit(1)


def _serve(port: int) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    collect_less_often()
    import uvicorn
    from prefect.server.api.server import create_app

    app = create_app(final=True)
    uvicorn.run(app, host=HOST, port=port, log_level="warning", timeout_graceful_shutdown=2)


if __name__ == "__main__":
    _serve(int(sys.argv[1]))

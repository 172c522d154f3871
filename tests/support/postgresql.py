"""A PostgreSQL server of its own, on a loopback port."""

import os
import pwd
import shutil
import socket
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest


def programs():
    """The folder of the server's programs. Debian keeps them off the PATH."""
    found = shutil.which("pg_ctl") or max(
        Path("/usr/lib/postgresql").glob("*/bin/pg_ctl"), default=None
    )
    return found and Path(found).resolve().parent


def _user():
    """The server refuses to run as root."""
    if os.getuid():
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid}


class Server:
    def __init__(self, folder, host):
        self._host = host
        with socket.create_server(("127.0.0.1", 0)) as free:
            self._port = free.getsockname()[1]
        self._folder, self.url = folder, f"postgresql://grid:secret@127.0.0.1:{self._port}/postgres"
        self._run("initdb", "--username=grid", "--auth=trust", "--encoding=UTF8", "--no-sync")

    def _run(self, program, *words):
        command = [programs() / program, "--pgdata", self._folder, *words]
        user = _user()
        if self._host:
            command, user = self._host.command(*command, **user), {}
        subprocess.run(command, check=True, cwd="/", stdout=subprocess.DEVNULL, **user)

    def start(self):
        options = f"-p {self._port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        self._run("pg_ctl", "start", "--options", options, "--log", f"{self._folder}/log")

    def crash(self):
        if Path(self._folder, "postmaster.pid").exists():
            self._run("pg_ctl", "stop", "--mode=immediate")


@contextmanager
def postgresql(host=None):
    """Yields a running server. With one of `support.hosts`, it runs on that host's loopback."""
    if not programs():
        pytest.skip("PostgreSQL is not installed")
    with tempfile.TemporaryDirectory() as folder:
        try:
            if user := _user():
                os.chown(folder, user["user"], user["group"])
        except OSError:
            pytest.skip("there is no user but root to run PostgreSQL")
        server = Server(folder, host)
        server.start()
        try:
            yield server
        finally:
            server.crash()

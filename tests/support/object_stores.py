"""S3 servers on loopback, each with one empty bucket."""

import os
import shlex
import shutil
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest

BUCKET = "gridmargin"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for_port(port, seconds=120):
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with socket.socket() as probe:
            if probe.connect_ex(("127.0.0.1", port)) == 0:
                return
        time.sleep(0.05)
    raise TimeoutError(f"nothing listens on port {port}")


def aws_settings(port, address="127.0.0.1"):
    return {
        "AWS_ENDPOINT_URL": f"http://{address}:{port}",
        "AWS_ACCESS_KEY_ID": "test-key",
        "AWS_SECRET_ACCESS_KEY": "test-secret",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": address,
    }


@contextmanager
def moto_server(port):
    """Enforces conditional writes. Its objects outlive a restart in the same process."""
    import httpx
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", port, verbose=False)
    server.start()
    try:
        httpx.put(f"http://127.0.0.1:{port}/{BUCKET}", trust_env=False).raise_for_status()
        yield
    finally:
        server.stop()


@contextmanager
def rclone_server(port, folder):
    """Ignores conditional writes."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    rclone = shutil.which("rclone", path=path) or pytest.skip("rclone is not installed")
    if "--auth-key" not in subprocess.getoutput(shlex.join([rclone, "serve", "s3", "--help"])):
        pytest.skip("this rclone is too old to serve S3")
    (folder / BUCKET).mkdir(parents=True)
    command = [rclone, "serve", "s3", folder, "--addr", f"127.0.0.1:{port}", "--config", "", "-q"]
    with subprocess.Popen([*command, "--auth-key", "test-key,test-secret"]) as server:
        try:
            wait_for_port(port)
            yield
        finally:
            server.terminate()

"""An earlier release, as a peer that runs beside this checkout with the same libraries."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from nights import show

ROOT = Path(__file__).parents[1]
RELEASE = "02c32be"  # the peer for an assessment's latency and a TTC's cost
LAST_RELEASE = "828b14b"  # the peer for the night


@contextmanager
def release_environment(commit: str = RELEASE) -> Iterator[dict[str, str]]:
    """The environment in which `sys.executable` imports that commit's gridmargin."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"Release {commit} is not in this clone's history: `git fetch --unshallow`.")
    with tempfile.TemporaryDirectory() as folder:
        package = Path(folder) / "gridmargin"
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(package, filter="data")
        (package / "__init__.py").touch()  # or the installed namespace package would win
        yield os.environ | {"PYTHONPATH": os.pathsep.join([folder, str(package / "tests")])}


def show_against_release(
    title: str, header: Sequence[str], rows: Sequence[Sequence[object]], method: str = ""
) -> None:
    """Prints a comparison with an earlier release, which does not belong in docs/results.md.

    It goes to standard error, because `all.py` copies only standard output into that page.
    """
    with redirect_stdout(sys.stderr):
        print(f"\n{title}, compared with an earlier release:\n")
        show(header, rows, method)

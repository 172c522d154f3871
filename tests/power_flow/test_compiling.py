"""The kernels' cache: where it goes, who fills it, and when it is out of date."""

import os
import subprocess
import sys

import pytest

from gridmargin.grid.power_flow import compiling

SCRIPT = """
import numpy as np
from gridmargin.grid.transfer.sharing import share
share(np.ones(2), np.ones(2), 1.0, np.empty(2))
print(len(share.stats.cache_misses))
"""


@pytest.fixture
def blocked(tmp_path, monkeypatch):
    """A package whose folder cannot be written, even by root: a file stands in the cache's way."""
    (tmp_path / "power_flow").mkdir()
    (tmp_path / "power_flow/__pycache__").touch()
    monkeypatch.setattr(compiling, "GRID", tmp_path)
    monkeypatch.setattr(compiling.tempfile, "tempdir", str(tmp_path))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    return tmp_path / "power_flow/__pycache__"


def test_a_read_only_package_caches_in_the_users_folder(blocked, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    assert compiling.cache_folder.__wrapped__().parent == tmp_path / "cache/gridmargin"


def test_with_no_home_it_uses_a_temporary_folder_that_others_cannot_write(
    blocked, tmp_path, monkeypatch
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(blocked))
    private = tmp_path / f"gridmargin-{os.getuid()}"
    assert compiling.cache_folder.__wrapped__().parent == private
    private.chmod(0o777)
    assert compiling.cache_folder.__wrapped__() is None


def test_an_edit_to_any_compiled_module_starts_a_new_cache(tmp_path):
    (tmp_path / "part").mkdir()
    digests = []
    for name, text in [
        ("callee", "from ..power_flow.compiling import inlined\nLIMIT = 1"),
        ("plain", "LIMIT = 1"),
        ("callee", "from ..power_flow.compiling import inlined\nLIMIT = 2"),
    ]:
        (tmp_path / f"part/{name}.py").write_text(text)
        digests.append(compiling.source_digest(tmp_path))
    assert digests[0] == digests[1] != digests[2]


def test_of_workers_that_start_together_one_compiles(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT]
    workers = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(2)]
    assert sorted(int(worker.communicate()[0]) for worker in workers) == [0, 1]

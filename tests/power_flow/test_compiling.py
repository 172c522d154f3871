"""The kernels' cache: where it goes, who fills it, and when it is out of date."""

import ast
import os
import shutil
import subprocess
import sys
from importlib.util import resolve_name

import pytest

from gridmargin.grid.power_flow import compiling

SCRIPT = """
import numpy as np
from gridmargin.grid.power_flow.sharing import share
share(np.ones(2), np.ones(2), 1.0, np.empty(2))
print(len(share.stats.cache_misses))
"""


@pytest.fixture
def blocked(tmp_path, monkeypatch):
    """A package whose folder cannot be written, even by root: a file stands in the cache's way."""
    (tmp_path / "grid/power_flow").mkdir(parents=True)
    (tmp_path / "grid/power_flow/__pycache__").touch()
    monkeypatch.setattr(compiling, "ROOT", tmp_path)
    monkeypatch.setattr(compiling.tempfile, "tempdir", str(tmp_path))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    return tmp_path / "grid/power_flow/__pycache__"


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


@pytest.fixture
def starts_a_new_cache(tmp_path):
    """Says whether an edit to one file, in a copy of the source, changes the cache's key."""
    for folder in compiling.KERNEL_FOLDERS:
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(compiling.ROOT / folder, tmp_path / folder, ignore=ignored)

    def edit(name):
        before, path = compiling.source_digest(tmp_path), tmp_path / name
        path.write_bytes(path.read_bytes() + b"EDITED = 1\n")
        return compiling.source_digest(tmp_path) != before

    return edit


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("grid/power_flow/newton.py", True),
        ("grid/power_flow/lanes.py", True),
        ("grid/power_flow/elimination.py", True),
        ("grid/transfer/predictor.py", True),
        ("estimation/equations.py", True),
        ("grid/power_flow/solver.py", False),
        ("grid/transfer/simulator.py", False),
    ],
)
def test_only_an_edit_to_what_is_compiled_starts_a_new_cache(starts_a_new_cache, name, expected):
    assert starts_a_new_cache(name) == expected


def test_the_key_covers_every_module_that_compiled_code_takes_a_name_from(starts_a_new_cache):
    needed = set()
    for folder in compiling.KERNEL_FOLDERS:
        for path in (compiling.ROOT / folder).glob("*.py"):
            body = ast.parse(path.read_bytes()).body
            used = {
                node.id
                for function in body
                for decorator in getattr(function, "decorator_list", [])
                if ast.unparse(decorator) in ("kernel", "subroutine", "inlined")
                for node in ast.walk(function)
                if isinstance(node, ast.Name)
            }
            package = "gridmargin." + folder.replace("/", ".")
            needed |= {
                resolve_name("." * line.level + line.module, package)
                for line in body
                if isinstance(line, ast.ImportFrom) and line.level
                if used & {alias.name for alias in line.names}
            }
    assert "gridmargin.estimation.equations" in needed
    files = [module.removeprefix("gridmargin.").replace(".", "/") + ".py" for module in needed]
    assert [name for name in files if not starts_a_new_cache(name)] == []


def test_of_workers_that_start_together_one_compiles(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", SCRIPT]
    workers = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE) for _ in range(2)]
    assert sorted(int(worker.communicate()[0]) for worker in workers) == [0, 1]

"""What `make lint` cannot see of the architecture: what gets loaded, and what the wheel holds."""

import subprocess
import sys
import tomllib

import pytest

from support import ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]
ENGINES = {"prefect", "ray", "great_expectations"}
SOLVERS = {"pandapower", "lightsim2grid", "pypowsybl"}


def modules_loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    last_line = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1]
    return {name.partition(".")[0] for name in last_line.split()}


def test_online_use_loads_no_engine():
    loaded = modules_loaded_by("import gridmargin.online, gridmargin.online.service.app")
    assert "torch" in loaded
    assert not loaded & (ENGINES | SOLVERS)


def test_help_loads_nothing_heavy():
    loaded = modules_loaded_by(
        "from gridmargin.cli.main import main\nmain(['--help'], standalone_mode=False)"
    )
    assert "click" in loaded
    assert not loaded & (ENGINES | {"torch", "numpy", "pandas", "pydantic", "fastapi"})


def test_the_wheel_lists_every_package():
    folders = PROJECT["setuptools"]["package-dir"]
    files = (path for folder in folders.values() for path in (ROOT / folder).rglob("*.py"))
    present = {".".join(("gridmargin", *path.relative_to(ROOT).parent.parts)) for path in files}
    assert set(PROJECT["setuptools"]["packages"]) == present | {"gridmargin.study.builtin"}
    assert set(PROJECT["importlinter"]["root_packages"]) == set(folders)


@pytest.mark.parametrize("path", sorted((ROOT / "tasks").glob("[!_]*.py")), ids=lambda p: p.name)
def test_each_module_of_tasks_is_a_prefect_task(path):
    assert "\n@task(" in path.read_text(encoding="utf-8")

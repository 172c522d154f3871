"""The folders are the architecture: imports point one way, and the wheel holds every part."""

import ast
import subprocess
import sys
import tomllib
from importlib.util import resolve_name

import pytest

from support import ROOT

BELOW_TASKS = {"evaluation", "online", "grid", "models", "infra", "tables", "common"}
MAY_IMPORT = {
    "cli": {"flows", "tasks", *BELOW_TASKS},
    "flows": {"tasks", *BELOW_TASKS},
    "tasks": BELOW_TASKS,
    "evaluation": BELOW_TASKS,
    "online": {"grid", "models", "infra.store", "tables", "common"},
    "grid": {"infra.store", "infra.cluster", "tables", "common"},
    "models": {"infra.store", "infra.placement", "infra.cluster", "infra.ray_train", "common"},
    "infra": {"common"},
    "tables": {"common"},
    "common": set(),
}
ENGINES = {"prefect", "ray", "great_expectations"}
SOLVERS = {"pandapower", "lightsim2grid"}
MAY_NOT_USE = {
    "evaluation": {"prefect"},
    "online": ENGINES | SOLVERS,
    "grid": ENGINES | {"torch"},
    "models": ENGINES | SOLVERS,
    "tables": ENGINES | SOLVERS | {"torch"},
    "common": ENGINES | SOLVERS | {"torch"},
}


def package_of(path):
    return ".".join(("gridmargin", *path.relative_to(ROOT).parent.parts))


def imports(layer):
    """Each file's imported modules by full name, those inside functions too."""
    for path in (ROOT / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), package_of(path))
                yield from ((path, f"{module}.{alias.name}") for alias in node.names)


def modules_loaded_by(code):
    script = f"import sys\n{code}\nprint(*sys.modules)"
    last_line = subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1]
    return {name.partition(".")[0] for name in last_line.split()}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    allowed = tuple(f"gridmargin.{name}." for name in {layer, *MAY_IMPORT[layer]})
    found = list(imports(layer))
    wrong = [
        (path, name)
        for path, name in found
        if (name.startswith("gridmargin.") and not name.startswith(allowed))
        or name.partition(".")[0] in MAY_NOT_USE.get(layer, ())
    ]
    assert found
    assert wrong == []


def test_online_use_loads_no_engine():
    loaded = modules_loaded_by("import gridmargin.online, gridmargin.online.service")
    assert "torch" in loaded
    assert not loaded & MAY_NOT_USE["online"]


def test_help_loads_nothing_heavy():
    loaded = modules_loaded_by(
        "from gridmargin.cli.main import main\nmain(['--help'], standalone_mode=False)"
    )
    assert "click" in loaded
    assert not loaded & (ENGINES | {"torch", "numpy", "pandas", "pydantic", "fastapi"})


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    present = {package_of(path) for layer in MAY_IMPORT for path in (ROOT / layer).rglob("*.py")}
    assert set(listed) == present | {"gridmargin.grid.builtin"}


@pytest.mark.parametrize("path", sorted((ROOT / "tasks").glob("[!_]*.py")), ids=lambda p: p.name)
def test_each_module_of_tasks_is_a_prefect_task(path):
    assert "\n@task(" in path.read_text(encoding="utf-8")

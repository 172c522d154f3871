"""The folders are the architecture: imports point one way, and the wheel holds every part."""

import ast
import subprocess
import sys
import tomllib
from importlib.util import resolve_name

import pytest

from support import ROOT

MAY_IMPORT = {
    "cli": {"flows", "tasks", "online", "grid", "models", "infra", "common"},
    "flows": {"tasks", "grid", "infra", "common"},
    "tasks": {"grid", "models", "infra", "common"},
    "online": {"grid.tables", "models", "infra", "common"},
    "grid": {"common"},
    "models": {"common"},
    "infra": {"common"},
    "common": set(),
}
ENGINES = {"prefect", "ray", "great_expectations"}
MAY_NOT_USE = {
    "online": ENGINES | {"pandapower", "lightsim2grid"},
    "grid": ENGINES | {"torch"},
    "models": ENGINES | {"pandapower", "lightsim2grid"},
    "common": ENGINES | {"torch", "pandapower", "lightsim2grid"},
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

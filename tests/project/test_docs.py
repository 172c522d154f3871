"""The docs and the help say what the product does."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import click
import pytest

from gridmargin.cli.main import main
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^```(\w*)( test)?\n(.*?)^```", re.MULTILINE | re.DOTALL)


def read(page):
    return page.read_text(encoding="utf-8")


def each_command(command=main, path=()):
    yield path, command
    if isinstance(command, click.Group):
        for name in command.list_commands(None):
            yield from each_command(command.get_command(None, name), (*path, name))


def check_options(text):
    """Each gridmargin command line in the text names a real command, and its real options."""
    commands = dict(each_command())
    for line in re.findall(
        r"^\s*(?:\$ )?(?:[\w./]*/)?gridmargin (.*)", text.replace("\\\n", ""), re.M
    ):
        words = shlex.split(re.split(r" (?:\||&&|>) ", line)[0], comments=True)
        command = commands.get(tuple(words[:2])) or commands[tuple(words[:1])]
        known = {flag for own in command.params for flag in (*own.opts, *own.secondary_opts)}
        assert {word for word in words if word.startswith("--")} <= known | {"--help"}, line


@pytest.mark.parametrize("path", [path for path, _ in each_command()], ids=" ".join)
def test_every_help_has_an_example(gridmargin, path):
    examples = re.split(r"Examples?:", gridmargin(*path, "--help").stdout)[1]
    assert " ".join(("gridmargin", *path)) in examples
    check_options(examples)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_and_links_exist(page):
    for language, _, code in FENCE.findall(read(page)):
        if language == "sh":
            check_options(code)
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", read(page)):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", read(file).lower(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles}, target


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in read(PAGES[0])] == []


@pytest.mark.parametrize(
    "page",
    [
        # An example that retrains starts Ray and Prefect anew, which takes minutes.
        pytest.param(page, marks=[pytest.mark.slow] * (page.name == "own-grid.md"), id=page.name)
        for page in PAGES
        if " test\n" in read(page)
    ],
)
def test_examples_run(page, tmp_path):
    """The blocks that are marked `test`, in their order, in an empty folder."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    runners = {"sh": ["sh", "-ec"], "python": [sys.executable, "-c"]}
    for language, marked, code in FENCE.findall(read(page)):
        if marked:
            done = subprocess.run(
                [*runners[language], code],
                cwd=tmp_path,
                env=os.environ | {"PATH": path},
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, f"{code}\n{done.stderr}"

"""The docs and the help say what the product does.

A code block whose language is followed by `test` is run. One marked `test server` is left running
until the end of its page. A comment `<!-- expect: TEXT -->` after a block names text that the
block must print.
"""

import os
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import get_args

import click
import pytest

from gridmargin.cli.main import main
from gridmargin.online.answer import Code
from gridmargin.online.service.alarms import AlarmKind
from support import ROOT
from support.public_data import public_file

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]
FENCE = re.compile(
    r"^```(\w*)( test)?( server)?\n(.*?)^```(?:\s*<!-- expect: ([^\n]*) -->)?",
    re.MULTILINE | re.DOTALL,
)
PORT = re.compile(r"(?:(?<=--port )|(?<=127\.0\.0\.1:))\d+")
# These train a model, which starts Ray and Prefect anew. The pages of one list share a folder.
TRAINING = {
    "own-grid": ["own-grid.md"],
    "demo": ["guides/demo.md", "guides/control-room.md", "guides/nights.md"],
    "planner": ["guides/planner.md"],
}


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
def test_commands_and_files_exist(page):
    """`make docs` checks the links' anchors too."""
    for language, _, _, code, _ in FENCE.findall(read(page)):
        if language == "sh":
            check_options(code)
    for target in re.findall(r"\]\((?!https?:)([^)#]+)", read(page)):
        assert (page.parent / target).exists(), target


def test_the_readme_lists_every_page():
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:]]
    assert [path for path in paths if f"({path})" not in read(PAGES[0])] == []


def explained(heading):
    """The codes that have a row, with no empty cell, under the guide's headings that begin so."""
    sections = read(DOCS / "guides/warnings.md").split("\n## ")
    text = "".join(section for section in sections if section.startswith(heading))
    return sorted(re.findall(r"^\| `([\w-]+)` (?:\| \w[^|]* |\| [`*][^|]* )+\|$", text, re.M))


def test_the_guide_explains_every_warning():
    assert explained("Warnings") == sorted(get_args(Code))


def test_the_guide_explains_every_alarm_of_the_service():
    assert explained("Alarms from the service") == sorted(get_args(AlarmKind))


def test_the_guide_explains_every_alarm_of_the_flows():
    source = "".join(
        read(file)
        for folder in ("flows", "tasks", "infra")
        for file in (ROOT / folder).rglob("*.py")
    )
    events = re.findall(
        r'(?:_alarm\(|flow_options\(|supervised\(|failure: str = )"([\w-]+)"', source
    )
    assert explained("Alarms from the nightly flows") == sorted(set(events))


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return str(listener.getsockname()[1])


@contextmanager
def started(command, folder, log):
    """Stops the command as Ctrl-C would, with all that it has started."""
    environment = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}
    environment |= {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "no_proxy": "127.0.0.1",
    }
    with log.open("w") as output:
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdout=output, stderr=output, process_group=0
        )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGTERM)
        process.wait(timeout=120)


def run_examples(page, folder):
    """Runs the page's marked blocks in their order. Its server gets a port that is free."""
    port = free_port()
    blocks = [block for block in FENCE.findall(read(page)) if block[1]]
    assert blocks
    with ExitStack() as servers:
        for number, (language, _, is_server, code, expected) in enumerate(blocks):
            code, log = PORT.sub(port, code), folder / f"{page.stem}-{number}.log"
            if is_server:
                command = ["sh", "-c", f"exec {code}"]
                server = servers.enter_context(started(command, folder, log))
                while f"127.0.0.1:{port}" not in read(log):  # it says where it is, once it is ready
                    assert server.poll() is None, f"{code}\n{read(log)}"
                    time.sleep(0.2)
                continue
            runner = {"sh": ["bash", "-eo", "pipefail", "-c"], "python": [sys.executable, "-c"]}
            with started([*runner[language], code], folder, log) as process:
                assert process.wait() == 0, f"{code}\n{read(log)}"
            assert expected in read(log), code


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if any(block[1] for block in FENCE.findall(read(page)))
        and not any(page == DOCS / name for names in TRAINING.values() for name in names)
    ],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path):
    run_examples(page, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("guide", TRAINING)
def test_guides_run(guide, tmp_path):
    if guide == "planner":
        (tmp_path / "dijon").mkdir()
        for name in ("grid.xiidm.gz", "plan.zip", "snapshots.zip"):
            shutil.copy(public_file(f"rte/dijon/{name}"), tmp_path / "dijon")
    for name in TRAINING[guide]:
        run_examples(DOCS / name, tmp_path)

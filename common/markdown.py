"""Markdown in which names from users' files stay text."""

import re
from collections.abc import Iterable, Sequence

from tabulate import tabulate


def text(value: object) -> str:
    """Any value as Markdown that shows just that value, on one line."""
    line = " ".join(str(value).split())
    # The last three patterns would become links by themselves.
    special = r"[\\`*\[\]<>|&~#!$@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\."
    return re.sub(special, lambda found: f"\\{found[0]}", line)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [list(map(text, row)) for row in rows]
    return tabulate(cells, list(map(text, header)), tablefmt="github", disable_numparse=True)


def bullets(lines: Iterable[str]) -> str:
    return "\n".join(f"- {text(line)}" for line in lines)

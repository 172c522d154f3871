"""Writes Markdown, escaping names from users' files so that they are shown as plain text."""

import re
from collections.abc import Iterable, Sequence

from tabulate import tabulate


def text(value: object) -> str:
    """Any value as Markdown that shows just that value, on one line."""
    line = " ".join(str(value).split())
    # The last patterns stop URLs from becoming links.
    special = r"[\\`*\[\]<>|&~#!$@]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\."
    return re.sub(special, lambda found: f"\\{found[0]}", line)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [list(map(text, row)) for row in rows]
    return tabulate(cells, list(map(text, header)), tablefmt="github", disable_numparse=True)


def bullets(lines: Iterable[str]) -> str:
    return "\n".join(f"- {text(line)}" for line in lines)

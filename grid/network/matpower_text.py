"""Reads a MATPOWER .m file as data. It is MATLAB code, so anything but literals is refused."""

import re
from typing import Any

from ...common.errors import InputError

STRING = r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
STRING_OR_COMMENT = re.compile(rf"({STRING})|[%#].*|(\.\.\..*\n)")
CONTINUED = "\v"  # stands for the line break after "...": white space that still counts as a line
HEADER = re.compile(r"\s*function\s+\[?\s*(\w+)\s*\]?\s*=\s*[\w.-]+(?:[ \t]*\(\s*\))?")
FILLER = re.compile(r"(?:[\s;,]|(?:endfunction|end|return)\b(?=[\s;]*(?:end\w*[\s;]*)?\Z))*")
LITERAL = rf"""\[[^\[\]]*\]|\{{(?:{STRING}|[^{{}}'"])*\}}|{STRING}|[-+]?(?:[\d.][\w.+-]*|[Ii]nf)"""
CELL = re.compile(rf"{STRING}|[;\n{CONTINUED}]|[^\s,;]+")


def read_fields(text: str, name: str) -> dict[str, Any]:
    """The case's fields: a number, a string, or a table as a list of rows."""
    code = _without_comments(text)
    header = HEADER.match(code)
    variable = header[1] if header else "mpc"
    assignment = re.compile(rf"{variable}\.([\w.]+)\s*=\s*({LITERAL})[ \t]*(?=[;,\n]|\Z)")
    fields = {}
    position = header.end() if header else 0
    while (position := _skip_filler(code, position)) < len(code):
        found = assignment.match(code, position)
        if not found:
            statement = code[position:].splitlines()[0].strip()[:60]
            raise InputError(
                f"{name}, line {_line(code, position)}: `{statement}` is code or an unfinished "
                "table, so the file cannot be read as data. Code is never run. In MATPOWER, "
                "savecase('plain.m', loadcase(...)) writes the case as version 2 tables."
            )
        fields[found[1]] = _value(found[2], name, _line(code, found.start(2)))
        position = found.end()
    return fields


def _without_comments(text: str) -> str:
    text = re.sub(r"\r\n?", "\n", text)
    text = BLOCK_COMMENT.sub(lambda block: "\n" * block[0].count("\n"), text)
    return STRING_OR_COMMENT.sub(lambda found: found[1] or (CONTINUED if found[2] else ""), text)


def _skip_filler(code: str, position: int) -> int:
    filler = FILLER.match(code, position)
    return filler.end() if filler else position


def _line(code: str, position: int) -> int:
    return 1 + code.count("\n", 0, position) + code.count(CONTINUED, 0, position)


def _value(literal: str, name: str, line: int) -> Any:
    if literal[0] not in "[{":
        return _cell(literal, name, line)
    rows: list[list[Any]] = []
    row: list[Any] = []
    for token in [*CELL.findall(literal[1:-1]), ";"]:
        if token not in (";", "\n", CONTINUED):
            row.append(_cell(token, name, line))
        elif row and token != CONTINUED:
            if rows and len(row) != len(rows[0]):
                raise InputError(
                    f"{name}, line {line}: {len(row)} columns, "
                    f"where the table's first row has {len(rows[0])}"
                )
            rows.append(row)
            row = []
        line += token in ("\n", CONTINUED)
    return rows


def _cell(token: str, name: str, line: int) -> float | str:
    quote = token[0]
    if quote in "'\"":
        return token[1:-1].replace(quote * 2, quote)
    try:
        return float(token)
    except ValueError:
        raise InputError(
            f"{name}, line {line}: `{token[:40]}` is not a number, and code is never run"
        ) from None

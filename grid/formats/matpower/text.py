"""Reads a MATPOWER .m file as data. It is MATLAB code, and none of it is run."""

import re
from contextlib import suppress
from typing import Any

import numpy as np

from ....common.errors import InputError
from .conversions import Conversions

STRING = r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
STRING_OR_COMMENT = re.compile(rf"({STRING})|[%#].*|(\.\.\..*\n)")
CONTINUED = "\v"  # stands for the line break after "...": white space that still counts as a line
HEADER = re.compile(r"\s*function\s+(\w+|\[\s*\w[\w\s,]*\])\s*=\s*[\w.-]+(?:[ \t]*\(\s*\))?")
FILLER = re.compile(r"(?:[\s;,]|(?:endfunction|end|return)\b(?=[\s;]*(?:end\w*[\s;]*)?\Z))*")
LITERAL = rf"""\[[^\[\]]*\]|\{{(?:{STRING}|[^{{}}'"])*\}}|{STRING}|[-+]?(?:[\d.][\w.+-]*|[Ii]nf)"""
STATEMENT = re.compile(r"[^;\n]+")
# Some cases end with an option that a flag turns off.
IF_BLOCK = re.compile(r"if[ \t]+(\w+)[ \t]*\n(.*?)^[ \t]*end\b", re.MULTILINE | re.DOTALL)
BRANCHING = re.compile(r"\b(if|else|elseif|for|while|switch|try)\b")
CELL = re.compile(rf"{STRING}|[;\n{CONTINUED}]|[^\s,;]+")


def read_fields(text: str, name: str) -> dict[str, Any]:
    """The case's fields: a number, a string, or a table as a list of rows or an array."""
    code = _without_comments(text)
    header = HEADER.match(code)
    outputs = re.findall(r"\w+", header[1]) if header else ["mpc"]
    # A version 1 case returns its tables one by one, and not as a struct.
    prefix = f"{outputs[0]}." if len(outputs) == 1 else ""
    assignment = re.compile(rf"{re.escape(prefix)}([\w.]+)\s*=\s*({LITERAL})[ \t]*(?=[;,\n]|\Z)")
    fields: dict[str, Any] = {}
    conversions = Conversions(fields, prefix)
    position = header.end() if header else 0
    while (position := _skip_filler(code, position)) < len(code):
        if found := assignment.match(code, position):
            fields[found[1]] = _value(found[2], name, _line(code, found.start(2)))
        elif not (found := _conversion(code, position, conversions)):
            statement = code[position:].splitlines()[0].strip()[:60]
            raise InputError(
                f"{name}, line {_line(code, position)}: `{statement}` is code or an unfinished "
                "table, so the file cannot be read as data. Code is never run. In MATPOWER, "
                "savecase('plain.m', loadcase(...)) writes the case as version 2 tables."
            )
        position = found.end()
    return fields


def _conversion(code: str, position: int, conversions: Conversions) -> re.Match[str] | None:
    """The statement here, once applied; None if it is no conversion of units."""
    if block := IF_BLOCK.match(code, position):
        return block if conversions.is_zero(block[1]) and not BRANCHING.search(block[2]) else None
    found = STATEMENT.match(code, position)
    return found if found and conversions.apply(found[0].replace(CONTINUED, " ")) else None


def _without_comments(text: str) -> str:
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
    if literal[0] == "[" and CONTINUED not in literal and literal.strip("[]; \t\n"):
        with suppress(ValueError):  # the common case, in a tenth of the time
            return np.loadtxt(literal[1:-1].replace(";", "\n").split("\n"), ndmin=2)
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
    with suppress(ValueError):
        return float(token)
    if (number := Conversions({}, "").number(token)) is None:
        raise InputError(
            f"{name}, line {line}: `{token[:40]}` is not a number, and code is never run"
        )
    return number

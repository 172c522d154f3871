"""Reads a MATPOWER .m file as data. The file is MATLAB code, but none of it is run.

Many cases end with lines that convert ohms and kW to pu and MW. Each such line must have one of
three forms: a definition of column names, a named number, or arithmetic that is assigned to whole
columns of a table. Python's parser gives the syntax tree of the arithmetic, in which only numbers,
five operators and a few functions are accepted.
"""

import ast
import re
from contextlib import suppress
from typing import Any

import numpy as np

from ....common.errors import InputError

STRING = r"""'(?:[^'\n]|'')*'|"(?:[^"\n]|"")*\""""
BLOCK_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$", re.MULTILINE | re.DOTALL)
STRING_OR_COMMENT = re.compile(rf"({STRING})|[%#].*|(\.\.\..*\n)")
CONTINUED = "\v"  # replaces the line break after "...". It is white space, but counts as a line.
HEADER = re.compile(r"\s*function\s+(\w+|\[\s*\w[\w\s,]*\])\s*=\s*[\w.-]+(?:[ \t]*\(\s*\))?")
FILLER = re.compile(r"(?:[\s;,]|(?:endfunction|end|return)\b(?=[\s;]*(?:end\w*[\s;]*)?\Z))*")
LITERAL = rf"""\[[^\[\]]*\]|\{{(?:{STRING}|[^{{}}'"])*\}}|{STRING}|[-+]?(?:[\d.][\w.+-]*|[Ii]nf)"""
STATEMENT = re.compile(r"[^;\n]+")
# Some cases end with an optional block, which a flag set to 0 turns off.
IF_BLOCK = re.compile(r"if[ \t]+(\w+)[ \t]*\n(.*?)^[ \t]*end\b", re.MULTILINE | re.DOTALL)
BRANCHING = re.compile(r"\b(if|else|elseif|for|while|switch|try)\b")
CELL = re.compile(rf"{STRING}|[;\n{CONTINUED}]|[^\s,;]+")

# The constants that each of MATPOWER's idx_ functions returns, in order, with their values.
_BUS = "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN"
_BRANCH = "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS"
_GEN = "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN"
INDEXES = {
    function: [pair for names in groups for pair in enumerate(names.split(), 1)]
    for function, groups in {
        "idx_bus": ["PQ PV REF NONE", _BUS],
        "idx_brch": [_BRANCH],
        "idx_gen": [_GEN],
        "idx_cost": [],
    }.items()
}
FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos}
# MATLAB's .* and ./ are rewritten as @ and // for Python's parser. MATLAB's * and / are accepted
# only with a scalar, since between two tables they are matrix operations.
OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.MatMult: np.multiply,
    ast.FloorDiv: np.divide,
    ast.Pow: np.power,
}
LONGEST_STATEMENT = 1000  # characters
MOST_COLUMNS = 1000
EVALUATION_ERRORS = (
    ValueError,
    TypeError,
    LookupError,
    SyntaxError,
    RecursionError,
    ArithmeticError,
)


def read_fields(text: str, name: str) -> dict[str, Any]:
    """The fields that a case assigns, by name.

    Args:
        text: The file.
        name: What messages call it.

    Returns:
        Each field as a number, a string, or a table: an array or a list of rows.

    Raises:
        InputError: The file has code that is not a conversion of units.
    """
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


def _conversion(code: str, position: int, conversions: "Conversions") -> re.Match[str] | None:
    """Applies the unit conversion at `position`, and returns its match, or else None."""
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
        with suppress(ValueError):  # NumPy reads a plain table ten times faster
            return np.loadtxt(literal[1:-1].replace(";", "\n").split("\n"), ndmin=2)
    rows: list[list[Any]] = []
    row: list[Any] = []
    for token in [*CELL.findall(literal[1:-1]), ";"]:
        if token not in (";", "\n", CONTINUED):
            row.append(_cell(token, name, line))
        elif row and token != CONTINUED:
            if rows and len(row) != len(rows[0]):
                raise InputError(
                    f"{name}, line {line}: {len(row)} columns, where the table's first row has "
                    f"{len(rows[0])}. Every row needs the same number"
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
            f"{name}, line {line}: `{token[:40]}` is not a number, and code is never run. Replace "
            "it with its value"
        )
    return number


class Conversions:
    """Applies the statements that convert units, and remembers the numbers that they name."""

    def __init__(self, fields: dict[str, Any], prefix: str) -> None:
        """The statements change `fields` in place. `prefix` is the text before a field's name."""
        self._fields, self._prefix = fields, prefix
        self._names: dict[str, Any] = {"pi": np.pi}

    def apply(self, statement: str) -> bool:
        """Applies a statement, or returns False if it has none of the accepted forms."""
        target, _, source = (part.strip() for part in statement.partition("="))
        if target == "define_constants" and not source:
            self._names |= {name: value for pairs in INDEXES.values() for value, name in pairs}
        elif source in INDEXES and re.fullmatch(r"\[[\w\s,~]+\]", target):
            values = (value for value, _ in INDEXES[source])
            self._names |= dict(zip(re.findall(r"\w+|~", target), values, strict=False))
        else:
            try:
                self._assign(_tree(target), self._value(_tree(source)))
            except EVALUATION_ERRORS:
                return False
        return True

    def number(self, text: str) -> float | None:
        try:
            return float(self._value(_tree(text)))
        except EVALUATION_ERRORS:
            return None

    def is_zero(self, text: str) -> bool:
        return self.number(text) == 0

    def _assign(self, target: ast.expr, value: Any) -> None:
        match target:
            case ast.Call(table, [ast.Constant(None), columns], []):
                field = self._field(table)
                self._fields[field] = rows = np.array(self._fields[field], float)
                places = self._places(columns)
                if np.size(value) > 1 and np.shape(value) != (len(rows), len(places)):
                    raise ValueError
                rows[:, places] = value
            case ast.Name(name) if self._prefix and f"{name}." != self._prefix:
                self._names[name] = value
            case _:
                self._fields[self._field(target)] = float(value)

    @np.errstate(all="raise")
    def _value(self, tree: ast.expr) -> Any:
        match tree:
            case ast.Constant(int() | float() as number):
                return np.float64(number)
            case ast.Name(name) if name in self._names:
                return self._names[name]
            case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, operand):
                return self._value(operand) * (-1 if isinstance(sign, ast.USub) else 1)
            case ast.BinOp(_, ast.Pow(), ast.BinOp(_, ast.Pow(), _) | ast.UnaryOp(_, ast.BinOp())):
                raise ValueError  # the two languages group a^b^c differently
            case ast.BinOp(left, operator, right):
                a, b = self._value(left), self._value(right)
                if isinstance(operator, ast.Mult) and 1 in (np.size(a), np.size(b)):
                    return a * b
                if isinstance(operator, ast.Div) and np.size(b) == 1:
                    return a / b
                return OPERATORS[type(operator)](a, b, dtype=float)
            case ast.Call(ast.Name(name), [argument], []):
                return FUNCTIONS[name](self._value(argument))
            case ast.Call(table, [rows, columns], []):
                values = np.array(self._fields[self._field(table)], float)
                if not (isinstance(rows, ast.Constant) and rows.value is None):
                    values = values[self._places(rows)]
                values = values[:, self._places(columns)]
                return values.flat[0] if values.size == 1 else values
        return np.float64(float(self._fields[self._field(tree)]))

    def _field(self, tree: ast.expr) -> str:
        if not (found := re.fullmatch(rf"{re.escape(self._prefix)}(\w+)", ast.unparse(tree))):
            raise ValueError
        return found[1]

    def _places(self, tree: ast.expr) -> list[int]:
        places = [float(self._value(item)) for item in getattr(tree, "elts", [tree])]
        if not all(place >= 1 and place.is_integer() for place in places):
            raise ValueError
        return [int(place) - 1 for place in places]


def _tree(text: str) -> ast.expr:
    """Parses a MATLAB expression, once it is rewritten in Python's syntax."""
    if len(text) > LONGEST_STATEMENT or re.search(r"[^\w\s.,:()\[\]*/^+-]|\*\*|//|None|\d_", text):
        raise ValueError
    text = re.sub(r"\(\s*:\s*,", "(None,", text)
    text = re.sub(
        r"(\w+):(\w+)(?=\))",
        lambda found: str([*range(int(found[1]), min(int(found[2]), MOST_COLUMNS) + 1)]),
        text,
    )
    text = re.sub(r"\[[^\]]*\]", lambda found: re.sub(r"(?<=\w)\s+(?=\w)", ",", found[0]), text)
    for matlab, python in ((".*", "@"), ("./", "//"), (".^", "**"), ("^", "**")):
        text = text.replace(matlab, python)
    return ast.parse(text, mode="eval").body

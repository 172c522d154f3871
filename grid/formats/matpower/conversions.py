"""The lines that end many MATPOWER cases, and convert ohms and kW to pu and MW.

They are not run. Each is matched against a few forms: the columns' names, a named number, and
arithmetic that is assigned to whole columns of a table. Python's parser gives the arithmetic's
tree, of which only numbers, five operators and a few functions are known.
"""

import ast
import re
from typing import Any

import numpy as np

# What each of MATPOWER's idx_ functions returns, in order: a name, and its value.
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
# MATLAB's .* and ./ are spelt @ and // for the parser. Its * and / on two tables are algebra.
OPERATORS: dict[type, Any] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.MatMult: np.multiply,
    ast.FloorDiv: np.divide,
    ast.Pow: np.power,
}
LONGEST = 1000
FAULTS = (ValueError, TypeError, LookupError, SyntaxError, RecursionError, ArithmeticError)


class Conversions:
    def __init__(self, fields: dict[str, Any], prefix: str) -> None:
        """`fields` is changed in place. `prefix` stands before a field's name: `mpc.`."""
        self._fields, self._prefix = fields, prefix
        self._names: dict[str, Any] = {"pi": np.pi}

    def apply(self, statement: str) -> bool:
        """False if the statement is none of the known forms."""
        target, _, source = (part.strip() for part in statement.partition("="))
        if target == "define_constants" and not source:
            self._names |= {name: value for pairs in INDEXES.values() for value, name in pairs}
        elif source in INDEXES and re.fullmatch(r"\[[\w\s,~]+\]", target):
            values = (value for value, _ in INDEXES[source])
            self._names |= dict(zip(re.findall(r"\w+|~", target), values, strict=False))
        else:
            try:
                self._assign(_tree(target), self._value(_tree(source)))
            except FAULTS:
                return False
        return True

    def number(self, text: str) -> float | None:
        try:
            return float(self._value(_tree(text)))
        except FAULTS:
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
    if len(text) > LONGEST or re.search(r"[^\w\s.,:()\[\]*/^+-]|\*\*|//|None|\d_", text):
        raise ValueError
    text = re.sub(r"\(\s*:\s*,", "(None,", text)
    text = re.sub(
        r"(\w+):(\w+)(?=\))",
        lambda found: str([*range(int(found[1]), min(int(found[2]), LONGEST) + 1)]),
        text,
    )
    text = re.sub(r"\[[^\]]*\]", lambda found: re.sub(r"(?<=\w)\s+(?=\w)", ",", found[0]), text)
    for matlab, python in ((".*", "@"), ("./", "//"), (".^", "**"), ("^", "**")):
        text = text.replace(matlab, python)
    return ast.parse(text, mode="eval").body

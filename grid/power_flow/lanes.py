"""A numba type that holds LANES floats in one SIMD register.

A lane is one of the positions in that register. Each lane belongs to a different power flow case,
and arithmetic acts on each lane separately. All lanes run the same instructions, so the result in
one lane does not depend on the others. Code on this type reads as if it solved a single case.

A lane array is float64 with the shape (items, parts, LANES). A complex number has 2 parts, and a
2x2 block has 4.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.cgutils import get_or_insert_function
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 4  # Four float64 values fill one 256-bit register.
CACHE_LINE = 64  # bytes
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
Lanes = Any  # stands for the numba type in annotations


def lane_array(items: int, parts: int) -> np.ndarray:
    """Returns a lane array of zeros, aligned so that no register load spans two cache lines."""
    shape = (items, parts, LANES)
    memory = np.zeros(math.prod(shape) + CACHE_LINE // 8)
    first = -memory.__array_interface__["data"][0] % CACHE_LINE // 8
    return memory[first : first + math.prod(shape)].reshape(shape)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _widened(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """Emits code that copies a scalar to all lanes. A value of type Lanes is left as it is."""
    if kind == _lanes:
        return value
    number, vector = context.cast(builder, value, kind, types.float64), _VECTOR(ir.Undefined)
    for lane in range(LANES):
        vector = builder.insert_element(vector, number, ir.IntType(32)(lane))
    return vector


def _define(function: Any, emit: Callable[..., Any]) -> None:
    """Overloads a function of two numbers for the case that either of them is Lanes."""
    type_callable(function)(lambda _: lambda a, b: _lanes if _lanes in (a, b) else None)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, strict=True)
        return emit(builder, *(_widened(context, builder, *operand) for operand in operands))

    for kinds in ((_LanesType,) * 2, (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(function, *kinds)(lower)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


def larger(a: Lanes, b: Lanes) -> Lanes:
    """Returns the maximum in each lane, or b where either is NaN."""
    raise NotImplementedError("only in compiled code")


_define(larger, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), _arithmetic(_instruction))


def _define_unary(function: Any, emit: Callable[..., Any]) -> None:
    type_callable(function)(lambda _: lambda a: _lanes if a == _lanes else None)
    lower_builtin(function, _LanesType)(lambda _, builder, __, values: emit(builder, values[0]))


def _llvm(name: str) -> Callable[..., Any]:
    kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.{name}.v{LANES}f64"
    return lambda builder, a: builder.call(get_or_insert_function(builder.module, kind, name), [a])


_define_unary(operator.neg, lambda builder, a: builder.fneg(a))
_define_unary(abs, _llvm("fabs"))
_define_unary(math.sqrt, _llvm("sqrt"))


@intrinsic
def any_above(_: Any, lanes: Any, number: Any) -> Any:
    """Returns whether any lane is greater than the number."""

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        above = builder.fcmp_ordered(">", values[0], _widened(context, builder, values[1], number))
        bits = builder.bitcast(above, ir.IntType(LANES))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(lanes, number), emit


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Returns the same number in every lane."""
    return _lanes(number), lambda context, builder, _, a: _widened(context, builder, a[0], number)


@intrinsic
def in_lane(_: Any, lanes: Any, lane: Any) -> Any:
    """Returns the float in one lane."""
    return types.float64(lanes, lane), lambda _, builder, __, a: builder.extract_element(*a)


def _addresses(context: Any, builder: Any, signature: Any, values: Any, parts: int) -> list[Any]:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    item = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.gep(data, [builder.mul(item, item.type(parts * LANES))])
    places = (builder.gep(first, [item.type(part * LANES)]) for part in range(parts))
    return [builder.bitcast(place, _VECTOR.as_pointer()) for place in places]


def _loader(parts: int) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        places = _addresses(context, builder, signature, values, parts)
        loaded = [builder.load(place, align=8, typ=_VECTOR) for place in places]
        return context.make_tuple(builder, signature.return_type, loaded)

    def load(_: Any, array: Any, item: Any) -> Any:
        return types.UniTuple(_lanes, parts)(array, item), emit

    return intrinsic(load)


load_pair, load_block = _loader(2), _loader(4)  # (array, item) gives the item's parts


@intrinsic
def store(_: Any, array: Any, item: Any, parts: Any) -> Any:
    """Writes a tuple of Lanes to the parts of one item of a lane array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        for part, place in enumerate(_addresses(context, builder, signature, values, len(parts))):
            builder.store(builder.extract_value(values[2], part), place, align=8)

    return types.void(array, item, parts), emit

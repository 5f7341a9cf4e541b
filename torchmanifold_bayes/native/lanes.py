"""A Numba type for four float64s that move as one vector: the same number in four chains.

With chains as the vector, every loop runs at full width whatever its strides and however short it is.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 4
"""One AVX register. A wider vector would need more chains to fill it, each with its own warm-up."""
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="torchmanifold_bayes.lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _register(function: Any, build: Callable[[Any, Any, Any], Any]) -> None:
    type_callable(function)(lambda context: lambda a, b: _lanes if a == b == _lanes else None)
    lower_builtin(function, _Lanes, _Lanes)(lambda context, builder, signature, args: build(builder, *args))


def _comparison(symbol: str) -> Callable[[Any, Any, Any], Any]:
    """Truth is 1.0 and falsehood 0.0."""
    return lambda builder, a, b: builder.uitofp(builder.fcmp_ordered(symbol, a, b), _VECTOR)


_register(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=["contract"]))
_register(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=["contract"]))
_register(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=["contract"]))
_register(operator.truediv, lambda builder, a, b: builder.fdiv(a, b))
_register(operator.lt, _comparison("<"))
_register(operator.le, _comparison("<="))
_register(operator.eq, _comparison("=="))


def _pointer(context: Any, builder: Any, signature: Any, args: Any, element: Any = None) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(data if element is None else builder.bitcast(data, element.as_pointer()), [index])


@intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, without the test for a negative index."""
    return array.dtype(array, index), lambda c, builder, s, args: builder.load(_pointer(c, builder, s, args))


@intrinsic(prefer_literal=True)
def leading_integers(typing: Any, array: Any, count: Any) -> Any:
    """The first `count` entries as a tuple of int64, so that the routines they reach have one signature."""
    kind = types.UniTuple(types.int64, count.literal_value)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        entries = (builder.load(builder.gep(data, [_INDEX(i)])) for i in range(len(kind)))
        return context.make_tuple(builder, kind, [builder.sext(entry, ir.IntType(64)) for entry in entries])

    return kind(array, count), build


@intrinsic
def load(typing: Any, memory: Any, slot: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, _VECTOR), align=8)

    return _lanes(memory, slot), build


@intrinsic
def store(typing: Any, memory: Any, slot: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, _VECTOR), align=8)

    return types.void(memory, slot, _lanes), build


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """One number in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[0], _INDEX(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, WIDTH)(None))

    return _lanes(types.float64), build


@intrinsic
def choose(typing: Any, flag: Any, chosen: Any, other: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_unordered("!=", args[0], _VECTOR(None)), args[1], args[2])

    return _lanes(_lanes, _lanes, _lanes), build


@intrinsic
def square_root(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(
            cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64"), args
        )

    return _lanes(_lanes), build


@intrinsic
def shifted_into_exponent(typing: Any, value: Any) -> Any:
    """The power of two whose exponent field is the last bits of `value`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), WIDTH)
        return builder.bitcast(builder.shl(builder.bitcast(args[0], words), words([52] * WIDTH)), _VECTOR)

    return _lanes(_lanes), build


def _across_lanes(operation: str) -> Any:
    def reduce(typing: Any, value: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            entries = (builder.extract_element(args[0], _INDEX(i)) for i in range(WIDTH))
            return functools.reduce(getattr(builder, operation), entries)

        return types.float64(_lanes), build

    return intrinsic(reduce)


total, product = _across_lanes("fadd"), _across_lanes("fmul")

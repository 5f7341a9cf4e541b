"""A Numba type for four float64s that move as one vector: the same number in four chains.

With chains as the vector, every loop runs at full width whatever its strides and however short it is. Where
five digits are enough, a slot can instead hold two float32s for each chain, which doubles the work of an instruction.
Such pairs are what `load` finds in a float32 view of the memory. Beside them, plain lanes count for both halves.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 4
"""One AVX register. A wider vector would need more chains to fill it, each with its own warm-up."""
_VECTOR, _PAIRS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.FloatType(), 2 * WIDTH)
_INDEX = ir.IntType(32)


class _Lanes(types.Type):
    def __init__(self, are_paired: bool) -> None:
        super().__init__(name="torchmanifold_bayes.pairs" if are_paired else "torchmanifold_bayes.lanes")
        self.are_paired = are_paired


_lanes, _pairs = _Lanes(False), _Lanes(True)


def _vector(kind: Any) -> Any:
    return _PAIRS if kind.are_paired else _VECTOR


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _vector(kind))


def picked(builder: Any, first: Any, second: Any, places: Iterable[int]) -> Any:
    listed = list(places)
    return builder.shuffle_vector(first, second, ir.VectorType(_INDEX, len(listed))(listed))


def _interleaved(builder: Any, *halves: Any) -> Any:
    first, second = (builder.fptrunc(half, ir.VectorType(ir.FloatType(), WIDTH)) for half in halves)
    return picked(builder, first, second, (lane // 2 + lane % 2 * WIDTH for lane in range(2 * WIDTH)))


def _as(kind: Any, builder: Any, values: Iterable[Any]) -> list[Any]:
    return [value if value.type == _vector(kind) else _interleaved(builder, value, value) for value in values]


def _common(*kinds: Any) -> Any:
    return (
        None if not all(isinstance(kind, _Lanes) for kind in kinds) else _pairs if _pairs in kinds else _lanes
    )


def _register(function: Any, build: Callable[[Any, Any, Any], Any]) -> None:
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result, kind = (
            build(builder, *_as(signature.return_type, builder, args)),
            _vector(signature.return_type),
        )
        # Truth is 1.0 and falsehood 0.0.
        return result if result.type == kind else builder.uitofp(result, kind)

    type_callable(function)(lambda context: lambda a, b: _common(a, b))
    lower_builtin(function, _Lanes, _Lanes)(lower)


OPERATORS: dict[Any, Callable[[Any, Any, Any], Any]] = {
    operator.add: lambda builder, a, b: builder.fadd(a, b, flags=["contract"]),
    operator.sub: lambda builder, a, b: builder.fsub(a, b, flags=["contract"]),
    operator.mul: lambda builder, a, b: builder.fmul(a, b, flags=["contract"]),
    operator.truediv: lambda builder, a, b: builder.fdiv(a, b),
    operator.lt: lambda builder, a, b: builder.fcmp_ordered("<", a, b),
    operator.le: lambda builder, a, b: builder.fcmp_ordered("<=", a, b),
    operator.eq: lambda builder, a, b: builder.fcmp_ordered("==", a, b),
}
for _operator, _build in OPERATORS.items():
    _register(_operator, _build)


def _pointer(context: Any, builder: Any, signature: Any, args: Any, element: Any = None) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    index = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(data if element is None else builder.bitcast(data, element.as_pointer()), [index])


@intrinsic
def item(typing: Any, array: Any, index: Any) -> Any:
    """`array[index]`, without the test for a negative index."""
    return array.dtype(array, index), lambda c, builder, s, args: builder.load(_pointer(c, builder, s, args))


@intrinsic
def from_on(typing: Any, array: Any, start: Any) -> Any:
    """`array[start:]` of a vector, for routines that never ask its length. A slice costs as much as a short instruction."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        view = context.make_array(array)(context, builder, args[0])
        view.data = _pointer(context, builder, signature, args)
        return view._getvalue()

    return array(array, start), build


@intrinsic(prefer_literal=True)
def leading_integers(typing: Any, array: Any, count: Any) -> Any:
    """The first `count` entries as a tuple of int64, so that the routines they reach have one signature."""
    kind = types.UniTuple(types.int64, count.literal_value)

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        entries = (builder.load(builder.gep(data, [_INDEX(i)])) for i in range(len(kind)))
        return context.make_tuple(builder, kind, [builder.sext(entry, ir.IntType(64)) for entry in entries])

    return kind(array, count), build


def _held_by(memory: Any) -> Any:
    return _pairs if memory.dtype == types.float32 else _lanes


@intrinsic
def load(typing: Any, memory: Any, slot: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, args, _vector(_held_by(memory))), align=8)

    return _held_by(memory)(memory, slot), build


@intrinsic
def store(typing: Any, memory: Any, slot: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _pointer(context, builder, signature, args, args[2].type), align=8)

    return types.void(memory, slot, value), build


@intrinsic
def zero_for(typing: Any, memory: Any) -> Any:
    return _held_by(memory)(memory), lambda *_: _vector(_held_by(memory))(None)


@intrinsic
def paired(typing: Any, first: Any, second: Any) -> Any:
    return _pairs(_lanes, _lanes), lambda context, builder, signature, args: _interleaved(builder, *args)


@intrinsic
def halves(typing: Any, pairs: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = (picked(builder, args[0], args[0], range(half, 2 * WIDTH, 2)) for half in range(2))
        return context.make_tuple(builder, signature.return_type, [builder.fpext(p, _VECTOR) for p in parts])

    return types.UniTuple(_lanes, 2)(_pairs), build


@intrinsic
def bits_as_pairs(typing: Any, value: Any) -> Any:
    """For a shared number that is really two float32s."""
    return _pairs(_lanes), lambda context, builder, signature, args: builder.bitcast(args[0], _PAIRS)


def in_every_lane(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), number, _INDEX(0))
    return picked(builder, first, first, [0] * WIDTH)


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    return _lanes(types.float64), lambda context, builder, signature, args: in_every_lane(builder, *args)


@intrinsic
def choose(typing: Any, flag: Any, chosen: Any, other: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        test, *options = _as(signature.return_type, builder, args)
        return builder.select(builder.fcmp_unordered("!=", test, test.type(None)), *options)

    return _common(flag, chosen, other)(flag, chosen, other), build


def _bits(value: Any) -> int:
    return 32 if value.type == _PAIRS else 64


def _of_each_lane(name: str, builder: Any, value: Any) -> Any:
    kind, name = ir.FunctionType(value.type, [value.type]), f"llvm.{name}.v{value.type.count}f{_bits(value)}"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


def _shifted_into_exponent(builder: Any, value: Any) -> Any:
    """The power of two whose exponent field is the last bits of `value`."""
    words, fraction = (
        ir.VectorType(ir.IntType(_bits(value)), value.type.count),
        {32: 23, 64: 52}[_bits(value)],
    )
    return builder.bitcast(
        builder.shl(builder.bitcast(value, words), words([fraction] * words.count)), value.type
    )


def _exponent_field(builder: Any, value: Any) -> Any:
    """Of a positive float64, as a number."""
    words = ir.VectorType(ir.IntType(64), value.type.count)
    field = builder.lshr(builder.bitcast(value, words), words([52] * words.count))
    return builder.sitofp(builder.trunc(field, ir.VectorType(_INDEX, words.count)), value.type)


def _unary(build: Callable[[Any, Any], Any]) -> Any:
    def function(typing: Any, value: Any) -> Any:
        return value(value), lambda context, builder, signature, args: build(builder, *args)

    return intrinsic(function)


FUNCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "square_root": functools.partial(_of_each_lane, "sqrt"),
    "magnitude": functools.partial(_of_each_lane, "fabs"),
    "shifted_into_exponent": _shifted_into_exponent,
    "exponent_field": _exponent_field,
}
"""As `OPERATORS`, each writes LLVM's instructions for a vector of any width."""
square_root, magnitude, shifted_into_exponent, exponent_field = map(_unary, FUNCTIONS.values())


@intrinsic
def total(typing: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return functools.reduce(
            builder.fadd, (builder.extract_element(args[0], _INDEX(i)) for i in range(WIDTH))
        )

    return types.float64(_lanes), build

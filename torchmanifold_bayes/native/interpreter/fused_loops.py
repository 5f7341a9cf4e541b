"""Machine code for one loop over a chain of elementwise operations, whose results in between never leave the registers.

LLVM takes some hundredths of a second over it, where Numba would take seconds.
"""

import functools
import operator
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic

from ..vectors import functions, lanes
from .opcodes import Op

_SLOTS = 4
"""Taken at once. Their operations overlap in the processor, where those of one slot would wait for each other."""
_SLOT, _WIDE = (ir.VectorType(ir.DoubleType(), count * lanes.WIDTH) for count in (1, _SLOTS))
_INTEGER, _NUMBERS, _TABLE = ir.IntType(64), ir.DoubleType().as_pointer(), ir.IntType(32).as_pointer()
_SIGNATURE = ir.FunctionType(ir.VoidType(), [_NUMBERS, _NUMBERS, _TABLE, _INTEGER, _INTEGER])


class Loop(NamedTuple):
    """Its values are numbered: the inputs that are shared numbers, those in slots, the scalars, and then each step's.

    Its table holds the length, the addresses of each input, the slot of each scalar and the first slot of each result.
    """

    shared: int
    own: int
    scalars: int
    steps: tuple[tuple[Op, tuple[int, ...]], ...]
    results: tuple[int, ...]


class _Traced:
    """A vector whose arithmetic is written down. A comparison stays a vector of bits until it is used as a number."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def numbers(self, x: Any) -> Any:
        if not isinstance(x, _Traced):
            return _WIDE([x] * _WIDE.count)
        return x.value if x.value.type == _WIDE else self.builder.uitofp(x.value, _WIDE)

    def choose(self, chosen: Any, other: Any) -> "_Traced":
        builder, flag = self.builder, self.value
        flag = builder.fcmp_unordered("!=", flag, _WIDE(None)) if flag.type == _WIDE else flag
        return _Traced(builder, builder.select(flag, self.numbers(chosen), self.numbers(other)))


def _lifted(build: Callable[..., Any], is_reflected: bool = False) -> Callable[..., _Traced]:
    def apply(x: _Traced, *others: Any) -> _Traced:
        operands = [x.numbers(each) for each in (x, *others)]
        return _Traced(x.builder, build(x.builder, *operands[:: -1 if is_reflected else 1]))

    return apply


for _function, _build in lanes.OPERATORS.items():
    _name = _function.__name__
    setattr(_Traced, f"__{_name}__", _lifted(_build))
    setattr(_Traced, f"__{dict(lt='gt', le='ge').get(_name, 'r' + _name)}__", _lifted(_build, True))

_PRIMITIVES: dict[str, Any] = {"spread": float, "choose": _Traced.choose}
_PRIMITIVES |= {name: _lifted(build) for name, build in lanes.FUNCTIONS.items()}


def _traced(routine: Any) -> Callable[..., _Traced]:
    """A routine of `vectors.functions` as plain Python on traced vectors, so that its formula is stated once."""
    source = routine.py_func
    named = {
        name: source.__globals__[name] for name in source.__code__.co_names if name in source.__globals__
    }
    named |= {name: _traced(value) for name, value in named.items() if hasattr(value, "py_func")}
    return types.FunctionType(source.__code__, named | _PRIMITIVES, closure=source.__closure__)


OPERATIONS: dict[Op, Callable[..., _Traced]] = {
    Op.ADD: operator.add,
    Op.SUBTRACT: operator.sub,
    Op.MULTIPLY: operator.mul,
    Op.DIVIDE: operator.truediv,
    Op.LESS: operator.lt,
    Op.AT_MOST: operator.le,
    Op.EQUAL: operator.eq,
    Op.MULTIPLY_ADD: lambda a, b, c: a * b + c,
    Op.CHOOSE: _Traced.choose,
    Op.SQRT: lambda x, _: _PRIMITIVES["square_root"](x),
    Op.EXP: lambda x, _: _traced(functions.exponential)(x),
    Op.EXPM1: lambda x, _: _traced(functions.less_one)(x, _traced(functions.exponential)(x)),
    Op.LOG: lambda x, _: _traced(functions.logarithm)(x),
    Op.ERFCX: lambda x, _: _traced(functions.scaled_erfc_of_size)(x),
}


def _joined(builder: Any, parts: list[Any]) -> _Traced:
    while len(parts) > 1:
        places = range(2 * parts[0].type.count)
        parts = [lanes.picked(builder, *pair, places) for pair in zip(parts[::2], parts[1::2], strict=True)]
    return _Traced(builder, parts[0])


def _module(loop: Loop) -> Any:
    module = ir.Module()
    function = ir.Function(module, _SIGNATURE, "loop")
    builder, (numbers, shared, table, first, end) = ir.IRBuilder(function.append_basic_block()), function.args
    memory = builder.bitcast(numbers, _SLOT.as_pointer())

    def entry(index: Any) -> Any:
        return builder.sext(builder.load(builder.gep(table, [index])), _INTEGER)

    def fetched(address: Any, is_shared: bool = False) -> Any:
        if is_shared:
            return lanes.in_every_lane(builder, builder.load(builder.gep(shared, [address])))
        return builder.load(builder.gep(memory, [address]), align=8)

    length, inputs = entry(_INTEGER(0)), loop.shared + loop.own
    *starts, rest = (builder.add(builder.mul(length, _INTEGER(i)), _INTEGER(1)) for i in range(inputs + 1))
    fixed = [entry(builder.add(rest, _INTEGER(i))) for i in range(loop.scalars + len(loop.results))]
    scalars = [_joined(builder, [fetched(slot)] * _SLOTS) for slot in fixed[: loop.scalars]]
    with cgutils.for_range_slice(builder, first, end, _INTEGER(_SLOTS), _INTEGER) as (index, _):
        # Past the end, the last entry is computed again.
        last, wanted = builder.sub(end, _INTEGER(1)), [builder.add(index, _INTEGER(i)) for i in range(_SLOTS)]
        places, values = [builder.select(builder.icmp_signed("<", i, last), i, last) for i in wanted], []
        for source, start in enumerate(starts):
            parts = [fetched(entry(builder.add(start, place)), source < loop.shared) for place in places]
            values.append(_joined(builder, parts))
        values += scalars
        for operation, operands in loop.steps:
            values.append(OPERATIONS[operation](*(values[operand] for operand in operands)))
        for result, out in zip(loop.results, fixed[loop.scalars :], strict=True):
            whole = values[result].numbers(values[result])
            for part, place in enumerate(places):
                slot = lanes.picked(
                    builder, whole, whole, range(part * lanes.WIDTH, (part + 1) * lanes.WIDTH)
                )
                builder.store(slot, builder.gep(memory, [builder.add(out, place)]), align=8)
    builder.ret_void()
    return module


@functools.cache
def _engine(loop: Loop) -> Any:
    """It owns the machine code, so it is kept for good. One serves every size of table."""
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        binding.get_host_cpu_name(), get_host_cpu_features(), jit=True
    )
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(_module(loop))), machine)
    engine.finalize_object()
    return engine


def address_of(loop: Loop) -> int:
    with global_compiler_lock:
        return _engine(loop).get_function_address("loop")


@intrinsic
def run_loop(typing: Any, memory: Any, shared: Any, table: Any, first: Any, end: Any) -> Any:
    """Over these entries. The first two numbers of `table` are the loop's address, and its own table follows."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pairs = zip(signature.args[:3], args, strict=False)
        *numbers, head = (context.make_array(kind)(context, builder, array).data for kind, array in pairs)
        loop = builder.load(builder.bitcast(head, _SIGNATURE.as_pointer().as_pointer()), align=4)
        builder.call(loop, [*numbers, builder.gep(head, [_INTEGER(2)]), *args[3:]])

    return numba.void(memory, shared, table, numba.int64, numba.int64), build

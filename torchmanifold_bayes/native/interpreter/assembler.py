"""Writing programs for the interpreter.

A value is an array of addresses with the shape of one chain's tensor. An address from zero up is a slot, which
holds one number for each chain. A negative one is a number that all chains share.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..vectors.lanes import WIDTH
from ..vectors.matrices import BLOCK_COLUMNS, BLOCK_ROWS
from .opcodes import Family, Op

Routine = tuple[int, int]
"""A range of instructions."""
Instruction = tuple[int, int, int, int, int]

# Cycles, measured on a Skylake Xeon. They choose between this code and torch's, so only their ratios matter.
_PER_INSTRUCTION, _PER_VECTOR, _PER_PRODUCT_TERM, _PER_JACOBI_TERM = 25, Op.ADD.cycles, 1.0, 25
_TORCH_PER_NUMBER, _TORCH_PER_SHARED_TERM, _TORCH_PER_OWN_TERM = Op.ADD.torch_cycles, 0.15, 0.2
_TORCH_PER_SMALL_TERM, _SMALL_MATRIX = 1.5, 24
"""Torch's batched product is far from its peak when a side is shorter than this."""


class Value:
    def __init__(self, assembler: "Assembler", addresses: Any) -> None:
        self.assembler, self.addresses = assembler, np.asarray(addresses)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.addresses.shape

    def like(self, addresses: Any) -> "Value":
        return Value(self.assembler, addresses)

    def __getitem__(self, index: Any) -> "Value":
        return self.like(self.addresses[index])

    def apply(self, operation: Op, *others: Any) -> "Value":
        return self.assembler.elementwise(operation, self, *others)

    def choose(self, chosen: Any, other: Any) -> "Value":
        return self.apply(Op.CHOOSE, chosen, other)

    def __add__(self, other: Any) -> "Value":
        return self.apply(Op.ADD, other)

    def __sub__(self, other: Any) -> "Value":
        return self.apply(Op.SUBTRACT, other)

    def __rsub__(self, other: Any) -> "Value":
        return self.assembler.elementwise(Op.SUBTRACT, other, self)

    def __mul__(self, other: Any) -> "Value":
        return self.apply(Op.MULTIPLY, other)

    def __truediv__(self, other: Any) -> "Value":
        return self.apply(Op.DIVIDE, other)

    def __rtruediv__(self, other: Any) -> "Value":
        return self.assembler.elementwise(Op.DIVIDE, other, self)

    def __neg__(self) -> "Value":
        return self * -1.0

    def __lt__(self, other: Any) -> "Value":
        return self.apply(Op.LESS, other)

    def __le__(self, other: Any) -> "Value":
        return self.apply(Op.AT_MOST, other)

    def __gt__(self, other: Any) -> "Value":
        return self.assembler.elementwise(Op.LESS, other, self)

    def __ge__(self, other: Any) -> "Value":
        return self.assembler.elementwise(Op.AT_MOST, other, self)

    __radd__, __rmul__ = __add__, __mul__


def _strides(addresses: np.ndarray) -> tuple[int, int] | None:
    """The row and column strides of a batch of matrices `(batch, m, n)`, if all are regular and alike."""
    m, n = addresses.shape[1:]
    offsets = addresses - addresses[:, :1, :1]
    row, column = int(offsets[0, min(1, m - 1), 0]), int(offsets[0, 0, min(1, n - 1)])
    return (row, column) if (offsets == np.arange(m)[:, None] * row + np.arange(n) * column).all() else None


def _padded(m: int, n: int) -> int:
    return math.ceil(m / BLOCK_ROWS) * BLOCK_ROWS * math.ceil(n / BLOCK_COLUMNS) * BLOCK_COLUMNS


class Assembler:
    """Collects instructions. Each writes to new slots, except those of `assign` and `draw`."""

    def __init__(self) -> None:
        self.code: list[Instruction] = []
        self.spreading: list[Instruction] = []
        """The instructions that copy shared numbers into slots, to be run whenever those change."""
        self.tables: list[np.ndarray] = []
        self.shared: list[np.ndarray] = []
        self.slots = self.table_size = self.shared_size = 0
        self.cycles: list[float] = []
        """Of each instruction, for one vector of chains."""
        self.torch_cycles: list[float] = []
        """Of the same arithmetic in torch, for one chain, without the cost of a call."""
        self._numbers: dict[str, int] = {}
        self._zeros: list[np.ndarray] = []
        """The addresses of the zeros among larger constants, as in an identity matrix."""
        self._slot_of_shared = np.zeros(0, np.int64)
        self._known: dict[tuple[int, bytes], int] = {}
        self._blocks: dict[int, int] = {}
        self._start = 0

    def variable(self, *shape: int) -> Value:
        first, self.slots = self.slots, self.slots + math.prod(shape)
        return Value(self, np.arange(first, self.slots).reshape(shape))

    def shared_variable(self, numbers: np.ndarray) -> Value:
        first, self.shared_size = self.shared_size, self.shared_size + numbers.size
        self.shared.append(numbers.astype(float).ravel())
        return Value(self, ~np.arange(first, self.shared_size).reshape(numbers.shape))

    def shared_block(self, key: int, make: Callable[[], np.ndarray]) -> int:
        """Where numbers begin that one instruction reads by itself. They are stored once for each key."""
        if key not in self._blocks:
            self._blocks[key] = self.shared_size
            self.shared_variable(make())
        return self._blocks[key]

    def _address(self, number: float) -> int:
        key = float(number).hex()
        if key not in self._numbers:
            self._numbers[key] = int(self.shared_variable(np.asarray(number)).addresses)
        return self._numbers[key]

    def constant(self, numbers: Any) -> Value:
        if isinstance(numbers, Value):
            return numbers
        numbers = np.asarray(numbers, float)
        if numbers.size == 1 or (numbers.size and (numbers == numbers.flat[0]).all()):
            return Value(self, np.full(numbers.shape, self._address(numbers.item(0))))
        value = self.shared_variable(numbers)
        self._zeros.append(value.addresses[numbers == 0])
        return value

    def _equals(self, addresses: np.ndarray, number: float) -> bool:
        address = self._address(number)
        return not addresses.size or (addresses.item(0) == address and bool((addresses == address).all()))

    def _line(self, operation: Op, out: int, count: int, table: Any) -> Instruction:
        self.tables.append(np.asarray(table, np.int32).ravel())
        start, self.table_size = self.table_size, self.table_size + self.tables[-1].size
        return operation.family, operation, out, count, start

    def emit(
        self, operation: Op, out: Value, count: int, table: Any, cycles: float, in_torch: float
    ) -> Value:
        if out.addresses.size:
            self.code.append(self._line(operation, int(out.addresses.flat[0]), count, table))
            self.cycles.append(_PER_INSTRUCTION + cycles)
            self.torch_cycles.append(in_torch)
        return out

    def in_slots(self, addresses: np.ndarray) -> np.ndarray:
        """The same numbers, with a slot for each shared one."""
        is_shared = addresses < 0
        shared = ~addresses[is_shared]
        if not shared.size:
            return addresses
        if len(self._slot_of_shared) < self.shared_size:
            self._slot_of_shared = np.concatenate([self._slot_of_shared, np.full(self.shared_size, -1)])
        new = shared[self._slot_of_shared[shared] < 0]
        if new.size:
            new = np.unique(new)
            self._slot_of_shared[new] = self.variable(new.size).addresses
            self.spreading.append(self._line(Op.SPREAD, self.slots - new.size, new.size, new))
        result = addresses.copy()
        result[is_shared] = self._slot_of_shared[shared]
        return result

    def elementwise(self, operation: Op, *operands: Any) -> Value:
        parts = [self.constant(operand).addresses for operand in operands]
        shape = np.broadcast(*parts).shape
        if operation == Op.MULTIPLY_ADD and self._equals(parts[2], 0.0):
            operation, parts = Op.MULTIPLY, parts[:2]
        for side in (0, 1) if operation in (Op.ADD, Op.MULTIPLY) else ():
            if self._equals(parts[side], float(operation == Op.MULTIPLY)):
                return Value(self, np.full(shape, parts[1 - side]))
        parts = parts if operation.family == Family.ARITHMETIC else [parts[0], parts[-1]]
        table = np.empty((*shape, len(parts)), np.int32)
        for column, part in enumerate(parts):
            table[..., column] = part
        table = self.in_slots(table)
        key, count = (int(operation), table.tobytes()), math.prod(shape)
        if key not in self._known:
            self._known[key] = self.slots
            costs = count * operation.cycles, count * operation.torch_cycles
            self.emit(operation, self.variable(*shape), count, table, *costs)
        return Value(self, self._known[key] + np.arange(count).reshape(shape))

    def sums(self, terms: Value, lengths: np.ndarray, running: bool = False) -> Value:
        """The sum, or the partial sums, of each run of the flattened `terms`."""
        count, size = len(lengths), terms.addresses.size
        table = np.concatenate([count + np.cumsum(lengths), self.in_slots(terms.addresses.ravel())])
        operation, out = (Op.RUNNING_SUM, self.variable(size)) if running else (Op.SUM, self.variable(count))
        return self.emit(operation, out, count, table, size * _PER_VECTOR, size * _TORCH_PER_NUMBER)

    def dots(self, first: Value, second: Value, dim: int) -> Value:
        """The sums of products along `dim`, without the terms of which a factor is the constant zero."""
        pairs = np.moveaxis(np.stack(np.broadcast_arrays(first.addresses, second.addresses), -1), dim, -2)
        zero = self.constant(0.0).addresses
        counted = ~np.isin(pairs, np.concatenate([zero[None], *self._zeros])).any(-1)
        lengths, out = counted.sum(-1), np.full(counted.shape[:-1], zero)
        count, size = int(np.count_nonzero(lengths)), int(lengths.sum())
        table = np.concatenate(
            [count + 2 * lengths[lengths > 0].cumsum(), self.in_slots(pairs[counted].ravel())]
        )
        costs = size * _PER_VECTOR, counted.size * 2 * _TORCH_PER_NUMBER
        out[lengths > 0] = self.emit(Op.DOT, self.variable(count), count, table, *costs).addresses
        return Value(self, out)

    def _regular(self, addresses: np.ndarray, is_shared: bool) -> tuple[np.ndarray, tuple[int, int]]:
        addresses = ~addresses if is_shared else self.in_slots(addresses)
        if strides := _strides(addresses):
            return addresses, strides
        return self._regular(self.elementwise(Op.COPY, Value(self, addresses)).addresses, False)

    def product(self, first: Value, second: Value) -> Value:
        """Of matrices `(batch, m, k)` and `(batch, k, n)`."""
        a, b = first.addresses, second.addresses
        (batch, m, k), n = a.shape, b.shape[2]
        if not (a.size and b.size):
            return self.constant(np.zeros((batch, m, n)))
        out, out_strides = self.variable(batch, m, n), (n, 1)
        # Only the left factor may be shared, and of the two ways round one wastes less of its blocks.
        if not (a < 0).all() and ((b < 0).all() or _padded(n, m) < _padded(m, n)):
            a, b, m, n, out_strides = b.swapaxes(1, 2), a.swapaxes(1, 2), n, m, (1, n)
        shared = bool((a < 0).all() and _strides(a))
        (a, a_strides), (b, b_strides) = self._regular(a, shared), self._regular(b, False)
        plan = [m, n, k, *a_strides, *b_strides, *out_strides, *np.stack([a[:, 0, 0], b[:, 0, 0]], 1).ravel()]
        per_term = _TORCH_PER_OWN_TERM if min(m, n, k) >= _SMALL_MATRIX else _TORCH_PER_SMALL_TERM
        costs = _padded(m, n) * _PER_PRODUCT_TERM, m * n * (_TORCH_PER_SHARED_TERM if shared else per_term)
        operation = Op.SHARED_PRODUCT if shared else Op.PRODUCT
        return self.emit(operation, out, batch, plan, *(batch * k * cost for cost in costs))

    def solve(self, matrices: Value, right: Value) -> tuple[Value, Value]:
        """A⁻¹B and the pivots, for A `(..., k, k)` and B `(..., k, m)`."""
        lead, k = np.broadcast_shapes(matrices.shape[:-2], right.shape[:-2]), matrices.shape[-1]
        both = np.concatenate(
            [np.broadcast_to(v.addresses, (*lead, *v.shape[-2:])) for v in (matrices, right)], -1
        )
        out, terms = self.variable(*both.shape), both.size * k
        self._copy(out, both)
        costs = terms * _PER_VECTOR / 2, terms * _TORCH_PER_SMALL_TERM
        self.emit(Op.ELIMINATE, out, math.prod(lead), both.shape[-2:], *costs)
        return out[..., k:], out.like(out.addresses.diagonal(0, -2, -1))

    def singular_pairs(self, matrices: Value) -> tuple[Value, Value]:
        """SUᵀ and Vᵀ, for USVᵀ `(..., n, k)` with n ≥ k."""
        *lead, n, k = matrices.shape
        eye = np.broadcast_to(self.constant(np.eye(k)).addresses, (*lead, k, k))
        out = self.variable(*lead, k, n + k)
        self._copy(out, np.concatenate([matrices.addresses.swapaxes(-1, -2), eye], -1))
        cycles = out.addresses.size * k * _PER_JACOBI_TERM
        self.emit(Op.ORTHOGONALIZE, out, math.prod(lead), out.shape[-2:], cycles, cycles / WIDTH)
        return out[..., :n], out[..., n:]

    def contiguous(self, value: Value) -> Value:
        """The same numbers in consecutive slots."""
        flat = value.addresses.ravel()
        return value if flat[0] >= 0 and (np.diff(flat) == 1).all() else value.apply(Op.COPY)

    def _copy(self, variable: Value, addresses: np.ndarray) -> None:
        size = addresses.size
        self.emit(Op.COPY, variable, size, self.in_slots(addresses), size * _PER_VECTOR, 0.0)

    def assign(self, variables: list[Value], values: list[Value]) -> None:
        """Set variables all at once, so that one may take another's old value."""
        pairs = [
            (a, b)
            for a, b in zip(variables, values, strict=True)
            if not np.array_equal(a.addresses, b.addresses)
        ]
        # The last place stands for every shared number.
        is_changing = np.zeros(self.slots + 1, bool)
        for variable, _ in pairs:
            is_changing[variable.addresses] = True
        safe = [v.apply(Op.COPY) if is_changing[np.maximum(v.addresses, -1)].any() else v for _, v in pairs]
        for (variable, _), value in zip(pairs, safe, strict=True):
            self._copy(variable, value.addresses.reshape(variable.shape))
        self._known.clear()

    def draw(self, operation: Op, variable: Value) -> None:
        size = variable.addresses.size
        self.emit(operation, variable, size, (), size * operation.cycles, size * operation.torch_cycles)
        self._known.clear()

    def output(self, values: list[Value]) -> None:
        """Append these values to what a run returns."""
        addresses = np.concatenate([value.addresses.ravel() for value in values])
        self.emit(Op.EMIT, self.constant(0.0), addresses.size, self.in_slots(addresses), addresses.size, 0.0)

    def end_routine(self) -> Routine:
        """The instructions since the last call."""
        start, self._start = self._start, len(self.code)
        self._known.clear()
        return start, self._start

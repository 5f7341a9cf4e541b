"""Writing programs for the interpreter."""

import bisect
import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..vectors.matrices import BLOCK_COLUMNS, BLOCK_ROWS
from .opcodes import Family, Op
from .recycling import redirect
from .scaling import Scaling
from .values import Value, without_repeats

Routine = tuple[int, int]
"""A range of instructions."""
Instruction = tuple[int, Op, int, int, int]

# Cycles, measured on a Skylake Xeon. They choose between this code and torch's, so only their ratios matter.
_PER_INSTRUCTION, _PER_VECTOR, _PER_PRODUCT_TERM = 25, Op.ADD.cycles, 1.0
_TORCH_PER_NUMBER, _TORCH_PER_SHARED_TERM, _TORCH_PER_OWN_TERM = Op.ADD.torch_cycles, 0.15, 0.2
_TORCH_PER_SMALL_TERM, _TORCH_PER_SMALL_SHARED_TERM, _SMALL_MATRIX = 1.5, 0.35, 24
"""Torch's batched product is far from its peak when a side is shorter than this."""
_ROUNDINGS = 8
"""By about this many, the two halves of XᵀX may differ."""
_FEW = 64
"""Up to this many addresses, Python's lists are quicker than NumPy's calls. A loop's recording has thousands of such."""
_LONG = 500
"""Slots, from which a copy costs more than it takes to find out whether it can be saved."""
_SCALED = {Op.ADD, Op.SUBTRACT, Op.MULTIPLY, Op.DIVIDE}
_NEUTRAL = {Op.ADD: 0.0, Op.MULTIPLY: 1.0}
_ALL, _NONE = slice(None), slice(0)


def _strides(addresses: np.ndarray) -> tuple[int, int] | None:
    """The row and column strides of a batch of matrices `(batch, m, n)`, if all are regular and alike."""
    m, n = addresses.shape[1:]
    first = addresses.item(0)
    row, column = addresses.item(n * (m > 1)) - first, addresses.item(int(n > 1)) - first
    if len(addresses) == 1 and m * n <= _FEW:
        expected = [first + i * row + j * column for i in range(m) for j in range(n)]
        return (row, column) if addresses.ravel().tolist() == expected else None
    offsets = addresses - addresses[:, :1, :1]
    return (row, column) if (offsets == np.arange(m)[:, None] * row + np.arange(n) * column).all() else None


def _ends(addresses: np.ndarray) -> tuple[int, int]:
    """The least and the greatest."""
    if addresses.size > _FEW:
        return addresses.min(), addresses.max()
    listed = addresses.ravel().tolist()
    return min(listed, default=0), max(listed, default=0)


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
        self.operands: list[tuple[np.ndarray, Any]] = []
        """Of each instruction, its table and the slice of it that holds the slots that it reads, if that is known."""
        self.calls: list[Callable[[np.ndarray], None]] = []
        self.called_out: set[str] = set()
        """The operations of those calls, with the lines that they came from."""
        self.pivots: set[int] = set()
        """The slots of the first pivots of LU factors."""
        self.starts: list[int] = []
        """The first slot of each block."""
        self._arrays: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        self._kinds: np.ndarray | None = None
        self._numbers: dict[str, int] = {}
        self._small: dict[tuple[Any, ...], np.ndarray] = {}
        """The addresses of small constants, which a loop may build anew in each turn."""
        self._constants: dict[int, np.ndarray] = {}
        self._zeros: list[np.ndarray] = []
        """The addresses of the zeros among larger constants, as in an identity matrix."""
        self._slot_of_shared = np.zeros(0, np.int64)
        self._known: dict[tuple[int, bytes], int] = {}
        self._blocks: dict[int, int] = {}
        self._start, self.scaling = 0, Scaling(self)

    def _forget(self) -> None:
        self._known.clear()
        self.scaling.forget()

    @contextlib.contextmanager
    def sharing_nothing(self) -> Iterator[None]:
        """What is added meanwhile takes over no result of an earlier instruction."""
        earlier, self._known, self.scaling = (self._known, self.scaling), {}, Scaling(self)
        self.scaling.forget()
        try:
            yield
        finally:
            self._known, self.scaling = earlier

    def variable(self, *shape: int) -> Value:
        first, self.slots = self.slots, self.slots + math.prod(shape)
        self.starts.append(first)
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
        if numbers.size <= _FEW and (key := (numbers.shape, numbers.tobytes())) in self._small:
            return Value(self, self._small[key].copy())
        value = self.shared_variable(numbers)
        if numbers.size <= _FEW:
            self._small[key] = value.addresses.copy()
        self._constants[self.shared_size - numbers.size] = self.shared[-1]
        self._zeros.append(value.addresses[numbers == 0])
        return value

    def holds_constant(self, slot: int) -> bool:
        """Whether a shared number is spread there."""
        after = bisect.bisect(self.spreading, slot, key=lambda line: line[2])
        return after > 0 and slot < sum(self.spreading[after - 1][2:4])

    def are_zero(self, addresses: np.ndarray) -> np.ndarray:
        """Which hold the constant zero."""
        return np.isin(addresses, np.concatenate([[self._address(0.0)], *self._zeros]))

    def _equals(self, addresses: np.ndarray, number: float) -> bool:
        if addresses.size and addresses.item(0) >= 0:
            return False
        return bool((addresses == self._address(number)).all())

    def _line(self, operation: Op, out: int, count: int, table: Any) -> Instruction:
        self.tables.append(np.array(table, np.int32).ravel())
        start, self.table_size = self.table_size, self.table_size + self.tables[-1].size
        return operation.family, operation, out, count, start

    def emit(
        self,
        operation: Op,
        out: Value,
        count: int,
        table: Any,
        cycles: float,
        in_torch: float,
        reads: slice | None = None,
    ) -> Value:
        """`reads` picks the table's addresses of slots. Without it, no slot of the routine is recycled."""
        if out.addresses.size:
            self.append(
                operation, out.addresses.item(0), count, table, _PER_INSTRUCTION + cycles, in_torch, reads
            )
        return out

    def append(
        self,
        operation: Op,
        out: int,
        count: int,
        table: Any,
        cycles: float,
        in_torch: float,
        reads: slice | None,
    ) -> None:
        self.code.append(self._line(operation, out, count, table))
        self.cycles.append(cycles)
        self.torch_cycles.append(in_torch)
        self.operands.append((self.tables[-1], reads))

    def in_slots(self, addresses: np.ndarray) -> np.ndarray:
        """The same numbers, with a slot for each shared one."""
        if _ends(addresses)[0] >= 0:
            return addresses
        is_shared = addresses < 0
        shared = ~addresses[is_shared]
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
        if operation in _SCALED:
            operands = self.constant(operands[0]), self.constant(operands[1])
            return self.scaling.apply(operation, *operands) or self.as_written(operation, *operands)
        return self.as_written(operation, *operands)

    def as_written(self, operation: Op, *operands: Any) -> Value:
        parts = [self.constant(operand).addresses for operand in operands]
        shape = np.broadcast(*parts).shape
        if operation == Op.MULTIPLY_ADD and self._equals(parts[2], 0.0):
            operation, parts = Op.MULTIPLY, parts[:2]
        for side in (0, 1) if operation in _NEUTRAL else ():
            if self._equals(parts[side], _NEUTRAL[operation]):
                return Value(self, np.full(shape, parts[1 - side]))
        parts = parts if operation.family == Family.ARITHMETIC else [parts[0], parts[-1]]
        table = np.empty((*shape, len(parts)), np.int32)
        for column, part in enumerate(parts):
            table[..., column] = part
        table = self.in_slots(table if operation == Op.COPY else without_repeats(table))
        key, count = (int(operation), table.tobytes()), math.prod(table.shape[:-1])
        if key not in self._known:
            self._known[key] = self.slots
            costs = count * operation.cycles, math.prod(shape) * operation.torch_cycles
            self.emit(operation, self.variable(count), count, table, *costs, _ALL)
        addresses = self._known[key] + np.arange(count).reshape(table.shape[:-1])
        return Value(self, addresses if addresses.shape == shape else np.full(shape, addresses))

    def sums(self, terms: Value, lengths: np.ndarray, running: bool = False) -> Value:
        """The sum, or the partial sums, of each run of the flattened `terms`."""
        count, size = len(lengths), terms.addresses.size
        table = np.concatenate([count + np.cumsum(lengths), self.in_slots(terms.addresses.ravel())])
        operation, out = (Op.RUNNING_SUM, self.variable(size)) if running else (Op.SUM, self.variable(count))
        return self.emit(
            operation, out, count, table, size * _PER_VECTOR, size * _TORCH_PER_NUMBER, slice(count, None)
        )

    def dots(self, first: Value, second: Value, dim: int, skips_zeros: bool = True) -> Value:
        """The sums of products along `dim`, by default without the terms of which a factor is the constant zero."""
        pairs = np.moveaxis(np.stack(np.broadcast_arrays(first.addresses, second.addresses), -1), dim, -2)
        counted: Any = ~self.are_zero(pairs).any(-1) if skips_zeros else np.ones(pairs.shape[:-1], bool)
        return self.listed_dots(pairs[counted], counted.sum(-1), counted.size * 2 * _TORCH_PER_NUMBER)

    def listed_dots(self, pairs: np.ndarray, lengths: np.ndarray, in_torch: float) -> Value:
        """The sum of the products in each run of the addresses `(term, 2)`."""
        out, count = np.full(lengths.shape, self._address(0.0)), int(np.count_nonzero(lengths))
        table = np.concatenate([count + 2 * lengths[lengths > 0].cumsum(), self.in_slots(pairs.ravel())])
        costs = len(pairs) * _PER_VECTOR, in_torch
        out[lengths > 0] = self.emit(
            Op.DOT, self.variable(count), count, table, *costs, slice(count, None)
        ).addresses
        return Value(self, out)

    def _regular(self, addresses: np.ndarray, is_shared: bool) -> tuple[np.ndarray, tuple[int, int]]:
        addresses = ~addresses if is_shared else self.in_slots(addresses)
        # Recycling moves each run of slots by itself, so strides hold only within one.
        low, high = _ends(addresses)
        is_whole = is_shared or bisect.bisect(self.starts, low) == bisect.bisect(self.starts, high)
        if is_whole and (strides := _strides(addresses)):
            return addresses, strides
        return self._regular(self.elementwise(Op.COPY, Value(self, addresses)).addresses, False)

    def _is_symmetric(self, places: np.ndarray) -> bool:
        """But for rounding, of a constant matrix at these places among the shared numbers."""
        numbers = self._constants.get(first := places.item(0))
        if numbers is None or places.min() < first or places.max() >= first + numbers.size:
            return False
        matrix = numbers[places - first]
        rounding = np.finfo(np.float32 if (matrix.astype(np.float32) == matrix).all() else float).eps
        sizes = np.sqrt(abs(matrix.diagonal()))
        return bool((abs(matrix - matrix.T) <= _ROUNDINGS * rounding * np.outer(sizes, sizes)).all())

    def product(self, first: Value, second: Value) -> Value:
        """Of matrices `(batch, m, k)` and `(batch, k, n)`."""
        a, b = first.addresses, second.addresses
        (batch, m, k), n = a.shape, b.shape[2]
        if not (a.size and b.size):
            return self.constant(np.zeros((batch, m, n)))
        shape, out_strides = (batch, m, n), (n, 1)
        # Only the left factor may be shared, and of the two ways round one wastes less of its blocks.
        if _ends(a)[1] >= 0 and (_ends(b)[1] < 0 or _padded(n, m) < _padded(m, n)):
            a, b, m, n, out_strides = b.swapaxes(1, 2), a.swapaxes(1, 2), n, m, (1, n)
        shared = bool(_ends(a)[1] < 0 and _strides(a))
        (a, a_strides), (b, b_strides) = self._regular(a, shared), self._regular(b, False)
        if shared and batch == 1 and m == k and a_strides[0] < a_strides[1] and self._is_symmetric(a[0]):
            # One product then serves a quadratic form and its gradient.
            a_strides = a_strides[1], a_strides[0]
        firsts = itertools.chain(*zip(a[:, 0, 0].tolist(), b[:, 0, 0].tolist(), strict=True))
        plan = [m, n, k, *a_strides, *b_strides, *out_strides, *firsts]
        large, small = (
            (_TORCH_PER_SHARED_TERM, _TORCH_PER_SMALL_SHARED_TERM)
            if shared
            else (_TORCH_PER_OWN_TERM, _TORCH_PER_SMALL_TERM)
        )
        cycles = batch * k * _padded(m, n) * _PER_PRODUCT_TERM
        in_torch = batch * k * m * n * (large if min(m, n, k) >= _SMALL_MATRIX else small)
        operation = Op.SHARED_PRODUCT if shared else Op.PRODUCT
        if (key := (int(operation), repr(plan).encode())) not in self._known:
            self._known[key], reads = self.slots, slice(10, None, 2) if shared else slice(9, None)
            self.emit(operation, self.variable(*shape), batch, plan, cycles, in_torch, reads)
        return Value(self, self._known[key] + np.arange(batch * m * n).reshape(shape))

    def in_place(self, operation: Op, matrices: Value, cycles: float, in_torch: float) -> Value:
        """A copy of `(..., rows, width)`, after an operation that costs so much on each."""
        key, count = (
            (int(operation), repr(matrices.shape).encode() + matrices.addresses.tobytes()),
            math.prod(matrices.shape[:-2]),
        )
        if key not in self._known:
            self._known[key], out = self.slots, self.variable(*matrices.shape)
            self._copy(out, matrices.addresses)
            self.emit(operation, out, count, matrices.shape[-2:], count * cycles, count * in_torch, _NONE)
        return Value(self, self._known[key] + np.arange(matrices.addresses.size).reshape(matrices.shape))

    def call_out(
        self, call: Callable[[np.ndarray], None], given: np.ndarray, made: int, cycles: float, in_torch: float
    ) -> np.ndarray:
        """`call` gets the lanes `(slot, WIDTH)` of these addresses. The `made` slots after them are returned."""
        out = self.variable(given.size + made)
        self._copy(out[: given.size], given)
        self.emit(Op.CALL_OUT, out, len(self.calls), (), cycles, in_torch, _NONE)
        self.calls.append(call)
        return out.addresses[given.size :]

    def contiguous(self, value: Value) -> Value:
        """The same numbers in consecutive slots."""
        flat = value.addresses.ravel()
        return value if flat[0] >= 0 and (np.diff(flat) == 1).all() else value.apply(Op.COPY)

    def _copy(self, variable: Value, addresses: np.ndarray) -> None:
        size = addresses.size
        self.emit(Op.COPY, variable, size, self.in_slots(addresses), size * _PER_VECTOR, 0.0, _ALL)

    def _writes_directly(self, variable: Value, value: Value, wanted: np.ndarray) -> bool:
        """Whether the instruction that made a long value now sets the variable itself. `wanted` are all assigned values."""
        target, source = variable.addresses.ravel(), value.addresses.ravel()
        if (size := len(source)) < _LONG or (np.diff(source) != 1).any():
            return False
        lines = [line for line in range(self._start, len(self.code)) if self.code[line][2] == source[0]]
        is_whole = source[0] + size == [*self.starts, self.slots][bisect.bisect(self.starts, source[0])]
        if not (len(lines) == 1 and is_whole and np.isin(wanted, np.append(target, source)).sum() == size):
            return False
        family, operation, _, *rest = self.code[line := lines[0]]
        reads = [None if part is None else table[part] for table, part in self.operands[line:]]
        is_elementwise = family == Family.ARITHMETIC
        if not (is_elementwise or operation in (Op.PRODUCT, Op.SHARED_PRODUCT)):
            return False
        if is_redirected := redirect(reads, size, source[0], target[0], is_elementwise):
            self.code[line] = family, operation, int(target[0]), rest[0], rest[1]
        return is_redirected

    def assign(self, variables: list[Value], values: list[Value]) -> None:
        """Set variables all at once, so that one may take another's old value."""
        pairs = [
            (a, b)
            for a, b in zip(variables, values, strict=True)
            if not np.array_equal(a.addresses, b.addresses)
        ]
        wanted = np.concatenate([np.zeros(0, int), *(value.addresses.ravel() for _, value in pairs)])
        pairs = [pair for pair in pairs if not self._writes_directly(*pair, wanted)]
        # The last place stands for every shared number.
        is_changing = np.zeros(self.slots + 1, bool)
        for variable, _ in pairs:
            is_changing[variable.addresses] = True
        safe = [v.apply(Op.COPY) if is_changing[np.maximum(v.addresses, -1)].any() else v for _, v in pairs]
        for (variable, _), value in zip(pairs, safe, strict=True):
            self._copy(variable, value.addresses.reshape(variable.shape))
        self._forget()

    def draw(self, operation: Op, variable: Value) -> None:
        size = variable.addresses.size
        self.emit(
            operation, variable, size, (), size * operation.cycles, size * operation.torch_cycles, _NONE
        )
        self._forget()

    def output(self, values: list[Value]) -> None:
        """Append these values to what a run returns."""
        addresses = np.concatenate([value.addresses.ravel() for value in values])
        self.emit(Op.EMIT, self.constant(0.0), addresses.size, self.in_slots(addresses), addresses.size, 0.0)

    def _kinds_of_entries(self) -> np.ndarray:
        """For each entry of the tables: 1 if an instruction reads that slot, 2 if that shared number, else 0."""
        kinds = np.zeros(self.table_size, np.int8)
        for (_, operation, _, _, start), (table, reads) in zip(self.code, self.operands, strict=True):
            own = kinds[start : start + table.size]
            own[reads] = 1
            if operation is Op.SHARED_PRODUCT:
                own[9::2] = 2
        return kinds

    def include(
        self,
        other: "Assembler",
        inputs: list[Value],
        outputs: list[Value],
        flag: Value,
        arguments: list[Value],
    ) -> tuple[list[Value], Value]:
        """Append another's instructions, which must all declare what they read, and return its outputs and its flag."""
        arguments = [Value(self, self.in_slots(argument.addresses)) for argument in arguments]
        slots, shared, calls = self.slots, self.shared_size, len(self.calls)
        self.starts += [slots + start for start in other.starts]
        self.slots, self.calls, self.called_out = (
            slots + other.slots,
            self.calls + other.calls,
            self.called_out | other.called_out,
        )
        self.shared_variable(np.concatenate(other.shared))

        def moved(value: Value) -> Value:
            return Value(self, value.addresses + np.where(value.addresses < 0, -shared, slots))

        for variable, argument in zip(inputs, arguments, strict=True):
            self._copy(moved(variable), argument.addresses)
        whole = np.concatenate([np.zeros(0, np.int32), *other.tables])
        for _, _, out, count, start in other.spreading:
            self.spreading.append(
                self._line(Op.SPREAD, slots + out, count, whole[start : start + count] + shared)
            )
        if other._kinds is None:
            other._kinds = other._kinds_of_entries()
        whole += np.array([0, slots, shared], np.int32)[other._kinds]
        first = self.table_size
        self.tables.append(whole)
        self.table_size += whole.size
        for (family, operation, out, count, start), (table, reads) in zip(
            other.code, other.operands, strict=True
        ):
            self.code.append(
                (family, operation, slots + out, count + calls * (operation is Op.CALL_OUT), first + start)
            )
            self.operands.append((whole[start : start + table.size], reads))
        self.cycles += other.cycles
        self.torch_cycles += other.torch_cycles
        return [*map(moved, outputs)], moved(flag)

    def as_arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For machines to share: the code and then the spreading, the tables, and the cycles before each instruction."""
        if self._arrays is None or len(self._arrays[0]) != len(self.code) + len(self.spreading):
            numbers = np.fromiter(itertools.chain(*self.code, *self.spreading), np.int32)
            elapsed = np.cumsum([0.0, *self.cycles, *[0.0] * len(self.spreading)])
            self._arrays = (
                numbers.reshape(-1, 5),
                np.concatenate([np.zeros(0, np.int32), *self.tables]),
                elapsed,
            )
        return self._arrays

    def end_routine(self) -> Routine:
        """The instructions since the last call."""
        start, self._start = self._start, len(self.code)
        self._forget()
        return start, self._start

"""The instructions that put two rows of a matrix in one row of float32 pairs, and multiply such rows."""

import numpy as np

from .opcodes import Op
from .values import Value

_CONVERSION_CYCLES, _TERM_CYCLES, _TORCH_TERM_CYCLES = 4, 1.0, 0.1


def in_pairs(matrix: np.ndarray, filler: float | np.ndarray) -> np.ndarray:
    """From `(rows, columns)` to `(rows / 2, columns, 2)`."""
    even = np.pad(matrix, ((0, len(matrix) % 2), (0, 0)), constant_values=filler)
    return np.stack([even[::2], even[1::2]], 2)


def as_shared(pairs: np.ndarray) -> np.ndarray:
    """Each pair `(..., 2)` in the bits of one float64."""
    return np.ascontiguousarray(pairs, np.float32).view(np.float64)[..., 0]


def pair(halves: Value) -> Value:
    """From `(..., 2)`."""
    assembler, count = halves.assembler, halves.addresses.size // 2
    table, out = assembler.in_slots(halves.addresses), assembler.variable(*halves.shape[:-1])
    return assembler.emit(Op.PAIR, out, count, table, count * _CONVERSION_CYCLES, 0.0)


def pair_rows(matrix: Value) -> Value:
    return pair(matrix.like(in_pairs(matrix.addresses, matrix.assembler.constant(0.0).addresses)))


def doubled(value: Value) -> Value:
    return pair(value.like(np.stack([value.addresses] * 2, -1)))


def unpair(pairs: Value) -> Value:
    """To `(..., 2)`."""
    assembler, count = pairs.assembler, pairs.addresses.size
    out = assembler.variable(*pairs.shape, 2)
    return assembler.emit(Op.UNPAIR, out, count, pairs.addresses, count * _CONVERSION_CYCLES, 0.0)


def unpair_rows(pairs: Value, rows: int) -> Value:
    return pairs.like(unpair(pairs).addresses.swapaxes(1, 2).reshape(-1, pairs.shape[1])[:rows])


def rough_product(own: Value, matrix: np.ndarray) -> list[Value]:
    assembler, (k, columns) = own.assembler, matrix.shape
    left = ~assembler.shared_variable(as_shared(in_pairs(matrix.T, 0.0))).addresses
    right = doubled(own.like(own.addresses.reshape(-1, k).T)).addresses
    m, n = len(left), right.shape[1]
    plan = [m, n, k, k, 1, n, 1, n, 1, left[0, 0], right[0, 0]]
    costs = m * n * k * _TERM_CYCLES, columns * n * k * _TORCH_TERM_CYCLES
    out = assembler.emit(Op.PAIRED_PRODUCT, assembler.variable(m, n), 1, plan, *costs)
    return [own.like(unpair_rows(out, columns).addresses.T)]

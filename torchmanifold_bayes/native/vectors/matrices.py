"""Products, inverses and singular values of small matrices, for one vector of chains. Addresses count vectors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..runtime.compiler import inlined, routine
from .blocks import BLOCK, four_plus_multiple, load_block, load_four, plus_multiple, store_block, store_four
from .lanes import (
    bits_as_pairs,
    choose,
    item,
    leading_integers,
    load,
    spread,
    square_root,
    store,
    total,
    zero_for,
)
from .padded import turn_vectors

BLOCK_ROWS, BLOCK_COLUMNS = 4, 2
"""A product is computed in blocks whose eight sums and six factors fit in sixteen registers."""
_ORTHOGONAL, _MOST_SWEEPS = 1e-14, 30
"""A cosine that rounding could cause. Jacobi's method gets there in under ten sweeps."""


@inlined
def _own(source: np.ndarray, address: int) -> Any:
    return load(source, address)


@inlined
def _shared(source: np.ndarray, address: int) -> Any:
    return spread(item(source, address))


@inlined
def _shared_pair(source: np.ndarray, address: int) -> Any:
    return bits_as_pairs(spread(item(source, address)))


def _product(left: Callable[[np.ndarray, int], Any]) -> Any:
    is_shared = left is not _own

    def multiply(memory: np.ndarray, source: np.ndarray, out: int, batch: int, plan: np.ndarray) -> None:
        """`plan` holds m, n, k, two strides for each of A, B and the result, then each batch's A and B."""
        m, n, k, a_row, a_step, b_step, b_column, out_row, out_column = leading_integers(plan, 9)
        for index in range(batch):
            i0 = j0 = 0
            while i0 < m and j0 < n:
                # A block that overhangs the edge repeats the last row or column.
                i1 = min(i0 + 1, m - 1)
                i2 = min(i0 + 2, m - 1)
                i3 = min(i0 + 3, m - 1)
                j1 = min(j0 + 1, n - 1)
                a, b = item(plan, 9 + 2 * index), item(plan, 10 + 2 * index)
                c00 = c01 = c10 = c11 = c20 = c21 = c30 = c31 = zero_for(memory)
                for _ in range(k):
                    b0, b1 = load(memory, b + j0 * b_column), load(memory, b + j1 * b_column)
                    a0, a1 = left(source, a + i0 * a_row), left(source, a + i1 * a_row)
                    a2, a3 = left(source, a + i2 * a_row), left(source, a + i3 * a_row)
                    c00, c01, c10, c11 = c00 + a0 * b0, c01 + a0 * b1, c10 + a1 * b0, c11 + a1 * b1
                    c20, c21, c30, c31 = c20 + a2 * b0, c21 + a2 * b1, c30 + a3 * b0, c31 + a3 * b1
                    a, b = a + a_step, b + b_step
                first = out + index * m * n + j0 * out_column
                second = out + index * m * n + j1 * out_column
                store(memory, first + i0 * out_row, c00)
                store(memory, second + i0 * out_row, c01)
                store(memory, first + i1 * out_row, c10)
                store(memory, second + i1 * out_row, c11)
                store(memory, first + i2 * out_row, c20)
                store(memory, second + i2 * out_row, c21)
                store(memory, first + i3 * out_row, c30)
                store(memory, second + i3 * out_row, c31)
                # A shared A is a quarter of the size of B's lanes, so it is the one to stream past the other.
                if is_shared:
                    i0, j0 = (i0 + BLOCK_ROWS, j0) if i0 + BLOCK_ROWS < m else (0, j0 + BLOCK_COLUMNS)
                else:
                    i0, j0 = (i0, j0 + BLOCK_COLUMNS) if j0 + BLOCK_COLUMNS < n else (i0 + BLOCK_ROWS, 0)

    return routine(multiply)


multiply_own, multiply_shared, multiply_pairs = _product(_own), _product(_shared), _product(_shared_pair)


def _lister(is_wide: bool) -> Any:
    def add(memory: np.ndarray, out: int, rows: int, width: int, lists: np.ndarray, block: int) -> None:
        cursor = 0
        for row in range(out + block, out + rows * width, width):
            first, cursor = cursor + 1, cursor + 1 + 2 * item(lists, cursor)
            if first == cursor:
                continue
            sums, more = load_block(memory, row), load_four(memory, row + BLOCK * is_wide)
            for term in range(first, cursor, 2):
                source, factor = item(lists, term) + block, load(memory, item(lists, term + 1))
                sums = plus_multiple(sums, load_block(memory, source), factor)
                if is_wide:
                    more = four_plus_multiple(more, load_four(memory, source + BLOCK), factor)
            store_block(memory, row, sums)
            if is_wide:
                store_four(memory, row + BLOCK, more)

    return routine(add)


_add_eight, _add_twelve = _lister(False), _lister(True)


@routine
def add_listed(memory: np.ndarray, out: int, rows: int, width: int, lists: np.ndarray) -> None:
    """Add a sparse matrix times a dense one to `(rows, width)`, as far as whole fours reach, if two do.

    Each row's list is its length, and for each term the slots of a row and of that row's factor.
    """
    block, end = 0, width - width % 4
    while end - block >= BLOCK:
        if end - block in (BLOCK, 2 * BLOCK):
            _add_eight(memory, out, rows, width, lists, np.int64(block))
            block += BLOCK
        else:
            _add_twelve(memory, out, rows, width, lists, np.int64(block))
            block += BLOCK + 4


@routine
def eliminate(memory: np.ndarray, out: int, k: int, width: int) -> None:
    """Gauss-Jordan on the rows `(k, width)` of [A B], with each chain's own pivoting.

    B becomes A⁻¹B, and the diagonal of A holds the pivots, whose product is ± det A.
    """
    for j in range(k):
        top = out + j * width
        for row in range(top + width, out + k * width, width):
            x, y = load(memory, top + j), load(memory, row + j)
            swaps = x * x < y * y
            for m in range(j, width):
                x, y = load(memory, top + m), load(memory, row + m)
                store(memory, top + m, choose(swaps, y, x))
                store(memory, row + m, choose(swaps, x, y))
        scale = spread(1.0) / load(memory, top + j)
        for m in range(j + 1, width):
            store(memory, top + m, load(memory, top + m) * scale)
        for row in range(out, out + k * width, width):
            if row != top:
                factor = load(memory, row + j)
                for m in range(j + 1, width):
                    store(memory, row + m, load(memory, row + m) - factor * load(memory, top + m))


@routine
def _turn_apart(memory: np.ndarray, first: int, second: int, n: int, width: int) -> float:
    """Make two rows orthogonal in their first n entries, with the longer one first. Returns the chains that turned."""
    xx = yy = xy = spread(0.0)
    for i in range(n):
        x, y = load(memory, first + i), load(memory, second + i)
        xx, yy, xy = xx + x * x, yy + y * y, xy + x * y
    swaps, gap = xx < yy, (xx - yy) * spread(0.5)
    turns = swaps + (spread(_ORTHOGONAL**2) * xx * yy < xy * xy)
    if total(turns) > 0:
        radius = square_root(gap * gap + xy * xy)
        large = square_root((radius + choose(swaps, spread(0.0) - gap, gap)) / (radius + radius))
        small = xy / ((radius + radius) * large)
        cos = choose(turns, choose(swaps, small, large), spread(1.0))
        sin = choose(turns, choose(swaps, large, small), spread(0.0))
        turn_vectors(memory, first, second, width, cos, sin)
    return total(turns)


@routine
def orthogonalize(memory: np.ndarray, out: int, k: int, width: int) -> None:
    """One-sided Jacobi on the rows of [Aᵀ I], which become [SUᵀ Vᵀ]. Small singular values keep their digits."""
    for _ in range(_MOST_SWEEPS):
        turned = 0.0
        for p in range(k):
            for q in range(p + 1, k):
                turned += _turn_apart(memory, out + p * width, out + q * width, width - k, width)
        if not turned:
            return

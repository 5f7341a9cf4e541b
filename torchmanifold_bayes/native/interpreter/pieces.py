"""Cutting a program's long instructions into pieces for a team of threads. Each result is rounded as it was before."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..vectors.matrices import BLOCK_ROWS
from .opcodes import Family, Op

_LEAST_PIECE = 6000
"""Cycles. A shorter piece gains less than it costs to hand over, and to fetch its results from another core's cache."""
_ELEMENTWISE = Family.ARITHMETIC, Family.VECTOR_FUNCTION, Family.LANE_FUNCTION
_OPERANDS = {Op.COPY: 1, Op.MULTIPLY_ADD: 3, Op.CHOOSE: 3, Op.LOOP: 0}
_PLAN = 9
"""Entries of a product's table before the addresses of its factors."""

Piece = tuple[int, int, np.ndarray | int]
"""How far into the result it begins, its count, and its own table or how far into the instruction's it begins."""


class Code(NamedTuple):
    """`shareable` counts the cycles, before each instruction, of those that were cut."""

    lines: np.ndarray
    table: np.ndarray
    shareable: np.ndarray


def _even(count: int, members: int, multiple: int = 1) -> Iterator[tuple[int, int]]:
    return pairwise([*(count * i // members // multiple * multiple for i in range(members)), count])


def _of_sums(count: int, at: np.ndarray, members: int) -> Iterator[Piece]:
    bounds = np.concatenate([[count], at[:count]])
    cuts = np.searchsorted(bounds, np.linspace(count, bounds[-1], members, endpoint=False))
    for low, high in pairwise([*cuts.tolist(), count]):
        ends = at[low:high] - bounds[low] + high - low
        yield low, high - low, np.concatenate([ends, at[bounds[low] : bounds[high]]])


def _of_products(batch: int, at: np.ndarray, members: int) -> Iterator[Piece]:
    m, n, _, a_row, _, _, b_column, out_row, out_column = at[:_PLAN].tolist()
    if batch > 1:
        for low, high in _even(batch, members):
            yield (
                low * m * n,
                high - low,
                np.concatenate([at[:_PLAN], at[_PLAN + 2 * low : _PLAN + 2 * high]]),
            )
        return
    # Of equal sides, the outer one gives each member the run of results that it goes on to read.
    side, stride, out_stride = (
        (0, a_row, out_row) if (m, out_row) > (n, out_column) else (1, b_column, out_column)
    )
    for low, high in _even((m, n)[side], members, BLOCK_ROWS):
        plan = at[: _PLAN + 2].copy()
        plan[side] = high - low
        plan[_PLAN + side] += low * stride
        yield low * out_stride, 1, plan


def _pieces(operation: Op, count: int, at: np.ndarray, members: int) -> Iterator[Piece]:
    if operation.family in _ELEMENTWISE or operation is Op.LOOP:
        for low, high in _even(count, members):
            yield low, high - low, low * _OPERANDS.get(operation, 2)
    elif operation in (Op.SUM, Op.DOT) and count >= members:
        yield from _of_sums(count, at, members)
    elif operation in (Op.PRODUCT, Op.SHARED_PRODUCT):
        yield from _of_products(count, at, members)


def in_pieces(lines: np.ndarray, table: np.ndarray, elapsed: np.ndarray, members: int) -> Code:
    """A `FORK` takes the place of each long instruction, and names its first piece. The pieces follow the program."""
    cycles, forked = np.diff(elapsed), lines.copy()
    added, tables, size, shareable = list[list[int]](), [table], len(table), np.zeros_like(elapsed)
    for line in (cycles >= members * _LEAST_PIECE).nonzero()[0].tolist() if members > 1 else ():
        family, operation, out, count, start = lines[line].tolist()
        first = len(lines) + len(added)
        for offset, length, own in _pieces(Op(operation), count, table[start:], members):
            added.append(
                [family, operation, out + offset, length, start + own if isinstance(own, int) else size]
            )
            if not isinstance(own, int):
                tables.append(own.astype(table.dtype))
                size += len(own)
            forked[line], shareable[line + 1] = (Op.FORK.family, Op.FORK, first, members, 0), cycles[line]
    if not added:
        return Code(lines, table, shareable)
    return Code(
        np.concatenate([forked, np.array(added, lines.dtype)]), np.concatenate(tables), shareable.cumsum()
    )

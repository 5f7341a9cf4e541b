"""Triangular factors of small matrices and solves with them, in place, for one vector of chains. Addresses count vectors."""

import numpy as np

from ..runtime.compiler import routine
from .lanes import choose, load, magnitude, spread, square_root, store, total


@routine
def _forward(memory: np.ndarray, lower: int, n: int, r0: int, last: int, end: int) -> None:
    """Forward substitution for the first `end` entries of four rows from `r0`. An overhang repeats the `last` row."""
    r1, r2, r3 = min(r0 + n, last), min(r0 + 2 * n, last), min(r0 + 3 * n, last)
    for j in range(0, end, 2):
        i = min(j + 1, end - 1)
        p, q = lower + j * n, lower + i * n
        a0, a1, a2, a3 = (
            load(memory, r0 + j),
            load(memory, r1 + j),
            load(memory, r2 + j),
            load(memory, r3 + j),
        )
        b0, b1, b2, b3 = (
            load(memory, r0 + i),
            load(memory, r1 + i),
            load(memory, r2 + i),
            load(memory, r3 + i),
        )
        for k in range(j):
            u, v = load(memory, p + k), load(memory, q + k)
            x0, x1, x2, x3 = (
                load(memory, r0 + k),
                load(memory, r1 + k),
                load(memory, r2 + k),
                load(memory, r3 + k),
            )
            a0, a1, a2, a3 = a0 - u * x0, a1 - u * x1, a2 - u * x2, a3 - u * x3
            b0, b1, b2, b3 = b0 - v * x0, b1 - v * x1, b2 - v * x2, b3 - v * x3
        u, v, tie = spread(1.0) / load(memory, p + j), spread(1.0) / load(memory, q + i), load(memory, q + j)
        a0, a1, a2, a3 = a0 * u, a1 * u, a2 * u, a3 * u
        # Where i is j, the later stores put it right.
        store(memory, r0 + i, (b0 - tie * a0) * v)
        store(memory, r1 + i, (b1 - tie * a1) * v)
        store(memory, r2 + i, (b2 - tie * a2) * v)
        store(memory, r3 + i, (b3 - tie * a3) * v)
        store(memory, r0 + j, a0)
        store(memory, r1 + j, a1)
        store(memory, r2 + j, a2)
        store(memory, r3 + j, a3)


@routine
def substitute(memory: np.ndarray, out: int, rows: int, n: int) -> None:
    """The first n of the rows `(rows, n)` are a lower triangle L. Each other row b becomes L⁻¹b."""
    for row in range(n, rows, 4):
        _forward(memory, out, n, out + row * n, out + (rows - 1) * n, n)


@routine
def cholesky(memory: np.ndarray, out: int, n: int) -> None:
    """Of the lower triangle. A matrix that is not positive definite leaves a diagonal entry that is not positive."""
    for first in range(0, n, 4):
        _forward(memory, out, n, out + first * n, out + (n - 1) * n, first)
        for i in range(first, min(first + 4, n)):
            for j in range(first, i + 1):
                rest = load(memory, out + i * n + j)
                for k in range(j):
                    rest = rest - load(memory, out + i * n + k) * load(memory, out + j * n + k)
                entry = square_root(rest) if i == j else rest / load(memory, out + j * n + j)
                store(memory, out + i * n + j, entry)


@routine
def lower_upper(memory: np.ndarray, out: int, n: int) -> None:
    """The rows `(n, 2n + 1)` of [A I 0] become [LU P p], with PA = LU and LAPACK's pivots p, for each chain its own."""
    width = 2 * n + 1
    for j in range(n):
        top, largest, pivot = out + j * width, spread(0.0), spread(j + 1.0)
        for i in range(j, n):
            size = magnitude(load(memory, out + i * width + j))
            largest, pivot = (
                choose(largest < size, size, largest),
                choose(largest < size, spread(i + 1.0), pivot),
            )
        store(memory, top + 2 * n, pivot)
        for i in range(j + 1, n):
            swaps, row = pivot == spread(i + 1.0), out + i * width
            for m in range(2 * n if total(swaps) else 0):
                x, y = load(memory, top + m), load(memory, row + m)
                store(memory, top + m, choose(swaps, y, x))
                store(memory, row + m, choose(swaps, x, y))
        scale = choose(largest, spread(1.0) / load(memory, top + j), spread(0.0))
        for row in range(top + width, out + n * width, width):
            factor = load(memory, row + j) * scale
            store(memory, row + j, factor)
            for m in range(j + 1, n):
                store(memory, row + m, load(memory, row + m) - factor * load(memory, top + m))

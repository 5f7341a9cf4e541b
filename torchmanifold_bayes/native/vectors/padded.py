"""Small matrices whose rows are padded with zeros to whole vectors, so that short loops need no remainder."""

import math
from typing import Any

import numpy as np

from ..runtime.compiler import inlined, routine
from .lanes import WIDTH, load, spread, store, total


def padded(size: int, vectors: int = 1) -> int:
    return size + -size % (vectors * WIDTH)


@inlined
def inner(first: np.ndarray, p: int, second: np.ndarray, q: int) -> float:
    """Of row p of one and row q of the other."""
    length, sums = first.shape[1] // WIDTH, spread(0.0)
    for v in range(length):
        sums = sums + load(first, p * length + v) * load(second, q * length + v)
    return total(sums)


@inlined
def turn_vectors(flat: np.ndarray, a: int, b: int, count: int, cosine: Any, sine: Any) -> None:
    """The `count` vectors from slot `a` with those from `b`, by lanes of cosines and sines."""
    for v in range(count):
        x, y = load(flat, a + v), load(flat, b + v)
        store(flat, a + v, cosine * x + sine * y)
        store(flat, b + v, cosine * y - sine * x)


@inlined
def turn(matrix: np.ndarray, p: int, q: int, cosine: float, sine: float) -> None:
    length = matrix.shape[1] // WIDTH
    turn_vectors(matrix, p * length, q * length, length, spread(cosine), spread(sine))


@routine
def weighted_gram(rows: np.ndarray, weights: np.ndarray, factor: float, out: np.ndarray) -> None:
    """factor × rowsᵀ diag(weights) rows."""
    length = rows.shape[1] // WIDTH
    for i in range(len(rows)):
        for v in range(length):
            sums = spread(0.0)
            for m in range(len(rows)):
                sums = sums + spread(weights[m] * rows[m, i]) * load(rows, m * length + v)
            store(out, i * length + v, sums * spread(factor))


@routine
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Square matrices, of as many rows as `left` has. Four rows at once hide the latency of their sums."""
    size, length = len(left), left.shape[1] // WIDTH
    for first in range(0, size, 4):
        i, j, k = min(first + 1, size - 1), min(first + 2, size - 1), min(first + 3, size - 1)
        for v in range(length):
            a = b = c = e = spread(0.0)
            for m in range(size):
                entries = load(right, m * length + v)
                a, b = a + spread(left[first, m]) * entries, b + spread(left[i, m]) * entries
                c, e = c + spread(left[j, m]) * entries, e + spread(left[k, m]) * entries
            store(out, first * length + v, a)
            store(out, i * length + v, b)
            store(out, j * length + v, c)
            store(out, k * length + v, e)


@routine
def cholesky(matrix: np.ndarray, size: int) -> None:
    """In place, on the lower triangle of the leading block."""
    for i in range(size):
        for j in range(i + 1):
            total = matrix[i, j]
            for m in range(j):
                total -= matrix[i, m] * matrix[j, m]
            matrix[i, j] = math.sqrt(total) if i == j else total / matrix[j, j]


@routine
def solve_lower(root: np.ndarray, vector: np.ndarray, size: int) -> None:
    for i in range(size):
        total = vector[i]
        for m in range(i):
            total -= root[i, m] * vector[m]
        vector[i] = total / root[i, i]


@routine
def solve_upper(root: np.ndarray, vector: np.ndarray, size: int) -> None:
    """With the transpose of the lower triangle."""
    for i in range(size - 1, -1, -1):
        solved = vector[i] = vector[i] / root[i, i]
        for m in range(i):
            vector[m] -= root[i, m] * solved

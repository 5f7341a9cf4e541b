"""Arithmetic on runs of slots. Four or eight are read as a tuple, which stays in registers."""

from typing import Any

import numpy as np

from ..runtime.compiler import inlined
from .lanes import load, spread, store

BLOCK = 8
"""Enough sums to keep two multipliers busy, with registers left for their factors."""


@inlined
def zero_block() -> Any:
    zero = spread(0.0)
    return zero, zero, zero, zero, zero, zero, zero, zero


@inlined
def load_four(memory: np.ndarray, slot: int) -> Any:
    return load(memory, slot), load(memory, slot + 1), load(memory, slot + 2), load(memory, slot + 3)


@inlined
def load_block(memory: np.ndarray, slot: int) -> Any:
    return load_four(memory, slot) + load_four(memory, slot + 4)


@inlined
def store_four(memory: np.ndarray, slot: int, four: Any) -> None:
    store(memory, slot, four[0])
    store(memory, slot + 1, four[1])
    store(memory, slot + 2, four[2])
    store(memory, slot + 3, four[3])


@inlined
def store_block(memory: np.ndarray, slot: int, block: Any) -> None:
    store_four(memory, slot, block[:4])
    store_four(memory, slot + 4, block[4:])


@inlined
def four_plus_multiple(x: Any, y: Any, factor: Any) -> Any:
    return x[0] + factor * y[0], x[1] + factor * y[1], x[2] + factor * y[2], x[3] + factor * y[3]


@inlined
def plus_multiple(x: Any, y: Any, factor: Any) -> Any:
    return four_plus_multiple(x[:4], y[:4], factor) + four_plus_multiple(x[4:], y[4:], factor)


@inlined
def less_product(rest: Any, x: Any, y: Any) -> Any:
    """`rest` − x · y."""
    first = rest - x[0] * y[0] - x[1] * y[1] - x[2] * y[2] - x[3] * y[3]
    return first - (x[4] * y[4] + x[5] * y[5] + x[6] * y[6] + x[7] * y[7])


@inlined
def add(memory: np.ndarray, slot: int, value: Any) -> None:
    store(memory, slot, load(memory, slot) + value)


@inlined
def add_multiple(memory: np.ndarray, out: int, source: int, count: int, factor: Any) -> None:
    for i in range(count):
        store(memory, out + i, load(memory, out + i) + factor * load(memory, source + i))


@inlined
def clear(memory: np.ndarray, out: int, count: int) -> None:
    for i in range(count):
        store(memory, out + i, spread(0.0))

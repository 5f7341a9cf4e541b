"""The work that each cell of a table costs: by products of a whole tile, or by visiting one row's observed cells."""

from typing import Any

import numpy as np

from ..runtime.compiler import inlined, routine
from ..vectors.blocks import (
    BLOCK,
    add,
    add_multiple,
    less_product,
    load_block,
    plus_multiple,
    store_block,
    zero_block,
)
from ..vectors.lanes import choose, item, load, spread, store
from ..vectors.matrices import multiply_own
from .row_layout import ROW_HEAD, SHARE, Layout, row_at


@routine
def centre_tile(memory: np.ndarray, shared: np.ndarray, at: Layout, plan: np.ndarray, first: int) -> None:
    """Its `centred` cells, and their `pull` on the scores."""
    for r in range(at.tile):
        row = row_at(at, first + r)
        share = spread(item(shared, row + SHARE))
        for j in range(at.d):
            x = spread(item(shared, row + ROW_HEAD + j))
            centred = x - share * load(memory, at.mean + j)
            store(memory, at.centred + r * at.d + j, choose(x == x, centred, spread(0.0)))
    multiply_own(memory, memory, at.pull, np.int64(1), plan[at.pull_plan :])


@routine
def add_tile_residuals(
    memory: np.ndarray, shared: np.ndarray, at: Layout, plan: np.ndarray, first: int
) -> None:
    """They are left in `centred`."""
    multiply_own(memory, memory, at.fitted, np.int64(1), plan[at.fit_plan :])
    for j in range(at.d):
        squares, shift = load(memory, at.squares + j), load(memory, at.shift + j)
        for r in range(at.tile):
            row, cell = row_at(at, first + r), r * at.d + j
            x = spread(item(shared, row + ROW_HEAD + j))
            residual = load(memory, at.centred + cell) - load(memory, at.fitted + cell)
            residual = choose(x == x, residual, spread(0.0))
            store(memory, at.centred + cell, residual)
            squares = squares + residual * residual
            shift = shift + residual * spread(item(shared, row + SHARE))
        store(memory, at.squares + j, squares)
        store(memory, at.shift + j, shift)


@routine
def add_tile_cross(memory: np.ndarray, at: Layout, plan: np.ndarray, length: int) -> None:
    """The `centred` cells times scores of this `length`."""
    multiply_own(memory, memory, at.product, np.int64(1), plan[at.cross_plan :])
    add_multiple(memory, at.cross, at.product, at.d * length, spread(1.0))


@inlined
def centre_row(memory: np.ndarray, shared: np.ndarray, at: Layout, row: int, columns: np.ndarray) -> None:
    """A row's observed cells in `centred`, and their `pull` on its scores."""
    share = spread(item(shared, row + SHARE))
    for block in range(0, at.k, BLOCK):
        pull = zero_block()
        for cell in range(len(columns)):
            j = item(columns, cell)
            centred = spread(item(shared, row + ROW_HEAD + j)) - share * load(memory, at.mean + j)
            store(memory, at.centred + cell, centred)
            pull = plus_multiple(pull, load_block(memory, at.scaled + j * at.stride + block), centred)
        store_block(memory, at.pull + block, pull)


@inlined
def _add_to_block(memory: np.ndarray, slot: int, block: Any, factor: Any) -> None:
    store_block(memory, slot, plus_multiple(load_block(memory, slot), block, factor))


@inlined
def add_row_residuals(memory: np.ndarray, at: Layout, columns: np.ndarray, share: Any) -> None:
    """One pass over the cells finishes the residuals and uses them, which is all that a rank of one block needs."""
    last = (at.k - 1) // BLOCK * BLOCK
    for block in range(0, last, BLOCK):
        scores = load_block(memory, at.scores + block)
        for cell in range(len(columns)):
            weights = load_block(memory, at.weights + item(columns, cell) * at.stride + block)
            store(memory, at.centred + cell, less_product(load(memory, at.centred + cell), weights, scores))
    scores = load_block(memory, at.scores + last)
    for cell in range(len(columns)):
        j = item(columns, cell)
        weights = load_block(memory, at.weights + j * at.stride + last)
        residual = less_product(load(memory, at.centred + cell), weights, scores)
        store(memory, at.centred + cell, residual)
        add(memory, at.squares + j, residual * residual)
        add(memory, at.shift + j, residual * share)
        _add_to_block(memory, at.cross + j * at.stride + last, scores, residual)
    for block in range(0, last, BLOCK):
        scores = load_block(memory, at.scores + block)
        for cell in range(len(columns)):
            slot = at.cross + item(columns, cell) * at.stride + block
            _add_to_block(memory, slot, scores, load(memory, at.centred + cell))

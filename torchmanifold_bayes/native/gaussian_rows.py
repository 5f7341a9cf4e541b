"""Sums over the rows of a table with gaps under N(μ, WWᵀ + diag ψ), for one vector of chains.

Rows come sorted by their pattern of gaps, and those of one pattern share the precision I + Σⱼ wⱼwⱼᵀ/ψⱼ of their
scores. They are taken a tile at a time. Symmetric matrices are packed: the lower triangle, row by row. `row_plans`
lays out what these routines read.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .compiler import inlined, routine
from .lanes import WIDTH, choose, item, leading_integers, load, spread, square_root, store
from .matrices import add_listed, multiply_own

_FACTORS_PER_LOG = 8
"""A logarithm is dear, and a product of this many pivots does not overflow."""
INVERTED_TOGETHER = 4
"""One small matrix has loops too short to pay for their own branches."""


class Layout(NamedTuple):
    """The head of a plan: sizes, then places in the plan, in the shared numbers, and in the slots."""

    d: int
    k: int
    rows: int
    tile: int
    size: int
    """The padded length of a precision."""
    width: int
    """The padded length of what is summed for each column."""
    pull_plan: int
    fit_plan: int
    cross_plan: int
    opening: int
    """The list that adds up all the `pairs`."""
    closing: int
    """The lists that add the `sums` over all rows to those of the columns that listed their gaps."""
    tiles: int
    """For each tile: its number of patterns, and where their lists and the columns' lists are."""
    data: int
    """Each row as its `ROW_HEAD` and its cells, with NaN in the gaps."""
    weights: int
    scaled: int
    mean: int
    sd: int
    noise: int
    drawn: int
    penalty: int
    shift: int
    squares: int
    cross: int
    sums: int
    pairs: int
    matrices: int
    terms: int
    factors: int
    column: int
    pivots: int
    centred: int
    fitted: int
    pull: int
    scores: int
    product: int


_FIELDS = len(Layout._fields)
_SHARE, _COUNT, _IS_NEW, ROW_HEAD = range(4)
"""A row's share of the mean, its pattern's size if it is the first of it, and whether it is the first in its tile."""


@inlined
def _packed(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


@inlined
def _row(at: Layout, index: int) -> int:
    return at.data + index * (at.d + ROW_HEAD)


@inlined
def _add(memory: np.ndarray, slot: int, value: Any) -> None:
    store(memory, slot, load(memory, slot) + value)


@inlined
def _add_multiple(memory: np.ndarray, out: int, source: int, count: int, factor: Any) -> None:
    for i in range(count):
        store(memory, out + i, load(memory, out + i) + factor * load(memory, source + i))


@inlined
def _clear(memory: np.ndarray, out: int, count: int) -> None:
    for i in range(count):
        store(memory, out + i, spread(0.0))


@routine
def _outer_product(memory: np.ndarray, out: int, left: int, right: int, k: int) -> None:
    for a in range(k):
        factor = load(memory, left + a)
        for b in range(a + 1):
            store(memory, out + b, factor * load(memory, right + b))
        out += a + 1


@routine
def _begin(memory: np.ndarray, at: Layout, plan: np.ndarray) -> None:
    """The `pairs` are wⱼwⱼᵀ/ψⱼ for each column, and last their sum."""
    _clear(memory, at.penalty, at.pairs - at.penalty)
    for j in range(at.d):
        _outer_product(memory, at.pairs + j * at.size, at.weights + j * at.k, at.scaled + j * at.k, at.k)
    _clear(memory, at.pairs + at.d * at.size, at.size)
    add_listed(memory, at.pairs + at.d * at.size, np.int64(1), at.size, plan[at.opening :])


@routine
def _begin_tile(memory: np.ndarray, shared: np.ndarray, at: Layout, plan: np.ndarray, tile: int) -> None:
    """Its `centred` cells, their `pull` on the scores, and its patterns' precisions in `matrices`."""
    for r in range(at.tile):
        row = _row(at, tile * at.tile + r)
        share = spread(item(shared, row + _SHARE))
        for j in range(at.d):
            x = spread(item(shared, row + ROW_HEAD + j))
            centred = x - share * load(memory, at.mean + j)
            store(memory, at.centred + r * at.d + j, choose(x == x, centred, spread(0.0)))
    multiply_own(memory, memory, at.pull, np.int64(1), plan[at.pull_plan :])
    patterns = np.int64(plan[at.tiles + 3 * tile])
    _clear(memory, at.matrices, patterns * at.size)
    add_listed(memory, at.matrices, patterns, at.size, plan[plan[at.tiles + 3 * tile + 1] :])


@routine
def _end_tile(memory: np.ndarray, at: Layout, plan: np.ndarray, tile: int, k: int) -> None:
    add_listed(memory, at.sums, at.d + 1, at.width, plan[plan[at.tiles + 3 * tile + 2] :])
    multiply_own(memory, memory, at.product, np.int64(1), plan[at.cross_plan :])
    _add_multiple(memory, at.cross, at.product, at.d * k, spread(1.0))


@routine
def _add_log_determinant(memory: np.ndarray, at: Layout, pivots: int, times: float) -> None:
    for first in range(0, at.k, _FACTORS_PER_LOG):
        product = spread(1.0)
        for a in range(first, min(first + _FACTORS_PER_LOG, at.k)):
            product = product * load(memory, pivots + a)
        store(memory, at.column, product)
        for lane in range(WIDTH):
            memory[WIDTH * at.penalty + lane] += times * math.log(item(memory, WIDTH * at.column + lane))


def _inverter(together: int) -> Any:
    def invert(memory: np.ndarray, at: Layout, first: int) -> None:
        """The sweep operator, which leaves minus the inverse, on `together` matrices from the `first`."""
        k, size, column = at.k, at.size, at.column
        matrix, scaled = at.matrices + first * size, column + k * together
        for p in range(k):
            for a in range(k):
                for m in range(together):
                    store(memory, column + a * together + m, load(memory, matrix + m * size + _packed(a, p)))
            for m in range(together):
                pivot = load(memory, column + p * together + m)
                store(memory, at.pivots + (first + m) * k + p, pivot)
                store(memory, scaled + m, spread(-1.0) / pivot)
            entry = matrix
            for a in range(k):
                for m in range(together):
                    factor = load(memory, column + a * together + m) * load(memory, scaled + m)
                    store(memory, scaled + (a + 1) * together + m, factor)
                for b in range(a + 1):
                    for m in range(together):
                        factor = load(memory, scaled + (a + 1) * together + m)
                        _add(memory, entry + m * size, factor * load(memory, column + b * together + m))
                    entry += 1
            for a in range(k):
                for m in range(together):
                    factor = load(memory, scaled + (a + 1) * together + m)
                    store(memory, matrix + m * size + _packed(a, p), spread(0.0) - factor)
            for m in range(together):
                store(memory, matrix + m * size + _packed(p, p), load(memory, scaled + m))

    return routine(invert)


_invert_one, _invert_several = _inverter(1), _inverter(INVERTED_TOGETHER)


@routine
def _invert(memory: np.ndarray, at: Layout, count: int) -> None:
    grouped = count - count % INVERTED_TOGETHER
    for first in range(0, grouped, INVERTED_TOGETHER):
        _invert_several(memory, at, first)
    for first in range(grouped, count):
        _invert_one(memory, at, first)


@routine
def _times_symmetric(memory: np.ndarray, out: int, matrix: int, vector: int, k: int, sign: float) -> None:
    for a in range(k):
        own, total = spread(sign) * load(memory, vector + a), spread(0.0)
        for b in range(a):
            entry = load(memory, matrix + b)
            total = total + entry * load(memory, vector + b)
            _add(memory, out + b, entry * own)
        store(memory, out + a, spread(sign) * total + load(memory, matrix + a) * own)
        matrix += a + 1


@routine
def _add_residuals(memory: np.ndarray, shared: np.ndarray, at: Layout, plan: np.ndarray, first: int) -> None:
    """They are left in `centred`."""
    multiply_own(memory, memory, at.fitted, np.int64(1), plan[at.fit_plan :])
    for j in range(at.d):
        squares, shift = load(memory, at.squares + j), load(memory, at.shift + j)
        for r in range(at.tile):
            row, cell = _row(at, first + r), r * at.d + j
            x = spread(item(shared, row + ROW_HEAD + j))
            residual = load(memory, at.centred + cell) - load(memory, at.fitted + cell)
            residual = choose(x == x, residual, spread(0.0))
            store(memory, at.centred + cell, residual)
            squares, shift = (
                squares + residual * residual,
                shift + residual * spread(item(shared, row + _SHARE)),
            )
        store(memory, at.squares + j, squares)
        store(memory, at.shift + j, shift)


@routine
def add_up_rows(memory: np.ndarray, shared: np.ndarray, plan: np.ndarray, stop: np.ndarray) -> None:
    """The twin of `row_sums`. Each column's `sums` are of the scores' covariance; its "spread" is left in `product`."""
    at = Layout(*leading_integers(plan, _FIELDS))
    _begin(memory, at, plan)
    for first in range(0, at.rows, at.tile):
        if stop[0]:
            return
        _begin_tile(memory, shared, at, plan, first // at.tile)
        _invert(memory, at, np.int64(plan[at.tiles + 3 * (first // at.tile)]))
        matrix, pivots = at.matrices - at.size, at.pivots - at.k
        for r in range(at.tile):
            row, scores = _row(at, first + r), at.scores + r * at.k
            if item(shared, row + _IS_NEW):
                matrix, pivots = matrix + at.size, pivots + at.k
                _add_log_determinant(memory, at, pivots, item(shared, row + _COUNT))
                store(memory, at.factors + 2 * r, spread(-item(shared, row + _COUNT)))
                store(memory, at.factors + 2 * r + 1, spread(item(shared, row + _COUNT)))
            _times_symmetric(memory, scores, matrix, at.pull + r * at.k, at.k, np.float64(-1))
            for a in range(at.k):
                _add(memory, at.penalty, load(memory, scores + a) * load(memory, scores + a))
        _add_residuals(memory, shared, at, plan, first)
        _end_tile(memory, at, plan, first // at.tile, at.k)
    add_listed(memory, at.sums, at.d, at.width, plan[at.closing :])
    for j in range(at.d):
        own = at.sums + j * at.width
        _times_symmetric(memory, at.product + j * at.k, own, at.weights + j * at.k, at.k, np.float64(1))


@routine
def _factorise(memory: np.ndarray, at: Layout, matrix: int) -> None:
    """Cholesky's factor in place, with the reciprocals of its diagonal."""
    row = matrix
    for a in range(at.k):
        other = matrix
        for b in range(a + 1):
            rest = load(memory, row + b)
            for c in range(b):
                rest = rest - load(memory, row + c) * load(memory, other + c)
            store(memory, at.pivots + a, rest)
            entry = rest * load(memory, other + b) if b < a else spread(1.0) / square_root(rest)
            store(memory, row + b, entry)
            other += b + 1
        row += a + 1


@routine
def _draw_row(memory: np.ndarray, at: Layout, out: int, root: int, pull: int, noise: int) -> None:
    """L⁻ᵀ(L⁻¹ pull + noise), and a one."""
    for a in range(at.k):
        rest = load(memory, pull + a)
        for b in range(a):
            rest = rest - load(memory, root + b) * load(memory, pull + b)
        rest = rest * load(memory, root + a)
        store(memory, pull + a, rest)
        store(memory, out + a, rest + load(memory, noise + a))
        _add(memory, at.penalty, spread(-1.0) * rest * rest)
        root += a + 1
    for a in range(at.k - 1, -1, -1):
        root -= a + 1
        store(memory, out + a, load(memory, out + a) * load(memory, root + a))
        _add_multiple(memory, out, root, a, spread(0.0) - load(memory, out + a))
    store(memory, out + at.k, spread(1.0))


@routine
def draw_scores(memory: np.ndarray, shared: np.ndarray, plan: np.ndarray, stop: np.ndarray) -> None:
    """The twin of `score_sums`. Each column's `sums` are of the scores' outer products, if they have a width."""
    at = Layout(*leading_integers(plan, _FIELDS))
    _begin(memory, at, plan)
    length = at.k + 1
    for first in range(0, at.rows, at.tile):
        if stop[0]:
            return
        _begin_tile(memory, shared, at, plan, first // at.tile)
        matrix = at.matrices - at.size
        _clear(memory, at.scores, at.tile * length)
        for r in range(min(at.tile, at.rows - first)):
            row, scores = _row(at, first + r), at.scores + r * length
            if item(shared, row + _IS_NEW):
                matrix += at.size
                _factorise(memory, at, matrix)
                _add_log_determinant(memory, at, at.pivots, item(shared, row + _COUNT))
            _draw_row(memory, at, scores, matrix, at.pull + r * at.k, at.noise + (first + r) * at.k)
            if at.width:
                _outer_product(memory, at.terms + r * at.width, scores, scores, length)
            for a in range(length):
                store(memory, at.drawn + (first + r) * length + a, load(memory, scores + a))
        if at.width:
            _end_tile(memory, at, plan, first // at.tile, length)
    add_listed(memory, at.sums, at.d, at.width, plan[at.closing :])


@routine
def draw_gaps(memory: np.ndarray, shared: np.ndarray, plan: np.ndarray, stop: np.ndarray) -> None:
    """The twin of `gap_sums`, whose results are twice the `sums`. A row's `terms` are x + g/2, and a one."""
    at = Layout(*leading_integers(plan, _FIELDS))
    _clear(memory, at.penalty, at.pairs - at.penalty)
    noise = at.noise
    for first in range(0, at.rows, at.tile):
        if stop[0]:
            return
        rows = min(at.tile, at.rows - first)
        for i in range(rows * at.k):
            store(memory, at.scores + i, load(memory, at.drawn + first * at.k + i))
        multiply_own(memory, memory, at.fitted, np.int64(1), plan[at.fit_plan :])
        for r in range(rows):
            cells, terms = _row(at, first + r) + ROW_HEAD, at.terms + r * at.width
            for j in range(at.d):
                x = item(shared, cells + j)
                gap = load(memory, at.fitted + r * at.d + j) + load(memory, at.sd + j) * load(memory, noise)
                store(memory, terms + j, choose(spread(x) == spread(x), spread(x), spread(0.5) * gap))
                noise += x != x
            store(memory, terms + at.d, spread(1.0))
        add_listed(memory, at.sums, at.d, at.width, plan[plan[at.tiles + 3 * (first // at.tile) + 2] :])

"""Sums over the rows of a table with gaps under N(μ, WWᵀ + diag ψ), for one vector of chains.

Rows come sorted by their pattern of gaps, and those of one pattern share the precision I + Σⱼ wⱼwⱼᵀ/ψⱼ of their
scores. They are taken a tile at a time. Symmetric matrices are packed: the lower triangle, row by row.
"""

import math

import numpy as np

from ..runtime.compiler import inlined, routine
from ..vectors.blocks import add, add_multiple, clear, load_four
from ..vectors.lanes import WIDTH, choose, item, leading_integers, load, spread, square_root, store
from ..vectors.matrices import add_listed, multiply_own
from .row_cells import add_row_residuals, add_tile_cross, add_tile_residuals, centre_row, centre_tile
from .row_layout import COUNT, FIELDS, IS_NEW, ROW_HEAD, SHARE, Layout, row_at

_FACTORS_PER_LOG = 8
"""A logarithm is dear, and a product of this many pivots does not overflow."""
INVERTED_TOGETHER = 4
"""One small matrix has loops too short to pay for their own branches."""


@inlined
def _packed(i: int, j: int) -> int:
    return max(i, j) * (max(i, j) + 1) // 2 + min(i, j)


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
    clear(memory, at.penalty, at.pairs - at.penalty)
    for j in range(at.d):
        _outer_product(
            memory, at.pairs + j * at.size, at.weights + j * at.stride, at.scaled + j * at.stride, at.k
        )
    clear(memory, at.pairs + at.d * at.size, at.size)
    add_listed(memory, at.pairs + at.d * at.size, np.int64(1), at.size, plan[at.opening :])


@routine
def _begin_tile(memory: np.ndarray, shared: np.ndarray, at: Layout, plan: np.ndarray, tile: int) -> None:
    """Its patterns' precisions in `matrices`."""
    if not at.by_cells:
        centre_tile(memory, shared, at, plan, tile * at.tile)
    patterns = np.int64(plan[at.tiles + 3 * tile])
    clear(memory, at.matrices, patterns * at.size)
    add_listed(memory, at.matrices, patterns, at.size, plan[plan[at.tiles + 3 * tile + 1] :])


@routine
def _end_tile(memory: np.ndarray, at: Layout, plan: np.ndarray, tile: int, k: int) -> None:
    add_listed(memory, at.sums, at.d + 1, at.width, plan[plan[at.tiles + 3 * tile + 2] :])
    if not at.by_cells:
        add_tile_cross(memory, at, plan, k)


@routine
def _add_log_determinant(memory: np.ndarray, at: Layout, pivots: int, times: float) -> None:
    for first in range(0, at.k, _FACTORS_PER_LOG):
        product = spread(1.0)
        for a in range(first, min(first + _FACTORS_PER_LOG, at.k)):
            product = product * load(memory, pivots + a)
        store(memory, at.column, product)
        for lane in range(WIDTH):
            memory[WIDTH * at.penalty + lane] += times * math.log(item(memory, WIDTH * at.column + lane))


@routine
def _invert_four(memory: np.ndarray, at: Layout, first: int) -> None:
    """The sweep operator, which leaves minus the inverse, on the matrices from the `first`."""
    k, size, column = at.k, at.size, at.column
    matrix, scaled = at.matrices + first * size, column + k * INVERTED_TOGETHER
    for p in range(k):
        for a in range(k):
            for m in range(INVERTED_TOGETHER):
                slot = matrix + m * size + _packed(a, p)
                store(memory, column + a * INVERTED_TOGETHER + m, load(memory, slot))
                store(memory, slot, spread(0.0))
        for m in range(INVERTED_TOGETHER):
            pivot = load(memory, column + p * INVERTED_TOGETHER + m)
            store(memory, at.pivots + (first + m) * k + p, pivot)
            store(memory, scaled + m, spread(-1.0) / pivot)
            # With this, the update below also fills the pivot's own row and column, which were cleared.
            store(memory, column + p * INVERTED_TOGETHER + m, spread(-1.0))
        entry, scale = matrix, load_four(memory, scaled)
        for a in range(k):
            own = load_four(memory, column + a * INVERTED_TOGETHER)
            w, x, y, z = own[0] * scale[0], own[1] * scale[1], own[2] * scale[2], own[3] * scale[3]
            for b in range(a + 1):
                other = load_four(memory, column + b * INVERTED_TOGETHER)
                add(memory, entry, w * other[0])
                add(memory, entry + size, x * other[1])
                add(memory, entry + 2 * size, y * other[2])
                add(memory, entry + 3 * size, z * other[3])
                entry += 1


@routine
def _times_symmetric(memory: np.ndarray, out: int, matrix: int, vector: int, k: int, sign: float) -> None:
    for a in range(k):
        own, total = spread(sign) * load(memory, vector + a), spread(0.0)
        for b in range(a):
            entry = load(memory, matrix + b)
            total = total + entry * load(memory, vector + b)
            add(memory, out + b, entry * own)
        store(memory, out + a, spread(sign) * total + load(memory, matrix + a) * own)
        matrix += a + 1


@inlined
def _solve_row(memory: np.ndarray, at: Layout, scores: int, matrix: int, pull: int) -> None:
    _times_symmetric(memory, scores, matrix, pull, at.k, np.float64(-1))
    for a in range(at.k):
        add(memory, at.penalty, load(memory, scores + a) * load(memory, scores + a))


@routine
def add_up_rows(memory: np.ndarray, shared: np.ndarray, plan: np.ndarray, stop: np.ndarray) -> None:
    """The twin of `row_sums`. Each column's `sums` are of the scores' covariance; its "spread" is left in `product`."""
    at = Layout(*leading_integers(plan, FIELDS))
    _begin(memory, at, plan)
    for first in range(0, at.rows, at.tile):
        if stop[0]:
            return
        _begin_tile(memory, shared, at, plan, first // at.tile)
        for pattern in range(0, plan[at.tiles + 3 * (first // at.tile)], INVERTED_TOGETHER):
            _invert_four(memory, at, pattern)
        matrix, pivots = at.matrices - at.size, at.pivots - at.k
        for r in range(min(at.tile, at.rows - first)):
            row = row_at(at, first + r)
            if item(shared, row + IS_NEW):
                matrix, pivots = matrix + at.size, pivots + at.k
                _add_log_determinant(memory, at, pivots, item(shared, row + COUNT))
                store(memory, at.factors + 2 * r, spread(-item(shared, row + COUNT)))
                store(memory, at.factors + 2 * r + 1, spread(item(shared, row + COUNT)))
            if at.by_cells:
                columns = plan[item(plan, at.seen + first + r) : item(plan, at.seen + first + r + 1)]
                centre_row(memory, shared, at, row, columns)
                _solve_row(memory, at, at.scores, matrix, at.pull)
                add_row_residuals(memory, at, columns, spread(item(shared, row + SHARE)))
            else:
                _solve_row(memory, at, at.scores + r * at.k, matrix, at.pull + r * at.k)
        if not at.by_cells:
            add_tile_residuals(memory, shared, at, plan, first)
        _end_tile(memory, at, plan, first // at.tile, at.k)
    add_listed(memory, at.sums, at.d, at.width, plan[at.closing :])
    for j in range(at.d):
        own = at.sums + j * at.width
        _times_symmetric(
            memory, at.product + j * at.stride, own, at.weights + j * at.stride, at.k, np.float64(1)
        )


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
        add(memory, at.penalty, spread(-1.0) * rest * rest)
        root += a + 1
    for a in range(at.k - 1, -1, -1):
        root -= a + 1
        store(memory, out + a, load(memory, out + a) * load(memory, root + a))
        add_multiple(memory, out, root, a, spread(0.0) - load(memory, out + a))
    store(memory, out + at.k, spread(1.0))


@routine
def draw_scores(memory: np.ndarray, shared: np.ndarray, plan: np.ndarray, stop: np.ndarray) -> None:
    """The twin of `score_sums`. Each column's `sums` are of the scores' outer products, if they have a width."""
    at = Layout(*leading_integers(plan, FIELDS))
    _begin(memory, at, plan)
    length = at.k + 1
    for first in range(0, at.rows, at.tile):
        if stop[0]:
            return
        _begin_tile(memory, shared, at, plan, first // at.tile)
        matrix = at.matrices - at.size
        clear(memory, at.scores, at.tile * length)
        for r in range(min(at.tile, at.rows - first)):
            row, scores = row_at(at, first + r), at.scores + r * length
            if item(shared, row + IS_NEW):
                matrix += at.size
                _factorise(memory, at, matrix)
                _add_log_determinant(memory, at, at.pivots, item(shared, row + COUNT))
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
    at = Layout(*leading_integers(plan, FIELDS))
    clear(memory, at.penalty, at.pairs - at.penalty)
    noise = at.noise
    for first in range(0, at.rows, at.tile):
        if stop[0]:
            return
        rows = min(at.tile, at.rows - first)
        for i in range(rows * at.k):
            store(memory, at.scores + i, load(memory, at.drawn + first * at.k + i))
        multiply_own(memory, memory, at.fitted, np.int64(1), plan[at.fit_plan :])
        for r in range(rows):
            cells, terms = row_at(at, first + r) + ROW_HEAD, at.terms + r * at.width
            for j in range(at.d):
                x = item(shared, cells + j)
                gap = load(memory, at.fitted + r * at.d + j) + load(memory, at.sd + j) * load(memory, noise)
                store(memory, terms + j, choose(spread(x) == spread(x), spread(x), spread(0.5) * gap))
                noise += x != x
            store(memory, terms + at.d, spread(1.0))
        add_listed(memory, at.sums, at.d, at.width, plan[plan[at.tiles + 3 * (first // at.tile) + 2] :])

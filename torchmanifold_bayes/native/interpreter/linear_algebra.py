"""Torch's products and factorisations in the interpreter's terms. Large ones are left to BLAS and LAPACK."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..vectors.lanes import WIDTH
from .arithmetic import absolute, maximum, plus_scaled
from .opcodes import Op
from .reductions import every, norm, product_of, total
from .values import Unsupported, Value

_LARGEST, _LARGEST_PIVOTED = 128, 32
"""Sides beyond which the libraries win. Elimination and Jacobi's method are not blocked here, so they lose sooner."""
_LARGEST_REFLECTED = 12
"""The same for QR, of which each column takes a score of instructions."""
_SMALL_OUTER = 64
"""Entries, up to which an outer product is cheaper one by one than in padded blocks."""
_SUBSTITUTED_BATCH = 4
"""From this many triangular systems on, substitution across them is faster than one after another."""
_LARGEST_EXPONENTIAL, _SERIES_NORM, _SERIES_TERMS, _MOST_SQUARINGS = 10, 0.5, 14, 48
"""Within that norm, the next term is below rounding. A matrix that needs more squarings has lost all its digits."""
_LEAST_SPARSE, _NARROW, _NARROW_SHARE, _WIDE_SHARE = 2048, 4, 0.55, 0.4
"""A large matrix that is no fuller than this is not worth filling in: to multiply so few columns, or more of them."""
_TABLE_SHARE = 0.1
"""The same for a constant, such as a graph's Laplacian, which needs no filling in and is read once for four chains."""
_MOST_LISTED = 4.5
"""Terms for each entry of that matrix. A list of more would take more memory than the matrix filled in."""
# Cycles for one term, here for a vector of chains and in torch for one chain.
_BLOCKED, _UNBLOCKED, _JACOBI = np.array([1.0, 0.5]), np.array([2.0, 1.5]), np.array([25, 25 / WIDTH])


def _require_small(side: int, largest: int = _LARGEST) -> None:
    if side > largest:
        raise Unsupported("a large matrix")


def _broadcast(x: Value, y: Value) -> tuple[tuple[int, ...], list[np.ndarray]]:
    """Their common batch shape, and their addresses with it."""
    if x.shape[:-2] == y.shape[:-2]:
        return x.shape[:-2], [x.addresses, y.addresses]
    lead = np.broadcast_shapes(x.shape[:-2], y.shape[:-2])
    return lead, [np.broadcast_to(v.addresses, lead + v.shape[-2:]) for v in (x, y)]


def _joined(first: Value, second: Value, dim: int) -> Value:
    return first.like(np.concatenate(_broadcast(first, second)[1], dim))


def _diagonal(x: Value) -> Value:
    return x.like(x.addresses.diagonal(0, -2, -1))


def _transposed(x: Value) -> Value:
    return x.like(x.addresses.swapaxes(-1, -2))


def _lower(x: Value, is_unit: bool = False) -> Value:
    zero, one, n = x.assembler.constant(0.0), x.assembler.constant(1.0), x.shape[-1]
    inside = np.where(np.tri(n, dtype=bool), x.addresses, zero.addresses)
    return x.like(np.where(np.eye(n, dtype=bool), one.addresses, inside) if is_unit else inside)


def _sparse_times(x: Value, y: Value) -> Value | None:
    """Without the terms in which `x` is the constant zero, if that pays."""
    (m, k), n = x.shape[-2:], y.shape[-1]
    if m * k < _LEAST_SPARSE or not n or x.addresses.size + y.addresses.size > (m + n) * k:
        return None
    left, right = x.addresses.reshape(m, k), y.addresses.reshape(k, n)
    is_table = left.max() < 0
    counted = ~x.assembler.are_zero(left) if is_table else left != x.assembler.constant(0.0).addresses
    share = _TABLE_SHARE if is_table else _NARROW_SHARE if n <= _NARROW else _WIDE_SHARE
    if np.count_nonzero(counted) > m * k * min(share, _MOST_LISTED / n):
        return None
    rows, inner = counted.nonzero()
    # A row's results come together, so that they pass over its entries while those are in the cache.
    order = rows.repeat(n) * n + np.tile(np.arange(n), len(rows))
    pairs = np.stack([left[rows, inner].repeat(n), right[inner].ravel()], 1)[order.argsort(kind="stable")]
    lengths = np.bincount(order, minlength=m * n).reshape(*max(x.shape, y.shape, key=len)[:-2], m, n)
    return x.assembler.listed_dots(pairs, lengths, m * k * n * _UNBLOCKED[1])


def _times(x: Value, y: Value) -> Value:
    """Of matrices with any batch dimensions."""
    _require_small(min(*x.shape[-2:], y.shape[-1]))
    if x.shape[-1] == 1 and x.shape[-2] * y.shape[-1] <= _SMALL_OUTER:
        return x * y
    table, factor = x.assembler.scaling.factored(x)
    if table and factor and factor.shape[-1] == 1:
        return _times(table, y) * factor
    if table and factor and factor.shape[-2] == 1 and y.addresses.size < x.addresses.size:
        return _times(table, y * _transposed(factor))
    table, factor = x.assembler.scaling.factored(y)
    if table and factor and factor.shape[-2] == 1:
        return _times(x, table) * factor
    if table and factor and factor.shape[-1] == 1 and x.addresses.size < y.addresses.size:
        return _times(x * _transposed(factor), table)
    if sparse := _sparse_times(x, y):
        return sparse
    if y.addresses.size >= _LEAST_SPARSE and (sparse := _sparse_times(_transposed(y), _transposed(x))):
        return _transposed(sparse)
    lead, both = _broadcast(x, y)
    flat = (each.reshape(math.prod(lead), *each.shape[-2:]) for each in both)
    return x.like(x.assembler.product(*map(x.like, flat)).addresses.reshape(*lead, x.shape[-2], y.shape[-1]))


def _product(x: Value, y: Value) -> Value:
    result = _times(x[None] if len(x.shape) == 1 else x, y[:, None] if len(y.shape) == 1 else y)
    return x.like(result.addresses.reshape(x.shape[:-1] + y.shape[1:][-1:]))


def _plus_product(base: Value, x: Value, y: Value, beta: float = 1, alpha: float = 1) -> Value:
    return plus_scaled(base * beta if beta else 0.0, _product(x, y), alpha)


def _inverse(x: Value, check_errors: bool = False) -> list[Value]:
    _require_small(n := x.shape[-1], _LARGEST_PIVOTED)
    both = x.assembler.in_place(
        Op.ELIMINATE, _joined(x, x.assembler.constant(np.eye(n)), -1), *(2 * n**3 * _UNBLOCKED)
    )
    return [both[..., n:], 1 - every(_diagonal(both), -1)]


def _substituted(lower: Value, rest: Value) -> Value:
    solved = []
    for j in range(lower.shape[-1]):
        solved.append(rest[..., :1] / lower[..., j : j + 1, j])
        rest = lower[..., j + 1 :, j].apply(Op.MULTIPLY_ADD, -solved[-1], rest[..., 1:])
    return rest.like(np.concatenate([part.addresses for part in solved], -1))


def _solve_triangular(
    x: Value, y: Value, upper: bool, left: bool = True, unitriangular: bool = False
) -> Value:
    if not left:
        return _transposed(_solve_triangular(_transposed(x), _transposed(y), not upper, True, unitriangular))
    if upper:
        return _solve_triangular(x[..., ::-1, ::-1], y[..., ::-1, :], False, True, unitriangular)[
            ..., ::-1, :
        ]
    (n, count), (table, factor) = y.shape[-2:], x.assembler.scaling.factored(y)
    if table and factor and factor.shape[-2] == 1:
        return _solve_triangular(x, table, False, True, unitriangular) * factor
    _require_small(min(n, count))
    if count == 1 and y.addresses.size >= _SUBSTITUTED_BATCH * n:
        return _substituted(_lower(x, unitriangular), y[..., 0])[..., None]
    both = _joined(_lower(x, unitriangular), _transposed(y), -2)
    return _transposed(
        x.assembler.in_place(Op.SUBSTITUTE, both, *(n * n * (count + 3) / 2 * _BLOCKED))[..., n:, :]
    )


def _cholesky_solve(y: Value, root: Value, upper: bool = False) -> Value:
    lower = _transposed(root) if upper else root
    return _solve_triangular(_transposed(lower), _solve_triangular(lower, y, upper=False), upper=True)


def _cholesky_inverse(root: Value, upper: bool = False) -> Value:
    return _cholesky_solve(root.assembler.constant(np.eye(root.shape[-1])), root, upper)


def _cholesky(x: Value, upper: bool = False, check_errors: bool = False) -> list[Value]:
    _require_small(n := x.shape[-1])
    root = _lower(
        x.assembler.in_place(
            Op.CHOLESKY, _lower(_transposed(x) if upper else x), *(n * n * (n / 6 + 6) * _BLOCKED)
        )
    )
    return [_transposed(root) if upper else root, 1 - every(_diagonal(root) > 0, -1)]


def _lower_upper(
    x: Value, pivot: bool = True, check_errors: bool = False, flips: bool = False
) -> list[Value]:
    """The factors, the pivots, and whether the matrix is singular. With `flips` they are those of its transpose."""
    _require_small(n := x.shape[-1], _LARGEST_PIVOTED)
    if x.shape[-2] != n:
        raise Unsupported("the LU factors of an oblong matrix")
    room = _joined(_transposed(x) if flips else x, x.assembler.constant(np.eye(n, n + 1)), -1)
    done = x.assembler.in_place(Op.LOWER_UPPER, room, *(n**3 * _UNBLOCKED))
    x.assembler.pivots.update(done.addresses[..., 0, -1].ravel().tolist())
    return [done[..., :n], done[..., -1], 1 - every(_diagonal(done), -1)]


def _solve_factored(
    factors: Value, pivots: Value, y: Value, left: bool = True, adjoint: bool = False
) -> Value:
    if not left:
        return _transposed(_solve_factored(factors, pivots, _transposed(y), True, not adjoint))
    if not factors.assembler.pivots.issuperset(pivots.addresses[..., 0].ravel().tolist()):
        raise Unsupported("factors that torch made")
    # Each row of the permutation lies just before its pivot.
    order = pivots.like(pivots.addresses[..., None] + np.arange(-pivots.shape[-1], 0))
    if adjoint:
        half = _solve_triangular(_transposed(factors), y, False)
        return _times(_transposed(order), _solve_triangular(_transposed(factors), half, True, True, True))
    return _solve_triangular(factors, _solve_triangular(factors, _times(order, y), False, True, True), True)


def _solve(
    x: Value, y: Value, left: bool = True, check_errors: bool = False, flips: bool = False
) -> list[Value]:
    factors, pivots, failed = _lower_upper(x, flips=flips)
    is_vector = len(y.shape) == 1 or y.shape == x.shape[:-1]
    return [
        _solve_factored(factors, pivots, y[..., None] if is_vector else y, left, flips),
        factors,
        pivots,
        failed,
    ]


def _signed_pivots(factors: Value, pivots: Value) -> Value:
    """Their product is the determinant."""
    stays = pivots.apply(Op.EQUAL, np.arange(pivots.shape[-1]) + 1)
    return stays.choose(_diagonal(factors), -_diagonal(factors))


def _determinant(x: Value, flips: bool = False) -> list[Value]:
    factors, pivots, _ = _lower_upper(x, flips=flips)
    return [product_of(_signed_pivots(factors, pivots), -1), factors, pivots]


def _log_determinant(x: Value, flips: bool = False) -> list[Value]:
    factors, pivots, _ = _lower_upper(x, flips=flips)
    terms = _signed_pivots(factors, pivots)
    size = total(absolute(_diagonal(factors)).apply(Op.LOG), -1)
    return [product_of((terms > 0) - (terms < 0), -1), size, factors, pivots]


def _svd(x: Value, full_matrices: bool = False, compute_uv: bool = True, driver: Any = None) -> list[Value]:
    *_, n, k = x.shape
    if full_matrices and compute_uv and n != k:
        raise Unsupported("a full SVD")
    if n < k:
        left, values, right = _svd(_transposed(x))
        return [_transposed(right), values, _transposed(left)]
    _require_small(k, _LARGEST_PIVOTED)
    room = _joined(_transposed(x), x.assembler.constant(np.eye(k)), -1)
    both = x.assembler.in_place(Op.ORTHOGONALIZE, room, *((n + k) * k * k * _JACOBI))
    values = norm(both[..., :n], 2, -1)
    return [_transposed(both[..., :n] * (1 / values)), values[..., 0], both[..., n:]]


def _eigh(x: Value, UPLO: str = "L", compute_v: bool = True) -> list[Value]:
    """Shifted until no eigenvalue is negative, a matrix has its eigenvectors for singular vectors."""
    n, given = x.shape[-1], x if UPLO.upper() == "L" else _transposed(x)
    whole = x.like(np.where(np.tri(n, dtype=bool), given.addresses, _transposed(given).addresses))
    size = norm(whole, 2, [-2, -1])
    rows = _svd(whole / size.choose(size, 1.0) + np.eye(n))[2][..., ::-1, :]
    # Rayleigh's quotients keep the digits of small eigenvalues, which taking the shift off again would lose.
    return [total(_times(rows, whole) * rows, -1)[..., 0], _transposed(rows)]


def _qr(x: Value, mode: str = "reduced") -> list[Value]:
    """By Householder's reflections, with LAPACK's signs."""
    *lead, n, k = x.shape
    _require_small(min(n, k), _LARGEST_REFLECTED)
    width, reflections, rows = n if mode == "complete" else min(n, k), [], x.addresses.copy()
    for j in range(min(n - 1, k)):
        top, below = x.like(rows[..., j : j + 1, j : j + 1]), x.like(rows[..., j + 1 :, j : j + 1])
        rest = total(below * below, -2)
        is_done, length = rest.apply(Op.EQUAL, 0.0), (top * top + rest).apply(Op.SQRT)
        pivot = is_done.choose(top, (top < 0).choose(length, -length))
        axis = _joined(x.assembler.constant([[1.0]]), below * is_done.choose(0.0, 1 / (top - pivot)), -2)
        reflections.append((axis, axis * is_done.choose(0.0, top / pivot - 1)))
        _reflect(rows[..., j:, j + 1 :], *reflections[-1])
        rows[..., j, j] = pivot.addresses[..., 0, 0]
    frame = np.broadcast_to(x.assembler.constant(np.eye(n, width)).addresses, (*lead, n, width)).copy()
    for j in reversed(range(len(reflections))):
        _reflect(frame[..., j:, j:], *reflections[j])
    zero = x.assembler.constant(0.0).addresses
    return [x.like(frame), x.like(np.where(np.tri(width, k, -1, dtype=bool), zero, rows[..., :width, :]))]


def _reflect(addresses: np.ndarray, axis: Value, scaled: Value) -> None:
    """Replace a matrix A by A + `scaled` `axis`ᵀA."""
    if addresses.size:
        matrix = axis.like(addresses.copy())
        addresses[...] = scaled.apply(Op.MULTIPLY_ADD, _times(_transposed(axis), matrix), matrix).addresses


def _exponential(x: Value) -> Value:
    """By scaling and squaring. Every chain takes all the squarings, and keeps those that its own norm needs."""
    _require_small(n := x.shape[-1], _LARGEST_EXPONENTIAL)
    size = norm(x, 2, [-2, -1]) / _SERIES_NORM
    halvings = (maximum(size, 0.5).apply(Op.LOG) / math.log(2) + 1).apply(Op.FLOOR)
    small, result = (
        x * halvings.assembler.elementwise(Op.POWER, 0.5, halvings),
        x.assembler.constant(np.eye(n)),
    )
    for power in range(_SERIES_TERMS, 0, -1):
        result = _times(small, result) / power + np.eye(n)
    for done in range(_MOST_SQUARINGS):
        result = (halvings > done).choose(_times(result, result), result)
    return (halvings <= _MOST_SQUARINGS).choose(result, math.nan)


FACTORING: dict[str, Callable[..., Any]] = {
    "_linalg_solve_ex": _solve,
    "_linalg_det": _determinant,
    "_linalg_slogdet": _log_determinant,
}
"""These return LU factors too. For a contiguous matrix, torch may give those of its transpose."""
LINEAR_ALGEBRA: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _product),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), _plus_product),
    **FACTORING,
    "_linalg_svd": _svd,
    "_linalg_eigh": _eigh,
    "linalg_qr": _qr,
    "linalg_matrix_exp": _exponential,
    "linalg_inv_ex": _inverse,
    "linalg_lu_factor_ex": _lower_upper,
    "linalg_lu_solve": _solve_factored,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "cholesky_inverse": _cholesky_inverse,
    "linalg_cholesky_ex": _cholesky,
}

"""Torch's reductions, scatters and linear algebra in the interpreter's terms."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .assembler import Value
from .formulas import Unsupported, absolute, maximum, minimum, plus_scaled
from .opcodes import Op

_SUBSTITUTED_BATCH = 4
"""From this many triangular systems on, substitution across them is faster than an elimination of each."""


def _terms_last(x: Value, dim: Any) -> tuple[Value, tuple[int, ...]]:
    """`x` as `(results, terms)`, and the shape of the results with the reduced dimensions kept."""
    ndim, listed = len(x.shape), [dim] if isinstance(dim, int) else dim
    dims = sorted(d % ndim for d in listed) if listed and ndim else list(range(ndim))
    kept = tuple(1 if d in dims else size for d, size in enumerate(x.shape))
    moved = np.moveaxis(x.addresses, dims, range(ndim - len(dims), ndim))
    return x.like(moved.reshape(math.prod(kept), math.prod(x.shape[d] for d in dims))), kept


def total(x: Value, dim: Any = None, keepdim: bool = True, dtype: Any = None) -> Value:
    terms, kept = _terms_last(x, dim)
    results, length = terms.shape
    sums = terms if length == 1 else x.assembler.sums(terms, np.full(results, length))
    return x.like(sums.addresses.reshape(kept))


def _mean(x: Value, dim: Any = None, keepdim: bool = True, dtype: Any = None) -> Value:
    return total(x, dim) / _terms_last(x, dim)[0].shape[1]


def _by_halves(pick: Callable[[Value, Value], Value]) -> Callable[..., Value]:
    def reduce(x: Value, dim: Any = None, keepdim: bool = True) -> Value:
        terms, kept = _terms_last(x, dim)
        while (length := terms.shape[1]) > 1:
            terms = pick(terms[:, : (length + 1) // 2], terms[:, length // 2 :])
        return x.like(terms.addresses.reshape(kept))

    return reduce


def every(x: Value, dim: Any = None, keepdim: bool = True) -> Value:
    return total(x.apply(Op.EQUAL, 0.0), dim).apply(Op.EQUAL, 0.0)


def _running_sum(x: Value, dim: int, dtype: Any = None) -> Value:
    terms = np.moveaxis(np.atleast_1d(x.addresses), dim, -1)
    sums = x.assembler.sums(
        x.like(terms), np.full(math.prod(terms.shape[:-1]), terms.shape[-1]), running=True
    )
    return x.like(np.moveaxis(sums.addresses.reshape(terms.shape), -1, dim))


def _running_product(x: Value, dim: int, dtype: Any = None) -> Value:
    factors = map(x.like, np.moveaxis(np.atleast_1d(x.addresses), dim, 0))
    return x.like(
        np.stack([product.addresses for product in itertools.accumulate(factors, operator.mul)], dim)
    )


def _log_sum_exp(x: Value, dim: Any, keepdim: bool = True) -> Value:
    top = _by_halves(maximum)(x, dim)
    top = (absolute(top) < math.inf).choose(top, 0.0)
    return total((x - top).apply(Op.EXP), dim).apply(Op.LOG) + top


def _norm(x: Value, ord: float = 2, dim: Any = None, keepdim: bool = True, dtype: Any = None) -> Value:
    if ord not in (1, 2):
        raise Unsupported(f"the norm of order {ord}")
    return total(absolute(x), dim) if ord == 1 else total(x * x, dim).apply(Op.SQRT)


def add_at(base: Value, places: np.ndarray, terms: Value) -> Value:
    """`base`, with each term added at its flat index."""
    addresses = np.concatenate(
        [base.addresses.ravel(), np.broadcast_to(terms.addresses, places.shape).ravel()]
    )
    places = np.concatenate([np.arange(base.addresses.size), places.ravel()])
    return base.assembler.sums(base.like(addresses[places.argsort(kind="stable")]), np.bincount(places))


def _product(x: Value, y: Value) -> Value:
    left = x.addresses[None] if len(x.shape) == 1 else x.addresses
    right = y.addresses[:, None] if len(y.shape) == 1 else y.addresses
    left, right = (a[None] if a.ndim == 2 else a for a in (left, right))
    result = x.assembler.product(x.like(left), y.like(right))
    return x.like(result.addresses.reshape(x.shape[:-1] + y.shape[1:][-1:]))


def _plus_product(base: Value, x: Value, y: Value, beta: float = 1, alpha: float = 1) -> Value:
    return plus_scaled(base * beta if beta else 0.0, _product(x, y), alpha)


def _transposed(x: Value) -> Value:
    return x.like(x.addresses.swapaxes(-1, -2))


def _inverse(x: Value, check_errors: bool = False) -> list[Value]:
    inverse, pivots = x.assembler.solve(x, x.assembler.constant(np.eye(x.shape[-1])))
    return [inverse, 1 - every(pivots, -1)]


def _log_determinant(x: Value) -> list[Value | None]:
    return [None, total(absolute(x.assembler.solve(x, x[..., :0])[1]).apply(Op.LOG), -1), None, None]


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
    if y.shape[-1] == 1 and y.addresses.size >= _SUBSTITUTED_BATCH * x.shape[-1] and not unitriangular:
        order = slice(None, None, -1 if upper else 1)
        return _substituted(x[..., order, order], y[..., order, 0])[..., order, None]
    eye, zero, one = np.eye(x.shape[-1], dtype=bool), x.assembler.constant(0.0), x.assembler.constant(1.0)
    inside = np.tri(len(eye), dtype=bool).T if upper else np.tri(len(eye), dtype=bool)
    triangle = np.where(eye & unitriangular, one.addresses, np.where(inside, x.addresses, zero.addresses))
    return x.assembler.solve(x.like(triangle), y)[0]


def _cholesky_solve(y: Value, root: Value, upper: bool = False) -> Value:
    lower = _transposed(root) if upper else root
    return _solve_triangular(_transposed(lower), _solve_triangular(lower, y, upper=False), upper=True)


def _cholesky(x: Value, upper: bool = False, check_errors: bool = False) -> list[Value]:
    rest, root = _transposed(x) if upper else x, x.assembler.constant(np.zeros(x.shape)).addresses.copy()
    for j in range(x.shape[-1]):
        column = rest[..., :, 0] / rest[..., :1, 0].apply(Op.SQRT)
        root[..., j:, j] = column.addresses
        below, across = np.tril_indices(column.shape[-1] - 1)
        lower = column[..., 1 + below].apply(
            Op.MULTIPLY_ADD, (-column)[..., 1 + across], rest[..., 1 + below, 1 + across]
        )
        rest = x.like(rest.addresses[..., 1:, 1:].copy())
        rest.addresses[..., below, across] = lower.addresses
    failed = 1 - every(x.like(root.diagonal(0, -2, -1)) > 0, -1)
    return [_transposed(x.like(root)) if upper else x.like(root), failed]


def _svd(x: Value, full_matrices: bool = False, compute_uv: bool = True, driver: Any = None) -> list[Value]:
    if full_matrices and compute_uv and x.shape[-2] != x.shape[-1]:
        raise Unsupported("a full SVD")
    if x.shape[-2] < x.shape[-1]:
        left, values, right = _svd(_transposed(x))
        return [_transposed(right), values, _transposed(left)]
    columns, right = x.assembler.singular_pairs(x)
    values = _norm(columns, 2, -1)
    return [_transposed(columns * (1 / values)), values[..., 0], right]


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": total,
    "mean": _mean,
    "all": every,
    "any": lambda x, dim=None, keepdim=True: 1 - every(x.apply(Op.EQUAL, 0.0), dim),
    "amax": _by_halves(maximum),
    "amin": _by_halves(minimum),
    "cumsum": _running_sum,
    "cumprod": _running_product,
    "trace": lambda x: total(x.like(x.addresses.diagonal())),
    "logsumexp": _log_sum_exp,
    "linalg_vector_norm": _norm,
    "_softmax": lambda x, dim, half: (x - _log_sum_exp(x, dim)).apply(Op.EXP),
    "_log_softmax": lambda x, dim, half: x - _log_sum_exp(x, dim),
    "_softmax_backward_data": lambda slope, y, dim, dtype: y * (slope - total(slope * y, dim)),
    "_log_softmax_backward_data": lambda slope, y, dim, dtype: slope - y.apply(Op.EXP) * total(slope, dim),
    **dict.fromkeys(("mm", "bmm", "mv", "dot"), _product),
    **dict.fromkeys(("addmm", "baddbmm", "addmv"), _plus_product),
    "_linalg_svd": _svd,
    "linalg_inv_ex": _inverse,
    "_linalg_slogdet": _log_determinant,
    "linalg_solve_triangular": _solve_triangular,
    "cholesky_solve": _cholesky_solve,
    "linalg_cholesky_ex": _cholesky,
}

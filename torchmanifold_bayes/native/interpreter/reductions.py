"""Torch's reductions and scatters in the interpreter's terms."""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .arithmetic import absolute, maximum, minimum
from .opcodes import Op
from .scaling import cut
from .values import Unsupported, Value

_MOST_COMPARISONS = 4000
"""Of an index with every place that it could mean. More would take longer than a call to torch."""
_MOST_COORDINATES = 8
"""With more, torch finds distances faster through a matrix product."""


def _dims(x: Value, dim: Any) -> list[int]:
    ndim, listed = len(x.shape), [dim] if isinstance(dim, int) else dim
    return sorted(d % ndim for d in listed) if listed and ndim else list(range(ndim))


def _terms_last(x: Value, dim: Any) -> tuple[Value, tuple[int, ...]]:
    """`x` as `(results, terms)`, and the shape of the results with the reduced dimensions kept."""
    ndim, dims = len(x.shape), _dims(x, dim)
    kept = tuple(1 if d in dims else size for d, size in enumerate(x.shape))
    moved = np.moveaxis(x.addresses, dims, range(ndim - len(dims), ndim))
    return x.like(moved.reshape(math.prod(kept), math.prod(x.shape[d] for d in dims))), kept


def total(x: Value, dim: Any = None, keepdim: bool = True, dtype: Any = None) -> Value:
    scaling, dims = x.assembler.scaling, _dims(x, dim)
    terms, kept = _terms_last(x, dim)
    results, length = terms.shape
    if length == 1:
        return x.like(terms.addresses.reshape(kept))
    if addends := scaling.operands(x, Op.ADD):
        few = cut(addends[1])
        return total(addends[0], dim) + total(few, dim) * (length / math.prod(few.shape[d] for d in dims))
    if not (factors := scaling.operands(x, Op.MULTIPLY)):
        return x.like(x.assembler.sums(terms, np.full(results, length)).addresses.reshape(kept))
    table, factor = scaling.factored(x)
    if table and factor and (shared := [d for d in dims if factor.shape[d] < x.shape[d]]):
        return total(total(table, shared) * factor, dims)
    first, second = (_terms_last(each, dim)[0] for each in factors)
    return x.like(x.assembler.dots(first, second, 1, skips_zeros=False).addresses.reshape(kept))


def _mean(x: Value, dim: Any = None, keepdim: bool = True, dtype: Any = None) -> Value:
    return total(x, dim) / _terms_last(x, dim)[0].shape[1]


def _variance(x: Value, dim: Any = None, correction: float | None = None, keepdim: bool = True) -> Value:
    offsets, count = x - _mean(x, dim), _terms_last(x, dim)[0].shape[1]
    return total(offsets * offsets, dim) / max(count - (1 if correction is None else correction), 0)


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


def norm(x: Value, ord: float = 2, dim: Any = None, keepdim: bool = True, dtype: Any = None) -> Value:
    if ord not in (1, 2):
        raise Unsupported(f"the norm of order {ord}")
    return total(absolute(x), dim) if ord == 1 else total(x * x, dim).apply(Op.SQRT)


def add_at(base: Value, places: np.ndarray, terms: Value) -> Value:
    """`base`, with each term added at its flat index."""
    added, places = np.broadcast_to(terms.addresses, places.shape).ravel(), places.ravel()
    is_empty = (base.addresses == base.assembler.constant(0.0).addresses).all()
    if is_empty and np.bincount(places).max(initial=0) <= 1:
        # So it is with the gradient of a selection. What follows can then see which entries are zero.
        addresses = base.addresses.flatten()
        addresses[places] = added
        return base.like(addresses)
    addresses = np.concatenate([base.addresses.ravel(), added])
    places = np.concatenate([np.arange(base.addresses.size), places])
    return base.assembler.sums(base.like(addresses[places.argsort(kind="stable")]), np.bincount(places))


def product_of(x: Value, dim: Any = None, keepdim: bool = True, dtype: Any = None) -> Value:
    terms, kept = _terms_last(x, dim)
    while (length := terms.shape[1]) > 1:
        pairs = terms[:, : length // 2] * terms[:, length - length // 2 :]
        terms = x.like(
            np.concatenate([pairs.addresses, terms.addresses[:, length // 2 : length - length // 2]], 1)
        )
    return x.like(terms.addresses.reshape(kept))


def _extreme(pick: Callable[[Value, Value], Value]) -> Callable[..., list[Value]]:
    """The value, and the first index that has it."""

    def reduce(x: Value, dim: Any = None, keepdim: bool = True) -> list[Value]:
        terms = _terms_last(x, dim)[0]
        best = _by_halves(pick)(terms, 1)
        places = (terms.apply(Op.EQUAL, best) + 1 - terms.apply(Op.EQUAL, terms)).choose(
            np.arange(terms.shape[1]), math.inf
        )
        return [best, _by_halves(minimum)(places, 1)]

    return reduce


def _along(x: Value, dim: int, index: Value) -> tuple[Value, Value]:
    """Both with that dimension last, for an index that depends on the unknowns."""
    x, index = (v.like(np.moveaxis(np.atleast_1d(v.addresses), dim, -1)) for v in (x, index))
    if x.shape[:-1] != index.shape[:-1] or x.shape[-1] * index.addresses.size > _MOST_COMPARISONS:
        raise Unsupported("this index")
    return x, index


def _gather(x: Value, dim: int, index: Value, sparse_grad: bool = False) -> Value:
    x, index = _along(x, dim, index)
    is_meant = index[..., None].apply(Op.EQUAL, np.arange(x.shape[-1]))
    found = total(is_meant, -1).choose(total(is_meant.choose(x[..., None, :], 0.0), -1), math.nan)
    return x.like(np.moveaxis(found.addresses[..., 0], -1, dim))


def _scatter(x: Value, dim: int, index: Value, source: Any, adds: bool = False) -> Value:
    source = x.assembler.constant(source)
    if source.shape:
        source = _along(source, dim, index)[0]
    x, index = _along(x, dim, index)
    for place in range(index.shape[-1]):
        given = source[..., place, None] if source.shape else source
        x = (
            index[..., place, None]
            .apply(Op.EQUAL, np.arange(x.shape[-1]))
            .choose(x + given if adds else given, x)
        )
    return x.like(np.moveaxis(x.addresses, -1, dim))


def _sort(x: Value, dim: int = -1, descending: bool = False, stable: bool | None = None) -> list[Value]:
    """Each entry's place is the number that go before it. Equal ones keep their order, and NaN is the greatest."""
    x = _along(x, dim, x)[0]
    n, is_nan = x.shape[-1], 1 - x.apply(Op.EQUAL, x)
    own, other, own_nan, other_nan = x[..., None], x[..., None, :], is_nan[..., None], is_nan[..., None, :]
    less = (other < own) + (other_nan < own_nan)
    greater = x.like(less.addresses.swapaxes(-1, -2))
    before, after = (greater, less) if descending else (less, greater)
    places = total(after.choose(0.0, before.choose(1.0, np.tri(n, k=-1))), -1)
    is_there = places.apply(Op.EQUAL, np.arange(n))
    found = (total(is_there.choose(what, 0.0), -2) for what in (own, np.arange(n)[:, None]))
    return [x.like(np.moveaxis(each.addresses[..., 0, :], -1, dim)) for each in found]


def _differences(x: Value, y: Value, p: float) -> Value:
    if p != 2 or x.shape[-1] > _MOST_COORDINATES:
        raise Unsupported("these distances")
    return x[..., :, None, :] - y[..., None, :, :]


def _distances(x: Value, y: Value, p: float = 2, compute_mode: Any = None) -> Value:
    return norm(_differences(x, y, p), 2, -1)


def _distances_backward(slope: Value, x: Value, y: Value, p: float, distances: Value) -> Value:
    return x.assembler.dots(
        _differences(x, y, p), distances.choose(slope / distances, 0.0)[..., None], len(distances.shape) - 1
    )


def _pair_differences(x: Value, p: float) -> tuple[Value, np.ndarray]:
    """And the two rows of each pair."""
    if p != 2 or x.shape[-1] > _MOST_COORDINATES:
        raise Unsupported("these distances")
    pairs = np.stack(np.triu_indices(x.shape[0], 1))
    return x[pairs[0]] - x[pairs[1]], pairs


def _pair_distances_backward(slope: Value, x: Value, p: float, distances: Value) -> Value:
    (differences, pairs), zeros = _pair_differences(x, p), x.assembler.constant(np.zeros(x.shape))
    pulls = differences * distances.choose(slope / distances, 0.0)[:, None]
    first, second = (
        add_at(zeros, rows[:, None] * x.shape[1] + np.arange(x.shape[1]), pulls) for rows in pairs
    )
    return first - second


REDUCTIONS: dict[str, Callable[..., Any]] = {
    "sum": total,
    "mean": _mean,
    "var": _variance,
    "std": lambda *given, **named: _variance(*given, **named).apply(Op.SQRT),
    "var_mean": lambda x, dim=None, **named: [_variance(x, dim, **named), _mean(x, dim)],
    "all": every,
    "any": lambda x, dim=None, keepdim=True: 1 - every(x.apply(Op.EQUAL, 0.0), dim),
    "amax": _by_halves(maximum),
    "amin": _by_halves(minimum),
    "cumsum": _running_sum,
    "cumprod": _running_product,
    "trace": lambda x: total(x.like(x.addresses.diagonal())),
    "logsumexp": _log_sum_exp,
    "linalg_vector_norm": norm,
    "_softmax": lambda x, dim, half: (x - _log_sum_exp(x, dim)).apply(Op.EXP),
    "_log_softmax": lambda x, dim, half: x - _log_sum_exp(x, dim),
    "_softmax_backward_data": lambda slope, y, dim, dtype: y * (slope - total(slope * y, dim)),
    "_log_softmax_backward_data": lambda slope, y, dim, dtype: slope - y.apply(Op.EXP) * total(slope, dim),
    "prod": product_of,
    "gather": _gather,
    "scatter": _scatter,
    "scatter_add": lambda x, dim, index, source: _scatter(x, dim, index, source, True),
    "sort": _sort,
    "max": _extreme(maximum),
    "min": _extreme(minimum),
    "argmax": lambda *given, **named: _extreme(maximum)(*given, **named)[1],
    "argmin": lambda *given, **named: _extreme(minimum)(*given, **named)[1],
    "_cdist_forward": _distances,
    "_euclidean_dist": _distances,
    "_pdist_forward": lambda x, p=2: norm(_pair_differences(x, p)[0], 2, -1),
    "_pdist_backward": _pair_distances_backward,
    "_cdist_backward": _distances_backward,
}

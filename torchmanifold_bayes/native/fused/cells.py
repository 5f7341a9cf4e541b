"""The twin of `cell_sums` and its kin, for one vector of chains. It visits only the observed cells.

A force needs few digits, so without the value it takes two rows at a time, as pairs of float32s.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..runtime.compiler import inlined, routine
from ..vectors.blocks import add, clear, four_plus_multiple, load_four, store_four
from ..vectors.functions import (
    exponential,
    log_one_plus,
    logarithm,
    normal_slope_root,
    rough_exponential,
    rough_log_one_plus,
    rough_normal_slope,
    scaled_erfc,
)
from ..vectors.lanes import (
    WIDTH,
    bits_as_pairs,
    choose,
    item,
    leading_integers,
    load,
    magnitude,
    paired,
    spread,
    store,
    zero_for,
)

LINKS = ("probit", "logit", "poisson", "ordinal", "negative_binomial")
_PROBIT, _LOGIT, _POISSON, _ORDINAL, _ = range(len(LINKS))
_FACTORS_PER_LOG = 32
"""A logarithm is dear, and a product of this many factors, which are near one, stays in range."""
_CHANCES_PER_LOG = 4
"""Fewer of a level's chances, which may be tiny."""
_LARGEST_LOG_ODDS, _LARGEST_ROUGH_LOG_ODDS = 700.0, 45.0
"""Odds must be neither zero nor infinite, since the ends of an ordinal scale are."""
_LARGEST_LOG_RATE = 80.0
"""Where the Poisson family cuts it off."""


class CellLayout(NamedTuple):
    """The head of a plan. After it come the place where each piece's list of columns begins, its row, and the lists."""

    link: int
    trials: int
    pieces: int
    rows: int
    columns: int
    k: int
    """Even, and at least four."""
    extra_count: int
    """Of the link's own parameters: an ordinal column's cuts, or a negative binomial one's size."""
    data: int
    """Each listed cell's value and offset, among the shared numbers. Half of a pair may be NaN, for a gap."""
    left: int
    right: int
    extras: int
    value: int
    by_left: int
    by_right: int
    by_extras: int
    eta: int
    """One piece's natural parameters, and then their slopes."""
    spare: int
    """Two slots for each of its cells."""


FIELDS = len(CellLayout._fields)


class _Link(NamedTuple):
    """`dear` are up to two functions of η and the value. `terms` takes their results too, and the trials.

    It gives the slope; and up to a constant, the log probability as a term plus the logarithm of a factor for each trial.
    """

    dear: tuple[Any, ...]
    terms: Any


def _link(link: int, exp: Any) -> _Link:
    def probit(eta: Any, y: Any, bell: Any, tail: Any, trials: Any) -> tuple[Any, Any, Any]:
        zero, one = spread(0.0), spread(1.0)
        sign = y + y - one
        is_rare = sign * eta < zero
        factor = choose(is_rare, tail, spread(2.0) - bell * tail)
        slope = sign * spread((2 / math.pi) ** 0.5) * choose(is_rare, one, bell) / factor
        return slope, choose(is_rare, spread(-0.5) * eta * eta, zero), factor

    def logit(eta: Any, y: Any, odds: Any, _: Any, trials: Any) -> tuple[Any, Any, Any]:
        is_low, factor = eta < spread(0.0), spread(1.0) / (spread(1.0) + odds)
        return y - trials * choose(is_low, odds * factor, factor), choose(is_low, y, y - trials) * eta, factor

    def poisson(eta: Any, y: Any, rate: Any, _: Any, trials: Any) -> tuple[Any, Any, Any]:
        return y - rate, y * eta - rate, spread(1.0)

    dear = (
        (
            lambda eta, y: exp(spread(-0.5) * eta * eta),
            lambda eta, y: scaled_erfc(magnitude(eta) * spread(0.5**0.5)),
        ),
        (lambda eta, y: exp(spread(0.0) - magnitude(eta)),),
        (lambda eta, y: exp(choose(spread(_LARGEST_LOG_RATE) < eta, spread(_LARGEST_LOG_RATE), eta)),),
    )
    return _Link(tuple(map(inlined, dear[link])), inlined((probit, logit, poisson)[link]))


@inlined
def _rough_probit(eta: Any, y: Any, root: Any, _: Any, trials: Any) -> tuple[Any]:
    sign = y + y - spread(1.0)
    return (sign * rough_normal_slope(sign * eta, root),)


_ROUGH_PROBIT = _Link(
    (inlined(lambda eta, y: normal_slope_root((y + y - spread(1.0)) * eta)),), _rough_probit
)


def _prepared(link: _Link, read: Any) -> Any:
    """Adds the offsets, and fills `spare`. The processor overlaps the turns of a short loop, but not of a long one."""
    first, last, has_two = link.dear[0], link.dear[-1], len(link.dear) == 2

    def prepare(memory: np.ndarray, shared: np.ndarray, at: CellLayout, data: int, count: int) -> None:
        for cell in range(count):
            eta = load(memory, at.eta + cell) + read(shared, data + 2 * cell + 1)
            store(memory, at.eta + cell, eta)
            store(memory, at.spare + 2 * cell, first(eta, read(shared, data + 2 * cell)))
        for cell in range(count if has_two else 0):
            result = last(load(memory, at.eta + cell), read(shared, data + 2 * cell))
            store(memory, at.spare + 2 * cell + 1, result)

    return inlined(prepare)


_number = inlined(lambda shared, place: spread(item(shared, place)))
_pair = inlined(lambda shared, place: bits_as_pairs(spread(item(shared, place))))


def _exact_slopes(index: int) -> Any:
    link = _link(index, exponential)
    prepare, terms_of = _prepared(link, _number), link.terms

    def slopes(memory: np.ndarray, shared: np.ndarray, at: CellLayout, data: int, count: int) -> None:
        prepare(memory, shared, at, data, count)
        trials = spread(np.float64(at.trials))
        for first in range(0, count, _FACTORS_PER_LOG):
            terms, factors = spread(0.0), spread(1.0)
            for cell in range(first, min(first + _FACTORS_PER_LOG, count)):
                eta, y = load(memory, at.eta + cell), _number(shared, data + 2 * cell)
                a, b = load(memory, at.spare + 2 * cell), load(memory, at.spare + 2 * cell + 1)
                slope, term, factor = terms_of(eta, y, a, b, trials)
                store(memory, at.eta + cell, slope)
                terms, factors = terms + term, factors * factor
            add(memory, at.value, terms)
            store(memory, at.spare, factors)
            for lane in range(WIDTH):
                memory[WIDTH * at.value + lane] += at.trials * math.log(item(memory, WIDTH * at.spare + lane))

    return routine(slopes)


def _rough_slopes(index: int) -> Any:
    link = _ROUGH_PROBIT if index == _PROBIT else _link(index, rough_exponential)
    prepare, terms_of = _prepared(link, _pair), link.terms

    def slopes(memory: np.ndarray, shared: np.ndarray, at: CellLayout, data: int, count: int) -> None:
        prepare(memory, shared, at, data, count)
        trials = zero_for(memory) + spread(np.float64(at.trials))
        for cell in range(count):
            y, dear = _pair(shared, data + 2 * cell), load(memory, at.spare + 2 * cell)
            slope = terms_of(load(memory, at.eta + cell), y, dear, dear, trials)[0]
            store(memory, at.eta + cell, choose(y == y, slope, spread(0.0)))

    return routine(slopes)


def _between_cuts(is_rough: bool) -> Any:
    """A cell's value is the place of its lower cut c, which is held as e⁻ᶜ so that one exponential serves both cuts."""
    exp, read = (rough_exponential, _pair) if is_rough else (exponential, _number)
    bound = _LARGEST_ROUGH_LOG_ODDS if is_rough else _LARGEST_LOG_ODDS

    @inlined
    def bounded(eta: Any, y: Any) -> Any:
        return exp(
            choose(eta < spread(-bound), spread(-bound), choose(spread(bound) < eta, spread(bound), eta))
        )

    prepare = _prepared(_Link((bounded,), None), read)

    def exact(memory: np.ndarray, shared: np.ndarray, at: CellLayout, data: int, count: int) -> None:
        prepare(memory, shared, at, data, count)
        one = spread(1.0)
        for first in range(0, count, _CHANCES_PER_LOG):
            chances = one
            for cell in range(first, min(first + _CHANCES_PER_LOG, count)):
                cut, odds = np.int64(item(shared, data + 2 * cell)), load(memory, at.spare + 2 * cell)
                passed = one / (one + one / (odds * load(memory, at.extras + cut)))
                stopped = one / (one + odds * load(memory, at.extras + cut + 1))
                store(memory, at.eta + cell, stopped - passed)
                add(memory, at.by_extras + cut, passed - one)
                add(memory, at.by_extras + cut + 1, one - stopped)
                chances = chances * (passed * stopped)
            add(memory, at.value, logarithm(chances))

    def rough(memory: np.ndarray, shared: np.ndarray, at: CellLayout, data: int, count: int) -> None:
        prepare(memory, shared, at, data, count)
        zero, one, places = spread(0.0), spread(1.0), shared.view(np.float32)
        is_first = paired(one, zero)
        for cell in range(count):
            place, odds = 2 * data + 4 * cell, load(memory, at.spare + 2 * cell)
            a, b = np.int64(item(places, place)), np.int64(item(places, place + 1))
            lower = choose(is_first, load(memory, at.extras + a), load(memory, at.extras + b))
            upper = choose(is_first, load(memory, at.extras + a + 1), load(memory, at.extras + b + 1))
            below, above = one / (one + odds * lower), one - one / (one + odds * upper)
            store(memory, at.eta + cell, below - above)
            for cut, share in ((at.by_extras + a, is_first), (at.by_extras + b, one - is_first)):
                store(memory, cut, load(memory, cut) - share * below)
                store(memory, cut + 1, load(memory, cut + 1) + share * above)

    return routine(rough if is_rough else exact)


def _dispersed(is_rough: bool) -> Any:
    exp, log, read = (
        (rough_exponential, rough_log_one_plus, _pair) if is_rough else (exponential, log_one_plus, _number)
    )
    prepare = _prepared(_link(_LOGIT, exp), read)

    def slopes(
        memory: np.ndarray, shared: np.ndarray, at: CellLayout, data: int, columns: np.ndarray
    ) -> None:
        prepare(memory, shared, at, data, len(columns))
        zero, one, total = spread(0.0), spread(1.0), zero_for(memory)
        for cell in range(len(columns)):
            eta, y = load(memory, at.eta + cell), read(shared, data + 2 * cell)
            odds, column = load(memory, at.spare + 2 * cell), item(columns, cell)
            trials, excess = y + load(memory, at.extras + column), log(odds) + choose(eta < zero, zero, eta)
            slope = y - trials * choose(eta < zero, odds, one) / (one + odds)
            store(memory, at.eta + cell, choose(y == y, slope, zero))
            add(memory, at.by_extras + column, choose(y == y, zero - excess, zero))
            if not is_rough:
                total = total + y * eta - trials * excess
        add(memory, at.value, total)

    return routine(slopes)


def _products(is_wide: bool) -> tuple[Any, Any]:
    """Over the four entries of the factors from `block` on, or the six."""

    def multiply(memory: np.ndarray, at: CellLayout, row: int, columns: np.ndarray, block: int) -> None:
        own = at.left + row * at.k + block
        x, more = load_four(memory, own), load_four(memory, own + 2 * is_wide)
        for cell in range(len(columns)):
            place = at.right + item(columns, cell) * at.k + block
            y = load_four(memory, place)
            eta = x[0] * y[0] + x[1] * y[1] + x[2] * y[2] + x[3] * y[3]
            if is_wide:
                eta = eta + more[2] * load(memory, place + 4) + more[3] * load(memory, place + 5)
            store(memory, at.eta + cell, eta + load(memory, at.eta + cell) if block else eta)

    def push_back(memory: np.ndarray, at: CellLayout, row: int, columns: np.ndarray, block: int) -> None:
        own = row * at.k + block
        x, more = load_four(memory, at.left + own), load_four(memory, at.left + own + 2 * is_wide)
        by_x, fifth, sixth = load_four(memory, at.by_left + own), zero_for(memory), zero_for(memory)
        for cell in range(len(columns)):
            slope, place = load(memory, at.eta + cell), item(columns, cell) * at.k + block
            by_x = four_plus_multiple(by_x, load_four(memory, at.right + place), slope)
            by_y = four_plus_multiple(load_four(memory, at.by_right + place), x, slope)
            store_four(memory, at.by_right + place, by_y)
            if is_wide:
                fifth = fifth + slope * load(memory, at.right + place + 4)
                sixth = sixth + slope * load(memory, at.right + place + 5)
                add(memory, at.by_right + place + 4, slope * more[2])
                add(memory, at.by_right + place + 5, slope * more[3])
        store_four(memory, at.by_left + own, by_x)
        if is_wide:
            add(memory, at.by_left + own + 4, fifth)
            add(memory, at.by_left + own + 5, sixth)

    return inlined(multiply), inlined(push_back)


def _in_blocks(narrow: Any, wide: Any) -> Any:
    def over_rank(memory: np.ndarray, at: CellLayout, row: int, columns: np.ndarray) -> None:
        first = at.k % 4 * 3
        if first:
            wide(memory, at, row, columns, np.int64(0))
        for block in range(first, at.k, 4):
            narrow(memory, at, row, columns, block)

    return inlined(over_rank)


_multiply, _push_back = map(_in_blocks, _products(False), _products(True))


def _adder(slopes_for: Callable[[int], Any], ordinal: Any, dispersed: Any) -> Any:
    probit, logit, poisson = map(slopes_for, range(_ORDINAL))

    def add_up(memory: np.ndarray, shared: np.ndarray, plan: np.ndarray, stop: np.ndarray) -> None:
        at = CellLayout(*leading_integers(plan, FIELDS))
        clear(memory, at.value, np.int64(1))
        clear(memory, at.by_right, at.columns * at.k)
        clear(memory, at.by_left, at.rows * at.k)
        clear(memory, at.by_extras, at.extra_count)
        data = at.data
        for piece in range(at.pieces):
            if stop[0]:
                return
            row = item(plan, FIELDS + at.pieces + 1 + piece)
            columns = plan[item(plan, FIELDS + piece) : item(plan, FIELDS + piece + 1)]
            _multiply(memory, at, row, columns)
            if at.link == _PROBIT:
                probit(memory, shared, at, data, len(columns))
            elif at.link == _LOGIT:
                logit(memory, shared, at, data, len(columns))
            elif at.link == _ORDINAL:
                ordinal(memory, shared, at, data, len(columns))
            elif at.link == _POISSON:
                poisson(memory, shared, at, data, len(columns))
            else:
                dispersed(memory, shared, at, data, columns)
            _push_back(memory, at, row, columns)
            data += 2 * len(columns)

    return routine(add_up)


add_up_cells = _adder(_exact_slopes, _between_cuts(False), _dispersed(False))
add_up_pairs = _adder(_rough_slopes, _between_cuts(True), _dispersed(True))

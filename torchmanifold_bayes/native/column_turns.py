"""Turns of two columns of a frame that has a horseshoe on its angles. docs/mathematics.md has the derivation.

The prior has pulled small angles towards zero, and would resist a plain turn for that alone. So that pull is first undone,
the loosened frame is turned, and its new angles are pulled in. The two scales follow. Four turns are weighed at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .angle_prior import log_angles_prior
from .compiler import inlined, routine
from .givens_moves import BRACKET, Room, products, rotation, set_frame, turn_vectors
from .lanes import WIDTH, choose, item, load, magnitude, spread, square_root, store, total
from .rotations import turn_rows
from .slices import MOST_SHRINKS
from .spiked import column_terms, rows_of
from .streams import uniform

_WIDEST_TURN = 1.25
"""It reaches the axes that lie halfway, but keeps two columns from changing places in one move."""
_OUTWEIGHED = 30.0
"""Where the likelihood falls by less than this halfway, the prior may make a mode there."""
_LEAST_SIGNAL = 0.25
"""Scales follow their columns' variance less the noise's, but a column near the noise counts for this share of its own."""
_FACTORS_PER_LOG = 16
"""So few cannot overflow."""


class Turns(NamedTuple):
    """Scratch. All but the first two hold lanes, one for each turn that is tried."""

    pulls: np.ndarray
    """`(2, angles)`: each pull's squared slope at zero, and the reciprocal of its squared reach."""
    present: np.ndarray
    """The log weight of the present frame's angles; NaN until it is known."""
    tried: np.ndarray
    """`(5, lanes)`: the turn, its cosine and sine, the log weight of its angles, and a product on the way there."""
    frames: np.ndarray
    tangents: np.ndarray
    scatter: np.ndarray


_TURN, _COSINE, _SINE, _WEIGHT, _PRODUCT = range(5)


def turns_room(d: int, k: int, angles: int) -> Turns:
    lanes = (np.empty(count * WIDTH) for count in (d * k, angles, k))
    return Turns(np.empty((2, angles)), np.empty(1), np.empty((_PRODUCT + 1, WIDTH)), *lanes)


@routine
def set_pulls(turns: Turns, mixture: np.ndarray, resolutions: np.ndarray) -> None:
    """A pull nearly takes the prior, blurred by the likelihood's sd in that angle, to the prior itself."""
    vectors = len(mixture) // (2 * WIDTH)
    for index in range(len(resolutions)):
        variance, sharp, blurred = resolutions[index] ** 2, spread(0.0), spread(0.0)
        for v in range(vectors):
            widening = square_root(spread(1.0) + spread(variance) * load(mixture, vectors + v))
            sharp, blurred = sharp + load(mixture, v), blurred + load(mixture, v) / widening
        square = (total(blurred) / total(sharp)) ** 2
        turns.pulls[0, index], turns.pulls[1, index] = square, 2 * (1 - square) / variance


@routine
def loosen(room: Room, turns: Turns) -> None:
    """Put the frame whose angles the pulls would take to the present ones in `room`."""
    loose = turns.tangents[: len(room.tangents)]
    for index in range(len(loose)):
        c, a, square = turns.pulls[0, index], turns.pulls[1, index], room.tangents[index] ** 2
        b, middle = a + 1 - c, c - a * square
        root = math.sqrt(middle * middle + 4 * b * square)
        solution = 2 * square / (root + middle) if middle > 0 else (root - middle) / (2 * b)
        loose[index] = math.copysign(math.sqrt(solution), room.tangents[index])
    set_frame(room, loose)
    turns.present[0] = math.nan


@inlined
def _turn_lanes(frames: np.ndarray, first: int, second: int, count: int, cosine: Any, sine: Any) -> None:
    for n in range(count):
        x, y = load(frames, first + n), load(frames, second + n)
        store(frames, first + n, cosine * x + sine * y)
        store(frames, second + n, cosine * y - sine * x)


@routine
def _pull_angles(turns: Turns, d: int, k: int) -> None:
    """Read the angles off `frames` and pull them in. The weight is the Jacobian from the loose frame's uniform measure."""
    frames, tried, one, index = turns.frames, turns.tried, spread(1.0), 0
    store(tried, _WEIGHT, spread(0.0))
    for i in range(k):
        pivot = load(frames, i * k + i)
        sign, length, squares = (
            choose(pivot < spread(0.0), spread(-1.0), one),
            magnitude(pivot),
            pivot * pivot,
        )
        factor = divisor = one
        for j in range(i + 1, d):
            before, entry = length, sign * load(frames, j * k + i)
            squares = squares + entry * entry
            length = square_root(squares)
            both = one / (length * (length + before))
            inverse, share = both * (length + before), both * length
            _turn_lanes(frames, i * k + i + 1, j * k + i + 1, k - i - 1, before * inverse, entry * inverse)
            loose, c, a = entry * share, spread(turns.pulls[0, index]), spread(turns.pulls[1, index])
            square = loose * loose
            rise, flatten = (a + one - c) * square, one / (one + a * square)
            ratio = square_root((c + rise) * flatten)
            store(turns.tangents, index, loose * ratio)
            factor = factor * share * flatten * (rise + ratio * ratio)
            divisor, index = divisor * ratio, index + 1
            if j % _FACTORS_PER_LOG == 0 or j == d - 1:
                store(tried, _PRODUCT, factor / divisor)
                for lane in range(WIDTH):
                    tried[_WEIGHT, lane] += math.log(tried[_PRODUCT, lane])
                factor = divisor = one


@routine
def _build_frames(turns: Turns, d: int, k: int) -> None:
    frames, index = turns.frames, len(turns.tangents) // WIDTH
    for j in range(d):
        for i in range(k):
            store(frames, j * k + i, spread(1.0 if i == j else 0.0))
    for i in range(k - 1, -1, -1):
        for j in range(d - 1, i, -1):
            index -= 1
            cosine, sine = rotation(load(turns.tangents, index), spread(1.0))
            _turn_lanes(frames, j * k + i, i * k + i, k - i, cosine, sine)


@routine
def _scatter_along(turns: Turns, root: np.ndarray, d: int, k: int) -> None:
    """Two columns and four of the root's at a time, which keeps eight sums under way."""
    r = len(root) // d
    for i in range(0, k, 2):
        other, first, second = min(i + 1, k - 1), spread(0.0), spread(0.0)
        for n in range(0, r, 4):
            a = b = c = e = f = g = h = m = spread(0.0)
            for j in range(n, d):
                x, y, at = load(turns.frames, j * k + i), load(turns.frames, j * k + other), j * r + n
                s, t = spread(item(root, at)), spread(item(root, at + 1))
                u, v = spread(item(root, at + 2)), spread(item(root, at + 3))
                a, b, c, e = a + x * s, b + x * t, c + x * u, e + x * v
                f, g, h, m = f + y * s, g + y * t, h + y * u, m + y * v
            first, second = first + a * a + b * b + c * c + e * e, second + f * f + g * g + h * h + m * m
        store(turns.scatter, i, first)
        store(turns.scatter, other, second)


@routine
def _weigh(room: Room, turns: Turns, p: int, q: int) -> None:
    """Find the angles, their weight and the scatter for each lane's turn."""
    (d, k), tried = room.frame.shape, turns.tried
    for lane in range(WIDTH):
        tried[_COSINE, lane], tried[_SINE, lane] = math.cos(tried[_TURN, lane]), math.sin(tried[_TURN, lane])
    for j in range(d):
        for i in range(k):
            store(turns.frames, j * k + i, spread(room.frame[j, i]))
        _turn_lanes(turns.frames, j * k + p, j * k + q, 1, load(tried, _COSINE), load(tried, _SINE))
    _pull_angles(turns, d, k)
    _build_frames(turns, d, k)
    _scatter_along(turns, room.root, d, k)
    for lane in range(WIDTH):
        tried[_WEIGHT, lane] += log_angles_prior(room.table, turns.tangents, lane, np.int64(WIDTH))
    if math.isnan(turns.present[0]):
        _note(room, turns, np.int64(0))


@routine
def _note(room: Room, turns: Turns, lane: int) -> None:
    turns.present[0] = turns.tried[_WEIGHT, lane]
    for i in range(room.frame.shape[1]):
        room.scatter[i] = turns.scatter[i * WIDTH + lane]


@routine
def _carried_scales(room: Room, turns: Turns, p: int, q: int, lane: int) -> tuple[float, float]:
    """The sum of their squares is kept, and their ratio follows that of the signals along the two columns."""
    floor = rows_of(room.model) * room.deviations[len(room.deviations) - 1] ** 2

    def grown(i: int) -> float:
        old, new = room.scatter[i], turns.scatter[i * WIDTH + lane]
        return (
            room.deviations[i] ** 2
            * max(new - floor, _LEAST_SIGNAL * new)
            / max(old - floor, _LEAST_SIGNAL * old)
        )

    first, second = grown(p), grown(q)
    factor = (room.deviations[p] ** 2 + room.deviations[q] ** 2) / (first + second)
    return math.sqrt(first * factor), math.sqrt(second * factor)


@routine
def _log_ratio(room: Room, turns: Turns, p: int, q: int, lane: int) -> float:
    """Of a lane's density to the present one. The scales' product is the Jacobian of their log ratio."""
    k, (first, second) = room.frame.shape[1], _carried_scales(room, turns, p, q, lane)
    change = turns.tried[_WEIGHT, lane] - turns.present[0]
    change += math.log(first / room.deviations[p] * second / room.deviations[q])
    for i in range(k):
        old, noise = room.deviations[i], room.deviations[k]
        new = first if i == p else second if i == q else old
        change += column_terms(room.model, new, noise, turns.scatter[i * WIDTH + lane])
        change -= column_terms(room.model, old, noise, room.scatter[i])
    return change


@routine
def _take(room: Room, turns: Turns, p: int, q: int, lane: int) -> None:
    cosine, sine = turns.tried[_COSINE, lane], turns.tried[_SINE, lane]
    vectors = len(room.projected) // (WIDTH * room.frame.shape[1])
    room.deviations[p], room.deviations[q] = _carried_scales(room, turns, p, q, lane)
    turn_vectors(room.projected, p * vectors, q * vectors, vectors, cosine, sine)
    turn_rows(room.frame.T, p, q, cosine, sine)
    _note(room, turns, lane)
    for index in range(len(room.tangents)):
        room.tangents[index] = turns.tangents[index * WIDTH + lane]


@routine
def _unevenness(room: Room, p: int, q: int) -> float:
    """(a − b)²/ab, for the eigenvalues of the scatter in the loose columns' plane. No turn changes it."""
    y, vectors = room.projected, len(room.projected) // (WIDTH * room.frame.shape[1])
    pp, pq = products(y, p * vectors, y, p * vectors, q * vectors, vectors)
    qq = products(y, q * vectors, y, q * vectors, q * vectors, vectors)[0]
    return ((pp - qq) ** 2 + 4 * pq * pq) / abs(pp * qq - pq * pq)


@routine
def turn_columns(stream: np.ndarray, room: Room, turns: Turns, p: int, q: int) -> None:
    """A slice that shrinks only when a whole vector of turns has missed, so that a far mode gets several tries."""
    unevenness, tried = _unevenness(room, p, q), turns.tried[_TURN]
    width, rows = _WIDEST_TURN, rows_of(room.model)
    if rows / 2 * math.log1p(unevenness / 4) > _OUTWEIGHED:
        width = min(BRACKET / math.sqrt(rows * unevenness), width)
    level, low = math.log(uniform(stream)), -width * uniform(stream)
    high = low + width
    for _ in range(MOST_SHRINKS // WIDTH):
        first = int(math.isnan(turns.present[0]))
        for lane in range(WIDTH):
            tried[lane] = 0.0 if lane < first else low + (high - low) * uniform(stream)
        _weigh(room, turns, p, q)
        for lane in range(first, WIDTH):
            if _log_ratio(room, turns, p, q, lane) > level:
                _take(room, turns, p, q, lane)
                return
            low, high = (max(low, tried[lane]), high) if tried[lane] < 0 else (low, min(high, tried[lane]))


@routine
def swap_columns(stream: np.ndarray, room: Room, turns: Turns, p: int, q: int, highest: float) -> float:
    """Offer two columns an exchange, unless both orders lie `highest` or more in log density above the way between them.

    Returns how far the present order does.
    """
    swapped = np.int64(2)
    for lane in range(WIDTH):
        turns.tried[_TURN, lane] = lane * math.pi / 4
    _weigh(room, turns, p, q)
    change = _log_ratio(room, turns, p, q, swapped)
    halfway = max(_log_ratio(room, turns, p, q, swapped - 1), _log_ratio(room, turns, p, q, swapped + 1))
    if min(change, 0.0) - halfway < highest and math.log(uniform(stream)) < change:
        _take(room, turns, p, q, swapped)
    return -halfway

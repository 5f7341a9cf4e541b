"""Turns of two columns of a frame that has a horseshoe on its angles. docs/mathematics.md has the derivation.

The prior has pulled small angles towards zero, and would resist a plain turn for that alone. So that pull is first undone,
the loosened frame is turned, and its new angles are pulled in. The two scales follow. Four turns are weighed at once.
"""

import math
from typing import NamedTuple

import numpy as np

from ..runtime.compiler import inlined, routine
from ..runtime.streams import uniform
from ..vectors.lanes import WIDTH, choose, item, load, magnitude, spread, square_root, store, total
from ..vectors.padded import turn_vectors
from .angle_prior import log_angles_prior
from .givens_moves import Room, build_frame, rotation
from .rotations import turn_rows
from .slices import MOST_SHRINKS
from .spiked import column_terms, rows_of

_HALFWAY = 0.25
"""A turn within this of π/4 ends between two orders of the columns. A longer one changes their places."""
_LEAST_SIGNAL = 0.25
"""Scales follow their columns' variance less the noise's, but a column near the noise counts for this share of its own."""
_FACTORS_PER_LOG = 16
"""So few cannot overflow."""


class Turns(NamedTuple):
    """Scratch. The last four hold lanes, one for each turn that is tried."""

    pulls: np.ndarray
    """`(2, angles)`: each pull's squared slope at zero, and the reciprocal of its squared reach."""
    orbit: np.ndarray
    """`(3, 8)`: the turns that a jump chooses among, their log densities, and the barriers that they face."""
    present: np.ndarray
    """The log weight of the present frame's angles; NaN until it is known."""
    tried: np.ndarray
    """`(5, lanes)`: the turn, its cosine and sine, the log weight of its angles, and a product on the way there."""
    frames: np.ndarray
    tangents: np.ndarray
    scatter: np.ndarray


_TURN, _COSINE, _SINE, _WEIGHT, _PRODUCT = range(5)
_DENSITY, _BARRIER = 1, 2


def turns_room(d: int, k: int, angles: int) -> Turns:
    shapes = (2, angles), (_BARRIER + 1, 2 * WIDTH), (1,), (_PRODUCT + 1, WIDTH)
    return Turns(*map(np.empty, shapes), *(np.empty(count * WIDTH) for count in (d * k, angles, k)))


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
    build_frame(room.frame, loose)
    turns.present[0] = math.nan


@routine
def _pull_angles(turns: Turns, d: int, k: int) -> None:
    """Read the angles off `frames` and pull them in. The weight is the Jacobian from the loose frame's uniform measure."""
    frames, tried, one, index = turns.frames, turns.tried, spread(1.0), 0
    store(tried, _WEIGHT, spread(0.0))
    for i in range(k):
        pivot = load(frames, i * k + i)
        sign = choose(pivot < spread(0.0), spread(-1.0), one)
        length = magnitude(pivot)
        squares = pivot * pivot
        factor = divisor = one
        for j in range(i + 1, d):
            before, entry = length, sign * load(frames, j * k + i)
            squares = squares + entry * entry
            length = square_root(squares)
            both = one / (length * (length + before))
            inverse, share = both * (length + before), both * length
            turn_vectors(frames, i * k + i + 1, j * k + i + 1, k - i - 1, before * inverse, entry * inverse)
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
            turn_vectors(frames, j * k + i, i * k + i, k - i, cosine, sine)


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
        turn_vectors(turns.frames, j * k + p, j * k + q, 1, load(tried, _COSINE), load(tried, _SINE))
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
    room.deviations[p], room.deviations[q] = _carried_scales(room, turns, p, q, lane)
    turn_rows(room.frame.T, p, q, turns.tried[_COSINE, lane], turns.tried[_SINE, lane])
    _note(room, turns, lane)
    for index in range(len(room.tangents)):
        room.tangents[index] = turns.tangents[index * WIDTH + lane]


@routine
def turn_columns(stream: np.ndarray, room: Room, turns: Turns, p: int, q: int, width: float) -> float:
    """A slice that shrinks only when a whole vector of turns has missed. Returns the turn."""
    tried, level, low = turns.tried[_TURN], math.log(uniform(stream)), -width * uniform(stream)
    high = low + width
    for _ in range(MOST_SHRINKS // WIDTH):
        first = int(math.isnan(turns.present[0]))
        for lane in range(WIDTH):
            tried[lane] = 0.0 if lane < first else low + (high - low) * uniform(stream)
        _weigh(room, turns, p, q)
        for lane in range(first, WIDTH):
            if _log_ratio(room, turns, p, q, lane) > level:
                _take(room, turns, p, q, lane)
                return tried[lane]
            low, high = (max(low, tried[lane]), high) if tried[lane] < 0 else (low, min(high, tried[lane]))
    return 0.0


@inlined
def _beyond_halfway(orbit: np.ndarray, i: int, j: int) -> float:
    """A turn by π changes nothing, so two are at most π/2 apart."""
    return math.pi / 4 - abs(abs(orbit[_TURN, i] - orbit[_TURN, j]) - math.pi / 2)


@routine
def _offers(orbit: np.ndarray, i: int, highest: float, top: float, enough: float) -> tuple[float, int]:
    """Add up the densities that are within reach of point `i`. Returns the sum, and the point that took it past `enough`."""
    mass = 0.0
    for j in range(orbit.shape[1]):
        is_low = min(orbit[_BARRIER, i], orbit[_BARRIER, j]) < highest
        if j != i and (is_low or _beyond_halfway(orbit, i, j) < _HALFWAY):
            mass += math.exp(orbit[_DENSITY, j] - top)
            if mass > enough:
                return mass, j
    return mass, i


@routine
def _next_point(stream: np.ndarray, orbit: np.ndarray, start: int, highest: float) -> int:
    """Propose another point by its density; the Metropolis ratio is then that of the two's offers."""
    top = -math.inf
    for i in range(orbit.shape[1]):
        top, halfway = max(top, orbit[_DENSITY, i]), -math.inf
        for j in range(orbit.shape[1]):
            if abs(_beyond_halfway(orbit, i, j)) < _HALFWAY:
                halfway = max(halfway, orbit[_DENSITY, j])
        orbit[_BARRIER, i] = orbit[_DENSITY, i] - halfway
    offered = _offers(orbit, start, highest, top, np.float64(math.inf))[0]
    chosen = _offers(orbit, start, highest, top, offered * uniform(stream))[1]
    back = _offers(orbit, chosen, highest, top, np.float64(math.inf))[0]
    return chosen if back * uniform(stream) < offered else start


@routine
def _weigh_quarters(room: Room, turns: Turns, p: int, q: int, first: int, shift: float) -> None:
    for lane in range(WIDTH):
        turns.tried[_TURN, lane] = turns.orbit[_TURN, first + lane] = shift + lane * math.pi / WIDTH
    _weigh(room, turns, p, q)
    for lane in range(WIDTH):
        turns.orbit[_DENSITY, first + lane] = _log_ratio(room, turns, p, q, lane)


@routine
def jump(stream: np.ndarray, room: Room, turns: Turns, p: int, q: int, highest: float) -> float:
    """Choose among the multiples of π/4, and four more turns between them. From any of the eight, the set is as likely.

    The columns may change places only over a barrier below `highest`. Returns the one that they faced.
    """
    zero, shift = np.int64(0), (uniform(stream) + uniform(stream)) * math.pi / (2 * WIDTH)
    _weigh_quarters(room, turns, p, q, zero, np.float64(0))
    _weigh_quarters(room, turns, p, q, np.int64(WIDTH), shift)
    chosen = _next_point(stream, turns.orbit, zero, highest)
    if 0 < chosen < WIDTH:
        _weigh_quarters(room, turns, p, q, zero, np.float64(0))
    if chosen:
        _take(room, turns, p, q, chosen % WIDTH)
    return turns.orbit[_BARRIER, 0]

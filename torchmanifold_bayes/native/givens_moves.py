"""Updates of a frame in its half-range Givens angles, under a spiked likelihood and a mixture prior for each angle.

The data enter as a root F of their scatter, stored as `(d, r)` with r a multiple of the vector's width.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from .compiler import inlined, routine
from .functions import exponential
from .lanes import WIDTH, load, product, spread, store, total
from .rotations import turn_rows
from .slices import MOST_SHRINKS, slicer
from .streams import uniform

_BRACKET, _WIDEST_TURN = 8.0, 1.0
"""In sds of the likelihood, and for two columns in radians, which keeps them from changing places in one move."""
_PASSABLE = 20.0
"""Chains never cross a higher barrier in log density. A lower one they may cross so seldom that R-hat shows it."""
_SMALLEST_PRODUCT = 1e-100


class Room(NamedTuple):
    """One chain's constants and scratch."""

    prior: np.ndarray
    grid: np.ndarray
    """The local scales, increasing, and their weights."""
    mixture: np.ndarray
    """Each component's height and its exponent less the widest's, and last the widest's exponent."""
    angles: np.ndarray
    b: np.ndarray
    root: np.ndarray
    projected: np.ndarray
    """(FᵀU)ᵀ, flat."""
    work: np.ndarray
    trial: np.ndarray


@routine
def set_mixture(room: Room, scale: float, slab: float) -> None:
    count = room.grid.shape[1]
    room.mixture[2 * count] = -0.5 * ((scale * room.grid[0, count - 1]) ** -2 + 1 / slab)
    for m in range(count):
        precision = (scale * room.grid[0, m]) ** -2 + 1 / slab
        room.mixture[m] = (
            room.grid[1, m] * math.sqrt(precision) / math.erf(math.pi * math.sqrt(precision / 8))
        )
        room.mixture[count + m] = -0.5 * precision - room.mixture[2 * count]


@routine
def _log_angle_prior(mixture: np.ndarray, angle: float) -> float:
    """With period π: beyond its range, an angle gives a frame whose own angles are the same but for signs."""
    square, vectors = (angle - math.pi * np.floor(angle / math.pi + 0.5)) ** 2, len(mixture) // (2 * WIDTH)
    terms = spread(0.0)
    for m in range(vectors):
        terms = terms + load(mixture, m) * exponential(load(mixture, vectors + m) * spread(square))
    return math.log(total(terms)) + mixture[len(mixture) - 1] * square


@routine
def log_angles_prior(room: Room) -> float:
    """For angles within their range, a vector of them at a time."""
    mixture, count, vectors = room.mixture, room.grid.shape[1], len(room.angles) // WIDTH
    log_prior = 0.0
    for v in range(vectors):
        square, terms = load(room.angles, v) * load(room.angles, v), spread(0.0)
        for m in range(count):
            terms = terms + spread(mixture[m]) * exponential(spread(mixture[count + m]) * square)
        log_prior += math.log(product(terms)) + mixture[2 * count] * total(square)
    for index in range(WIDTH * vectors, len(room.angles)):
        log_prior += _log_angle_prior(mixture, room.angles[index])
    return log_prior


@routine
def read_angles(room: Room, frame: np.ndarray, p: int, q: int, turn: float) -> float:
    """Set the angles of the frame with two columns turned, and return its log prior against the uniform measure."""
    (d, k), work, index, volume = frame.shape, room.trial, 0, 0.0
    cosine, sine, lengths = math.cos(turn), math.sin(turn), 1.0
    for j in range(d):
        for i in range(k):
            work[j, i] = frame[j, i]
        work[j, p], work[j, q] = (
            cosine * frame[j, p] + sine * frame[j, q],
            cosine * frame[j, q] - sine * frame[j, p],
        )
    for i in range(k):
        sign, length = math.copysign(1.0, work[i, i]), abs(work[i, i])
        for j in range(i + 1, d):
            before, entry = length, sign * work[j, i]
            length = math.sqrt(before * before + entry * entry)
            room.angles[index], index, lengths = math.atan(entry / before), index + 1, lengths * length
            if lengths < _SMALLEST_PRODUCT:
                volume, lengths = volume + math.log(lengths), 1.0
            turn_rows(work, i, j, before / length, entry / length)
    return log_angles_prior(room) - volume - math.log(lengths)


@routine
def dot(first: np.ndarray, a: int, second: np.ndarray, b: int, vectors: int) -> float:
    """Several sums at once, since each addition must wait for the last."""
    a, b, grouped = a * vectors, b * vectors, vectors - vectors % 4
    w = x = y = z = spread(0.0)
    for v in range(0, grouped, 4):
        w = w + load(first, a + v) * load(second, b + v)
        x = x + load(first, a + v + 1) * load(second, b + v + 1)
        y = y + load(first, a + v + 2) * load(second, b + v + 2)
        z = z + load(first, a + v + 3) * load(second, b + v + 3)
    for v in range(grouped, vectors):
        w = w + load(first, a + v) * load(second, b + v)
    return total((w + x) + (y + z))


@inlined
def _turn_vectors(flat: np.ndarray, a: int, b: int, vectors: int, cosine: float, sine: float) -> None:
    for v in range(vectors):
        x, y = load(flat, a * vectors + v), load(flat, b * vectors + v)
        store(flat, a * vectors + v, spread(cosine) * x + spread(sine) * y)
        store(flat, b * vectors + v, spread(cosine) * y - spread(sine) * x)


@routine
def _add_row(room: Room, column: int, row: int, vectors: int, factor: float) -> None:
    for v in range(vectors):
        slot = column * vectors + v
        store(
            room.projected,
            slot,
            load(room.projected, slot) + spread(factor) * load(room.root, row * vectors + v),
        )


@routine
def _angle_density(context: Any, shift: float) -> float:
    mixture, angle, along, across, even, odd = context
    cosine, sine = math.cos(shift), math.sin(shift)
    likelihood = along * (cosine - 1) + sine * (across - even * sine + odd * cosine)
    return likelihood + _log_angle_prior(mixture, angle + shift)


_draw_angle_shift = slicer(_angle_density)


@routine
def _move_angle(stream: np.ndarray, room: Room, i: int, j: int, angle: float, vectors: int) -> float:
    """U = A G B for this angle's rotation G. `work` holds GB and `root` AᵀF; both are then moved past it."""
    work, root, k = room.work, room.root, room.work.shape[1]
    pp, qq, pq = (
        dot(root, i, root, i, vectors),
        dot(root, j, root, j, vectors),
        dot(root, i, root, j, vectors),
    )
    along = across = excess = xy = 0.0
    for column in range(i, k):
        x, y, b = work[i, column], work[j, column], room.b[column]
        on_p = dot(room.projected, column, root, i, vectors) - x * pp - y * pq
        on_q = dot(room.projected, column, root, j, vectors) - x * pq - y * qq
        along, across = along + b * (x * on_p + y * on_q), across + b * (x * on_q - y * on_p)
        excess, xy = excess + b * (x * x - y * y), xy + b * x * y
    even, odd = excess * (pp - qq) / 2 + 2 * xy * pq, excess * pq + xy * (qq - pp)
    curvature = math.sqrt(along * along + across * across) + 2 * math.sqrt(even * even + odd * odd)
    context = room.mixture, angle, along, across, even, odd
    shift = _draw_angle_shift(stream, context, min(_BRACKET / math.sqrt(curvature), math.pi), np.int64(1))
    cosine, sine = math.cos(shift), math.sin(shift)
    for column in range(i, k):
        x, y = work[i, column], work[j, column]
        _add_row(room, column, i, vectors, (cosine - 1) * x - sine * y)
        _add_row(room, column, j, vectors, (cosine - 1) * y + sine * x)
    turn_rows(work, i, j, math.cos(angle), math.sin(angle))
    _turn_vectors(root, i, j, vectors, math.cos(angle + shift), math.sin(angle + shift))
    return angle + shift


@routine
def build_frame(angles: np.ndarray, frame: np.ndarray) -> None:
    (d, k), index = frame.shape, len(angles)
    for j in range(d):
        for i in range(k):
            frame[j, i] = 1.0 if i == j else 0.0
    for i in range(k - 1, -1, -1):
        for j in range(d - 1, i, -1):
            index -= 1
            turn_rows(frame, i, j, math.cos(angles[index]), -math.sin(angles[index]))


@routine
def project(room: Room) -> None:
    """Build the angles' frame in `work`, and its `projected`."""
    d, k = room.work.shape
    build_frame(room.angles, room.work)
    for n in range(len(room.projected)):
        room.projected[n] = 0.0
    for j in range(d):
        for i in range(k):
            _add_row(room, i, j, len(room.root) // (WIDTH * d), room.work[j, i])


@routine
def restore_root(room: Room, root: np.ndarray) -> None:
    for n in range(len(root)):
        room.root[n] = root[n]


@routine
def move_angles(stream: np.ndarray, room: Room, frame: np.ndarray, root: np.ndarray) -> float:
    """Each angle in turn. Returns their mean squared change."""
    (d, k), vectors, index, moved = frame.shape, len(root) // (WIDTH * len(frame)), 0, 0.0
    project(room)
    for i in range(k):
        for j in range(i + 1, d):
            angle = _move_angle(stream, room, i, j, room.angles[index], vectors)
            room.angles[index], index, moved = angle, index + 1, moved + (angle - room.angles[index]) ** 2
    build_frame(room.angles, frame)
    restore_root(room, root)
    return moved / index


@routine
def _turn_frame(room: Room, frame: np.ndarray, p: int, q: int, cosine: float, sine: float) -> None:
    _turn_vectors(room.projected, p, q, len(room.projected) // (WIDTH * frame.shape[1]), cosine, sine)
    turn_rows(frame.T, p, q, cosine, sine)


@routine
def turn_columns(
    stream: np.ndarray, room: Room, frame: np.ndarray, p: int, q: int, log_prior: float
) -> float:
    """A slice for the likelihood and another for the prior, which is dear and is only asked about the first's points."""
    y, vectors, gap = room.projected, len(room.projected) // (WIDTH * frame.shape[1]), room.b[p] - room.b[q]
    even, odd = (
        gap * (dot(y, p, y, p, vectors) - dot(y, q, y, q, vectors)) / 2,
        gap * dot(y, p, y, q, vectors),
    )
    width = min(_BRACKET / math.sqrt(2 * math.sqrt(even * even + odd * odd)), _WIDEST_TURN)
    level, prior_level = math.log(uniform(stream)), log_prior + math.log(uniform(stream))
    low = -width * uniform(stream)
    high = low + width
    for _ in range(MOST_SHRINKS):
        turn = low + (high - low) * uniform(stream)
        cosine, sine = math.cos(turn), math.sin(turn)
        if sine * (odd * cosine - even * sine) > level:
            found = read_angles(room, frame, p, q, turn)
            if found > prior_level:
                _turn_frame(room, frame, p, q, cosine, sine)
                return found
        low, high = (turn, high) if turn < 0 else (low, turn)
    return log_prior


@routine
def swap_columns(
    stream: np.ndarray,
    room: Room,
    frame: np.ndarray,
    deviations: np.ndarray,
    rows: float,
    p: int,
    q: int,
    log_prior: float,
) -> float:
    """Exchange two columns with their scales, if they could have turned into each other in a run of some length."""
    noise = deviations[len(deviations) - 1] ** 2
    first, second = deviations[p] ** 2 + noise, deviations[q] ** 2 + noise
    barrier = rows * math.log((first + second) / (2 * math.sqrt(first * second)))
    if barrier > _PASSABLE:
        return log_prior
    found = read_angles(room, frame, p, q, math.pi / 2)
    if not math.log(uniform(stream)) < found - log_prior:
        return log_prior
    halfway = max(read_angles(room, frame, p, q, math.pi / 4), read_angles(room, frame, p, q, -math.pi / 4))
    if not barrier + min(found, log_prior) - halfway < _PASSABLE:
        return log_prior
    _turn_frame(room, frame, p, q, np.float64(0), np.float64(1))
    deviations[p], deviations[q], room.b[p], room.b[q] = deviations[q], deviations[p], room.b[q], room.b[p]
    return found

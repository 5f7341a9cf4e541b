"""Updates of a frame in its half-range Givens angles, under a spiked likelihood and a mixture prior for each angle.

An angle θ is held as t = tan(θ/2), in [−1, 1], whose cosine and sine are rational. The data enter as a lower triangular
root F of their scatter, stored as `(d, r)` with r a multiple of the vector's width.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..runtime.compiler import entry_point, inlined, routine
from ..vectors.lanes import WIDTH, item, load, spread, store, total
from ..vectors.padded import turn_vectors
from .angle_prior import log_angle_prior
from .slices import slicer

_BRACKET = 8.0
"""A slice's first width, in sds of the likelihood."""


class Room(NamedTuple):
    """One chain's constants, state and scratch."""

    model: np.ndarray
    root: np.ndarray
    mixture: np.ndarray
    table: np.ndarray
    tangents: np.ndarray
    deviations: np.ndarray
    b: np.ndarray
    scatter: np.ndarray
    frame: np.ndarray
    projected: np.ndarray
    """(FᵀU)ᵀ, flat."""


@inlined
def rotation(tangent: Any, one: Any) -> tuple[Any, Any]:
    """The cosine and the sine, of a number or of lanes."""
    inverse = one / (one + tangent * tangent)
    return (one - tangent * tangent) * inverse, (tangent + tangent) * inverse


@inlined
def _filled(row: int, vectors: int) -> int:
    """How many vectors of a row of F are not zero. Turning the rows in the angles' order keeps that so."""
    return min(row // WIDTH + 1, vectors)


@inlined
def products(
    first: np.ndarray, a: int, second: np.ndarray, b: int, c: int, count: int
) -> tuple[float, float]:
    """Of the `count` vectors from slot `a`, with those from `b` and with those from `c`."""
    x = y = spread(0.0)
    for v in range(count):
        own = load(first, a + v)
        x, y = x + own * load(second, b + v), y + own * load(second, c + v)
    return total(x), total(y)


@inlined
def _turn_rows(frame: np.ndarray, i: int, j: int, cosine: float, sine: float) -> None:
    """The columns before `i` are zero in both."""
    for column in range(i, frame.shape[1]):
        x, y = frame[i, column], frame[j, column]
        frame[i, column], frame[j, column] = cosine * x + sine * y, cosine * y - sine * x


@routine
def build_frame(frame: np.ndarray, tangents: np.ndarray) -> None:
    (d, k), index = frame.shape, len(tangents)
    for j in range(d):
        for i in range(k):
            frame[j, i] = 1.0 if i == j else 0.0
    for i in range(k - 1, -1, -1):
        for j in range(d - 1, i, -1):
            index -= 1
            cosine, sine = rotation(item(tangents, index), 1.0)
            _turn_rows(frame, i, j, cosine, -sine)


@entry_point("void(f8[:, :, ::1], f8[:, ::1])")
def _build_each(frames: np.ndarray, tangents: np.ndarray) -> None:
    for n in range(len(frames)):
        build_frame(frames[n], tangents[n])


def frames_of(angles: Tensor, d: int, k: int) -> Tensor:
    """The twin of `geometry.givens_to_frame`, for half-range angles `(batch, count)`."""
    frames = np.empty((len(angles), d, k))
    _build_each()(frames, (angles.double() / 2).tan().contiguous().numpy())
    return torch.from_numpy(frames).to(angles.dtype)


@routine
def set_frame(room: Room, tangents: np.ndarray) -> None:
    """Build the frame of these angles, with its `projected` and its columns' `scatter`."""
    frame, projected, root = room.frame, room.projected, room.root
    (d, k), vectors = frame.shape, len(root) // (WIDTH * len(frame))
    build_frame(frame, tangents)
    for n in range(len(projected)):
        projected[n] = 0.0
    for j in range(d):
        for i in range(k):
            entry = spread(frame[j, i])
            for v in range(_filled(j, vectors)):
                slot = i * vectors + v
                store(projected, slot, load(projected, slot) + entry * load(root, j * vectors + v))
    _measure_scatter(room)


@routine
def _measure_scatter(room: Room) -> None:
    k = room.frame.shape[1]
    y, vectors = room.projected, len(room.projected) // (WIDTH * k)
    for i in range(k):
        room.scatter[i] = products(y, i * vectors, y, i * vectors, i * vectors, vectors)[0]


@inlined
def _wrapped(tangent: float) -> tuple[float, float]:
    """The range's ends are joined: one lap of it is half a turn. Also returns the sign that this gives a rotation."""
    laps = np.floor(tangent / 2 + 0.5)
    return tangent - 2 * laps, 1 - 2 * abs(laps)


@inlined
def _shifted(tangent: float, cosine: float, sine: float) -> tuple[float, float, float]:
    """The wrapped tangent, and the cosine and sine of the shift to it from the angle given."""
    tangent, sign = _wrapped(tangent)
    new_cosine, new_sine = rotation(tangent, 1.0)
    return (
        tangent,
        sign * (new_cosine * cosine + new_sine * sine),
        sign * (new_sine * cosine - new_cosine * sine),
    )


@inlined
def _angle_density(context: Any, shift: float) -> float:
    table, old, old_cosine, old_sine, along, across, even, odd = context
    tangent, cosine, sine = _shifted(old + shift, old_cosine, old_sine)
    return (
        along * (cosine - 1) + sine * (across - even * sine + odd * cosine) + log_angle_prior(table, tangent)
    )


_draw_angle_shift = slicer(_angle_density)


@inlined
def _move_angle(stream: np.ndarray, room: Room, root: np.ndarray, i: int, j: int, tangent: float) -> float:
    """U = A G B for this angle's rotation G. `frame` holds GB and `root` AᵀF; both are then moved past it."""
    work, projected, (d, k) = room.frame, room.projected, room.frame.shape
    vectors = len(root) // (WIDTH * d)
    p, q, count = i * vectors, j * vectors, _filled(j, vectors)
    (pp, pq), qq = products(root, p, root, p, q, count), products(root, q, root, q, q, count)[0]
    along = across = excess = xy = 0.0
    for column in range(i, k):
        x, y, b = work[i, column], work[j, column], room.b[column]
        on_p, on_q = products(projected, column * vectors, root, p, q, count)
        on_p, on_q = on_p - x * pp - y * pq, on_q - x * pq - y * qq
        along, across = along + b * (x * on_p + y * on_q), across + b * (x * on_q - y * on_p)
        excess, xy = excess + b * (x * x - y * y), xy + b * x * y
    even, odd = excess * (pp - qq) / 2 + 2 * xy * pq, excess * pq + xy * (qq - pp)
    curvature = math.sqrt(along * along + across * across) + 2 * math.sqrt(even * even + odd * odd)
    old_cosine, old_sine = rotation(tangent, 1.0)
    context = room.table, tangent, old_cosine, old_sine, along, across, even, odd
    tangent += _draw_angle_shift(stream, context, min(_BRACKET / 2 / math.sqrt(curvature), 2.0), np.int64(1))
    _, cosine, sine = _shifted(tangent, old_cosine, old_sine)
    for column in range(i, k):
        x, y, at = work[i, column], work[j, column], column * vectors
        of_p, of_q = spread((cosine - 1) * x - sine * y), spread((cosine - 1) * y + sine * x)
        for v in range(count):
            store(
                projected,
                at + v,
                load(projected, at + v) + of_p * load(root, p + v) + of_q * load(root, q + v),
            )
    _turn_rows(work, i, j, old_cosine, old_sine)
    cosine, sine = cosine * old_cosine - sine * old_sine, sine * old_cosine + cosine * old_sine
    turn_vectors(root, p, q, count, spread(cosine), spread(sine))
    return tangent


@routine
def move_angles(stream: np.ndarray, room: Room, root: np.ndarray, signs: np.ndarray) -> float:
    """Each angle in turn; the last two arguments are scratch. Sets `scatter`, and returns about the mean squared change.

    Half a turn negates two rows. Moved past the later rotations, that negates the angles that share one row with it.
    """
    (d, k), index, moved = room.frame.shape, 0, 0.0
    set_frame(room, room.tangents)
    for v in range(len(root) // WIDTH):
        store(root, v, load(room.root, v))
    for j in range(d):
        signs[j] = 1.0
    for i in range(k):
        for j in range(i + 1, d):
            drawn = _move_angle(stream, room, root, i, j, room.tangents[index])
            moved += 4 * (drawn - room.tangents[index]) ** 2
            tangent, sign = _wrapped(drawn)
            room.tangents[index], index = tangent * signs[i] * signs[j], index + 1
            signs[i], signs[j] = sign * signs[i], sign * signs[j]
    _measure_scatter(room)
    return moved / index

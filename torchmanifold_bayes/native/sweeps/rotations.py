"""A Gibbs sweep of plane rotations for a frame U `(n, k)` with log density ½ Σ aᵢ bⱼ Uᵢⱼ² + power × log |det Q|.

The a's decrease. With a positive power, Q is the last k rows, whose a's are zero; it stands for a null space.
docs/mathematics.md has the derivation.
"""

import math

import numpy as np
from torch import Generator, Tensor

from ..runtime.compiler import entry_point, inlined, routine
from ..runtime.streams import new_streams, uniform
from ..runtime.threads import in_threads
from .angles import draw_angle, move_angle, renew_angle

_EXTRA_PIVOTS = 2
"""A weak column spreads beyond the first k rows, so the next few also meet every row."""
_MOST_LEAK = 0.1
"""A column with less than this share outside its own row gains nothing from rotations among the rows beyond the first k."""
_ROTATION_CYCLES, _EXCHANGE_CYCLES, _ENTRY_CYCLES = 150, 150, 8
_u = np.uint64
"""An unsigned index spares the test for a negative one."""


def sweep_cycles(n: int, k: int, power: float) -> float:
    """Roughly what one sweep costs."""
    rotations, exchanges = (k + _EXTRA_PIVOTS + 1) * n, n * k * (power > 0)
    return (rotations + exchanges) * (_ROTATION_CYCLES + _ENTRY_CYCLES * k) + exchanges * _EXCHANGE_CYCLES


def has_weak_column(a: np.ndarray, k: int, rows: float) -> bool:
    """By the first-order variance of the k-th eigenvector of a scatter matrix of so many rows."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return not (a[k - 1] * a[k:] / (a[k - 1] - a[k:]) ** 2).sum() < _MOST_LEAK * rows


def scratch_for(k: int) -> np.ndarray:
    """Room for the block beside its inverse, or for an angle of each pivot."""
    return np.empty((k + _EXTRA_PIVOTS, 2 * k))


@inlined
def _row_moments(frame: np.ndarray, b: np.ndarray, p: int, q: int, gap: float) -> tuple[float, float]:
    h = r = 0.0
    for j in range(frame.shape[1]):
        x, y = frame[_u(p), j], frame[_u(q), j]
        h += b[j] * (x * x - y * y)
        r += b[j] * x * y
    return 0.25 * gap * h, 0.5 * gap * r


@inlined
def turn_rows(frame: np.ndarray, p: int, q: int, cosine: float, sine: float) -> None:
    for j in range(frame.shape[1]):
        x, y = frame[_u(p), j], frame[_u(q), j]
        frame[_u(p), j], frame[_u(q), j] = cosine * x + sine * y, cosine * y - sine * x


@inlined
def _redraw_pairs(
    stream: np.ndarray,
    frame: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    p: int,
    q: int,
    count: int,
    angles: np.ndarray,
) -> float:
    """Turn `count` rows from p with as many others from q. Returns the sum of the squared sines.

    Each stage takes all the pairs, so that their square roots overlap in the processor.
    """
    turned = 0.0
    for i in range(count):
        angles[i, 0], angles[i, 1] = _row_moments(frame, b, p + i, q + i, a[_u(p + i)] - a[_u(q + i)])
    for i in range(count):
        angles[i, 0], angles[i, 1] = renew_angle(stream, angles[i, 0], angles[i, 1])
        turned += angles[i, 1] ** 2
    for i in range(count):
        turn_rows(frame, p + i, q + i, angles[i, 0], angles[i, 1])
    return turned


@routine
def _redraw_columns(stream: np.ndarray, frame: np.ndarray, a: np.ndarray, gap: float, p: int, q: int) -> None:
    h = r = 0.0
    for i in range(len(frame)):
        x, y = frame[i, p], frame[i, q]
        h += a[i] * (x * x - y * y)
        r += a[i] * x * y
    cosine, sine = draw_angle(stream, 0.25 * gap * h, 0.5 * gap * r)
    turn_rows(frame.T, p, q, cosine, sine)


@routine
def _invert_block(frame: np.ndarray, scratch: np.ndarray) -> None:
    """Gauss-Jordan with partial pivoting, which leaves Q⁻¹ in `scratch[:k, k:]`."""
    n, k = frame.shape
    for i in range(k):
        for j in range(k):
            scratch[i, j], scratch[i, k + j] = frame[n - k + i, j], 1.0 if i == j else 0.0
    for j in range(k):
        best = j
        for i in range(j + 1, k):
            if abs(scratch[i, j]) > abs(scratch[best, j]):
                best = i
        scale = 1 / scratch[best, j]
        for m in range(2 * k):
            pivot = scratch[best, m] * scale
            scratch[best, m] = scratch[j, m]
            scratch[j, m] = pivot
        for i in range(k):
            factor = 0.0 if i == j else scratch[i, j]
            for m in range(2 * k):
                scratch[i, m] -= factor * scratch[j, m]


@routine
def _exchange_with_block(
    stream: np.ndarray, frame: np.ndarray, a: np.ndarray, b: np.ndarray, power: float, scratch: np.ndarray
) -> None:
    """Turn every row of the block with every other row. det Q is linear in the one row of Q that moves."""
    n, k = frame.shape
    _invert_block(frame, scratch)
    for row in range(k):
        q, determinant = n - k + row, 1.0
        for p in range(n - k):
            other = 0.0
            for j in range(k):
                other += frame[p, j] * scratch[j, k + row]
            h, r = _row_moments(frame, b, p, q, a[p])
            cosine, sine = move_angle(stream, h, r, other / determinant, power)
            turn_rows(frame, p, q, cosine, sine)
            determinant = cosine * determinant - sine * other
        # Sherman and Morrison's update, for the columns of the inverse that are still needed.
        for later in range(row + 1, k):
            overlap = 0.0
            for j in range(k):
                overlap += frame[q, j] * scratch[j, k + later]
            for j in range(k):
                scratch[j, k + later] -= scratch[j, k + row] * overlap / determinant


@routine
def sweep_frame(
    stream: np.ndarray,
    frame: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    power: float,
    is_weak: bool,
    scratch: np.ndarray,
) -> float:
    """One sweep in place. Returns the mean squared sine of the leading rows' rotations."""
    n, k = frame.shape
    rows = n - k if power > 0 else n
    turned, count = 0.0, 0
    for distance in range(1, rows):
        pivots = min(k + _EXTRA_PIVOTS * is_weak, rows - distance)
        for p in range(0, pivots, distance):
            turned += _redraw_pairs(stream, frame, a, b, p, p + distance, min(distance, pivots - p), scratch)
        count += pivots
    for p in range(k + _EXTRA_PIVOTS, rows * is_weak):
        q = int(uniform(stream) * (rows - 1))
        _redraw_pairs(stream, frame, a, b, p, q + (q >= p), np.int64(1), scratch)
    if power > 0:
        _exchange_with_block(stream, frame, a, b, power, scratch)
    for p in range(k):
        for q in range(p + 1, k):
            _redraw_columns(stream, frame, a, b[p] - b[q], p, q)
    return turned / max(count, 1)


@routine
def reorthonormalize(frame: np.ndarray) -> None:
    """Gram-Schmidt, which removes the rounding error that rotations build up."""
    n, k = frame.shape
    for j in range(k):
        for earlier in range(j + 1):
            overlap = 0.0
            for i in range(n):
                overlap += frame[i, j] * frame[i, earlier]
            overlap = overlap if earlier < j else 1 - 1 / math.sqrt(overlap)
            for i in range(n):
                frame[i, j] -= overlap * frame[i, earlier]


@entry_point("void(u8[::1], f8[:, ::1], f8[::1], f8[::1], f8, f8[:, ::1], i8, i8[::1])")
def _sweep_repeatedly(
    stream: np.ndarray,
    frame: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    power: float,
    scratch: np.ndarray,
    sweeps: int,
    stop: np.ndarray,
) -> None:
    for _ in range(sweeps):
        if not stop[0]:
            sweep_frame(stream, frame, a, b, power, np.bool_(True), scratch)
    reorthonormalize(frame)


def sweep_frames(
    frames: Tensor, a: Tensor, b: Tensor, power: float, sweeps: int, generator: Generator
) -> Tensor:
    """New float64 frames `(chain, n, k)` after some sweeps, for `b` `(chain, k)` and `a` `(n,)`."""
    (chains, n, k), run = frames.shape, _sweep_repeatedly()
    moved = frames.double().contiguous().clone()
    streams = new_streams(chains, generator)
    each, rows, columns = (tensor.double().contiguous().numpy() for tensor in (moved, a, b))
    in_threads(
        lambda c, stop: run(streams[c], each[c], rows, columns[c], power, scratch_for(k), sweeps, stop),
        chains,
        sweeps * sweep_cycles(n, k, power),
    )
    return moved

"""The horseshoe's log density of an angle's half tangent t = tan(θ/2), from a table of quintics.

A mixture of twelve Gaussians costs ten times a look-up, and one table serves thousands of those.
"""

import math

import numpy as np

from ..runtime.compiler import inlined, routine
from ..vectors.functions import exponential
from ..vectors.lanes import WIDTH, item, load, spread, total

_PIECES, _FRACTION_BITS, _BIAS = 8, 49, 1023
"""Each doubling of 1 + |t|/unit has 8 pieces, so a float's first bits name the piece and the rest the place in it."""
_MOST_DOUBLINGS, _LARGEST_UNIT = 60, 0.25
"""The unit is the narrowest Gaussian's sd, unless the arctangent bends sooner."""
_TERMS, _FIRST = 6, 1
_LAST_PIECE = _PIECES * _MOST_DOUBLINGS
TABLE_SIZE = _FIRST + _TERMS * (_LAST_PIECE + 1)
"""The reciprocal of the unit, and then each piece's coefficients."""


@routine
def set_mixture(mixture: np.ndarray, grid: np.ndarray, scale: float, slab: float) -> None:
    """Each Gaussian's height and then each one's precision, for a `grid` of increasing local scales and their weights."""
    count = grid.shape[1]
    for m in range(count):
        precision = 1 / (scale * grid[0, m]) ** 2 + 1 / slab
        mixture[m] = grid[1, m] * math.sqrt(precision) / math.erf(math.pi * math.sqrt(precision / 8))
        mixture[count + m] = precision


@inlined
def _with_derivatives(mixture: np.ndarray, tangent: float) -> tuple[float, float, float]:
    vectors, least, angle = len(mixture) // (2 * WIDTH), mixture[len(mixture) - 1], 2 * math.atan(tangent)
    mass = first = second = spread(0.0)
    for v in range(vectors):
        excess = load(mixture, vectors + v) - spread(least)
        term = load(mixture, v) * exponential(excess * spread(-angle * angle / 2))
        mass, first, second = mass + term, first + term * excess, second + term * excess * excess
    mean, secant = total(first) / total(mass), 1 + tangent * tangent
    slope, rate = -angle * (least + mean), 2 / secant
    bend = angle * angle * (total(second) / total(mass) - mean * mean) - least - mean
    return (
        math.log(total(mass) / secant) - least * angle * angle / 2,
        rate * (slope - tangent),
        rate * rate * (bend - tangent * slope + tangent * tangent) - rate,
    )


@routine
def tabulate(table: np.ndarray, mixture: np.ndarray) -> None:
    """Each piece has the right value and two derivatives at both ends."""
    unit = max(min(0.5 / math.sqrt(mixture[len(mixture) // 2]), _LARGEST_UNIT), 2.0**-_MOST_DOUBLINGS)
    table[0], knot, width = 1 / unit, 0.0, unit / _PIECES
    value, slope, bend = _with_derivatives(mixture, knot)
    for piece in range(_LAST_PIECE + 1):
        at, knot = _FIRST + _TERMS * piece, knot + width
        table[at], table[at + 1], table[at + 2] = value, slope * width, bend * width * width / 2
        value, slope, bend = _with_derivatives(mixture, knot)
        a = value - table[at] - table[at + 1] - table[at + 2]
        b = slope * width - table[at + 1] - 2 * table[at + 2]
        c = bend * width * width / 2 - table[at + 2]
        table[at + 3] = 10 * a - 4 * b + c
        table[at + 4] = 7 * b - 15 * a - 2 * c
        table[at + 5] = 6 * a - 3 * b + c
        # A little beyond 1, so that rounding never looks up a stale piece.
        if not knot < 1.001:
            break
        if piece % _PIECES == _PIECES - 1:
            width *= 2


@inlined
def log_angle_prior(table: np.ndarray, tangent: float) -> float:
    """For |t| ≤ 1, up to a constant that no parameter changes."""
    bits = np.float64(1 + abs(tangent) * table[0]).view(np.uint64)
    piece = min((bits >> np.uint64(_FRACTION_BITS)) - np.uint64(_BIAS * _PIECES), np.uint64(_LAST_PIECE))
    x = np.int64(bits & np.uint64(2**_FRACTION_BITS - 1)) * 2.0**-_FRACTION_BITS
    at, square = _FIRST + _TERMS * np.int64(piece), x * x
    low, middle = item(table, at) + x * item(table, at + 1), item(table, at + 2) + x * item(table, at + 3)
    return low + square * (middle + square * (item(table, at + 4) + x * item(table, at + 5)))


@routine
def log_angles_prior(table: np.ndarray, tangents: np.ndarray, first: int, step: int) -> float:
    log_prior = 0.0
    for index in range(first, len(tangents), step):
        log_prior += log_angle_prior(table, item(tangents, index))
    return log_prior

"""Draws of the angle of one plane rotation, as its cosine and sine."""

import math

import numpy as np

from ..runtime.compiler import inlined, routine
from ..runtime.streams import normal, uniform

_CONCENTRATED = 25.0
"""Beyond this concentration, the mass at sin²φ > 3/4 is below the resolution of a float64."""
_LARGEST_SQUARED_SINE = 0.75
_NEARLY_GAUSSIAN = 3.0
"""Beyond this concentration, a Gaussian proposal of the sine is accepted nineteen times in twenty."""
_BRACKET_SDS = 12.0
"""The slice's first bracket, in units of the spread that the determinant's power alone would allow."""
_LARGEST_QUARTIC_TERM = 1.0
"""A Gaussian proposal is mostly accepted if the next term of the log density is this small over its range."""
_MOST_SHRINKS = 200
"""Only a NaN density uses them all; the angle is then zero."""


@routine
def _offset(stream: np.ndarray, kappa: float) -> tuple[float, float]:
    """A multiple of (cos φ, sin φ) for the density exp(κ cos 2φ) on the whole circle."""
    if kappa > _CONCENTRATED:
        # The sine t has density exp(−2κt²)/√(1 − t²), and the root is at most exp(t²).
        sd = 1 / math.sqrt(4 * kappa - 2)
        while True:
            t, coin = sd * normal(stream), 2 * uniform(stream) - 1
            square = t * t
            if square < _LARGEST_SQUARED_SINE and (
                abs(coin) < 1 - square or abs(coin) * math.sqrt(1 - square) < math.exp(-square)
            ):
                return math.copysign(math.sqrt(1 - square), coin), t
    # The angular Gaussian envelope of Kent, Ganeiber and Mardia, at its tightest.
    b = 1 - 2 * kappa + math.sqrt(1 + 4 * kappa * kappa)
    squeeze = math.sqrt(b / (b + 4 * kappa))
    while True:
        x, y = 2 * uniform(stream) - 1, 2 * uniform(stream) - 1
        # Inside the disc, the squared radius is uniform and independent of the direction.
        coin = x * x + y * y
        if coin < 1:
            y *= squeeze
            z = b / 2 + 2 * kappa * y * y / (x * x + y * y)
            if coin < z * (2 - z) or coin < z * math.exp(1 - z):
                return x, y


@routine
def draw_angle(stream: np.ndarray, h: float, r: float) -> tuple[float, float]:
    """An exact draw from the density exp(h cos 2θ + r sin 2θ), with no trigonometry."""
    kappa = math.sqrt(h * h + r * r)
    if not kappa < math.inf:
        return 1.0, 0.0
    # Half-angle formulas give the mode; each avoids cancellation on its own side.
    along, across = (1.0, 0.0) if kappa < 1e-100 else (kappa + h, r) if h >= 0 else (r, kappa - h)
    x, y = _offset(stream, kappa)
    cosine, sine = along * x - across * y, across * x + along * y
    scale = 1 / math.sqrt(cosine * cosine + sine * sine)
    return cosine * scale, sine * scale


@inlined
def reflect_angle(h: float, r: float) -> tuple[float, float]:
    """The mirror image of θ = 0 about the mode of that density."""
    kappa = math.sqrt(h * h + r * r)
    return (h / kappa, r / kappa) if 1e-100 < kappa < math.inf else (1.0, 0.0)


@inlined
def renew_angle(stream: np.ndarray, h: float, r: float) -> tuple[float, float]:
    """A reversible move from θ = 0 under that density, which is nearly a draw and has no loop to mispredict.

    The sine t of the angle from the mode is proposed as Gaussian, and its weight is 1/√(1 − t²).
    """
    kappa = math.sqrt(h * h + r * r)
    if not _NEARLY_GAUSSIAN < kappa < math.inf:
        return draw_angle(stream, h, r)
    inverse = 1 / kappa
    t, coin = normal(stream) * math.sqrt(inverse / 4), 2 * uniform(stream) - 1
    if not 0 < 2 * coin * coin * (1 - t * t) < 1 + h * inverse:
        return h * inverse, r * inverse
    along, across = (kappa + h, r) if h >= 0 else (r, kappa - h)
    x, scale = math.copysign(math.sqrt(1 - t * t), coin), 1 / math.sqrt(along * along + across * across)
    return (along * x - across * t) * scale, (across * x + along * t) * scale


@routine
def _slice_angle(stream: np.ndarray, h: float, r: float, tilt: float, power: float) -> tuple[float, float]:
    level = math.log(uniform(stream))
    width = min(math.pi, _BRACKET_SDS / math.sqrt(power + 1))
    low = -width * uniform(stream)
    high = low + width
    for _ in range(_MOST_SHRINKS):
        angle = low + (high - low) * uniform(stream)
        sine, cosine = math.sin(angle), math.cos(angle)
        if 2 * sine * (r * cosine - h * sine) + power * math.log(abs(cosine - tilt * sine)) > level:
            return cosine, sine
        low, high = (angle, high) if angle < 0 else (low, angle)
    return 1.0, 0.0


@routine
def move_angle(stream: np.ndarray, h: float, r: float, tilt: float, power: float) -> tuple[float, float]:
    """A Markov move from θ = 0 under exp(h cos 2θ + r sin 2θ) |cos θ − tilt sin θ|^power.

    Let u be the tangent of the angle from where the last factor peaks; it is now `tilt`. For most rows u is nearly
    Gaussian, and a Metropolis test corrects the rest. Which move is made does not depend on u.
    """
    now = 1 + tilt * tilt
    twice_cosine, twice_sine = (2 - now) / now, 2 * tilt / now
    curve, pull = h * twice_cosine - r * twice_sine, h * twice_sine + r * twice_cosine
    variance = 1 / (4 * curve + power + 2)
    mean = 2 * pull * variance
    reach = mean * mean + 3 * variance
    if not (
        variance > 0 and (power + 2 + 4 * abs(curve) + 1 / variance) * reach * reach < _LARGEST_QUARTIC_TERM
    ):
        return _slice_angle(stream, h, r, tilt, power)
    u = mean + math.sqrt(variance) * normal(stream)
    then = 1 + u * u
    gain = 2 * ((curve * u - pull) * u**3 / then - (curve * tilt - pull) * tilt**3 / now)
    gain += (power / 2 + 1) * (then - now - math.log(then / now))
    coin = uniform(stream)
    if not (coin < 1 + gain or coin < math.exp(gain)):
        return 1.0, 0.0
    scale = 1 / math.sqrt(then * now)
    return (1 + u * tilt) * scale, (u - tilt) * scale

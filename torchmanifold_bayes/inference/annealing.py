"""Annealed Langevin dynamics, for mode-jumping proposals and for the weights of modes."""

import math
from collections.abc import Callable

from torch import Generator, Tensor

from .._random import normal

_STEP, _FRICTION = 0.4, 0.5
"""In units of the Gaussian's sds, where every period is near 2π. More friction, or a longer step, adds error."""


def anneal(
    white: Tensor, force: Callable[[Tensor, float], Tensor], steps: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Move `(path, size)` under a standard normal's force, which is followed exactly, and `force(point, share of the way)`.

    Returns the new points, and the kinetic energy gained other than from the noise. Any force is valid.
    """
    cos, sin, kept = math.cos(_STEP / 2), math.sin(_STEP / 2), math.exp(-_FRICTION * _STEP)
    momentum, gain = normal(white, generator), white.new_zeros(len(white))
    for step in range(steps):
        gain = gain - momentum.square().sum(1) / 2
        white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
        momentum = momentum + 2 * sin / cos * force(white, (step + 0.5) / steps)
        white, momentum = cos * white + sin * momentum, cos * momentum - sin * white
        gain = gain + momentum.square().sum(1) / 2
        momentum = kept * momentum + math.sqrt(1 - kept**2) * normal(white, generator)
    return white, gain

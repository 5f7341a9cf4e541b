"""From dispersed starts to the distinct peaks whose mass may matter."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...geometry.frames import identity
from ...parameters.hooks import Values
from .climbing import climbed
from .landscape import Landscape, with_slopes

NEGLIGIBLE = 1e-3
"""A mode of less weight would hold less than one of the 400 effective draws that a run aims at."""
LARGEST_DENSE = 2000
"""Beyond this many dimensions, a Hessian or covariance costs more than sampling; its diagonal stands in."""
_PATH_POINTS, _LEAST_DIP = 9, 0.5
"""Two peaks are one if the density nowhere on the line between them falls this far below both."""
_DIFFERENCE = 0.05
"""In units of the curvature: short enough to be linear, and long beside float32's rounding."""
_FLATTEST, _RESOLVED = 1e-6, 1e-2
"""Curvatures below the second are too poorly measured to say how much further a peak would rise."""
_LAPLACE_ERROR, _DIAGONAL_ERROR = (3.0, 0.3), (25.0, 4.0)
"""Allowances in log mass: a constant, and a multiple of the root of the dimension."""


class Peak(NamedTuple):
    """`values` are the model's own, as a batch of one. `log_mass` is Laplace's approximation."""

    values: Values
    height: float
    log_mass: float


def _allowance(error: tuple[float, float], size: int) -> float:
    return error[0] + error[1] * math.sqrt(size) - math.log(NEGLIGIBLE)


def _log_mass(landscape: Landscape, vector: Tensor) -> float:
    local, density = landscape.around(vector)
    local.calibrate(density, landscape.generator)
    size = len(local.unit)
    (value,), (slope,) = with_slopes(density, torch.zeros_like(local.unit)[None])
    if size > LARGEST_DENSE:
        return float(value)
    hessian = (slope - with_slopes(density, _DIFFERENCE * identity(size, slope))[1]).double() / _DIFFERENCE
    curvatures, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
    rise = ((slope.double() @ axes).square() / curvatures.abs().clamp_min(_RESOLVED)).sum().clamp_max(size)
    return float(value + (rise - curvatures.abs().clamp_min(_FLATTEST).log().sum()) / 2)


def _is_joined(landscape: Landscape, first: Values, second: Values) -> bool:
    here, there = (landscape.join(landscape.points(values)) for values in landscape.aligned(first, second))
    shares = torch.linspace(0, 1, _PATH_POINTS, dtype=here.dtype, device=here.device).unsqueeze(1)
    heights = with_slopes(landscape.height, here.lerp(there, shares))[0]
    return bool(heights.min() > heights[[0, -1]].min() - _LEAST_DIP)


def find_peaks(landscape: Landscape, starts: Values) -> list[Peak]:
    """The heaviest first. A peak is dropped only if its mass is negligible, with room for the estimate's error."""
    if landscape.target.hook("log_mass"):
        count = len(next(iter(starts.values())))
        return [Peak({name: v[i : i + 1] for name, v in starts.items()}, 0.0, 0.0) for i in range(count)]
    vectors, heights, units = climbed(landscape, landscape.join(landscape.points(starts)))
    size, values = vectors.shape[1], landscape.own_values(landscape.split(vectors))
    roughly, margin = heights + units.log().sum(1), _allowance(_DIAGONAL_ERROR, size)
    # A low peak may be a broad one.
    matters = (heights > heights.max() - margin) | (roughly > roughly.max() - margin)
    distinct: dict[int, Values] = {}
    for index in heights.argsort(descending=True).tolist():
        own = {name: value[index : index + 1] for name, value in values.items()}
        if matters[index] and not any(_is_joined(landscape, own, other) for other in distinct.values()):
            distinct[index] = own
    if len(distinct) < 2:
        return [Peak(own, float(heights[index]), 0.0) for index, own in distinct.items()]
    peaks = [Peak(own, float(heights[i]), _log_mass(landscape, vectors[i])) for i, own in distinct.items()]
    peaks.sort(key=lambda peak: -peak.log_mass)
    margin = margin if size > LARGEST_DENSE else _allowance(_LAPLACE_ERROR, size)
    return [peak for peak in peaks if peak.log_mass >= peaks[0].log_mass - margin]

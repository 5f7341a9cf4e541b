"""From dispersed starts to the distinct peaks whose mass may matter."""

import math
from typing import NamedTuple

import torch

from ...parameters.batched import Values
from .climbing import climbed
from .landscape import Landscape, with_slopes
from .laplace import Mass, is_below, laplace_mass
from .settings import PEAKS

NEGLIGIBLE = 1e-3
"""A mode of less weight would hold less than one of the 400 effective draws that a run aims at."""


class Peak(NamedTuple):
    """`values` are the model's own, as a batch of one. `mass` is Laplace's approximation."""

    values: Values
    height: float
    mass: Mass = Mass(0.0, 0.0)


def _allowance(error: tuple[float, float], size: int) -> float:
    return error[0] + error[1] * math.sqrt(size) - math.log(NEGLIGIBLE)


def _is_joined(landscape: Landscape, first: Values, second: Values) -> bool:
    here, there = (landscape.join(landscape.points(values)) for values in landscape.aligned(first, second))
    shares = torch.linspace(0, 1, PEAKS.path_points, dtype=here.dtype, device=here.device).unsqueeze(1)
    heights = with_slopes(landscape.height, here.lerp(there, shares))[0]
    return bool(heights.min() > heights[[0, -1]].min() - PEAKS.least_dip)


def find_peaks(landscape: Landscape, starts: Values) -> list[Peak]:
    """The heaviest first. A peak is dropped only if its mass is negligible, with room for the estimate's error."""
    if landscape.has_own_masses:
        count = len(next(iter(starts.values())))
        return [Peak({name: v[i : i + 1] for name, v in starts.items()}, 0.0) for i in range(count)]
    size = sum(landscape.sizes)
    margin = _allowance(PEAKS.diagonal_error, size)
    landscape.compile(vectors := landscape.join(landscape.points(starts)))
    vectors, heights, matters = climbed(landscape, vectors, margin)
    values = landscape.own_values(landscape.split(vectors))
    distinct: dict[int, Values] = {}
    for index in heights.argsort(descending=True).tolist():
        own = {name: value[index : index + 1] for name, value in values.items()}
        if matters[index] and not any(_is_joined(landscape, own, other) for other in distinct.values()):
            distinct[index] = own
    if len(distinct) < 2:
        return [Peak(own, float(heights[index])) for index, own in distinct.items()]
    peaks = [
        Peak(own, float(heights[i]), laplace_mass(landscape, vectors[i], True)) for i, own in distinct.items()
    ]
    peaks.sort(key=lambda peak: -peak.mass.log)
    return [
        peak
        for peak in peaks
        if not is_below(peak.mass, peaks[0].mass, _allowance(PEAKS.laplace_error, size))
    ]

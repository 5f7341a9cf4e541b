"""From dispersed starts to the distinct peaks whose mass may matter."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...parameters.batched import Values
from .climbing import Ends, climbed
from .landscape import Landscape
from .laplace import Mass, is_below, laplace_mass
from .mirrors import mirror_images
from .settings import PEAKS

NEGLIGIBLE = 1e-3
"""A mode of less weight would hold less than one of the 400 effective draws that a run aims at."""


class Peak(NamedTuple):
    """`values` are the model's own, as a batch of one. `mass` is Laplace's approximation."""

    values: Values
    height: float
    mass: Mass = Mass(0.0, 0.0)
    is_first: bool = False
    """Whether the first start led to it."""


def _allowance(error: tuple[float, float], size: int) -> float:
    return error[0] + error[1] * math.sqrt(size) - math.log(NEGLIGIBLE)


def laplace_allowance(landscape: Landscape) -> float:
    """How far off Laplace's approximation may be in the difference of two log masses."""
    return _allowance(PEAKS.laplace_error, sum(landscape.sizes)) + math.log(NEGLIGIBLE)


def _rows(values: Values, rows: Tensor | slice) -> Values:
    return {name: value[rows] for name, value in values.items()}


def _are_joined(landscape: Landscape, values: Values) -> Tensor:
    """Whether the density has no dip on the line from the first of these to each of the others."""
    vectors = landscape.join(landscape.points(*landscape.aligned(values)))
    shares = torch.linspace(0, 1, PEAKS.path_points, dtype=vectors.dtype, device=vectors.device)
    paths = vectors[0].lerp(vectors[1:].unsqueeze(1), shares.unsqueeze(1))
    heights = landscape.slopes(paths.flatten(0, 1))[0].view(paths.shape[:2])
    return heights.amin(1) > heights[:, [0, -1]].amin(1) - PEAKS.least_dip


def _groups(landscape: Landscape, ends: Ends, values: Values) -> Iterator[list[int]]:
    """The ends that are one peak, highest first."""
    left = ends.heights.argsort(descending=True)
    left = left[ends.matters[left]]
    while len(left):
        is_same = left == left[0]
        if landscape.merges_mirrors:
            is_same |= mirror_images(landscape, ends, int(left[0]), left)
        if not is_same.all():
            is_same[~is_same] = _are_joined(landscape, _rows(values, torch.cat([left[:1], left[~is_same]])))
        yield left[is_same].tolist()
        left = left[~is_same]


def climb_from(landscape: Landscape, starts: Values) -> tuple[Ends, Values]:
    """The ends, and the model's own values there."""
    landscape.compile_slopes(vectors := landscape.join(landscape.points(starts)))
    ends = climbed(landscape, vectors, _allowance(PEAKS.diagonal_error, sum(landscape.sizes)))
    return ends, landscape.own_values(landscape.split(ends.vectors))


def find_peaks(landscape: Landscape, starts: Values) -> list[Peak]:
    """The heaviest first. A peak is dropped only if its mass is negligible, with room for the estimate's error."""
    if landscape.has_own_masses:
        return [Peak(_rows(starts, slice(i, i + 1)), 0.0) for i in range(len(next(iter(starts.values()))))]
    ends, values = climb_from(landscape, starts)
    found = {}
    for group in _groups(landscape, ends, values):
        # Of mirror images, the one that the module's own start leads to has the signs that its author expects.
        is_first = 0 in group
        index = 0 if is_first and ends.heights[group[0]] - ends.heights[0] < PEAKS.equal_height else group[0]
        found[index] = Peak(
            _rows(values, slice(index, index + 1)), float(ends.heights[index]), is_first=is_first
        )
    if len(found) < 2:
        return list(found.values())
    landscape.compile_density(ends.vectors[next(iter(found))])
    peaks = [peak._replace(mass=laplace_mass(landscape, ends.vectors[i], True)) for i, peak in found.items()]
    peaks.sort(key=lambda peak: -peak.mass.log)
    gap = _allowance(PEAKS.laplace_error, sum(landscape.sizes))
    return [peak for peak in peaks if not is_below(peak.mass, peaks[0].mass, gap)]

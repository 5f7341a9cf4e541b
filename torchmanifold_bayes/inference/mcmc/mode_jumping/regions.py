"""Finding, in a run's draws, the regions between which its chains pass only rarely."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....geometry.frames import identity
from ....posterior.diagnostics import statistic

STRETCH = 25
"""Draws: enough to average over one region, and fewer than a chain spends in a region that matters."""
_MOST_DIRECTIONS, _MOST_REGIONS = 4, 6
_RIDGE = 0.05
"""In units of each entry's variance. It also covers the directions that an anchor holds still."""
_RADIUS, _SEPARATION, _FEWEST_STRETCHES = 2.5, 5.0, 3
"""In sds within a stretch: this many stretches lie within the radius of a region's place, and no other place is near."""


class Regions(NamedTuple):
    """A vector belongs to the nearest of `places` `(region, r)`, once projected on `directions` `(size, r)`."""

    directions: Tensor
    places: Tensor

    def of(self, vectors: Tensor) -> Tensor:
        return ((vectors @ self.directions).unsqueeze(-2) - self.places).square().sum(-1).argmin(-1)


def _slow_directions(stretches: Tensor) -> Tensor:
    """Fisher's discriminants of the stretches `(stretch, draw, size)`, scaled to unit variance within them."""
    unit = stretches.flatten(0, 1).std(0).clamp_min(torch.finfo(stretches.dtype).eps)
    means = stretches.mean(1)
    within = ((stretches - means.unsqueeze(1)) / unit).flatten(0, 1)
    root = torch.linalg.cholesky(within.mT @ within / len(within) + _RIDGE * identity(len(unit), unit))
    between = torch.linalg.solve_triangular(root.mT, (means - means.mean(0)) / unit, upper=True, left=False)
    axes = torch.linalg.svd(between, full_matrices=False).Vh[:_MOST_DIRECTIONS]
    return torch.linalg.solve_triangular(root.mT, axes.mT, upper=True) / unit.unsqueeze(1)


def _crowded_places(points: Tensor) -> Tensor:
    is_near = torch.cdist(points, points) < _RADIUS
    crowds = is_near.sum(1)
    places: list[Tensor] = []
    centres = is_near.to(points.dtype) @ points / crowds.unsqueeze(1)
    while not places or (len(places) < _MOST_REGIONS and crowds.max() >= _FEWEST_STRETCHES):
        places.append(centres[crowds.argmax()])
        crowds = crowds * ((centres - places[-1]).norm(dim=1) > _SEPARATION)
    return torch.stack(places)


def find_regions(vectors: Tensor) -> Regions:
    """From draws `(chain, draw, size)`, of which there are at least `STRETCH` in each chain."""
    stretches = vectors[:, : vectors.shape[1] // STRETCH * STRETCH].reshape(-1, STRETCH, vectors.shape[2])
    directions = _slow_directions(stretches)
    return Regions(directions, _crowded_places(stretches.mean(1) @ directions))


def slowest_passage(labels: Tensor) -> float:
    """The draws that one independent answer to "which region?" takes, given each draw's region `(chain, draw)`."""
    ess = statistic("ess", labels.unsqueeze(2) == labels.unique(), method="mean")
    return labels.numel() / float(ess.nan_to_num(torch.inf).min())

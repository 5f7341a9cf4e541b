"""Finding, in a run's draws, the regions between which its chains pass only rarely."""

from typing import NamedTuple

import torch
from torch import Tensor

from ....geometry.frames import identity
from ....posterior.diagnostics import statistic
from .settings import JUMPS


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
    root = torch.linalg.cholesky(within.mT @ within / len(within) + JUMPS.ridge * identity(len(unit), unit))
    between = torch.linalg.solve_triangular(root.mT, (means - means.mean(0)) / unit, upper=True, left=False)
    axes = torch.linalg.svd(between, full_matrices=False).Vh[: JUMPS.most_directions]
    return torch.linalg.solve_triangular(root.mT, axes.mT, upper=True) / unit.unsqueeze(1)


def _crowded_places(points: Tensor) -> Tensor:
    is_near = torch.cdist(points, points) < JUMPS.radius
    crowds = is_near.sum(1)
    places: list[Tensor] = []
    centres = is_near.to(points.dtype) @ points / crowds.unsqueeze(1)
    while not places or (len(places) < JUMPS.most_regions and crowds.max() >= JUMPS.fewest_stretches):
        places.append(centres[crowds.argmax()])
        crowds = crowds * ((centres - places[-1]).norm(dim=1) > JUMPS.separation)
    return torch.stack(places)


def find_regions(vectors: Tensor) -> Regions:
    """From draws `(chain, draw, size)`, of which there are at least `JUMPS.stretch` in each chain."""
    stretches = vectors[:, : vectors.shape[1] // JUMPS.stretch * JUMPS.stretch].reshape(
        -1, JUMPS.stretch, vectors.shape[2]
    )
    directions = _slow_directions(stretches)
    return Regions(directions, _crowded_places(stretches.mean(1) @ directions))


def slowest_passage(labels: Tensor) -> float:
    """The draws that one independent answer to "which region?" takes, given each draw's region `(chain, draw)`."""
    ess = statistic("ess", labels.unsqueeze(2) == labels.unique(), method="mean")
    return labels.numel() / float(ess.nan_to_num(torch.inf).min())

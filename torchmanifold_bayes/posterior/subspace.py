"""Summaries of the subspaces and loadings that a frame's draws span."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import geometry
from .._checks import require_choice, require_fraction
from ..geometry.frames import identity
from .diagnostics import statistic
from .summary import quantiles


@dataclass(frozen=True)
class SubspaceSummary:
    """The mean subspace `(..., n, k)`, each draw's distance to it `(chain, draw, ...)`, and the radius `(...)`
    of the ball around it that holds `level` of the draws. `rhat` and `ess` are those of the distances."""

    mean: Tensor
    distances: Tensor
    radius: Tensor
    level: float
    rhat: float
    ess: float


def summarize_subspace(frames: Tensor, level: float, metric: str) -> SubspaceSummary:
    require_fraction("level", level)
    require_choice("metric", metric, ("projection", "geodesic"))
    if frames.ndim < 4 or frames.shape[-2] < frames.shape[-1]:
        raise ValueError(
            f"name must be a parameter of shape (..., n, k) with n ≥ k, not {tuple(frames.shape[2:])}."
        )
    projection = metric == "projection"
    mean = (geometry.projection_mean if projection else geometry.karcher_mean)(
        frames.flatten(0, 1).movedim(0, -3)
    )
    distance = geometry.projection_distance if projection else geometry.geodesic_distance
    distances = torch.stack([distance(chain, mean.expand_as(chain)) for chain in frames])
    flat = distances.reshape(*frames.shape[:2], -1)
    rhat, ess = float(statistic("rhat", flat).max()), float(statistic("ess", flat).min())
    return SubspaceSummary(mean, distances, quantiles(distances.flatten(0, 1), [level])[0], level, rhat, ess)


def varimax(loadings: Tensor) -> Tensor:
    """Rotate draws `(chain, draw, n, k)` of loadings to the varimax solution of their common mean.

    Each draw is turned to lie nearest to that solution, so quantiles over the draws are intervals. Pass a frame times its
    scales, never the frame alone. For a built-in model, `tmb.models.factors` gives the rotation that is usually published.

    >>> rotated = varimax(torch.eye(6, 2) + 0.1 * torch.randn(2, 50, 6, 2))
    """
    center = loadings[0, -1]
    for _ in range(3):
        center = (loadings @ geometry.polar(loadings.mT @ center)).mean((0, 1))
    turn = identity(center.shape[-1], center)
    for _ in range(500):
        turned, previous = center @ turn, turn
        turn = geometry.polar(center.mT @ (turned**3 - turned * turned.square().mean(0)))
        if (turn - previous).abs().max() < 1e-7:
            break
    center = center @ turn
    center = (center * torch.where(center.sum(0) < 0, -1, 1))[
        :, center.square().sum(0).argsort(descending=True)
    ]
    return loadings @ geometry.polar(loadings.mT @ center)

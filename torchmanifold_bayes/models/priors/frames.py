"""Priors that tie the frames of several groups together."""

import math

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution

from ... import geometry
from ..._random import normal, uniform
from ...distributions.frames import log_determinant
from ...geometry.frames import identity
from .defaults import log_normal

HALF_PI = math.pi / 2
TYPICAL_DISPERSION = 0.25
"""The prior's median: groups whose frames differ by about 15 degrees."""


def dispersion_prior(like: Tensor) -> Distribution:
    return log_normal(like.new_full((), TYPICAL_DISPERSION), 0.6)


def log_svd_jacobian(scales: Tensor, d: int) -> Tensor:
    """Of the map from (U, Λ, V) to the d × k matrix UΛVᵀ."""
    k = scales.shape[-1]
    rows, columns = torch.triu_indices(k, k, 1, device=scales.device)
    gaps = scales[:, rows].square() - scales[:, columns].square()
    return (d - k) * scales.log().sum(-1) + gaps.log().sum(-1)


def macg_log_prob(frames: Tensor, shared: Tensor, dispersion: Tensor) -> Tensor:
    """`(chain,)`, for frames `(chain, group, d, k)` under MACG(MMᵀ + τ²(I − MMᵀ)), with M `(chain, d, k)`."""
    groups, d, k = frames.shape[1:]
    overlap = shared.mT.unsqueeze(1) @ frames
    precision = dispersion.pow(-2)[:, None, None, None]
    gram = precision * identity(k, frames) + (1 - precision) * (overlap.mT @ overlap)
    return -groups * k * (d - k) * dispersion.log() - d / 2 * log_determinant(gram).sum(1)


def draw_macg(shared: Tensor, dispersion: Tensor, groups: int, generator: Generator | None) -> Tensor:
    center = shared.unsqueeze(1)
    noise = normal(shared, generator, (len(shared), groups, *shared.shape[1:]))
    return geometry.polar(torch.lerp(center @ (center.mT @ noise), noise, dispersion[:, None, None, None]))


def angle_log_prob(angles: Tensor, mean: Tensor | float, sd: Tensor) -> Tensor:
    """A normal truncated to (−π/2, π/2), with the normaliser that an inferred mean or scale needs."""
    mass = torch.special.ndtr((HALF_PI - mean) / sd) - torch.special.ndtr((-HALF_PI - mean) / sd)
    return -0.5 * ((angles - mean) / sd).square() - (sd * mass * math.sqrt(2 * math.pi)).log()


def draw_angles(mean: Tensor, sd: Tensor, generator: Generator | None) -> Tensor:
    lower, upper = (torch.special.ndtr((end - mean) / sd) for end in (-HALF_PI, HALF_PI))
    return mean + sd * torch.special.ndtri(torch.lerp(lower, upper, uniform(lower, generator)))

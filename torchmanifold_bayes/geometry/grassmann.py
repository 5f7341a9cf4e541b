"""Tangents, geodesics and coordinates on the Grassmann manifold; a subspace is any frame that spans it."""

import torch
from torch import Tensor

from .frames import identity, log_stiefel_volume, polar
from .quadrature import unit_interval_rule
from .stiefel import stiefel_geodesic


def grassmann_tangent(frame: Tensor, vector: Tensor) -> Tensor:
    """Remove from `vector` `(..., n, k)` its part inside the span of `frame`.

    >>> velocity = grassmann_tangent(torch.eye(5, 2), torch.randn(5, 2))
    """
    return vector - frame @ (frame.mT @ vector)


def grassmann_geodesic(frame: Tensor, velocity: Tensor, time: float | Tensor = 1.0) -> tuple[Tensor, Tensor]:
    """The point and velocity, each `(..., n, k)`, after following a geodesic for `time`.

    >>> point, velocity = grassmann_geodesic(torch.eye(5, 2), torch.eye(5, 2).roll(2, 0), 0.3)
    """
    return stiefel_geodesic(frame, grassmann_tangent(frame, velocity), time)


def grassmann_log(frame: Tensor, target: Tensor) -> Tensor:
    """The velocity `(..., n, k)` at `frame` whose geodesic reaches the span of `target` at time 1.

    >>> velocity = grassmann_log(torch.eye(5, 2), polar(torch.randn(5, 2)))
    """
    target = target @ polar(target.mT @ frame)
    cosines = frame.mT @ target
    eye = identity(frame.shape[-1], frame)
    half_tangent = (target - frame @ cosines) @ torch.linalg.inv(eye + cosines)
    # arctan t = ∫ t / (1 + s²t²) ds over (0, 1): unlike an SVD, this is smooth at tied angles.
    nodes, weights = unit_interval_rule(14, frame)
    gram = (half_tangent.mT @ half_tangent).unsqueeze(-3)
    integrand = torch.linalg.inv(eye + nodes.square()[:, None, None] * gram)
    return 2 * half_tangent @ (weights[:, None, None] * integrand).sum(-3)


def graph_chart(coordinates: Tensor, n: int, k: int) -> tuple[Tensor, Tensor]:
    """Map `(..., (n − k)k)` coordinates b one-to-one to the span of [I; b].

    Also returns the log density of the uniform distribution in these coordinates.
    """
    slope = coordinates.unflatten(-1, (n - k, k))
    eye = identity(k, slope)
    root = torch.linalg.cholesky_ex(eye + slope.mT @ slope).L
    top = torch.linalg.solve_triangular(root.mT, eye.expand_as(root), upper=True)
    log_volume = log_stiefel_volume(n, k) - log_stiefel_volume(k, k)
    return torch.cat([top, slope @ top], -2), -n * root.diagonal(dim1=-2, dim2=-1).log().sum(-1) - log_volume


def graph_coordinates(frame: Tensor) -> Tensor:
    """The inverse of `graph_chart`, for any basis of the span."""
    k = frame.shape[-1]
    return (frame[..., k:, :] @ torch.linalg.inv_ex(frame[..., :k, :]).inverse).flatten(-2)

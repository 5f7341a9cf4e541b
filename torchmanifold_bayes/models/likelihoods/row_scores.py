"""Gaussian approximations to the scores of an exponential-family model, one row at a time."""

import functools
import math
import statistics
from typing import NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from ..._random import categorical, normal
from ...geometry.frames import identity, solve_by_root
from .low_rank import outer_rows
from .slots import Columns

_NODES = 32
_WIDENING = 1.15


class Cells(NamedTuple):
    """Encoded data `(rows, slots)`: values with zeros where missing, the mask, and offsets of η."""

    values: Tensor
    mask: Tensor
    offset: Tensor

    def chunks(self, size: int) -> list["Cells"]:
        """Runs of whole rows, each of about so many cells."""
        height = max(1, size // self.values.shape[1])
        values, masks = self.values.split(height), self.mask.split(height)
        offsets = self.offset.split(height) if self.offset.ndim else [self.offset] * len(values)
        return [*map(Cells, values, masks, offsets)]


class Linear(NamedTuple):
    """η = mean + weights @ z, for `(..., slots, k)` and `(..., slots)`; `precision` is 1/noise² or one, per slot."""

    weights: Tensor
    mean: Tensor
    precision: Tensor

    def eta(self, scores: Tensor, cells: Cells) -> Tensor:
        return scores @ self.weights.mT + (self.mean.unsqueeze(-2) + cells.offset)


class Working(NamedTuple):
    """A quadratic stand-in for each cell's log likelihood: pull × e − weight × e²/2, in e = η − offset."""

    weight: Tensor
    pull: Tensor


def log_kernel(columns: Columns, linear: Linear, eta: Tensor, cells: Cells) -> Tensor:
    """The part of each row's log likelihood that depends on η."""
    terms = cells.values * eta - cells.mask * columns.each("cumulant", eta)
    return (terms * linear.precision.unsqueeze(-2) if columns.gaussian_slots else terms).sum(-1)


def condition(linear: Linear, working: Working) -> tuple[Tensor, Tensor]:
    """The mean `(..., rows, k)` of the scores under the stand-in, and the Cholesky factor of their precision."""
    k = linear.weights.shape[-1]
    scaled = linear.weights * linear.precision.unsqueeze(-1)
    gram = working.weight @ outer_rows(linear.weights * linear.precision.sqrt().unsqueeze(-1))
    root = torch.linalg.cholesky_ex(identity(k, gram) + gram.unflatten(-1, (k, k))).L
    pull = working.pull @ scaled - working.weight @ (scaled * linear.mean.unsqueeze(-1))
    return solve_by_root(pull.unsqueeze(-1), root).squeeze(-1), root


def linearize(columns: Columns, cells: Cells, eta: Tensor, sd: Tensor | None = None) -> Working:
    """The stand-in that matches slope and curvature at η, or on average over N(η, sd²)."""
    points = (
        [(eta, 1.0)] if sd is None else [(eta, 2 / 3), (eta + 3**0.5 * sd, 1 / 6), (eta - 3**0.5 * sd, 1 / 6)]
    )
    mean, weight = (
        sum(share * columns.each(name, point) for point, share in points) for name in ("mean", "curvature")
    )
    weight = cells.mask * weight
    return Working(weight, cells.values - cells.mask * mean + weight * (eta - cells.offset))


def laplace(columns: Columns, linear: Linear, cells: Cells, steps: int = 6) -> tuple[Tensor, Tensor]:
    """Newton's method for each row's scores, started from the data so that large counts do not overshoot."""
    typical = columns.each("expected", linear.mean.unsqueeze(-2) + cells.offset)
    eta = columns.each("link", torch.lerp(typical, cells.values, 0.5 * cells.mask))
    for _ in range(steps):
        scores, root = condition(linear, linearize(columns, cells, eta))
        eta = eta + (linear.eta(scores, cells) - eta).clamp(-2, 2)
    return scores, root


@functools.cache
def _nodes(k: int) -> list[list[float]]:
    """Normal quantiles of a Kronecker sequence, made antithetic and white so that two moments are exact."""
    ratio = 2.0
    for _ in range(30):
        ratio = (1 + ratio) ** (1 / (k + 1))
    points = (0.5 + np.arange(1, _NODES // 2 + 1)[:, None] * ratio ** -np.arange(1.0, k + 1)) % 1
    points[:, 0] = 0.5 + (np.arange(_NODES // 2) + 0.5) / _NODES
    half = np.vectorize(statistics.NormalDist().inv_cdf)(points)
    nodes = np.concatenate([half, -half])
    return (
        nodes @ np.linalg.inv(np.linalg.cholesky(nodes.T @ nodes / _NODES)).T if 2 * k < _NODES else nodes
    ).tolist()


def importance_points(
    columns: Columns, linear: Linear, cells: Cells, nodes: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Scores `(nodes, rows, k)` at points of the Laplace fit, and their log weights.

    `nodes` `(nodes, rows, k)` are standard normal. By default they are fixed and quasi-random.
    """
    center, root = laplace(columns, linear, cells)
    k = center.shape[-1]
    nodes = center.new_tensor(_nodes(k)).unsqueeze(1) if nodes is None else nodes
    offsets = torch.linalg.solve_triangular(
        root.mT, _WIDENING * nodes.movedim(0, -1).expand(*root.shape[:-1], -1), upper=True
    )
    scores = center + offsets.movedim(-1, 0)
    log_proposal = (
        root.diagonal(dim1=-2, dim2=-1).log().sum(-1) - k * math.log(_WIDENING) - nodes.square().sum(-1) / 2
    )
    # The rule's own error on a Gaussian integrand is known, and is divided out.
    bias = ((1 - _WIDENING**2) * nodes.square().sum(-1) / 2).logsumexp(0) + k * math.log(_WIDENING)
    log_target = log_kernel(columns, linear, linear.eta(scores, cells), cells) - scores.square().sum(-1) / 2
    return scores, log_target - log_proposal - bias


def draw_scores(columns: Columns, linear: Linear, cells: Cells, generator: Generator | None) -> Tensor:
    """Nearly a draw `(rows, k)` given each row's observed cells: one of some random points, chosen by its weight."""
    nodes = normal(cells.values, generator, (_NODES, len(cells.values), linear.weights.shape[-1]))
    scores, log_weights = importance_points(columns, linear, cells, nodes)
    return scores.take_along_dim(categorical(log_weights.mT, generator).view(1, -1, 1), 0)[0]

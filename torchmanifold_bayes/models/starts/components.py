"""Mixtures of subspaces by EM, from several seeds at once."""

import math
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import threshold

from ..._random import categorical, normal
from ...geometry.frames import orthonormalize, widened
from ..likelihoods.low_rank import LowRankGaussian

STARTS = 12
_CULLING_PERIOD, _SURVIVORS = 16, 6
"""The worse half of the fits is dropped this often, since a slow one can take that long to show its worth."""
_AIMING_STEPS = 8
"""Of subspace iteration from random frames, before the rows may move."""
_TURNING_PERIOD = 8
"""Subspace iteration keeps the axes near the eigenvectors, and finding those exactly costs as much as a step."""
_LEAST_SHARE = 1e-20
"""A smaller one is taken for zero. Its products would be subnormal in float32, which slows a CPU many times."""
_SAME_FIT = 0.1
"""The root mean square difference of the rows' log likelihoods, below which two fits are climbing one peak."""


class Components(NamedTuple):
    """Mixture components `(..., K)`. `variances` `(..., K, rank)` along the frames include the `noise` variance."""

    weights: Tensor
    means: Tensor
    frames: Tensor
    variances: Tensor
    noise: Tensor

    def law(self) -> LowRankGaussian:
        noise = self.noise.unsqueeze(-1)
        weights = self.frames * (self.variances - noise).sqrt().unsqueeze(-2)
        return LowRankGaussian(weights, noise.expand_as(self.means), self.means)

    def coordinates(self, table: Tensor) -> Tensor:
        """Of each row in each frame, `(..., K, rank, rows)`."""
        axes = self.frames.mT.contiguous()
        return (axes @ table.mT).sub_(axes @ self.means.unsqueeze(-1))

    def deviations(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """The `coordinates`, and each row's squared distance from each mean."""
        squares = (-2 * self.means @ table.mT).add_(table.square().sum(-1))
        return self.coordinates(table), squares.add_(self.means.square().sum(-1, keepdim=True))

    def log_joint(self, table: Tensor) -> Tensor:
        """log(weight × density) `(..., K, rows)`. Centre the table first, or squared distances lose their digits."""
        coordinates, squares = self.deviations(table)
        return self.log_joint_of(coordinates.square(), squares)

    def log_joint_of(self, squared_coordinates: Tensor, squares: Tensor) -> Tensor:
        noise = self.noise.unsqueeze(-1)
        along = ((1 / self.variances - 1 / noise).unsqueeze(-2) @ squared_coordinates).squeeze(-2)
        logdet = (self.variances / noise).log().sum(-1, keepdim=True) + self.means.shape[-1] * (
            2 * math.pi * noise
        ).log()
        return along.addcdiv_(squares, noise).mul_(-0.5).add_(self.weights.log().unsqueeze(-1) - 0.5 * logdet)


def _refit(
    table: Tensor, shares: Tensor, frames: Tensor, coordinates: Tensor, floor: Tensor, turns: bool
) -> tuple[Components, Tensor, Tensor]:
    """An M step, with one step of subspace iteration in place of an eigendecomposition.

    It returns the fit, its coordinates and its `log_joint`. The given `coordinates` in the `frames` may be about any
    means, and are overwritten. With `turns`, the axes are also turned within their span.
    """
    d, rank = frames.shape[-2:]
    shares = threshold(shares, _LEAST_SHARE, 0.0)
    sizes = shares.sum(-1) + 1e-8
    means = shares @ table / sizes.unsqueeze(-1)
    weighted = coordinates.mul_(shares.unsqueeze(-2))
    pushed = weighted @ table - weighted.sum(-1, keepdim=True) * means.unsqueeze(-2)
    frames = orthonormalize(pushed.mT + floor * frames)
    fit = Components(sizes / len(table), means, frames, frames[..., 0, :], sizes)
    coordinates, squares = fit.deviations(table)
    if turns:
        scatter = (coordinates * shares.unsqueeze(-2)) @ coordinates.mT
        # A component with no spread leaves entries that underflow in float32, on which LAPACK fails.
        turn = torch.linalg.eigh(widened(scatter)).eigenvectors.flip(-1).to(table.dtype)
        frames, coordinates = frames @ turn, turn.mT @ coordinates
    squared = torch.mul(coordinates, coordinates, out=weighted)
    values = (squared @ shares.unsqueeze(-1)).squeeze(-1) / sizes.unsqueeze(-1)
    leftover = (shares * squares).sum(-1) - sizes * values.sum(-1)
    # One average row's worth of scatter keeps a tiny component from shrinking onto its members.
    noise = (
        (leftover + leftover.sum(-1, keepdim=True) / len(table) * (rank + 2))
        / ((sizes + rank + 2) * (d - rank))
    ).clamp_min(floor)
    variances = values.maximum(1.01 * noise.unsqueeze(-1))
    fit = fit._replace(frames=frames, variances=variances, noise=noise)
    return fit, coordinates, fit.log_joint_of(squared, squares)


def seed_shares(table: Tensor, count: int, generator: Generator | None) -> Tensor:
    """k-means++ seeds. Half of the starts split all rows; the others take small patches, to see local directions."""
    nearest, distances = table.new_ones(STARTS, len(table)), []
    for _ in range(count):
        distances.append(
            torch.cdist(
                table[categorical(nearest.clamp_min(torch.finfo(table.dtype).tiny).log(), generator)], table
            ).square()
        )
        nearest = torch.stack(distances).amin(0)
    apart = torch.stack(distances, 1)
    shares = (apart == apart.amin(1, keepdim=True)).to(table.dtype)
    patch = apart <= apart.kthvalue(max(1, len(table) // (4 * count)), -1, keepdim=True).values
    return torch.cat([shares[: STARTS // 2], patch[STARTS // 2 :].to(table.dtype)])


def log_likelihoods(joint: Tensor) -> Tensor:
    return joint.logsumexp(-2).sum(-1).nan_to_num(-torch.inf)


def _best_distinct(joint: Tensor) -> Tensor:
    """Indices of fits, likeliest first. Copies of one fit would crowd out the others, so they are left out."""
    order = log_likelihoods(joint).argsort(descending=True)
    rows = joint.logsumexp(-2)[order].double()
    is_copy = (torch.cdist(rows, rows) < _SAME_FIT * math.sqrt(rows.shape[1])).tril(-1).any(1)
    return order[~is_copy]


def fits_from(
    table: Tensor,
    shares: Tensor,
    rank: int,
    steps: int,
    allowed: Tensor,
    generator: Generator | None,
    culls: bool = False,
) -> tuple[Components, Tensor]:
    """The fits that begin at `shares` `(start, K, rows)`, and their `log_joint`."""
    floor = 1e-10 * table.square().mean()
    frames = orthonormalize(normal(table, generator, (*shares.shape[:2], table.shape[1], rank)))
    coordinates = frames.mT @ table.mT
    for step in range(-_AIMING_STEPS, steps):
        turns = step % _TURNING_PERIOD == 0 or step == steps - 1
        fit, coordinates, joint = _refit(table, shares, frames, coordinates, floor, turns)
        frames = fit.frames
        if step >= 0:
            shares = joint.masked_fill_(~allowed, -torch.inf).softmax(-2)
        if culls and 0 < step < steps - 1 and step % _CULLING_PERIOD == 0 and len(shares) > _SURVIVORS:
            kept = _best_distinct(joint)[: max(len(shares) // 2, _SURVIVORS)]
            shares, frames, coordinates = shares[kept], frames[kept], coordinates[kept]
    return fit, joint


def best_fit(*arguments: Any) -> tuple[Components, Tensor]:
    """The best of `fits_from`, and its responsibilities."""
    fit, joint = fits_from(*arguments)
    winner = log_likelihoods(joint).argmax()
    return Components(*(part[winner] for part in fit)), joint[winner].softmax(-2)

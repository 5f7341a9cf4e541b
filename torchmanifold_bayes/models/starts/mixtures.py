"""Starting values for mixtures of subspaces: EM from several seeds at once."""

import math
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from ..._random import categorical, normal
from ...geometry.frames import orthonormalize
from .spectrum import separated, spectrum

_STARTS, _SEARCH_RANK = 12, 3


class Components(NamedTuple):
    """Mixture components `(..., K)`. `variances` `(..., K, rank)` along the frames include the `noise` variance."""

    weights: Tensor
    means: Tensor
    frames: Tensor
    variances: Tensor
    noise: Tensor

    def deviations(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's coordinates `(..., K, rank, rows)` in each frame, and its squared distance from each mean."""
        coordinates = self.frames.mT @ table.mT - self.frames.mT @ self.means.unsqueeze(-1)
        squares = (
            table.square().sum(-1) - 2 * self.means @ table.mT + self.means.square().sum(-1, keepdim=True)
        )
        return coordinates, squares

    def log_joint(self, table: Tensor) -> Tensor:
        """log(weight × density) `(..., K, rows)`. Centre the table first, or squared distances lose their digits."""
        coordinates, squares = self.deviations(table)
        noise = self.noise.unsqueeze(-1)
        along = ((1 / self.variances - 1 / noise).unsqueeze(-2) @ coordinates.square()).squeeze(-2)
        logdet = (self.variances / noise).log().sum(-1, keepdim=True) + table.shape[1] * (
            2 * math.pi * noise
        ).log()
        return self.weights.log().unsqueeze(-1) - 0.5 * (squares / noise + along + logdet)


def _refit(table: Tensor, shares: Tensor, frames: Tensor, floor: Tensor) -> Components:
    """An M step, with one step of subspace iteration in place of an eigendecomposition."""
    d, rank = frames.shape[-2:]
    sizes = shares.sum(-1) + 1e-8
    means = shares @ table / sizes.unsqueeze(-1)
    draft = Components(sizes / len(table), means, frames, frames[..., 0, :], sizes)
    pushed = (draft.deviations(table)[0] * shares.unsqueeze(-2)) @ table
    draft = draft._replace(frames=orthonormalize(pushed.mT + floor * frames))
    coordinates, squares = draft.deviations(table)
    values, turn = torch.linalg.eigh(
        (coordinates * shares.unsqueeze(-2)) @ coordinates.mT / sizes[..., None, None]
    )
    leftover = (shares * squares).sum(-1) - sizes * values.sum(-1)
    # One average row's worth of scatter keeps a tiny component from shrinking onto its members.
    noise = (
        (leftover + leftover.sum(-1, keepdim=True) / len(table) * (rank + 2))
        / ((sizes + rank + 2) * (d - rank))
    ).clamp_min(floor)
    return draft._replace(
        frames=draft.frames @ turn.flip(-1),
        variances=values.flip(-1).maximum(1.01 * noise.unsqueeze(-1)),
        noise=noise,
    )


def _seed_shares(table: Tensor, count: int, generator: Generator | None) -> Tensor:
    """k-means++ seeds. Half of the starts split all rows; the others take small patches, to see local directions."""
    nearest, distances = table.new_ones(_STARTS, len(table)), []
    for _ in range(count):
        distances.append(
            torch.cdist(table[categorical(nearest.clamp_min(1e-300).log(), generator)], table).square()
        )
        nearest = torch.stack(distances).amin(0)
    apart = torch.stack(distances, 1)
    shares = (apart == apart.amin(1, keepdim=True)).to(table.dtype)
    patch = apart <= apart.kthvalue(max(1, len(table) // (4 * count)), -1, keepdim=True).values
    return torch.cat([shares[: _STARTS // 2], patch[_STARTS // 2 :].to(table.dtype)])


def _expectation_maximization(
    table: Tensor, shares: Tensor, rank: int, steps: int, allowed: Tensor, generator: Generator | None
) -> tuple[Components, Tensor]:
    """The best of the fits that begin at `shares` `(start, K, rows)`, and its responsibilities."""
    floor = 1e-10 * table.square().mean()
    frames = orthonormalize(normal(table, generator, (*shares.shape[:2], table.shape[1], rank)))
    for step in range(-8, steps):
        fit = _refit(table, shares, frames, floor)
        frames = fit.frames
        if step >= 0:
            joint = fit.log_joint(table).masked_fill(~allowed, -torch.inf)
            shares = joint.softmax(-2)
    winner = joint.logsumexp(-2).sum(-1).nan_to_num(-torch.inf).argmax()
    return Components(*(part[winner] for part in fit)), shares[winner]


def _leading_coordinates(table: Tensor, most: int) -> Tensor:
    """The table along its principal axes that stand out from noise, and one more. Noise would drown the search."""
    _, values, vectors = spectrum(table)
    edge = 1.1 * values.mean() * (1 + (min(table.shape) / max(table.shape)) ** 0.5) ** 2
    return table @ vectors[:, : min(most, max(4, int((values > edge).sum()) + 1))]


def fit_components(
    table: Tensor, count: int, rank: int, generator: Generator | None, labels: Tensor | None = None
) -> tuple[Components, Tensor]:
    """A fit to a centred table, and its responsibilities `(K, rows)`. `labels` of −1 are unknown."""
    table = table.double().nan_to_num(0.0)
    allowed = torch.ones(count, len(table), dtype=torch.bool, device=table.device)
    if labels is None:
        # The search is at low rank: surplus directions would let one component swallow another.
        width = min(rank, _SEARCH_RANK)
        reduced = (
            _leading_coordinates(table, count * (width + 1) + 1) if table.shape[1] > 4 * count else table
        )
        seeds = _seed_shares(reduced, count, generator)
        shares = _expectation_maximization(
            reduced, seeds, min(width, reduced.shape[1] - 1), 60, allowed, generator
        )[1]
    else:
        own = labels == torch.arange(count, device=table.device).unsqueeze(1)
        allowed, shares = own | (labels < 0), own.to(table.dtype) + 1e-6
    return _expectation_maximization(table, shares.unsqueeze(0), rank, 1, allowed, generator)[0], shares


def start_components(model: Any, table: Tensor, count: int, rank: int, generator: Generator | None) -> Tensor:
    """Returns the responsibilities `(count, rows)`."""
    model.require_rank(rank, len(table))
    model.learn_units(table)
    fit, shares = fit_components(table - model.center, count, rank, generator)
    scales = separated((fit.variances - fit.noise.unsqueeze(-1)).sqrt(), 0.0)
    model.set_start(loadings=fit.frames, scales=scales, noise=fit.noise.sqrt(), mean=fit.means + model.center)
    return shares


def start_subspaces(model: Any, X: Tensor, y: Tensor | None, generator: Generator | None) -> None:
    model.learn_units(X)
    fit, shares = fit_components(X - model.center, model.n_components, model.max_dimension, generator, y)
    sizes = shares.sum(1, keepdim=True) + 1
    edge = 1.15 * fit.noise.unsqueeze(-1) * (1 + (model.n_features / sizes).sqrt()).square()
    found = (fit.variances > edge).sum(-1)
    # In many dimensions a vague prior charges so much for a second mean that components empty, and a learned
    # one lets the means collapse onto each other. So its sd is fixed at the size of the starting means.
    typical = model.spread.square().mean().sqrt()
    model.separation.copy_(
        (2 * fit.means.square().mean().sqrt()).maximum(typical * (0.05 if len(sizes) > 1 else 2))
    )
    order = torch.arange(model.n_components, device=X.device)
    if model.requires_gibbs:
        model.dimensions.copy_(found)
    elif y is None:
        order = fit.variances.log().sum(-1).argsort()[model.dimensions.argsort().argsort()]
    start = {
        "loadings": fit.frames,
        "scales": (fit.variances - fit.noise.unsqueeze(-1)).sqrt(),
        "noise": fit.noise.sqrt(),
    }
    start |= {"mean": fit.means + model.center, "weights": sizes[:, 0] / sizes.sum()}
    model.set_start(**{name: value[order] for name, value in start.items()})

"""Starting values for mixtures of subspaces."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from ...parameters.batched import Values
from .components import STARTS, Components, best_fit, fits_from, seed_shares
from .fields import filled
from .regrouping import SEEDS, can_judge, searched
from .spectrum import separated, spectrum

_SEARCH_RANK, _REGROUPED_RANK = 3, 10
"""A first fit is searched for at low rank. But real clusters often differ in weak directions, which that misses."""
_CHEAP_CELLS, _MOST_EFFORT = 8000, 3
"""A small table has more modes of like weight, and costs little, so its search is several times as thorough."""
_REFILLS = 5
"""The first guess of the gaps knows of no clusters, so the fit's own draws replace it a few times."""


def _leading_coordinates(table: Tensor, most: int) -> Tensor:
    """The table along its principal axes that stand out from noise, and one more. Noise would drown the search."""
    _, values, vectors = spectrum(table)
    edge = 1.1 * values.mean() * (1 + (min(table.shape) / max(table.shape)) ** 0.5) ** 2
    return table @ vectors[:, : min(most, max(4, int((values > edge).sum()) + 1))]


def fit_components(
    table: Tensor,
    count: int,
    rank: int,
    generator: Generator | None,
    labels: Tensor | None = None,
    searches: bool = False,
) -> tuple[Components, Tensor]:
    """A fit to a centred table, and its responsibilities `(K, rows)`. `labels` of −1 are unknown.

    `searches` is for a model whose components all have this rank, so that its likelihood can judge between fits.
    """
    gappy = table.double()
    table = filled(gappy, 1)
    allowed = torch.ones(count, len(table), dtype=torch.bool, device=table.device)
    if labels is None:
        # The search is at low rank: surplus directions would let one component swallow another.
        width = min(rank, _SEARCH_RANK)
        reduced = (
            _leading_coordinates(table, count * (width + 1) + 1) if table.shape[1] > 4 * count else table
        )
        seeds = seed_shares(reduced, count, generator)
        shares = best_fit(reduced, seeds, min(width, reduced.shape[1] - 1), 60, allowed, generator)[1]
        if searches and can_judge(gappy, count):
            shares = searched(table, shares, rank, generator).log_joint(table)[0].softmax(0)
    else:
        own = labels == torch.arange(count, device=table.device).unsqueeze(1)
        allowed, shares = own | (labels < 0), own.to(table.dtype) + 1e-6
    fit = best_fit(table, shares.unsqueeze(0), rank, 1, allowed, generator)[0]
    for _ in range(_REFILLS if gappy.isnan().any() else 0):
        completed = fit.law().complete(gappy, True, generator)
        table = completed.take_along_dim(shares.argmax(0)[None, :, None], 0)[0]
        fit = best_fit(table, shares.unsqueeze(0), rank, 1, allowed, generator)[0]
    return fit, shares


def seeded_components(table: Tensor, count: int, rank: int, starts: int, generator: Generator) -> Components:
    """Rough fits `(starts, K)` to a centred table, each to the rows that lie near its own random seeds."""
    table = filled(table, 1)
    seeds = torch.stack([seed_shares(table, count, generator) for _ in range(math.ceil(starts / STARTS))], 1)
    allowed = torch.ones(count, len(table), dtype=torch.bool, device=table.device)
    return fits_from(table, seeds.flatten(0, 1)[:starts] + 1e-6, rank, 1, allowed, generator)[0]


def _effort(table: Tensor) -> int:
    return min(max(_CHEAP_CELLS // table.numel(), 1), _MOST_EFFORT)


def regrouped_components(table: Tensor, count: int, rank: int, generator: Generator) -> Components:
    """The best few fits `(fit, K)` that EM, with splits and merges, finds."""
    shares, seeds = seed_shares(table, count, generator)[0], 2 * SEEDS
    found = searched(table, shares, min(rank, _REGROUPED_RANK), generator, seeds, effort=1).log_joint(table)
    return fits_from(
        table, found.softmax(1) + 1e-6, rank, 1, torch.ones_like(shares, dtype=torch.bool), generator
    )[0]


def standing_out(fit: Components, sizes: Tensor) -> Tensor:
    """How many directions of each component, of these `sizes`, lie beyond the edge of its noise's spectrum."""
    edge = 1.15 * fit.noise * (1 + (fit.frames.shape[-2] / sizes).sqrt()).square()
    return (fit.variances > edge.unsqueeze(-1)).sum(-1)


def start_components(model: Any, table: Tensor, count: int, rank: int, generator: Generator | None) -> Tensor:
    """Returns the responsibilities `(count, rows)`."""
    model.require_rank(rank, len(table))
    model.learn_units(table)
    fit, shares = fit_components(table - model.center, count, rank, generator, searches=True)
    model.set_start(**_values(model, fit))
    return shares


def _values(model: Any, fit: Components) -> Values:
    scales = separated((fit.variances - fit.noise.unsqueeze(-1)).sqrt(), 0.0)
    return {
        "loadings": fit.frames,
        "scales": scales,
        "noise": fit.noise.sqrt(),
        "mean": fit.means + model.center,
    }


def dispersed_components(
    model: Any, table: Tensor, shares: Tensor, starts: int, generator: Generator
) -> tuple[Values, Tensor]:
    """The best few fits that `starts` seeds lead to, and their responsibilities `(fit, K, rows)`.

    `shares` are those of the model's own fit. Where the likelihood cannot judge, that fit is the first.
    """
    gappy, shares = (table - model.center).double(), shares.double()
    table = filled(gappy, 1)
    fits = searched(table, shares, model.rank, generator, starts, _effort(table))
    values, found = _values(model, fits), fits.log_joint(table).softmax(1)
    if can_judge(gappy, len(shares)):
        return values, found
    own = model.batched_values(table)
    return {name: torch.cat([own[name], value]) for name, value in values.items()}, torch.cat(
        [shares[None], found]
    )


def start_subspaces(model: Any, X: Tensor, y: Tensor | None, generator: Generator | None) -> None:
    model.learn_units(X)
    fit, shares = fit_components(X - model.center, model.n_components, model.max_dimension, generator, y)
    sizes = shares.sum(1, keepdim=True) + 1
    found = standing_out(fit, sizes[:, 0])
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

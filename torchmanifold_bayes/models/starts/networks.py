"""Starts for one network, and for the states of a series of them."""

from typing import Any

import torch
from torch import Generator, Tensor

from ..._random import categorical, normal
from ...geometry.frames import orthonormalize
from ...parameters.batched import Values
from ..likelihoods.edges import edge_link, natural_parameter, upper_pairs
from ..likelihoods.low_rank import Observed
from .regrouping import by_partition

_STATE_SEEDS, _MOST_STATE_FITS = 24, 4
"""Each seed gives every state one of the networks. Only the best few distinct fits are worth a climb."""
_EFFECT_SD = 0.5
"""Of the node effects in a rough fit. It keeps that of a node with no edges finite."""


def _edges(X: Tensor) -> Tensor:
    return X.masked_fill(torch.eye(len(X), dtype=torch.bool, device=X.device), torch.nan)


def _spectral_factors(edges: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Factors `(k + 1, n, k)` and the signs of their eigenvalues, for each count of negative ones."""
    n, device = len(edges), edges.device
    vectors = torch.linalg.eigh((edges - edges.nanmean()).nan_to_num(0.0))[1]
    index = (torch.arange(k, device=device) - torch.arange(k + 1, device=device)[:, None]) % n
    signs = torch.where(index < k, -1.0, 1.0) if 2 * k <= n else torch.ones_like(index)
    return vectors[:, index].movedim(1, 0), signs.to(edges)


def _fitted(model: Any, X: Tensor, directions: Tensor, signs: Tensor) -> tuple[Values, Tensor]:
    """Rough fits from these starts, and their log densities."""
    n = model.n_features
    factors = (directions * (0.1 * n) ** 0.5).contiguous()
    intercept = edge_link(model.family, _edges(X).nanmean()).repeat(len(signs))
    density = model.batched_density(X).for_optimizers()
    k, effects = signs.shape[1], factors.new_zeros(len(signs), n) if "node_effects" in model._names else None
    adam = torch.optim.Adam([factors, intercept, *([] if effects is None else [effects])], lr=0.08)
    for _ in range(80):
        _, by_left, by_right = density.pair_terms(
            factors * signs[:, None], factors, intercept, effects, False
        )
        slopes = by_left[..., :k] * signs[:, None] + by_right[..., :k]
        factors.grad = factors * (0.1 + factors.square().sum(1, keepdim=True) * 2 / n) - slopes
        intercept.grad = -by_left[..., -1].sum(1)
        if effects is not None:
            effects.grad = effects / _EFFECT_SD**2 - by_left[..., k] - by_right[..., k + 1]
        adam.step()
    frames = orthonormalize(factors)
    core = frames.mT @ factors
    eigenvalues, turn = torch.linalg.eigh((core * signs[:, None]) @ core.mT)
    values = {"loadings": frames @ turn, "eigenvalues": eigenvalues, "intercept": intercept}
    values |= {} if effects is None else {"node_effects": effects}
    for name, scale in model._learned_scales.items():
        values[scale] = values[name].square().mean(1).sqrt().clamp_min(_EFFECT_SD / 4)
    return values, density.differentiable(values).nan_to_num(-torch.inf)


def start_network(model: Any, X: Tensor) -> None:
    if _edges(X).isnan().all():
        raise ValueError("X has no observed edge off the diagonal.")
    values, heights = _fitted(model, X, *_spectral_factors(_edges(X), model.rank))
    model.set_start(**{name: value[heights.argmax()] for name, value in values.items()})


def dispersed_networks(model: Any, X: Tensor, count: int, generator: Generator) -> Values:
    """Each count of negative eigenvalues, from the spectrum and then from random directions."""
    spectral, signs = _spectral_factors(_edges(X), model.rank)
    directions = orthonormalize(normal(X, generator, (count, *spectral.shape[1:])))
    directions[: len(spectral)] = spectral[:count]
    values = _fitted(model, X, directions, signs[torch.arange(count, device=X.device) % len(signs)])[0]
    own = model.batched_values(X)
    return {name: torch.cat([own[name], value[:-1]]) for name, value in values.items()}


def _fit_states(model: Any, series: Tensor, shares: Tensor) -> Values:
    """Each state's average network on the scale of the link, cut to its leading eigenvalues."""
    seen, average = (~series.isnan()).to(series.dtype), series.nanmean()
    totals, counts = (torch.einsum("...t,tij->...ij", shares, t) for t in (series.nan_to_num(0.0), seen))
    eta = edge_link(model.emission.family, (totals + 0.5 * average.clamp_max(0.5)) / (counts + 0.5))
    intercept = eta.mean((-2, -1))
    for _ in range(5):
        eigenvalues, vectors = torch.linalg.eigh(eta - intercept[..., None, None])
        top = eigenvalues.abs().topk(model.rank).indices
        values = {
            "loadings": vectors.take_along_dim(top.unsqueeze(-2), -1),
            "eigenvalues": eigenvalues.gather(-1, top),
        }
        intercept = (eta - natural_parameter(values | {"intercept": 0 * intercept})).mean((-2, -1))
    return values | {"intercept": intercept}


def _state_fits(model: Any, series: Tensor, shares: Tensor) -> tuple[Values, Tensor, Tensor]:
    """By EM from shares `(start, state, time)`: the values, their shares, and their order, best first."""
    data = Observed.of(upper_pairs(series))
    for _ in range(15):
        values = _fit_states(model, series, shares)
        emission = model.emission.log_prob(values, data).mT
        shares = emission.softmax(1)
    return values, shares, emission.logsumexp(1).sum(-1).nan_to_num(-torch.inf).argsort(descending=True)


def _seeded_states(model: Any, series: Tensor, count: int, generator: Generator | None) -> Tensor:
    seeds = categorical(series.new_zeros(count, model.n_states, len(series)), generator)
    return torch.nn.functional.one_hot(seeds, len(series)).to(series.dtype)


def start_network_states(model: Any, series: Tensor, generator: Generator | None) -> Tensor:
    values, shares, order = _state_fits(model, series, _seeded_states(model, series, _STATE_SEEDS, generator))
    model.set_start(**{name: value[order[0]] for name, value in values.items()})
    return shares[order[0]]


def dispersed_network_states(
    model: Any, series: Tensor, own: Tensor, count: int, generator: Generator
) -> tuple[Values, Tensor]:
    seeds = torch.cat([own.unsqueeze(0), _seeded_states(model, series, count - 1, generator)])
    values, shares, order = _state_fits(model, series, seeds)
    best = [group[0] for group in by_partition(shares, order.tolist())[:_MOST_STATE_FITS]]
    return {name: value[best] for name, value in values.items()}, shares[best]

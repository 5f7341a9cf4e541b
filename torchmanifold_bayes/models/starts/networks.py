"""Starts for one network, and for the states of a series of them."""

from typing import Any

import torch
from torch import Generator, Tensor

from ..._random import categorical
from ...geometry.frames import orthonormalize
from ...parameters.hooks import Values
from ..likelihoods.edges import edge_link, natural_parameter, upper_pairs
from ..likelihoods.low_rank import Observed


def start_network(model: Any, X: Tensor) -> None:
    n, k = model.n_features, model.rank
    edges = X.masked_fill(torch.eye(n, dtype=torch.bool, device=X.device), torch.nan)
    if edges.isnan().all():
        raise ValueError("X has no observed edge off the diagonal.")
    vectors = torch.linalg.eigh((edges - edges.nanmean()).nan_to_num(0.0))[1]
    index = (torch.arange(k, device=X.device) - torch.arange(k + 1, device=X.device)[:, None]) % n
    signs = torch.where(index < k, -1.0, 1.0).to(X) if 2 * k <= n else torch.ones_like(index).to(X)
    factors = (vectors[:, index].movedim(1, 0) * (0.1 * n) ** 0.5).contiguous()
    intercept = edge_link(model.family, edges.nanmean()).repeat(k + 1)
    density, adam = model.batched_density(X), torch.optim.Adam([factors, intercept], lr=0.08)
    for _ in range(80):
        _, by_left, by_right = density.pair_terms(factors * signs[:, None], factors, intercept, False)
        slopes = by_left[..., :-1] * signs[:, None] + by_right[..., :-1]
        factors.grad = factors * (0.1 + factors.square().sum(1, keepdim=True) * 2 / n) - slopes
        intercept.grad = -by_left[..., -1].sum(1)
        adam.step()
    frames = orthonormalize(factors)
    core = frames.mT @ factors
    eigenvalues, turn = torch.linalg.eigh((core * signs[:, None]) @ core.mT)
    values = {"loadings": frames @ turn, "eigenvalues": eigenvalues, "intercept": intercept}
    best = density.differentiable(values).nan_to_num(-torch.inf).argmax()
    model.set_start(**{name: value[best] for name, value in values.items()})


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


def start_network_states(model: Any, series: Tensor, generator: Generator | None) -> Tensor:
    data, tries = Observed.of(upper_pairs(series)), 24
    seeds = categorical(series.new_zeros(tries, model.n_states, len(series)), generator)
    shares = torch.nn.functional.one_hot(seeds, len(series)).to(series.dtype)
    for _ in range(15):
        values = _fit_states(model, series, shares)
        emission = model.emission.log_prob(values, data).mT
        shares = emission.softmax(1)
    best = emission.logsumexp(1).sum(-1).argmax()
    model.set_start(**{name: value[best] for name, value in values.items()})
    return shares[best]

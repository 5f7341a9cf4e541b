"""The likelihood of a network's edges."""

import math

import torch
from torch import Generator, Tensor

from ..._random import normal
from .families import Binomial, Poisson

LINKS = ("probit", "logit", "poisson")


def edge_mean(family: str, eta: Tensor) -> Tensor:
    return (
        torch.special.ndtr(eta) if family == "probit" else eta.sigmoid() if family == "logit" else eta.exp()
    )


def edge_link(family: str, mean: Tensor) -> Tensor:
    mean = mean.clamp(1e-4, math.inf if family == "poisson" else 1 - 1e-4)
    return (
        torch.special.ndtri(mean) if family == "probit" else mean.logit() if family == "logit" else mean.log()
    )


def edge_terms(family: str, eta: Tensor) -> tuple[Tensor, Tensor]:
    """(a, b) such that an edge y has log probability y a + b − log y!."""
    if family == "probit":
        # log_ndtr would do, but vmap can only loop over it.
        reach = torch.where(eta < 0, -eta, eta) * 0.5**0.5
        rare = (torch.special.erfcx(reach) / 2).log() - reach.square()
        usual = (-rare.exp()).log1p()
        return torch.where(eta < 0, rare - usual, usual - rare), torch.where(eta < 0, usual, rare)
    return eta, -(torch.nn.functional.softplus(eta) if family == "logit" else eta.exp())


def draw_edges(family: str, eta: Tensor, generator: Generator | None) -> Tensor:
    if family == "probit":
        edges = (eta + normal(eta, generator) > 0).to(eta.dtype)
    else:
        edges = (Binomial(1) if family == "logit" else Poisson()).draw(eta, generator)
    return (edges.triu() + edges.triu(1).mT).detach()


def natural_parameter(values: dict[str, Tensor]) -> Tensor:
    frame = values["loadings"]
    eta = values["intercept"][..., None, None] + (frame * values["eigenvalues"].unsqueeze(-2)) @ frame.mT
    effects = values.get("node_effects")
    return eta if effects is None else eta + effects.unsqueeze(-1) + effects.unsqueeze(-2)


def upper_pairs(matrices: Tensor) -> Tensor:
    """The entries on and above the diagonal."""
    i, j = torch.triu_indices(*matrices.shape[-2:], device=matrices.device)
    return matrices[..., i, j]

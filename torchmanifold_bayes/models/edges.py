"""Reading symmetric networks, and the likelihood of their edges."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from .._checks import has_values, warn
from .._random import normal
from ..geometry.frames import identity
from ..tables import Table, as_networks, refuse_cells
from .families import Binomial, Poisson

LINKS = ("probit", "logit", "poisson")


def read_networks(
    networks: Any, n_nodes: int, family: str, ndim: int, expected: Sequence[str] | None
) -> Table:
    """One matrix, whose diagonal is ignored, or with `ndim` 3 a series, whose diagonals count if they are edges."""
    values, names = as_networks(networks, family == "poisson", expected)
    if values.ndim != ndim or values.shape[-2:] != (n_nodes, n_nodes):
        lead = "time, " * (ndim - 2)
        raise ValueError(
            f"The adjacency matrix must have shape ({lead}{n_nodes}, {n_nodes}), but has {tuple(values.shape)}."
        )
    values = values if values.is_floating_point() else values.float()
    if not has_values(values):
        return Table(values, names)
    kind = Poisson() if family == "poisson" else Binomial(1)
    bad, diagonal = kind.invalid(values) | values.isinf(), identity(n_nodes, values).bool()
    if (bad & diagonal).any():
        values = values.masked_fill(diagonal, torch.nan)
        if ndim == 3:
            warn(
                f"The diagonals of X hold values that are no {family} edges, so they are treated as missing."
            )
    rows, uneven = values.reshape(-1, n_nodes), values.nan_to_num(-1.0) != values.mT.nan_to_num(-1.0)
    refuse_cells((bad & ~diagonal).reshape(-1, n_nodes), rows, names, kind.cure)
    refuse_cells(
        uneven.reshape(-1, n_nodes),
        rows,
        names,
        "It differs from its mirror image; make the matrix symmetric.",
    )
    return Table(values, names)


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
    return values["intercept"][..., None, None] + (frame * values["eigenvalues"].unsqueeze(-2)) @ frame.mT

"""Hoff's eigenmodel for an undirected network."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from .._checks import require_choice
from ..geometry import orthonormalize
from ..parameters.hooks import BatchedDensity, Values
from ..parameters.manifolds import axes_parameter
from ..posterior.symmetries import ColumnSigns, Labels, Symmetry
from . import priors as prior
from .base import Model, generator_for
from .edges import LINKS, draw_edges, edge_link, edge_mean, edge_terms, natural_parameter, read_networks
from .priors import Priors, PriorTerm

_BAND_ROWS = 64


class NetworkEigenmodel(Model):
    """Each pair of nodes has an edge with natural parameter intercept + (U diag(eigenvalues) Uᵀ)ᵢⱼ.

    The data are one symmetric `(n_nodes, n_nodes)` matrix or a networkx graph, whose weights are the counts of
    the Poisson family. NaN is a missing edge, and the diagonal is ignored. Nodes are matched by name.
    Parameters are `loadings` U `(n_nodes, rank)`, `eigenvalues` `(rank,)` of either sign, and `intercept`. Draws
    are sorted by decreasing eigenvalue. Priors: U uniform, eigenvalues Normal(0, √n_nodes), intercept
    Normal(0, 10).

    Args:
        family: "probit" or "logit" for 0/1 edges, or "poisson" for counts with a log link.

    >>> model = NetworkEigenmodel(n_nodes=20, rank=2)
    >>> chances, network = model.predict(), model.simulate(seed=0)
    """

    has_row_parameters = True

    def __init__(
        self, n_nodes: int, rank: int, family: str = "probit", *, priors: Priors | None = None
    ) -> None:
        super().__init__(n_nodes, priors)
        require_choice("family", family, LINKS)
        self.rank, self.family = self._require_rank(rank), family
        self._add("loadings", axes_parameter(n_nodes, rank))
        self._add("eigenvalues", torch.linspace(2, 1, rank))
        self._add("intercept", torch.zeros(()))
        self._check_priors()

    def _default_priors(self) -> Priors:
        one = self.spread[0]
        return {
            "eigenvalues": prior.normal(0 * one, self.n_features**0.5 * one),
            "intercept": prior.normal(0 * one, 10 * one),
        }

    def prepare(self, X: Any, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the adjacency matrix as a checked tensor."""
        values, names = read_networks(X, self.n_features, self.family, 2, None if fitting else self.columns)
        if fitting:
            self.columns = names
        return (self._cast(values),)

    def _log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        """One entry for each pair i < j, zero where it is missing."""
        i, j = torch.triu_indices(self.n_features, self.n_features, 1, device=self.center.device)
        edges = summary[0][i, j]
        slope, base = edge_terms(self.family, natural_parameter(values)[:, i, j])
        counts = edges.nan_to_num(0.0)
        return (counts * slope + base - (counts + 1).lgamma()) * ~edges.isnan()

    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: climb from the spectrum with each count of negative eigenvalues, which are separate modes."""
        n, k = self.n_features, self.rank
        edges = X.masked_fill(torch.eye(n, dtype=torch.bool, device=X.device), torch.nan)
        if edges.isnan().all():
            raise ValueError("X has no observed edge off the diagonal.")
        vectors = torch.linalg.eigh((edges - edges.nanmean()).nan_to_num(0.0))[1]
        index = (torch.arange(k, device=X.device) - torch.arange(k + 1, device=X.device)[:, None]) % n
        signs = torch.where(index < k, -1.0, 1.0).to(X) if 2 * k <= n else torch.ones_like(index).to(X)
        factors = (vectors[:, index].movedim(1, 0) * (0.1 * n) ** 0.5).contiguous()
        intercept = edge_link(self.family, edges.nanmean()).repeat(k + 1)
        density, adam = self.batched_density(X), torch.optim.Adam([factors, intercept], lr=0.08)
        for _ in range(80):
            slopes = density.pair_terms(factors * signs[:, None], factors, intercept, False)
            factors.grad, intercept.grad = (
                factors * (0.1 + factors.square().sum(1, keepdim=True) * 2 / n) - slopes[1] * signs[:, None],
                -slopes[2],
            )
            adam.step()
        frames = orthonormalize(factors)
        core = frames.mT @ factors
        eigenvalues, turn = torch.linalg.eigh((core * signs[:, None]) @ core.mT)
        values = {"loadings": frames @ turn, "eigenvalues": eigenvalues, "intercept": intercept}
        best = density.differentiable(values).nan_to_num(-torch.inf).argmax()
        self._start(**{name: value[best] for name, value in values.items()})

    def batched_density(self, *data: Any) -> "EigenmodelDensity":
        """Hook: the value and gradient for all chains, in closed form."""
        return EigenmodelDensity(data[0], self.family, self._priors(data[0]))

    def predict(self) -> Tensor:
        """The probability, or expected count, of every edge: `(n_nodes, n_nodes)`."""
        return edge_mean(self.family, natural_parameter(self._state())[0])

    def forward(self, X: Any = None) -> Tensor:
        """`predict()`; with a network, its missing edges alone are replaced."""
        if X is None:
            return self.predict()
        (network,) = self.prepare(X)
        return torch.where(network.isnan(), self.predict(), network)

    def simulate(self, *, seed: int | Generator | None = None) -> Tensor:
        """A new symmetric network, with zeros on the diagonal."""
        edges = draw_edges(self.family, natural_parameter(self._state())[0], generator_for(seed, self.center))
        return edges - torch.diag_embed(edges.diagonal())

    def symmetries(self) -> list[Symmetry]:
        """Hook: the order and signs of the columns are arbitrary."""
        return [Labels({"loadings": -1, "eigenvalues": -1}, sort_by="eigenvalues"), ColumnSigns("loadings")]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return {"loadings": ("feature", "component"), "eigenvalues": ("component",)}


class EigenmodelDensity(BatchedDensity):
    """The upper triangle is covered by bands of rows, which halves the work and stays in the cache.

    Inside a trajectory the gradient is computed in float32. That leaves the sampler exact: leapfrog steps need
    only a fixed function of the position, and the value that decides acceptance is computed in float64.
    """

    def __init__(self, network: Tensor, family: str, priors: Priors) -> None:
        self.family, self.cost = family, network.numel() // 16
        self.priors = {name: PriorTerm(prior) for name, prior in priors.items()}
        mask, counts = (~network.isnan()).triu(1).double(), network.nan_to_num(0.0).triu(1).double()
        # For the probit link, `counts` holds −(±1)/√2, the factor of η inside erfc.
        counts = mask * (1 - 2 * counts) * 0.5**0.5 if family == "probit" else counts
        self.starts = range(0, len(network), _BAND_ROWS)
        self.bands = {
            dtype: [
                tuple(t[s : s + _BAND_ROWS, s:].to(dtype).contiguous() for t in (counts, mask))
                for s in self.starts
            ]
            for dtype in (torch.float32, torch.float64)
        }

    def _band(self, eta: Tensor, counts: Tensor, mask: Tensor, need_value: bool) -> tuple[Any, Tensor]:
        if self.family == "probit":
            scaled = eta.mul_(counts) if need_value else eta.mul_(counts).clamp_(-8, 8)
            tails = torch.special.erfc(scaled)
            slope = scaled.square_().neg_().exp_().div_(tails).mul_(counts).mul_(-2 / math.sqrt(math.pi))
            return tails.log_().sum((1, 2)) if need_value else None, slope
        value = (counts * eta + mask * edge_terms(self.family, eta)[1]).sum((1, 2)) if need_value else None
        return value, torch.addcmul(counts, mask, edge_mean(self.family, eta), value=-1)

    def pair_terms(
        self, scaled: Tensor, frame: Tensor, intercept: Tensor, need_value: bool
    ) -> tuple[Any, Tensor, Tensor]:
        """For η = intercept + scaled frameᵀ: the log likelihood, R @ frame and ΣR over pairs, for the slopes R."""
        dtype = torch.float64 if need_value else torch.float32
        left = torch.cat([scaled, intercept[:, None, None].expand_as(frame[..., :1])], -1).to(dtype)
        right = torch.nn.functional.pad(frame, (0, 1), value=1.0).to(dtype).mT.contiguous()
        pushed, values = torch.zeros_like(right), []
        for start, (counts, mask) in zip(self.starts, self.bands[dtype], strict=True):
            rows = slice(start, start + _BAND_ROWS)
            value, slope = self._band(left[:, rows] @ right[..., start:], counts, mask, need_value)
            pushed[..., rows] += right[..., start:] @ slope.mT
            pushed[..., start:] += right[..., rows] @ slope
            values.append(value)
        pushed = pushed.mT.to(frame.dtype)
        return sum(values) if need_value else None, pushed[..., :-1], pushed[..., -1].sum(1) / 2

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        frame, eigenvalues = values["loadings"], values["eigenvalues"].unsqueeze(1)
        value, pushed, total = self.pair_terms(frame * eigenvalues, frame, values["intercept"], need_value)
        gradients = {
            "loadings": pushed * eigenvalues,
            "eigenvalues": (pushed * frame).sum(1) / 2,
            "intercept": total,
        }
        for name, term in self.priors.items():
            gradients[name] = term.add_gradient(gradients[name], values[name])
            value = value + term.value(values[name]) if need_value else None
        return value, gradients

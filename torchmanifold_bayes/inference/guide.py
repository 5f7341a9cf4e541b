"""Gaussian guides in local coordinates."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor, nn

from .._checks import require_count, warn
from .._memory import require_memory
from .._random import Seed, as_generator, normal
from .._torch_private import tree_map
from ..geometry.frames import identity
from ..parameters.batched import Values
from ..parameters.data import move
from ..parameters.local import LocalCoordinates
from ..parameters.target import Target
from ..posterior import Posterior
from ..posterior.diagnostics import PARETO_LIMIT, array_stats
from ..posterior.symmetries import Symmetry
from .kronecker import KroneckerAxes
from .objective import Objective
from .results import make_posterior

FAMILIES = ("auto", "mean_field", "low_rank", "full_rank", "kronecker")
_LARGEST_AUTO_BLOCK, _LARGEST_HESSIAN = 64, 1000
_CHECKED_DRAWS, _CHUNK = 1000, 100
"""Draws are made a chunk at a time, so that the charts' temporaries stay smaller than the result."""
_DIFFERENCE = 0.01
"""In sds; it balances curvature against float32's rounding. Forward mode has no rule for fused attention."""


def _one_chain(parts: list[Values]) -> Values:
    return {name: torch.cat([part[name].cpu() for part in parts]).unsqueeze(0) for name in parts[0]}


class Guide(nn.Module):
    """A Gaussian over one-to-one coordinates of a model's parameters, so its density is exact.

    A frame's coordinates are those of the Cayley chart, or for a subspace the graph chart, around the mode
    that the guide started from. Calling the guide gives its ELBO, so `DistributedDataParallel` can wrap it.

    Attributes:
        pareto_k: the tail index of the importance ratios after fitting. Above 0.7, the guide is too far from the
            posterior for importance sampling to correct it. It is NaN for a `DataLoader`, for a large network's
            "kronecker" guide, for one by "blocks", and if `fit_laplace` held a rotation still.
        losses: the negative ELBO at each step of `fit_vi`.
    """

    dense: Tensor
    basis: Tensor
    log_volume: Tensor
    method = "variational"

    def __init__(
        self,
        objective: Objective,
        local: LocalCoordinates,
        family: str,
        rank: int,
        generator: Generator,
        axes: KroneckerAxes | None = None,
    ) -> None:
        super().__init__()
        self.axes = axes
        has_loader = objective.batches is not None and objective.batches.loader is not None
        # No Gaussian over a whole network would pass the check, and each of its draws takes a pass over all rows.
        self.is_checkable = not has_loader and (axes is None or len(local.unit) <= _LARGEST_HESSIAN)
        self.objective, self.generator = objective, generator
        self.local = local
        self.pareto_k, self.converged = math.nan, False
        self.losses: list[float] = []
        unit = self.local.unit
        chosen, room = [], _LARGEST_AUTO_BLOCK
        for patch in self.local.patches:
            joins = family == "full_rank" or (
                family == "auto" and patch.manifold.is_flat and patch.size <= room
            )
            room -= patch.size * joins
            chosen += [joins] * patch.size
        self.register_buffer("dense", torch.tensor(chosen, device=unit.device).nonzero()[:, 0])
        self.register_buffer("basis", identity(len(self.dense), unit))
        self.register_buffer("log_volume", unit.new_zeros(()) if axes is None else axes.sds.log().sum())
        self.location = nn.Parameter(torch.zeros_like(unit))
        self.log_scale = nn.Parameter(torch.full_like(unit, -0.5))
        size, rank = len(self.dense), min(rank, len(unit))
        self.coupling = nn.Parameter(unit.new_zeros(size, size)) if size else None
        self.factor = (
            nn.Parameter(0.1 * normal(unit, generator, (rank, len(unit)))) if family == "low_rank" else None
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A guide that the first release pickled has no axes."""
        super().__setstate__(state)
        if not hasattr(self, "axes"):
            self.axes = None

    @property
    def temperature(self) -> float:
        """Of the posterior that it approximates."""
        return self._source()[0].temperature

    @torch.no_grad()
    def precondition(self, gradient: Callable[[Tensor], Tensor]) -> None:
        """Whiten the full-rank block by its Hessian; gradient steps alone learn strong correlations very slowly."""
        size = len(self.dense)
        if not 0 < size <= _LARGEST_HESSIAN:
            return
        probes = self.location.new_zeros(size, len(self.location)).index_copy(1, self.dense, 0.1 * self.basis)
        hessian = (
            torch.cat([gradient(-part) - gradient(part.clone()) for part in probes.split(16)])[:, self.dense]
            / 0.2
        )
        values, vectors = torch.linalg.eigh((hessian + hessian.mT).nan_to_num(0.0, 0.0, 0.0) / 2)
        basis = (vectors * torch.where(values > 1e-6, values, 1).rsqrt()) @ vectors.mT
        # A log or an angle is far from linear beyond one unit, however flat it looks.
        self.basis = basis / (
            basis.norm(dim=0) * (self.local.unit / self.local.ceiling())[self.dense]
        ).clamp_min(1)
        self.log_volume = torch.linalg.slogdet(self.basis).logabsdet

    def _noise(self, draws: int, generator: Generator) -> list[Tensor]:
        """The standard normals of which `draws` draws are a function."""
        sizes = [len(self.location), *([] if self.factor is None else [len(self.factor)])]
        return [normal(self.location, generator, (draws, size)) for size in sizes]

    def _standardized(self, noise: Tensor, *shared: Tensor) -> tuple[Tensor, Tensor]:
        """Draws before the diagonal scaling, and their log density. The divisors put one learning rate to all."""
        if self.factor is not None:
            factor = self.factor / (len(self.factor) * len(self.location)) ** 0.25
            noise = noise + shared[0] @ factor
            root = torch.linalg.cholesky_ex(identity(len(factor), factor) + factor @ factor.mT).L
            inside = torch.linalg.solve_triangular(root, factor @ noise.mT, upper=False)
            return noise, (inside.square().sum(0) - noise.square().sum(1)) / 2 - root.diagonal().log().sum()
        log_density = -noise.square().sum(1) / 2
        if self.coupling is not None:
            mixed = noise[:, self.dense] @ self.coupling.triu(1) / len(self.dense) ** 0.5
            noise = noise.index_add(1, self.dense, mixed)
        return noise, log_density

    def rsample(self, draws: int, generator: Generator | None = None) -> tuple[Values, Tensor]:
        """Values `(draws, ...)` and their log density `(draws,)`, on the same measure as the model's density."""
        return self._from_noise(*self._noise(draws, generator or self.generator))

    def _from_noise(self, *normals: Tensor) -> tuple[Values, Tensor]:
        noise, log_density = self._standardized(*normals)
        point = self.location + noise * self.log_scale.exp()
        point = point.index_copy(1, self.dense, point[:, self.dense] @ self.basis)
        values, measure = self.local(point if self.axes is None else self.axes(point))
        constant = self.log_scale.sum() + self.log_volume + len(self.location) * math.log(2 * math.pi) / 2
        return values, log_density - constant - measure

    def log_ratios(self, draws: int, batch: tuple[Any, ...]) -> Tensor:
        values, log_density = self.rsample(draws)
        return self.objective(values, batch) - log_density

    @torch.no_grad()
    def check(self) -> None:
        """Set `pareto_k`, and warn if it is high. It is from all rows, since minibatch noise would swamp the ratios."""
        parts = [self.log_ratios(10, self.objective.target.data) for _ in range(_CHECKED_DRAWS // 10)]
        ratios, self.pareto_k = torch.cat(parts).double().cpu(), math.inf
        if ratios.isfinite().all():
            # psislw takes log likelihoods and negates them.
            with np.errstate(all="ignore"):
                self.pareto_k = float(array_stats().psislw(-ratios.numpy(), r_eff=1.0, axis=-1)[1])
        if self.pareto_k > PARETO_LIMIT:
            warn(
                f"The approximation is far from the posterior: its pareto_k is {self.pareto_k:.2f}, above {PARETO_LIMIT}. "
                "Its intervals may be too narrow or misplaced; use tmb.sample where they matter."
            )

    def elbo(self, *data: Any, draws: int = 8, rows: int | None = None) -> Tensor:
        """A differentiable estimate of the evidence lower bound. With `rows`, `data` is a batch of that many."""
        target = self.objective.target
        if self.objective.restates:
            # The guide's coordinates belong to the rows that it was made for.
            return self.log_ratios(draws, target.data).mean()
        if rows is not None:
            target.require_pair("rows")
        values, log_density = self.rsample(require_count("draws", draws))
        data = move(target.convert(data), self.location.device, self.location.dtype)
        return (target.log_prob(values, data, rows) - log_density).mean()

    def forward(self, *data: Any, **options: Any) -> Tensor:
        return self.elbo(*data, **options)

    def _draws(self, count: int, generator: Generator) -> Values:
        return self.objective.decode(self.rsample(count, generator)[0], generator)

    def _source(self) -> tuple[Target, Sequence[Symmetry], dict[str, Any]]:
        return self.objective.target, self.objective.symmetries, self.objective.info

    @torch.no_grad()
    def sample(self, draws: int = 1000, *, seed: Seed = None) -> Posterior:
        """Independent draws, as a posterior with one chain."""
        target, symmetries, info = self._source()
        generator = self.generator if seed is None else as_generator(seed, self.generator.device)
        size = require_count("draws", draws) * sum(site.start.nbytes for site in target.unknowns)
        require_memory(size, f"draws={draws:,}", "Lower draws.", 0.5)
        sizes = [len(part) for part in torch.arange(draws).split(_CHUNK)]
        values = _one_chain([self._draws(size, generator) for size in sizes])
        return make_posterior(
            target, symmetries, values, {}, {"method": self.method, "pareto_k": self.pareto_k} | info
        )

    @torch.no_grad()
    def linearized(self, function: Callable[[Any], Any], draws: int = 100, *, seed: Seed = None) -> Any:
        """Draws `(draws, ...)` of `function(module)`, taken as linear in the coordinates around the guide's centre.

        This is how to predict from `fit_laplace` on a network. Its Gauss-Newton matrix is the curvature of the linearised
        network, and is flat along directions in which the real one goes wrong. `function` should give the outputs before
        any softmax, in at least float32 and without dropout. It may return a tuple or dict of tensors. The second half
        of the draws mirrors the first, so `function` is evaluated for half of them and for the centre.

        >>> net, x, y = torch.nn.Linear(4, 3), torch.randn(50, 4), torch.randint(3, (50,))
        >>> prior = lambda net: -(net.weight.square().sum() + net.bias.square().sum()) / 2
        >>> likelihood = lambda net, x, y: -torch.nn.functional.cross_entropy(net(x), y, reduction="none")
        >>> guide = tmb.fit_laplace(net, x, y, log_prob=(prior, likelihood), progress=False)
        >>> chances = guide.linearized(lambda net: net(x)).softmax(-1).mean(0)
        """
        target = self.objective.target
        if self.objective.restates:
            raise ValueError(
                f"{type(target.module).__name__} is fitted in coordinates of its own, and cannot be linearized; "
                "use sample(draws).apply(function)."
            )
        generator = self.generator if seed is None else as_generator(seed, self.location.device)
        noises = self._noise((require_count("draws", draws) + 1) // 2, generator)
        steps = [(_DIFFERENCE * torch.cat([0 * part[:1], part])).split(_CHUNK) for part in noises]
        nearby = _one_chain([self._from_noise(*chunk)[0] for chunk in zip(*steps, strict=True)])

        def extended(outputs: Tensor) -> Tensor:
            if outputs.dtype not in (torch.float32, torch.float64):
                raise ValueError(
                    f"function must return float32 or float64 to be linearized, but gave {outputs.dtype}; "
                    "return the network's raw outputs, computed without autocast or half precision."
                )
            # Mirroring cancels the curvature that a one-sided difference picks up.
            slopes = (outputs[0, 1:] - outputs[0, 0]) / _DIFFERENCE
            return outputs[0, 0] + torch.cat([slopes, -slopes])[:draws]

        return tree_map(extended, Posterior(nearby, module=target.module).apply(function))

"""The Bayesian Karhunen-Loève expansion of Chowdhary and Najm."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import constraints

from .. import geometry, native
from .._checks import require_count, require_fraction, require_positive
from .._random import Seed, as_generator, categorical, gamma, normal
from ..distributions.bingham import draw_low_rank_column, extend_ordered, positive_root
from ..geometry.frames import completion, from_basis, identity, to_basis
from ..parameters.constrain import assign, stored_tensor
from ..parameters.copies import copy_module
from ..parameters.hooks import Values
from ..parameters.manifolds import axes_parameter
from ..posterior import Posterior
from ..posterior.summary import central_interval
from ..posterior.symmetries import ColumnSigns, Symmetry
from ..tables import as_table, refuse_cells
from .base import Model, generator_for
from .eigenbasis import Eigenbasis
from .priors import Priors
from .spectrum import spectrum

_SWEEPS = 3
"""Sweeps of rotations for each draw of the noise: they cost less than the change of basis around them."""


def _by_rotations(root: Tensor, rank: int) -> Callable[[Values, Generator], Tensor]:
    """The modes' update by PPCA's compiled sweep, in which all columns now have the same weight."""
    from ..native.rotations import sweep_frames

    vectors, singular, _ = torch.linalg.svd(root, full_matrices=False)
    basis = Eigenbasis(singular.square(), vectors, rank)

    @native.single_threaded_torch()
    def draw(values: Values, generator: Generator) -> Tensor:
        weights = values["noise"].double().pow(-2).unsqueeze(1).expand(-1, rank)
        frames = basis.encode(values["loadings"].double(), generator)
        return basis.decode(
            sweep_frames(frames, basis.values, weights, basis.power, _SWEEPS, generator), generator
        )

    return draw


class KarhunenLoeve(Model):
    """Realisations of a field lie near the span of `rank` modes Φ, with N(0, noise²) residuals outside it.

    Rows are realisations, centred on their sample mean `center`, and must be complete. Φ has the uniform prior,
    so its posterior is matrix Bingham, exp(Σ‖Φᵀx‖² / 2 noise²), and is sampled by Gibbs. `loadings`
    `(n_features, rank)` holds the modes. The posterior's "modes" are the same, with any known ones in front.

    Args:
        ordered: draw each mode given only those before it (the paper's Algorithm 2). The modes are then ordered
            and more can be added later, but this is a different law from the joint posterior.
        noise: a fixed standard deviation. By default it is inferred, with 1/noise² ~ Gamma(`noise_prior`).
        noise_prior: (shape, rate); by default (1, 10⁻⁶ × the mean column variance).
        smoothness: δ in the factor exp(−δ‖DΦ‖² / 2 noise²) for each realisation, where D takes differences of
            neighbouring points (eq. 32). It needs an n_features × n_features eigendecomposition.
        known: leading modes `(n_features, q)` to hold fixed. They count towards `rank`, and `loadings` then holds
            the other modes in coordinates of their complement, `(n_features − q, rank − q)`.

    >>> paths = torch.randn(30, 50, dtype=torch.float64).cumsum(1)
    >>> model = KarhunenLoeve(50, KarhunenLoeve.rank_for_energy(paths, 0.9))
    """

    known: Tensor
    realisations: Tensor

    def __init__(
        self,
        n_features: int,
        rank: int,
        *,
        ordered: bool = False,
        noise: float | None = None,
        noise_prior: tuple[float, float] | None = None,
        smoothness: float = 0.0,
        known: Any = None,
    ) -> None:
        super().__init__(n_features, None)
        self.rank, self.ordered, self.requires_gibbs = self._require_rank(rank), ordered, ordered
        self.smoothness = smoothness and require_positive("smoothness", smoothness)
        self.noise_prior = noise_prior and tuple(
            require_positive("noise_prior", part) for part in noise_prior
        )
        modes = torch.zeros(n_features, 0) if known is None else as_table(known, "known").values
        if modes.ndim != 2 or len(modes) != n_features or modes.shape[1] >= rank:
            raise ValueError(
                f"known must have shape ({n_features}, q) with q < rank = {rank}, but has {tuple(modes.shape)}."
            )
        self.n_known = modes.shape[1]
        self.register_buffer("known", geometry.orthonormalize(modes.double()).float())
        self.register_buffer("realisations", torch.zeros(0, n_features))
        self._add(
            "loadings", axes_parameter(n_features - self.n_known, rank - self.n_known, subspace=not ordered)
        )
        self._add(
            "noise",
            torch.tensor(1.0 if noise is None else require_positive("noise", noise)),
            constraints.positive,
        )
        stored_tensor(self, "noise").requires_grad_(noise is None)

    @staticmethod
    def rank_for_energy(X: Any, energy: float = 0.9) -> int:
        """The fewest modes whose sample variance is at least the share `energy` of the total."""
        values = spectrum(as_table(X)[0])[1]
        return int((values.cumsum(0) < require_fraction("energy", energy) * values.sum()).sum()) + 1

    def _gamma_prior(self) -> tuple[float, Tensor]:
        if self.noise_prior:
            return self.noise_prior[0], self.spread.new_tensor(self.noise_prior[1])
        return 1.0, 1e-6 * self.spread.square().mean()

    def _default_priors(self) -> Priors:
        return {}

    def _joint_prior(self, values: Values) -> Tensor:
        shape, rate = self._gamma_prior()
        return -(2 * shape + 1) * values["noise"].log() - rate / values["noise"].square()

    def _draw_from_prior(self, values: Values) -> Values:
        shape, rate = self._gamma_prior()
        drawn = (rate / gamma(torch.full_like(values["noise"], shape), None)).sqrt()
        return values | ({"noise": drawn} if stored_tensor(self, "noise").requires_grad else {})

    def _basis(self, like: Tensor) -> tuple[Tensor, ...]:
        return completion(geometry.polar(self.known.to(like.dtype)))

    def _modes(self, loadings: Tensor) -> Tensor:
        if not self.n_known:
            return loadings
        padded = torch.nn.functional.pad(loadings, (self.n_known, 0, self.n_known, 0))
        corner = torch.nn.functional.pad(
            identity(self.n_features, padded, self.n_known), (0, loadings.shape[-1])
        )
        return from_basis(self._basis(loadings), padded + corner)

    def _score_weights(self, values: Values) -> Tensor:
        return self._modes(values["loadings"])

    def _free_part(self, matrix: Tensor) -> Tensor:
        """Columns `(n_features, ·)` in the coordinates of `loadings`."""
        return to_basis(self._basis(matrix), matrix)[self.n_known :] if self.n_known else matrix

    def _table(self, table: Any, fitting: bool = False) -> Tensor:
        values = super()._table(table, fitting)
        if fitting:
            refuse_cells(
                values.isnan(),
                values,
                self.columns,
                "KarhunenLoeve needs complete rows; PPCA takes missing ones.",
            )
        return values

    def _log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        modes, centred, noise = (
            self._modes(values["loadings"]),
            summary[0] - self.center,
            values["noise"].unsqueeze(1),
        )
        outside = centred.square().sum(-1) - (modes.mT @ centred.mT).square().sum(-2)
        outside = outside + self.smoothness * modes.diff(dim=-2).square().sum((-2, -1)).unsqueeze(1)
        return -0.5 * (
            outside / noise.square() + (self.n_features - self.rank) * (2 * math.pi * noise.square()).log()
        )

    def _root(self, table: Tensor) -> Tensor:
        """F such that the free modes have density exp(‖FᵀΦ‖² / 2 noise²). Without smoothing it has ≤ rows columns."""
        root = self._free_part((table - self.center).double().mT)
        if not self.smoothness:
            return root if root.shape[1] < len(root) else positive_root(root @ root.mT)
        steps = self._free_part(torch.eye(self.n_features, dtype=root.dtype, device=root.device).diff(dim=1))
        return positive_root(root @ root.mT - self.smoothness * len(table) * steps @ steps.mT)

    @native.single_threaded_torch()
    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: keep the realisations for the coefficients' law, and start from the classical expansion."""
        self._require_rank(self.rank, len(X))
        self._learn_units(X)
        self.realisations = X.detach().clone()
        self._start(
            loadings=torch.linalg.svd(self._root(X), full_matrices=False)[0][:, : self.rank - self.n_known]
        )
        outside = (X - self.center).square().sum() - self(X).square().sum()
        self._start(
            noise=(
                outside.clamp_min(0) / (len(X) * (self.n_features - self.rank))
                + self._gamma_prior()[1] / len(X)
            ).sqrt()
        )

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        self.realisations = self.center.new_zeros(state.get(prefix + "realisations", self.realisations).shape)
        super()._load_from_state_dict(*args, **kwargs)

    @native.single_threaded_torch()
    def conditionals(self, X: Tensor) -> dict[str, Any]:
        """Hook: exact draws of plane rotations (in torch, of whole modes), and a gamma draw of the noise precision."""
        root, centred = self._root(X), (X - self.center).double()
        gram, total = root.mT @ root, centred.square().sum()
        shape, rate = self._gamma_prior()

        def draw_modes(values: Values, generator: Generator) -> Tensor:
            frame, weight = values["loadings"].double(), 0.5 / values["noise"].double().square()
            if self.ordered:
                return extend_ordered(root, weight, frame[..., :0], frame.shape[-1], generator, gram)
            frame = geometry.orthonormalize(frame)
            for _ in range(frame.shape[-1]):
                frame = torch.cat(
                    [frame[..., 1:], draw_low_rank_column(root, weight, frame[..., 1:], generator, gram)], -1
                )
            return frame

        @native.single_threaded_torch()
        def draw_noise(values: Values, generator: Generator) -> Tensor:
            modes = self._modes(values["loadings"].double())
            roughness = self.smoothness * len(X) * modes.diff(dim=-2).square().sum((1, 2))
            outside = (total - (modes.mT @ centred.mT).square().sum((1, 2))).clamp_min(0) + roughness
            draw = gamma(
                torch.full_like(outside, shape + len(X) * (self.n_features - self.rank) / 2), generator
            )
            return ((rate + outside / 2) / draw).sqrt()

        blocks: dict[str, Any] = {"loadings": draw_modes, "noise": draw_noise}
        if native.serves(X) and not self.ordered:
            blocks["loadings"] = _by_rotations(root, self.rank - self.n_known)
        return {name: block for name, block in blocks.items() if stored_tensor(self, name).requires_grad}

    def run_defaults(self) -> dict[str, int]:
        """Hook: exact conditionals from the mode need little warm-up, and give nearly independent draws."""
        return {"warmup": 30, **({"draws": 300, "thin": 1} if self.n_features > 2000 else {})}

    def modes(self) -> Tensor:
        """All modes `(n_features, rank)`, the known ones first."""
        return self._modes(self._state()["loadings"])[0]

    def forward(self, X: Any) -> Tensor:
        """The coefficients `(rows, rank)` of each realisation."""
        table = self._table(X)
        return (table - self.center) @ self.modes().to(table.dtype)

    def simulate(
        self,
        rows: int,
        *,
        coefficients: str = "gaussian",
        residual: bool = False,
        seed: int | Generator | None = None,
    ) -> Tensor:
        """New paths `(rows, n_features)` of the expansion.

        The coefficients follow the fitted realisations' own: "gaussian" matches their covariance, and "kde" is a
        kernel density estimate with Scott's bandwidth, shrunk to keep that covariance. Before a fit they are
        standard normal. `residual` adds the noise outside the modes.
        """
        if coefficients not in ("gaussian", "kde"):
            raise ValueError(f"coefficients must be 'gaussian' or 'kde', but got {coefficients!r}.")
        generator, modes, count = generator_for(seed, self.center), self.modes(), len(self.realisations)
        drawn = normal(modes, generator, (require_count("rows", rows), self.rank))
        if count:
            seen = self(self.realisations)
            drawn = drawn @ torch.linalg.qr(seen)[1] / math.sqrt(count - 1)
            if coefficients == "kde":
                width = count ** (-1 / (self.rank + 4))
                drawn = (
                    seen[categorical(seen.new_zeros(rows, count), generator)] + width * drawn
                ) / math.sqrt(1 + width**2)
        paths = self.center + drawn @ modes.mT
        if residual:
            paths = (
                paths
                + geometry.grassmann_tangent(modes, normal(paths, generator).mT).mT * self._state()["noise"]
            )
        return paths.detach()

    @staticmethod
    def paths(posterior: Posterior, count: int = 2000, *, seed: Seed = None, **options: Any) -> Tensor:
        """About `count` paths `(count, n_features)` of the random expansion, over the posterior of the modes."""
        few = posterior.thinned(min(200, require_count("count", count)))
        return few.predictive(-(-count // (few.chains * few.draws)), seed=seed, **options).flatten(0, 2)

    @staticmethod
    def bands(posterior: Posterior, level: float = 0.9, **options: Any) -> Tensor:
        """Pointwise central bands `(2, n_features)` of new paths. `options` go to `paths`."""
        return central_interval(KarhunenLoeve.paths(posterior, **options), require_fraction("level", level))

    @staticmethod
    def exceedance(
        posterior: Posterior, threshold: float | Tensor, *, anywhere: bool = False, **options: Any
    ) -> Tensor:
        """The probability that a new path is above `threshold`: at each point, or `anywhere` along it."""
        above = KarhunenLoeve.paths(posterior, **options) > threshold
        return (above.any(1) if anywhere else above).double().mean(0)

    @staticmethod
    def add_modes(posterior: Posterior, count: int, *, seed: Seed = None) -> Posterior:
        """An ordered fit with `count` more modes. Each draw keeps its modes and its noise."""
        old = posterior.module
        if not getattr(old, "ordered", False):
            raise ValueError("posterior must come from a KarhunenLoeve with ordered=True.")
        new, root = copy_module(old), old._root(old.realisations)
        new.rank = old._require_rank(old.rank + require_count("count", count))
        noise = posterior.apply(lambda module: module.noise).to(root)
        generator, frames = as_generator(seed, root.device), posterior["loadings"]
        chains = [
            extend_ordered(root, 0.5 / sd.square(), frame.to(root), count, generator)
            for frame, sd in zip(frames, noise, strict=True)
        ]
        values = {name: posterior[name].clone() for name in posterior.info["parameters"]} | {
            "loadings": torch.stack(chains).to(frames)
        }
        ColumnSigns("loadings").align(values)
        new.loadings = axes_parameter(*values["loadings"].shape[2:])
        assign(new.to(old.center), "loadings", values["loadings"][0, 0])
        return Posterior(values, posterior.stats, posterior.info, new).with_derived()

    def derived(self, values: Values) -> Values:
        """Hook: "modes"."""
        return {"modes": self._modes(values["loadings"])}

    def symmetries(self) -> list[Symmetry]:
        """Hook: ordered modes have arbitrary signs; joint ones are a subspace, which declares its own symmetry."""
        return [ColumnSigns("loadings")] if self.ordered else []

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for the dimensions of the modes."""
        return dict.fromkeys(("modes",) if self.n_known else ("modes", "loadings"), ("feature", "component"))

"""The Bayesian Karhunen-Loève expansion of Chowdhary and Najm."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import constraints

from .. import geometry, native
from .._checks import require_choice, require_count, require_fraction, require_positive
from .._random import Seed, as_generator, normal
from ..parameters.batched import Values
from ..parameters.constrain import stored_tensor
from ..parameters.manifolds import axes_parameter
from ..parameters.routes import Route, first_conditionals, preferred
from ..posterior import Posterior
from ..posterior.summary import central_interval
from ..posterior.symmetries import ColumnSigns, Symmetry
from ..tables import as_table
from .base import Model, generator_for
from .likelihoods.fields import all_modes, draw_coefficients, field_log_likelihood, field_root, law_with_gaps
from .likelihoods.low_rank import LowRankGaussian, Observed
from .priors import Priors
from .priors.precision import PrecisionGamma
from .routes.fields import field_routes
from .starts.fields import filled, filling_law, start_field
from .starts.spectrum import spectrum
from .sweeps.field_modes import with_more_modes


class KarhunenLoeve(Model):
    """Realisations of a field lie near the span of `rank` modes Φ, with N(0, noise²) residuals outside it.

    Rows are realisations, centred on their sample mean `center`. Φ has the uniform prior,
    so its posterior is matrix Bingham, exp(Σ‖Φᵀx‖² / 2 noise²), and is sampled by Gibbs. `loadings`
    `(n_features, rank)` holds the modes. The posterior's "modes" are the same, with any known ones in front.

    NaN cells are missing at random. A row that has some is N(center, Φ(ΦᵀCΦ)Φᵀ + noise² I). Its `center`, the field's
    covariance C and the coefficients' law then come from a fit by EM, and a table whose gaps are drawn from it.

    Args:
        ordered: draw each mode given only those before it (the paper's Algorithm 2). The modes are then ordered
            and more can be added later, but this is a different law from the joint posterior.
        correlated: assume nothing of the residuals. Each draw is then the classical expansion of the rows under
            Dirichlet weights (a Bayesian bootstrap). Use it for smooth fields, whose residuals are correlated: the
            paper's credible sets are too small there. Only `sample` heeds it.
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
    correlated = False

    def __init__(
        self,
        n_features: int,
        rank: int,
        *,
        ordered: bool = False,
        correlated: bool = False,
        noise: float | None = None,
        noise_prior: tuple[float, float] | None = None,
        smoothness: float = 0.0,
        known: Any = None,
    ) -> None:
        super().__init__(n_features, None)
        self.rank, self.ordered, self.correlated = self.require_rank(rank), ordered, correlated
        self.requires_gibbs = ordered or correlated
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
        self.add_parameter(
            "loadings", axes_parameter(n_features - self.n_known, rank - self.n_known, subspace=not ordered)
        )
        self.add_parameter(
            "noise",
            torch.tensor(1.0 if noise is None else require_positive("noise", noise)),
            constraints.positive,
        )
        stored_tensor(self, "noise").requires_grad_(noise is None)

    @staticmethod
    def rank_for_energy(X: Any, energy: float = 0.9) -> int:
        """The fewest modes whose sample variance is at least the share `energy` of the total."""
        values = spectrum(filled(as_table(X)[0], 1))[1]
        return int((values.cumsum(0) < require_fraction("energy", energy) * values.sum()).sum()) + 1

    def _noise_prior(self) -> PrecisionGamma:
        shape, rate = self.noise_prior or (1.0, 1e-6 * self.spread.square().mean())
        return PrecisionGamma(self.spread.new_ones(()) * shape, self.spread.new_ones(()) * rate)

    def default_priors(self) -> Priors:
        return {}

    def joint_log_prior(self, values: Values) -> Tensor:
        return self._noise_prior().log_prob(values["noise"])

    def draw_joint_prior(self, values: Values) -> Values:
        drawn = self._noise_prior().draw(values["noise"], None).rsqrt()
        return values | ({"noise": drawn} if self.is_inferred("noise") else {})

    def score_weights(self, values: Values) -> Tensor:
        return all_modes(self.known, values["loadings"])

    def _law_with_gaps(self, values: Values) -> LowRankGaussian:
        return law_with_gaps(self, field_root(self), self.score_weights(values), values["noise"])

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        seen = Observed.of(data[0])
        return data if seen.mask is None else seen

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        return field_log_likelihood(self, self.score_weights(values), values["noise"], *summary)

    @native.single_threaded_torch()
    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: keep the realisations for the coefficients' law, and start from the classical expansion."""
        self.require_rank(self.rank, len(X))
        self.learn_units(X)
        table = self.realisations = X.detach().clone()
        if X.isnan().any():
            law = filling_law(X, self.rank)
            table = self.realisations = law.complete(X.double()).to(X)
            self.center.copy_(table.mean(0))
            # Conditional means would understate the weak modes' variances. The density must not depend on a fit's seed.
            if not self.is_as_released:
                self.realisations = law.complete(X.double(), True, as_generator(0, X.device)).to(X)
        start_field(self, table)

    def resize_for(self, state: dict[str, Tensor], prefix: str) -> None:
        self.realisations = self.center.new_zeros(state.get(prefix + "realisations", self.realisations).shape)

    def conditionals(self, X: Tensor) -> dict[Any, Any]:
        """The blocks of its first Gibbs route: plane rotations (in torch, whole modes), and the noise's gamma precision."""
        return first_conditionals(self.routes(X))

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: Gibbs draws of the modes and the noise; with gaps, HMC."""
        return field_routes(self, data[0])

    def prefers_gibbs(self, X: Tensor) -> bool:
        """Whether its best route is a Gibbs sweep."""
        return getattr(preferred(self.routes(X)), "conditionals", None) is not None

    def run_defaults(self) -> dict[str, int]:
        """Hook: exact conditionals from the mode need little warm-up, and give nearly independent draws."""
        return {"warmup": 30, **({"draws": 300, "thin": 1} if self.n_features > 2000 else {})}

    def modes(self) -> Tensor:
        """All modes `(n_features, rank)`, the known ones first."""
        return self.score_weights(self.batched_values())[0]

    def forward(self, X: Any) -> Tensor:
        """The coefficients `(rows, rank)` of each realisation, with conditional means in its gaps."""
        table = self.impute(X)
        return (table - self.center) @ self.modes().to(table.dtype)

    def impute(self, X: Any, *, draw: bool = False, seed: int | Generator | None = None) -> Tensor:
        """`X` with each missing cell replaced by its conditional mean, or with `draw` by a random draw."""
        table = self.read_table(X)
        if Observed.of(table).mask is None:
            return table
        law = self._law_with_gaps(self.batched_values(table))
        return law.complete(table, draw, generator_for(seed, table))[0]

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
        require_choice("coefficients", coefficients, ("gaussian", "kde"))
        generator, modes = generator_for(seed, self.center), self.modes()
        seen = (self.realisations - self.center) @ modes
        drawn = draw_coefficients(seen, require_count("rows", rows), coefficients, generator)
        paths = self.center + drawn @ modes.mT
        if residual:
            outside = geometry.grassmann_tangent(modes, normal(paths, generator).mT).mT
            paths = paths + outside * self.batched_values()["noise"]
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
        return with_more_modes(posterior, count, seed)

    def derived(self, values: Values) -> Values:
        """Hook: "modes"."""
        return {"modes": self.score_weights(values)}

    def symmetries(self) -> list[Symmetry]:
        """Hook: ordered modes have arbitrary signs; joint ones are a subspace, which declares its own symmetry."""
        return [ColumnSigns("loadings")] if self.ordered else []

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for the dimensions of the modes."""
        return dict.fromkeys(("modes",) if self.n_known else ("modes", "loadings"), ("feature", "component"))

"""A mixture of affine subspaces of unknown dimensions."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch import distributions as D
from torch.nn.functional import one_hot, pad

from .. import native
from .._checks import require_choice, require_count, require_fraction
from ..parameters.batched import Values
from ..parameters.manifolds import axes_parameter
from ..parameters.placing import placed_like
from ..parameters.routes import Route, first_conditionals, first_reason
from ..posterior import Posterior
from ..posterior.symmetries import ColumnSigns, Labels, Symmetry
from ..tables import paired, refuse_cells
from . import priors as prior
from .likelihoods.low_rank import LowRankGaussian, Observed
from .priors import Priors
from .priors.precision import PrecisionGamma
from .priors.support import require_shape
from .starts.mixtures import start_subspaces
from .sweeps.birth_and_death import BirthAndDeath
from .sweeps.compiled_mixture import MOST_FEATURES, CompiledMixtureSweep
from .sweeps.conway_walk import ConwayWalk
from .sweeps.mixture_joining import join
from .sweeps.mixture_modes import ROUGH_ERROR, find_modes, log_mass
from .sweeps.mixture_steps import MixturePrior, MixtureSweep, active_columns
from .sweeps.mixture_weights import log_mass_ratio
from .templates.mixture import COMPONENT_PARAMETERS, MixtureModel, component_features

_SWEPT = (*COMPONENT_PARAMETERS, "weights", "dimensions")
_STARTS = 24
"""The heaviest mode of a real table may draw only one seed in five."""
_COMPILED_WARMUP = 50
"""Each iteration is then many sweeps, and the search has already settled the start."""


class SubspaceMixture(MixtureModel):
    """Component k is N(mean_k, U_k diag(scales_k)² U_kᵀ + noise_k² I), where U_k has `dimensions[k]` columns.

    This is eq. 2 of St. Thomas et al. The data are `X`, in which NaN is missing, or `X, y` for classification, where a
    known label fixes the row's component. `loadings` is `(n_components, n_features, max_dimension)` and `scales`
    `(n_components, max_dimension)`; their entries past a component's dimension mean nothing. The posterior's
    "dimensions" is `(chain, draw, n_components)`. `fit_map` and `fit_vi` keep the dimensions that the start chose.

    With s² the mean column variance, the priors are: dimension uniform on 0 to `max_dimension`; U uniform;
    noise / √(noise² + scale²) Beta(1, 3); 1/noise² Gamma(1, s²/100); weights Dirichlet(1); mean
    Normal(column means, `separation`), where that sd is twice the root mean square offset of the starting means,
    and at least s/20 (2s for one component). So the answer does not depend on the data's units.

    Args:
        max_dimension: by default min(n_features − 1, 10).
        dimensions: fixed dimensions, one per component.
        method: "exact" samples the posterior, with births and deaths of columns. "conway" is the paper's walk on
            a tempered loss; it needs complete rows and n_features × n_features eigendecompositions, and
            depends on the units.
        priors: replacements for "mean" (a Normal), "weights" (a Dirichlet) and "noise" (a Gamma, of 1/noise²).

    >>> model = SubspaceMixture(n_features=3, n_components=2, dimensions=[1, 2])
    >>> X, labels = model.simulate(100, seed=0, return_labels=True)
    """

    dimensions: Tensor
    separation: Tensor

    def __init__(
        self,
        n_features: int,
        n_components: int,
        *,
        max_dimension: int | None = None,
        dimensions: Sequence[int] | None = None,
        method: str = "exact",
        priors: Priors | None = None,
    ) -> None:
        super().__init__(n_features, None)
        require_choice("method", method, ("exact", "conway"))
        self.n_components = require_count("n_components", n_components)
        self.method = method
        self.labelled = False
        self.requires_gibbs = dimensions is None
        if dimensions is not None:
            if len(dimensions) != n_components or method == "conway":
                raise ValueError(
                    f"dimensions must have {n_components} entries and method='exact', but got {dimensions!r}."
                )
            max_dimension = max(1, *(require_count("dimensions", dimension, 0) for dimension in dimensions))
        widest = min(n_features - 1, 10) if max_dimension is None else max_dimension
        self.max_dimension = self.require_rank(widest, name="max_dimension")
        self.conjugate_priors = dict(priors or {})
        families = {"mean": D.Normal, "weights": D.Dirichlet, "noise": D.Gamma}
        if not all(
            isinstance(given, families.get(name, ())) for name, given in self.conjugate_priors.items()
        ):
            raise ValueError(
                "priors may hold a Normal for 'mean', a Dirichlet for 'weights' and a Gamma for 'noise'."
            )
        self.add_parameter("loadings", axes_parameter(n_components, n_features, widest))
        self._add_positive("scales", n_components, widest)
        self._add_positive("noise", n_components)
        self.add_parameter("mean", torch.zeros(n_components, n_features))
        self.add_parameter("weights", torch.full((n_components,), 1 / n_components), D.constraints.simplex)
        self.register_buffer(
            "dimensions", torch.tensor([1] * n_components if dimensions is None else list(dimensions))
        )
        self._names.append("dimensions")
        self.register_buffer("separation", torch.tensor(2.0))
        for name, given in self.conjugate_priors.items():
            require_shape(name, given, getattr(self, name).shape)  # type: ignore[arg-type]

    def _conjugate(self) -> MixturePrior:
        one = self.center.new_ones(())
        given = {name: placed_like(value, one) for name, value in self.conjugate_priors.items()}
        mean = given.get("mean") or prior.normal(self.center, self.separation)
        noise = given.get("noise") or D.Gamma(one, self.spread.square().mean() / 100, False)
        weights = given.get("weights") or D.Dirichlet(one.expand(self.n_components), False)
        return MixturePrior(
            mean.mean, mean.stddev, PrecisionGamma(noise.concentration, noise.rate), weights.concentration
        )

    def default_priors(self) -> Priors:
        return self._conjugate().independent()

    def joint_log_prior(self, values: Values) -> Tensor:
        return self._conjugate().joint_log_prob({"dimensions": self.dimensions} | values)

    def draw_joint_prior(self, values: Values) -> Values:
        settings = self._conjugate()
        noise = values["noise"]
        if self.is_inferred("noise"):
            noise = settings.noise.draw(noise, None).rsqrt()
        values = values | {
            "noise": noise,
            "scales": noise.unsqueeze(-1)
            * ((1 - torch.rand_like(values["scales"]) ** (1 / 3)).pow(-2) - 1).sqrt(),
        }
        return values | (
            {"dimensions": torch.randint_like(values["dimensions"], self.max_dimension + 1)}
            if self.requires_gibbs
            else {}
        )

    def _masked(self, values: Values) -> Values:
        dimensions = values.get("dimensions", self.dimensions)
        return values | {
            "scales": values["scales"]
            * active_columns(dimensions.to(values["scales"].device), self.max_dimension)
        }

    def _gaussian(self, values: Values) -> LowRankGaussian:
        return LowRankGaussian.of(self._masked(values))

    def prepare(self, X: Any, y: Any = None, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the data as checked tensors."""
        X, y = paired({"X": X, "y": y})
        table = self.read_table(X, fitting)
        if fitting and self.method == "conway":
            refuse_cells(
                table.isnan(), table, self.columns, "The Conway walk needs complete rows; use method='exact'."
            )
        if fitting:
            self.labelled = y is not None
        return (
            (table,)
            if y is None
            else (table, self.read_labels(y, len(table), self.n_components, "y", fitting))
        )

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        return Observed.of(data[0]), self._allowed(*data)

    def _allowed(self, table: Tensor, labels: Tensor | None = None) -> Tensor:
        """Which components `(n_components, rows)` each row may belong to."""
        labels = torch.full((len(table),), -1, device=table.device) if labels is None else labels
        return (labels == torch.arange(self.n_components, device=table.device).unsqueeze(1)) | (labels < 0)

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        return self._log_joint(values, summary[0]).masked_fill(~summary[1], -torch.inf).logsumexp(1)

    def initialize(self, X: Tensor, y: Tensor | None = None, *, generator: Generator | None = None) -> None:
        """Hook: start from the best of several k-subspace fits, with the directions that stand out from noise."""
        start_subspaces(self, X, y, generator)

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: one sweep over all parameters, compiled if it can be."""
        fixed = [name for name in _SWEPT[:-1] if not self.is_inferred(name)]
        held = f"the sweep cannot hold {fixed} fixed; give dimensions, so that HMC can" if fixed else None
        states = {"dimensions": self.max_dimension + 1} if self.requires_gibbs else {}

        def route(name: str, kind: type[MixtureSweep], obstacle: str | None = None) -> Route:
            def sweep() -> Any:
                return kind(data[0], self._allowed(*data), self._conjugate(), self.requires_gibbs)

            blocks, log_prob = lambda: {_SWEPT: sweep()}, lambda values: sweep().log_prob(values)

            def joining(modes: Values, generator: Generator) -> tuple[dict[Any, Any], list[int]]:
                own = sweep()
                return {_SWEPT: own}, join(own, modes, generator)

            return Route(
                name,
                conditionals=blocks,
                obstacle=held or obstacle,
                log_prob=log_prob,
                states=states,
                joining=joining if kind is CompiledMixtureSweep else None,
            )

        if self.method == "conway":
            yield route("conway", ConwayWalk)
            return
        is_wide = self.n_features > MOST_FEATURES, f"the table has over {MOST_FEATURES} columns"
        yield route(
            "whole-basis",
            CompiledMixtureSweep,
            first_reason((not native.serves(data[0]), native.ONLY_ON_A_CPU), is_wide),
        )
        yield route("birth-and-death", BirthAndDeath)

    def conditionals(self, X: Tensor, y: Tensor | None = None) -> dict[tuple[str, ...], Any]:
        """The one block of its first route."""
        return first_conditionals(self.routes(X, y))

    def run_defaults(self) -> dict[str, int]:
        """Hook: without labels, the clusters have several modes."""
        if self.labelled or self.method == "conway" or self.n_components == 1:
            return {}
        is_compiled = native.serves(self.center) and self.n_features <= MOST_FEATURES
        return {"starts": _STARTS} | ({"warmup": _COMPILED_WARMUP} if is_compiled else {})

    def dispersed_starts(
        self, X: Tensor, y: Tensor | None = None, *, count: int, generator: Generator
    ) -> Values:
        """Hook: the distinct modes that short chains from `count` seeds end in."""
        if y is not None or self.method == "conway":
            return {}
        return find_modes(self.conditionals(X)[_SWEPT], self.batched_values(), count, generator)

    def log_mass(self, draws: Values, X: Tensor, y: Tensor | None = None) -> Tensor:
        """Hook: roughly the log mass of the mode that `draws` are from."""
        return log_mass(self.conditionals(X, y)[_SWEPT], draws)

    def log_mass_ratio(
        self, draws: Values, reference: Values, X: Tensor, y: Tensor | None = None, *, generator: Generator
    ) -> tuple[float, float]:
        """Hook: the log mass of one mode less that of another, and its standard error."""
        sweep = self.conditionals(X, y)[_SWEPT]
        if isinstance(sweep, CompiledMixtureSweep) and y is None and not X.isnan().any():
            annealed = log_mass_ratio(sweep, draws, reference, self._is_exchangeable(), generator)
            if annealed.error < ROUGH_ERROR:
                return annealed.log, annealed.error
        return float(log_mass(sweep, draws) - log_mass(sweep, reference)), ROUGH_ERROR

    def _is_exchangeable(self) -> bool:
        return not self.labelled and (self.requires_gibbs or len(self.dimensions.unique()) == 1)

    @staticmethod
    def dimension_probabilities(posterior: Posterior, share: float | None = None) -> Tensor:
        """The posterior probability `(n_components, max_dimension + 1)` of each dimension of each component.

        Real tails are never flat, so that dimension is often near its limit. With a `share` such as 0.9, it is instead
        the fewest principal axes that hold that much of a component's variance, in `(n_components, n_features + 1)`.
        """
        if share is None:
            size = posterior["scales"].shape[-1] + 1 if "scales" in posterior else -1
            return one_hot(posterior["dimensions"], size).double().mean((0, 1))
        require_fraction("share", share)
        if missing := sorted({"scales", "noise", "mean", "dimensions"} - set(posterior)):
            raise ValueError(f"share needs the draws of {missing}; sample again with those in keep.")
        scales, size = posterior["scales"], posterior["mean"].shape[-1]
        signal = scales.square() * active_columns(posterior["dimensions"], scales.shape[-1])
        variances = pad(signal, (0, size - signal.shape[-1])) + posterior["noise"].square().unsqueeze(-1)
        held = variances.sort(descending=True).values.cumsum(-1)
        return one_hot(1 + (held < share * held[..., -1:]).sum(-1), size + 1).double().mean((0, 1))

    def derived(self, values: Values) -> Values:
        """Hook: "sd" `(n_components, n_features)`, each column's standard deviation within each component."""
        return {"sd": component_features(self._masked(values))[..., self.n_features :]}

    def unidentified(self) -> list[str]:
        """Hook: columns come and go, so they are judged through "sd" and "dimensions"."""
        return ["loadings", "scales"]

    def symmetries(self) -> list[Symmetry]:
        """Hook: the columns' signs are arbitrary, and so are the labels unless classes or dimensions pin them."""
        labels = Labels(
            dict.fromkeys(_SWEPT, 0), features=lambda values: component_features(self._masked(values))
        )
        return [labels, ColumnSigns("loadings")] if self._is_exchangeable() else [ColumnSigns("loadings")]

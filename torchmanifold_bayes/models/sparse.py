"""PPCA with sparse loadings."""

import math

import torch
from torch import Generator, Tensor
from torch import distributions as D

from .. import geometry
from .._checks import require_choice, require_positive
from ..parameters.hooks import Values, per_chain_sum
from ..parameters.manifolds import axes_parameter
from ..posterior.subspace import varimax
from ..posterior.symmetries import ColumnSigns, Symmetry
from . import priors as prior
from .gaussian import GaussianModel, fit_gaussian
from .hierarchy import HALF_PI, angle_log_prob, draw_angles
from .low_rank import LowRankGaussian
from .priors import Priors
from .spectrum import principal_axes, separated

_SLAB_SCALE, _SLAB_FREEDOM = math.pi / 4, 10


class SparsePCA(GaussianModel):
    """`PPCA` with a prior that pulls loadings to zero. `posterior.interval("loadings")` gives an interval for each.

    `scales`, `noise` and `mean` have PPCA's priors.

    Args:
        prior: "horseshoe" puts a regularised horseshoe on the half-range Givens angles, with `global_scale`
            τ ~ HalfCauchy(`scale`) and a `slab_variance` of scale π/4 and 10 degrees of freedom. Each angle's
            half-Cauchy local scale is summed out over 12 log-spaced values. The parameter is `stretched`, with
            angle = (π/2) tanh(2τ sinh(stretched)/π), and the posterior derives `loadings`. Each column's chart
            pivots on its largest starting loading, whose sign is then positive; the scales are not ordered.
            "laplace" and "cauchy" multiply the uniform measure of `loadings` by that density of each entry.
        scale: the prior's scale: 0.01 for the horseshoe, and 0.03 for the other two.

    >>> model = SparsePCA(n_features=20, rank=2)
    >>> frame = model.frame()
    """

    order: Tensor
    local_scales: Tensor

    def __init__(
        self,
        n_features: int,
        rank: int,
        prior: str = "horseshoe",
        *,
        scale: float | None = None,
        priors: Priors | None = None,
    ) -> None:
        super().__init__(n_features, priors)
        require_choice("prior", prior, ("horseshoe", "laplace", "cauchy"))
        self.rank, self.kind, self.by_angles = self._require_rank(rank), prior, prior == "horseshoe"
        self.scale = require_positive("scale", (0.01 if self.by_angles else 0.03) if scale is None else scale)
        if self.by_angles:
            self.register_buffer("order", torch.arange(n_features))
            self.register_buffer("local_scales", torch.linspace(-1, 10, 12).mul(0.9).exp() / 2)
            self._add("stretched", torch.zeros(len(geometry.givens_pairs(n_features, rank))))
            self._add("global_scale", torch.tensor(self.scale), D.constraints.positive)
            self._add("slab_variance", torch.tensor(_SLAB_SCALE**2), D.constraints.positive)
            self._add_positive("scales", rank)
        else:
            self._add("loadings", axes_parameter(n_features, rank))
            self._add_decreasing("scales", rank)
        self._add_positive("noise")
        self._add("mean", torch.zeros(n_features))
        self._check_priors()

    def _default_priors(self) -> Priors:
        priors, one = self._ppca_priors(), self.spread.new_ones(())
        if not self.by_angles:
            return priors | {
                "loadings": (D.Laplace if self.kind == "laplace" else D.Cauchy)(
                    0 * one, self.scale * one, False
                )
            }
        slab = D.InverseGamma(_SLAB_FREEDOM / 2 * one, _SLAB_FREEDOM / 2 * _SLAB_SCALE**2 * one, False)
        return priors | {"global_scale": prior.half_cauchy(self.scale * one), "slab_variance": slab}

    def _angles(self, values: Values) -> Tensor:
        return HALF_PI * (values["global_scale"].unsqueeze(1) * values["stretched"].sinh() / HALF_PI).tanh()

    def _mixture(self, values: Values) -> tuple[Tensor, Tensor]:
        """The sds `(chain, 1, 12)` that an angle may have, and their log weights."""
        local = self.local_scales.to(values["global_scale"].dtype)
        sd = (
            (values["global_scale"].unsqueeze(1) * local).pow(-2) + 1 / values["slab_variance"].unsqueeze(1)
        ).rsqrt()
        # Each value takes the half-Cauchy mass nearest to it, so the first also stands for all that is smaller.
        edges = torch.nn.functional.pad(
            (local[1:] * local[:-1]).sqrt().reciprocal().atan(), (1, 0), value=HALF_PI
        )
        return sd.unsqueeze(1), (-torch.nn.functional.pad(edges, (0, 1)).diff() / HALF_PI).log()

    def _joint_prior(self, values: Values) -> Tensor | float:
        if not self.by_angles:
            return 0.0
        angles, (sd, log_weights) = self._angles(values), self._mixture(values)
        slope = (
            values["global_scale"].unsqueeze(1)
            * values["stretched"].cosh()
            * (1 - (angles / HALF_PI).square())
        )
        return per_chain_sum(
            (angle_log_prob(angles.unsqueeze(-1), 0.0, sd) + log_weights).logsumexp(-1) + slope.log()
        )

    def _stretch(self, angles: Tensor, global_scale: Tensor) -> Tensor:
        return (HALF_PI * (angles / HALF_PI).atanh() / global_scale).asinh()

    def _draw_from_prior(self, values: Values) -> Values:
        if not self.by_angles:
            raise ValueError(f"The {self.kind} prior on a frame has no exact sampler; use prior='horseshoe'.")
        sd, log_weights = self._mixture(values)
        sd = sd[:, 0].gather(1, D.Categorical(logits=log_weights).sample(values["stretched"].shape))
        return values | {
            "stretched": self._stretch(draw_angles(0 * sd, sd, None), values["global_scale"].unsqueeze(1))
        }

    def _frames(self, values: Values) -> Tensor:
        if not self.by_angles:
            return values["loadings"]
        return geometry.givens_to_frame(self._angles(values), self.n_features, self.rank)[
            :, self.order.argsort()
        ]

    def _gaussian(self, values: Values) -> LowRankGaussian:
        return LowRankGaussian.of(values | {"loadings": self._frames(values)})

    def frame(self) -> Tensor:
        """The loadings `(n_features, rank)`, whichever the prior."""
        return self._frames(self._state())[0]

    def initialize(self, X: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: take the priors' units from the data, and start from the varimax rotation of the spectrum."""
        self._require_rank(self.rank, len(X))
        self._learn_units(X)
        fit = fit_gaussian(X, self.rank)
        noise = fit.variance[0].sqrt()
        frame = varimax(principal_axes(fit.weights, 0.0)[0][None, None])[0, 0]
        scales, ranking = (fit.weights.mT @ frame).norm(dim=0).sort(descending=True)
        frame = frame[:, ranking]
        self._start(scales=separated(scales, 0.1 * noise), noise=noise, mean=fit.mean)
        if not self.by_angles:
            return self._start(loadings=frame)
        pivots: list[int] = []
        for column in frame.abs().mT:
            pivots.append(next(row for row in column.argsort(descending=True).tolist() if row not in pivots))
        self.order.copy_(
            self.order.new_tensor(pivots + [row for row in range(self.n_features) if row not in pivots])
        )
        angles = geometry.frame_to_givens(frame[self.order], half_range=True).clamp(-1.5, 1.5)
        self._start(stretched=self._stretch(angles, self._state()["global_scale"]))

    def derived(self, values: Values) -> Values:
        """Hook: the frame, if the parameters are angles."""
        return {"loadings": self._frames(values)} if self.by_angles else {}

    def symmetries(self) -> list[Symmetry]:
        """Hook: under a prior on the entries, each column's sign is arbitrary."""
        return [] if self.by_angles else [ColumnSigns("loadings")]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return {"loadings": ("feature", "component"), "scales": ("component",), "mean": ("feature",)}

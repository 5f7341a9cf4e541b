"""The priors that pull the loadings of `SparsePCA` to zero."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D
from torch.nn.functional import pad

from ... import geometry
from ..._checks import require_positive
from ...geometry.givens import angle_count, half_range_frames
from ...parameters.batched import Values, per_chain_sum
from ...parameters.manifolds import axes_parameter
from .. import priors as prior
from ..priors import Priors
from ..priors.angle_labels import matched_columns
from ..priors.frames import HALF_PI, angle_log_prob, draw_angles

_SLAB_SCALE, _SLAB_FREEDOM = math.pi / 4, 10


@dataclass(frozen=True)
class SparsePrior:
    """How the frame and its scales are parametrised and shrunk. Its parameters and buffers live on the model."""

    scale: float = 0.03

    def __post_init__(self) -> None:
        require_positive("scale", self.scale)

    def add_parameters(self, model: Any) -> None:
        model.add_parameter("loadings", axes_parameter(model.n_features, model.rank))
        model._add_decreasing("scales", model.rank)

    def default_priors(self, one: Tensor) -> Priors:
        raise NotImplementedError

    def frames(self, model: Any, values: Values) -> Tensor:
        return values["loadings"]

    def log_prob(self, model: Any, values: Values) -> Tensor | float:
        return 0.0

    def draw(self, model: Any, values: Values) -> Values:
        return {}

    def start(self, model: Any, frame: Tensor) -> None:
        model.set_start(loadings=frame)

    def values_at(self, model: Any, frames: Tensor, scales: Tensor) -> Values:
        """The parameters that give these frames `(start, d, k)` and decreasing scales, in the chart of `start`."""
        return {"loadings": frames, "scales": scales}


class LaplaceEntries(SparsePrior):
    """The uniform measure of `loadings`, times a Laplace(0, `scale`) density for each entry.

    >>> model = tmb.models.SparsePCA(20, 2, LaplaceEntries(0.05))
    """

    def default_priors(self, one: Tensor) -> Priors:
        return {"loadings": D.Laplace(0 * one, self.scale * one, False)}


class CauchyEntries(SparsePrior):
    """The uniform measure of `loadings`, times a Cauchy(0, `scale`) density for each entry.

    >>> model = tmb.models.SparsePCA(20, 2, CauchyEntries(0.05))
    """

    def default_priors(self, one: Tensor) -> Priors:
        return {"loadings": D.Cauchy(0 * one, self.scale * one, False)}


@dataclass(frozen=True)
class Horseshoe(SparsePrior):
    """A regularised horseshoe on the half-range Givens angles.

    `global_scale` τ is HalfCauchy(`scale`), and `slab_variance` has scale π/4 and 10 degrees of freedom. Each angle's
    half-Cauchy local scale is summed out over 12 log-spaced values. The parameter is `stretched`, with
    angle = (π/2) tanh(2τ sinh(stretched)/π), and the posterior derives `loadings`. Each column's chart pivots on its
    largest starting loading, whose sign is then positive, and takes the other rows by decreasing norm. The scales are not
    ordered.

    >>> model = tmb.models.SparsePCA(20, 2, Horseshoe(0.02))
    """

    scale: float = 0.01

    def add_parameters(self, model: Any) -> None:
        model.register_buffer("order", torch.arange(model.n_features))
        model.register_buffer("local_scales", torch.linspace(-1, 10, 12).mul(0.9).exp() / 2)
        model.add_parameter("stretched", torch.zeros(angle_count(model.n_features, model.rank)))
        model.add_parameter("global_scale", torch.tensor(float(self.scale)), D.constraints.positive)
        model.add_parameter("slab_variance", torch.tensor(_SLAB_SCALE**2), D.constraints.positive)
        model._add_positive("scales", model.rank)

    def default_priors(self, one: Tensor) -> Priors:
        slab = D.InverseGamma(_SLAB_FREEDOM / 2 * one, _SLAB_FREEDOM / 2 * _SLAB_SCALE**2 * one, False)
        return {"global_scale": prior.half_cauchy(self.scale * one), "slab_variance": slab}

    def angles(self, values: Values) -> Tensor:
        return HALF_PI * (values["global_scale"].unsqueeze(1) * values["stretched"].sinh() / HALF_PI).tanh()

    def stretched(self, angles: Tensor, global_scale: Tensor) -> Tensor:
        return (HALF_PI * (angles / HALF_PI).atanh() / global_scale).asinh()

    def grid(self, model: Any, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The local scales and their weights."""
        local = model.local_scales.to(dtype)
        # Each value takes the half-Cauchy mass nearest to it, so the first also stands for all that is smaller.
        edges = pad((local[1:] * local[:-1]).sqrt().reciprocal().atan(), (1, 0), value=HALF_PI)
        return local, -pad(edges, (0, 1)).diff() / HALF_PI

    def _mixture(self, model: Any, values: Values) -> tuple[Tensor, Tensor]:
        """The sds `(chain, 1, 12)` that an angle may have, and their log weights."""
        local, weights = self.grid(model, values["global_scale"].dtype)
        sd = (
            (values["global_scale"].unsqueeze(1) * local).pow(-2) + 1 / values["slab_variance"].unsqueeze(1)
        ).rsqrt()
        return sd.unsqueeze(1), weights.log()

    def frames(self, model: Any, values: Values) -> Tensor:
        return half_range_frames(self.angles(values), model.n_features, model.rank)[:, model.order.argsort()]

    def log_prob(self, model: Any, values: Values) -> Tensor:
        angles, (sd, log_weights) = self.angles(values), self._mixture(model, values)
        slope = (
            values["global_scale"].unsqueeze(1)
            * values["stretched"].cosh()
            * (1 - (angles / HALF_PI).square())
        )
        # The local scales go before the angles, which makes their sum several times quicker.
        terms = angle_log_prob(angles.unsqueeze(1), 0.0, sd.mT) + log_weights.unsqueeze(1)
        return per_chain_sum(terms.logsumexp(1) + slope.log())

    def draw(self, model: Any, values: Values) -> Values:
        sd, log_weights = self._mixture(model, values)
        sd = sd[:, 0].gather(1, D.Categorical(logits=log_weights).sample(values["stretched"].shape))
        return {
            "stretched": self.stretched(draw_angles(0 * sd, sd, None), values["global_scale"].unsqueeze(1))
        }

    def start(self, model: Any, frame: Tensor) -> None:
        pivots: list[int] = []
        for column in frame.abs().mT:
            pivots.append(next(row for row in column.argsort(descending=True).tolist() if row not in pivots))
        # The prior depends on the order of the rows, so that must follow the data and not the table's layout.
        rows = (
            range(len(frame)) if model.is_as_released else frame.norm(dim=1).argsort(descending=True).tolist()
        )
        model.order.copy_(model.order.new_tensor(pivots + [row for row in rows if row not in pivots]))
        model.set_start(stretched=self._stretched_at(model, frame))

    def _stretched_at(self, model: Any, frames: Tensor) -> Tensor:
        angles = geometry.frame_to_givens(frames[..., model.order, :], half_range=True).clamp(-1.5, 1.5)
        return self.stretched(angles, model.batched_values()["global_scale"])

    def values_at(self, model: Any, frames: Tensor, scales: Tensor) -> Values:
        frames, order = matched_columns(frames, model.frame().detach().to(frames))
        return {"stretched": self._stretched_at(model, frames), "scales": scales.gather(1, order)}

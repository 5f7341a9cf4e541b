"""Linear layers with orthonormal factors."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import constraints
from torch.nn.functional import linear

from .. import _torch_private as private
from .._checks import require_count, require_positive
from ..geometry import uniform_frames
from ..parameters.constrain import chart_of, constrain
from ..parameters.frame_charts import GramSchmidt
from .gain import has_gain
from .orthogonal import orthogonalize, plain_linear


def _random_weight(rows: int, columns: int, device: Any, dtype: Any) -> nn.Parameter:
    frame = uniform_frames(max(rows, columns), min(rows, columns), device=device, dtype=dtype)
    return nn.Parameter((frame.mT if rows < columns else frame).contiguous())


class _Layer(nn.Module):
    weight: Tensor

    def __init__(self, in_features: int, out_features: int, bias: bool, device: Any, dtype: Any) -> None:
        super().__init__()
        self.in_features = require_count("in_features", in_features)
        self.out_features = require_count("out_features", out_features)
        self.bias = nn.Parameter(torch.zeros(out_features, device=device, dtype=dtype)) if bias else None

    def extra_repr(self) -> str:
        return (
            f"in_features={self.in_features}, out_features={self.out_features}, bias={self.bias is not None}"
        )


class OrthogonalLinear(_Layer):
    """`nn.Linear` whose `weight` `(out_features, in_features)` has orthonormal rows, or columns if it is tall.

    With `gain`, that holds of `frame` instead, and `weight` is `frame` times a learned positive `gain` `(out_features,)`,
    so that the layer can grow. `via` is as in `orthogonalize`. The frame starts uniform, the gain at one, and the bias at
    zero.

    >>> output = OrthogonalLinear(64, 8, gain=True)(torch.randn(32, 64))
    """

    gain: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        *,
        gain: bool = False,
        via: str = "qr",
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        self.weight = _random_weight(out_features, in_features, device, dtype)
        orthogonalize(self, via=via, gain=gain)

    def _without_weight(self, input: Tensor) -> Tensor | None:
        """The output before the bias, if there is a quicker way to it than through the weight."""
        if self.in_features < self.out_features or torch.compiler.is_compiling():
            return None
        maps: Any = private.own_children(self).get("parametrizations")
        name = "frame" if has_gain(self, "weight") and len(maps.weight) == 1 else "weight"
        chart = chart_of(self, name)
        if type(chart) is not GramSchmidt or private.caches_parametrizations():
            return None
        output = chart.product(input, maps[name].original)
        return output if output is None or name == "weight" else output * self.gain

    def forward(self, input: Tensor) -> Tensor:
        if (output := self._without_weight(input)) is None:
            return linear(input, self.weight, self.bias)
        return output if self.bias is None else output + self.bias

    def as_linear(self) -> nn.Linear:
        """The current weight and bias in a plain layer."""
        return plain_linear(self.weight, self.bias)


class SubspaceProjection(_Layer):
    """Project `(..., n_features)` orthogonally onto a learned subspace, giving `(..., n_features)`.

    `weight` is a basis `(n_features, rank)`. The output depends only on its span, a point of the Grassmannian.

    >>> projected = SubspaceProjection(64, 8)(torch.randn(32, 64))
    """

    def __init__(
        self, n_features: int, rank: int, *, via: str = "qr", device: Any = None, dtype: Any = None
    ) -> None:
        super().__init__(n_features, n_features, False, device, dtype)
        if require_count("rank", rank) > n_features:
            raise ValueError(f"rank={rank} is above n_features={n_features}; lower rank.")
        self.weight = _random_weight(n_features, rank, device, dtype)
        orthogonalize(self, via=via, subspace=True)

    def forward(self, input: Tensor) -> Tensor:
        basis = self.weight
        return input @ basis @ basis.mT

    def coordinates(self, input: Tensor) -> Tensor:
        """The projection `(..., rank)` in the current, arbitrary, basis."""
        return input @ self.weight


class LowRankLinear(_Layer):
    """A linear layer with weight `left` diag(`scales`) `right`ᵀ, for frames `(out, rank)` and `(in, rank)`.

    The scales have the prior HalfCauchy(`shrinkage`). Subtract `log_prior()` from a loss that is summed over the
    data, and surplus scales fall towards zero; `effective_rank()` counts the rest.

    >>> layer = LowRankLinear(64, 32, rank=8)
    >>> loss = layer(torch.randn(10, 64)).square().sum() - layer.log_prior()
    """

    left: Tensor
    right: Tensor
    scales: Tensor

    def __init__(
        self,
        in_features: int,
        out_features: int,
        rank: int,
        bias: bool = True,
        *,
        shrinkage: float = 0.01,
        via: str = "qr",
        device: Any = None,
        dtype: Any = None,
    ) -> None:
        super().__init__(in_features, out_features, bias, device, dtype)
        if require_count("rank", rank) > min(in_features, out_features):
            raise ValueError(
                f"rank={rank} is above the limit of {min(in_features, out_features)}; lower rank."
            )
        self.shrinkage = require_positive("shrinkage", shrinkage)
        self.left = _random_weight(out_features, rank, device, dtype)
        self.right = _random_weight(in_features, rank, device, dtype)
        self.scales = nn.Parameter(torch.linspace(1, 0.5, rank, device=device, dtype=dtype))
        orthogonalize(orthogonalize(self, "left", via=via), "right", via=via)
        constrain(self, "scales", constraints.positive)

    @property
    def weight(self) -> Tensor:  # type: ignore[override]
        return (self.left * self.scales) @ self.right.mT

    def forward(self, input: Tensor) -> Tensor:
        return linear(input @ self.right * self.scales, self.left, self.bias)

    def log_prior(self) -> Tensor:
        """The log density of the scales; the frames are uniform."""
        return (
            math.log(2 / (math.pi * self.shrinkage)) - (self.scales / self.shrinkage).square().log1p()
        ).sum()

    def effective_rank(self, threshold: float = 0.05) -> int:
        """The number of scales above `threshold` times the largest."""
        return int((self.scales > threshold * self.scales.max()).sum())

    def as_linear(self) -> nn.Linear:
        """The current weight and bias in a plain layer."""
        return plain_linear(self.weight, self.bias)

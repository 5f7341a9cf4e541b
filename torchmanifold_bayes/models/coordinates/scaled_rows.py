"""Another density, in coordinates that give a frame's rows like posterior sds."""

from typing import Any

import torch
from torch import Generator, Tensor, nn

from ...geometry.frames import identity, newton_schulz, orthonormalize
from ...parameters.hooks import BatchedDensity, Values
from .base import ForKernels

_LEAST_RATIO = 3.0
"""Of the largest unit to the smallest. Below it, the steps that were saved did not repay their added cost."""
_LARGEST_UNIT = 6.0
"""Over the typical one, either way. The units are a guess, and DV must stay well conditioned in float32."""


class EvenRows(ForKernels):
    """`loadings` stands for a frame V, and the model's own is the U of DV = UR, for fixed units D `(n, 1)`.

    A frame flow has no scale per row, so the best known row would set its step, and the worst known its length.
    Gram-Schmidt maps frames to frames one to one, with the Jacobian ∏ⱼ Rⱼⱼ^−(n + k + 1 − 2j) up to a constant.
    """

    def __init__(self, inner: BatchedDensity, units: Tensor, k: int) -> None:
        super().__init__(inner)
        self.units = units
        self.eye = identity(k, units)
        self.below = torch.ones_like(self.eye).tril() - self.eye / 2
        self.powers = len(units) + k - 1 - 2 * torch.arange(k, dtype=units.dtype, device=units.device)

    def _factors(self, values: Values) -> tuple[Tensor, Tensor]:
        """U and R⁻ᵀ."""
        scaled = values["loadings"] * self.units
        root = torch.linalg.cholesky_ex(scaled.mT @ scaled).L
        inverse = torch.linalg.solve_triangular(root, self.eye.expand_as(root), upper=False)
        return scaled @ inverse.mT, inverse

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        frame, inverse = self._factors(values)
        value, gradients = self.inner.value_and_grad(values | {"loadings": frame}, need_value)
        inside = (gradients["loadings"].mT @ frame) * self.below
        pushed = gradients["loadings"] - frame @ (inside + inside.mT + self.eye * self.powers)
        if need_value and value is not None:
            value = value + (inverse.diagonal(dim1=1, dim2=2).log() * self.powers).sum(1)
        return value, gradients | {"loadings": pushed @ inverse * self.units}

    def encode(self, values: Values) -> Values:
        return self.inner.encode(values) | {"loadings": orthonormalize(values["loadings"] / self.units)}

    def decode(self, values: Values, generator: Generator) -> Values:
        return self.inner.decode(values | {"loadings": newton_schulz(self._factors(values)[0])}, generator)


@torch.no_grad()
def with_even_rows(density: BatchedDensity, model: Any, information: Tensor) -> BatchedDensity:
    """`information` `(n, k)` is roughly the data's precision for each entry of the model's `loadings`."""
    frame = model.loadings
    if not (isinstance(frame, nn.Parameter) and frame.requires_grad):
        return density
    # The uniform prior gives each entry a precision of n.
    logs = (information.nan_to_num(0.0).relu() + len(frame)).log().mean(1, keepdim=True) / -2
    units = (logs - logs.mean()).exp().clamp(1 / _LARGEST_UNIT, _LARGEST_UNIT)
    is_uneven = units.max() > _LEAST_RATIO * units.min()
    return EvenRows(density, units.to(frame), frame.shape[1]) if is_uneven else density

"""Coordinates that give a frame's rows like posterior sds."""

import torch
from torch import Tensor

from ...geometry.frames import identity, orthonormalize
from ...parameters.batched import Values
from .base import Decoded

_LARGEST_UNIT = 6.0
"""Over the typical one, either way. The units are a guess, and DV must stay well conditioned in float32."""


class ScaledRows:
    """`loadings` stands for a frame V, and the model's own is the U of DV = UR, for fixed units D `(n, 1)`.

    A frame flow has no scale per row, so the best known row would set its step, and the worst known its length.
    Gram-Schmidt maps frames to frames one to one, with the Jacobian ∏ⱼ Rⱼⱼ^−(n + k + 1 − 2j) up to a constant.
    `information` `(n, k)` is roughly the data's precision for each entry of the model's frame.
    """

    def __init__(self, information: Tensor, dtype: torch.dtype) -> None:
        n, k = information.shape
        # The uniform prior gives each entry a precision of n.
        logs = (information.nan_to_num(0.0).relu() + n).log().mean(1, keepdim=True) / -2
        self.units = units = (logs - logs.mean()).exp().clamp(1 / _LARGEST_UNIT, _LARGEST_UNIT).to(dtype)
        self.eye = identity(k, units)
        self.below = torch.ones_like(self.eye).tril() - self.eye / 2
        self.powers = n + k - 1 - 2 * torch.arange(k, dtype=dtype, device=units.device)

    def encode(self, values: Values) -> Values:
        return values | {"loadings": orthonormalize(values["loadings"] / self.units)}

    def decode(self, values: Values) -> Decoded:
        scaled = values["loadings"] * self.units
        root = torch.linalg.cholesky_ex(scaled.mT @ scaled).L
        inverse = torch.linalg.solve_triangular(root, self.eye.expand_as(root), upper=False)
        frame = scaled @ inverse.mT

        def pull_back(gradients: Values) -> Values:
            inside = (gradients["loadings"].mT @ frame) * self.below
            pushed = gradients["loadings"] - frame @ (inside + inside.mT + self.eye * self.powers)
            return {"loadings": pushed @ inverse * self.units}

        log_jacobian = (inverse.diagonal(dim1=1, dim2=2).log() * self.powers).sum(1)
        return Decoded(values | {"loadings": frame}, log_jacobian, pull_back)

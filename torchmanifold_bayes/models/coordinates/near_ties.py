"""Coordinates for the gaps between scales that are nearly tied."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...parameters.batched import Values
from .base import Decoded

_NEAR, _UNIT = 5.0, 0.5
"""In posterior sds of a gap. From the first on, its log is Gaussian enough as it is."""
_POWER = 0.25
"""A lower one would be closer to a logarithm, but the scales that stand in would then span too many digits."""


def _gaps(scales: Tensor) -> Tensor:
    return scales - pad(scales[..., 1:], (0, 1))


def _scales(gaps: Tensor) -> Tensor:
    return gaps.flip(-1).cumsum(-1).flip(-1)


class NearTies(NamedTuple):
    """A gap t between two of `scales` stands for the model's gap δ((1 + t/δ)^γ − 1)/γ, for its `unit` δ and `power` γ.

    The sampler moves log t. A gap that is known only to a few sds has, in its own log, a long flat tail below and a
    wall above, which would set the step size. This map leaves the tail, and flattens the wall.
    """

    unit: Tensor
    power: Tensor

    @classmethod
    def of(cls, scales: Tensor, sds: Tensor) -> "NearTies":
        """For rough values of the scales and of their gaps' sds."""
        is_near = pad(_gaps(scales)[:-1] < _NEAR * sds[:-1], (0, 1))
        return cls(_UNIT * sds, torch.where(is_near, _POWER, torch.ones_like(sds)))

    def encode(self, values: Values) -> Values:
        logs = (_gaps(values["scales"]) * self.power / self.unit).log1p() / self.power
        return values | {"scales": _scales(self.unit * logs.expm1())}

    def decode(self, values: Values) -> Decoded:
        logs = (_gaps(values["scales"]) / self.unit).log1p()
        grown = (logs * self.power).expm1()

        def pull_back(gradients: Values) -> Values:
            by_gaps = (
                gradients["scales"].cumsum(1) * (1 + grown) + (self.power - 1) / self.unit
            ) / logs.exp()
            return {"scales": by_gaps - pad(by_gaps[:, :-1], (1, 0))}

        scales = _scales(self.unit / self.power * grown)
        return Decoded(values | {"scales": scales}, ((self.power - 1) * logs).sum(1), pull_back)

"""The conjugate prior of a noise's standard deviation."""

from typing import NamedTuple

from torch import Generator, Tensor

from ..._random import gamma


class PrecisionGamma(NamedTuple):
    """1/noise² is Gamma(shape, rate)."""

    shape: Tensor
    rate: Tensor

    def log_prob(self, noise: Tensor) -> Tensor:
        """Of the standard deviation, up to a constant."""
        return -(2 * self.shape + 1) * noise.log() - self.rate / noise.square()

    def given(self, count: Tensor | float, squares: Tensor) -> "PrecisionGamma":
        """The law once `count` residuals with this sum of squares have been seen."""
        return PrecisionGamma(self.shape + count / 2, self.rate + squares / 2)

    def draw(self, like: Tensor, generator: Generator | None) -> Tensor:
        """Precisions in the shape of `like`."""
        return gamma(self.shape.to(like).expand_as(like), generator) / self.rate

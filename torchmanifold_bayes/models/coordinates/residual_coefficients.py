"""Coordinates in which a response's coefficients turn with the components."""

from typing import NamedTuple

from torch import Tensor

from ...parameters.batched import Values
from .base import Decoded


class ResidualCoefficients(NamedTuple):
    """`coefficients` stands for their excess over BW, for the columns' weights W and a fixed `regression` B.

    Components of like size turn into each other, and the coefficients must turn with them. BW does so by itself.
    """

    regression: Tensor

    def _shifted(self, values: Values, sign: int) -> Values:
        shift = (self.regression @ values["loadings"]) * values["scales"].unsqueeze(1)
        return values | {"coefficients": values["coefficients"] + sign * shift}

    def encode(self, values: Values) -> Values:
        return self._shifted(values, -1)

    def decode(self, values: Values) -> Decoded:
        def pull_back(gradients: Values) -> Values:
            by_weights = self.regression.mT @ gradients["coefficients"]
            return {
                "loadings": gradients["loadings"] + by_weights * values["scales"].unsqueeze(1),
                "scales": gradients["scales"] + (by_weights * values["loadings"]).sum(1),
            }

        return Decoded(self._shifted(values, 1), 0.0, pull_back)

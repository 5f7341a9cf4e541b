"""The horseshoe's angles in coordinates without its funnel."""

from typing import NamedTuple

from torch import Tensor

from ...parameters.batched import Values
from .base import Decoded


class StretchedAngles(NamedTuple):
    """The model stretches its angles in units of τ, which suits those that the prior holds.

    Those that the data hold would then have to follow τ. So here the unit stops growing at the data's resolution, which is
    one over the root of their `information` about an angle.
    """

    information: float

    def _shortening(self, values: Values) -> Tensor:
        return (1 + self.information * values["global_scale"].square()).rsqrt().unsqueeze(1)

    def encode(self, values: Values) -> Values:
        return values | {"stretched": (values["stretched"].sinh() / self._shortening(values)).asinh()}

    def decode(self, values: Values) -> Decoded:
        factor = self._shortening(values)
        sinh = values["stretched"].sinh() * factor
        change = (factor * values["stretched"].cosh() * (1 + sinh.square()).rsqrt()).log().sum(1)
        return Decoded(values | {"stretched": sinh.asinh()}, change)

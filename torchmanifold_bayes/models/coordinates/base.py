"""What a change of variables is."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from torch import Tensor

from ...parameters.batched import Values


class Decoded(NamedTuple):
    """The model's own values, and the log Jacobian `(chain,)` of the map to them, up to a constant."""

    values: Values
    log_jacobian: Tensor | float
    pull_back: Callable[[Values], Values] | None = None
    """For a closed-form density: from its gradients in `values` to the coordinates', with the Jacobian's added."""


class Coordinates(Protocol):
    """Both maps pass on the values that they do not change."""

    def encode(self, values: Values) -> Values: ...

    def decode(self, values: Values) -> Decoded: ...

"""A density in further coordinates, which help a kernel mix and would only cost an optimiser time."""

from torch import Generator, Tensor

from ...geometry.frames import newton_schulz
from ...parameters.batched import BatchedDensity, Values
from ..coordinates.base import Coordinates


class Reparametrized(BatchedDensity):
    """`inner` has a closed form."""

    def __init__(self, inner: BatchedDensity, coordinates: Coordinates) -> None:
        self.inner = inner
        self.coordinates = coordinates
        self.whitened = inner.whitened
        self.cost = inner.cost

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        own, log_jacobian, pull_back = self.coordinates.decode(values)
        value, gradients = self.inner.value_and_grad(own, need_value)
        assert pull_back is not None
        return None if value is None else value + log_jacobian, gradients | pull_back(gradients)

    def encode(self, values: Values) -> Values:
        return self.coordinates.encode(self.inner.encode(values))

    def decode(self, values: Values, generator: Generator) -> Values:
        own = self.coordinates.decode(values).values
        if own["loadings"] is not values["loadings"]:
            own["loadings"] = newton_schulz(own["loadings"])
        return self.inner.decode(own, generator)

    def log_change(self, values: Values, own: Values) -> Tensor | float | None:
        inner, log_jacobian, _ = self.coordinates.decode(values)
        change = self.inner.log_change(inner, own)
        return None if change is None else change + log_jacobian

    def for_optimizers(self) -> BatchedDensity | None:
        return self.inner.for_optimizers()

"""Coordinates that help a kernel mix, and would only cost an optimiser time."""

from ...parameters.hooks import BatchedDensity


class ForKernels(BatchedDensity):
    """A subclass restates `inner` in further coordinates."""

    def __init__(self, inner: BatchedDensity) -> None:
        self.inner = inner
        self.collapsed, self.whitened, self.cost = inner.collapsed, inner.whitened, inner.cost

    def for_optimizers(self) -> BatchedDensity | None:
        return self.inner.for_optimizers()

"""Another density, in coordinates that suit a last component which the data may not need."""

from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ...parameters.constrain import stored_tensor
from ...parameters.hooks import BatchedDensity, Values
from .base import ForKernels

_WEAK = 2.0
"""Times the least scale that the data can see; the start inflates a surplus one. A larger scale keeps clear of zero."""
_UNIT = 0.5
"""Of that scale; about the posterior sd of a surplus one."""


class WeakScale(ForKernels):
    """The last of `scales` stands for y, and the model's own is `unit` × log(1 + y). The gaps above it are unchanged.

    Kernels move log y. The log of the scale itself would have a long tail towards zero, and a wall on the other side.
    """

    def __init__(self, inner: BatchedDensity, unit: float) -> None:
        super().__init__(inner)
        self.unit = unit

    def _own(self, values: Values) -> Values:
        last = values["scales"][:, -1:]
        return values | {"scales": values["scales"] - last + self.unit * last.log1p()}

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        value, gradients = self.inner.value_and_grad(self._own(values), need_value)
        last, slopes = values["scales"][:, -1:], gradients["scales"]
        total = slopes.sum(1, keepdim=True)
        by_last = (self.unit * total - 1) / (1 + last) - total
        if need_value and value is not None:
            value = value - last[:, 0].log1p()
        return value, gradients | {"scales": slopes + pad(by_last, (slopes.shape[1] - 1, 0))}

    def encode(self, values: Values) -> Values:
        last = values["scales"][:, -1:]
        return self.inner.encode(values) | {"scales": values["scales"] - last + (last / self.unit).expm1()}

    def decode(self, values: Values, generator: Generator) -> Values:
        return self.inner.decode(self._own(values), generator)


@torch.no_grad()
def with_weak_scale(density: BatchedDensity, model: Any, visible: float) -> BatchedDensity:
    """`visible` is the least scale that the data can tell from none."""
    is_free = stored_tensor(model, "scales").requires_grad and "scales" not in model._restricted
    return WeakScale(density, _UNIT * visible) if is_free and model.scales[-1] < _WEAK * visible else density

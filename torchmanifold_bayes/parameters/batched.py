"""A posterior restated for all chains at once, and the updates that may come with it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from ..recording import with_blocked_gradients

Values = dict[str, Tensor]
"""Constrained values by name, each with one leading dimension for the chains."""


def per_chain_sum(tensor: Tensor) -> Tensor:
    return tensor.reshape(len(tensor), -1).sum(1)


def with_gradients(tensors: list[Tensor], gradients: list[Tensor]) -> Tensor | int:
    """Zero for each chain, but with the given gradients: it splices a closed form into an autograd graph."""
    return sum(per_chain_sum((t - t.detach()) * g) for t, g in zip(tensors, gradients, strict=True))


class Spliced(torch.autograd.Function):
    """`apply(value, *slopes, *tensors)` is a value `(chain,)` whose slopes in the tensors are already known."""

    @staticmethod
    def forward(ctx: Any, value: Tensor, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(*tensors[: len(tensors) // 2])
        return value.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        slopes = [slope * grad.view(-1, *[1] * (slope.ndim - 1)) for slope in ctx.saved_tensors]
        return (None, *[None] * len(slopes), *slopes)


def value_and_slopes(function: Callable[[list[Tensor]], Tensor], tensors: Sequence[Tensor]) -> list[Tensor]:
    """A function's value, and by autograd the gradient of its sum in each tensor."""
    with torch.enable_grad():
        leaves = [tensor.detach().requires_grad_() for tensor in tensors]
        value = function(leaves)
        if not value.requires_grad:
            return [value, *map(torch.zeros_like, leaves)]
        with_blocked_gradients(value)
        slopes = torch.autograd.grad(value.sum(), leaves, allow_unused=True, materialize_grads=True)
    return [value.detach(), *slopes]


class Sweep:
    """Exact updates of all of a density's parameters, which need no gradient."""

    cycles: float
    """Roughly how many processor cycles one sweep of one chain takes."""
    least_sweeps, most_sweeps = 1, 64
    """Between two draws. The limit bounds the time that a stuck chain can waste."""
    is_self_contained = False
    """Whether `run` calls neither the module nor its density."""

    def start(self, values: Values) -> list[Tensor]:
        """The chains' state, from values in the density's coordinates."""
        raise NotImplementedError

    def run(
        self, state: list[Tensor], draws: int, sweeps: int, generator: Generator
    ) -> tuple[Values, Values]:
        """Move `state` in place. Returns values, and "log_prob" and "step_size", all `(chain, draws, ...)`."""
        raise NotImplementedError

    def adapt(self, state: list[Tensor], ends_stage: bool) -> None:
        """Called every few iterations of warm-up. What it learns goes in `state`, and so into checkpoints."""


class Flattened:
    """A posterior as a density of float64 vectors `(chain, size)`, in which each mode is nearly Gaussian.

    A symmetry is fixed by an anchor: a vector near the mode, `(size,)` or one for each chain. The densities of
    different anchors have one normalising constant.
    """

    size: int

    def flatten(self, values: Values, anchors: Tensor | None) -> Tensor:
        """From the model's own values. Without anchors, any of the equivalent vectors."""
        raise NotImplementedError

    def unflatten(self, vectors: Tensor) -> Values:
        raise NotImplementedError

    def log_prob(self, vectors: Tensor, anchors: Tensor) -> Tensor:
        raise NotImplementedError

    def smoothed(self, vectors: Tensor, anchors: Tensor) -> Tensor:
        """The log density whose gradient steers proposals, which need not be exact."""
        return self.log_prob(vectors, anchors)

    def tangents(self, anchor: Tensor) -> Tensor:
        """An orthonormal basis of the subspace that holds this anchor's vectors."""
        return torch.eye(self.size, dtype=anchor.dtype, device=anchor.device)


class BatchedDensity:
    """A module's log posterior for all chains at once: what a `Route`, or the `batched_density(*data)` hook, builds.

    Cache sufficient statistics in the constructor. Then override `log_prob`, which autograd differentiates,
    or `value_and_grad`. Constants may be dropped. `values` holds fixed parameters too.

    >>> class Quadratic(BatchedDensity):
    ...     def value_and_grad(self, values, need_value):
    ...         return -values["x"].square().sum(-1) / 2, {"x": -values["x"]}
    """

    collapsed: tuple[str, ...] = ()
    """Parameters that are integrated out; `decode` draws them."""
    whitened: tuple[str, ...] = ()
    """Free parameters that `encode` leaves nearly uncorrelated with all else; they get a diagonal metric."""
    cost: int = 0
    """Roughly how many numbers one chain's gradient touches, beside the parameters; sets default chains."""
    spare_rows: Mapping[str, int] = {}
    """For a frame, how many of its last rows may turn freely among themselves; warm-up ignores that motion."""

    def log_prob(self, values: Values) -> Tensor:
        """The log density `(chain,)`."""
        raise NotImplementedError

    def value_and_grad(self, values: Values, need_value: bool) -> tuple[Tensor | None, Values]:
        """The log density `(chain,)`, which may be None unless `need_value`, and its gradients by name."""
        raise NotImplementedError

    def encode(self, values: Values) -> Values:
        """From the model's values to those in which this density is written."""
        return values

    def decode(self, values: Values, generator: Generator) -> Values:
        """The inverse of `encode`, with exact draws of the collapsed parameters."""
        return values

    def log_change(self, values: Values, own: Values) -> Tensor | float | None:
        """By how much this density at `values` exceeds the model's at `own`, which they decode to; None if unknown.

        That is the log Jacobian of `decode`, less the conditional log density of the collapsed parameters in `own`.
        """
        return None if self.collapsed or self.restates else 0.0

    def sweep(self, names: Collection[str]) -> Sweep | None:
        """Exact updates for these parameters, if there are any; they then replace HMC as the default."""
        return None

    def completion(self) -> "DataAugmentation | None":
        """The density given the data's gaps, if drawing those is the faster way to sample; it is then the default."""
        return None

    def flattened(self) -> Flattened | None:
        """The same posterior in coordinates in which a default run can jump between its modes."""
        return None

    def for_optimizers(self) -> "BatchedDensity | None":
        """The density for `fit_map` and `fit_vi`: by default this one, if it is in the model's own values."""
        return None if self.collapsed or self.restates else self

    def differentiable(self, values: Values) -> Tensor:
        """The log density `(chain,)` for autograd, whichever method is overridden."""
        if not self.closed_form:
            return self.log_prob(values)
        with torch.no_grad():
            value, gradients = self.value_and_grad({name: v.detach() for name, v in values.items()}, True)
        assert value is not None
        return value + with_gradients([values[name] for name in gradients], list(gradients.values()))

    @property
    def restates(self) -> bool:
        """Whether it is written in other values than the model's own."""
        return type(self).encode is not BatchedDensity.encode

    @property
    def closed_form(self) -> bool:
        return type(self).value_and_grad is not BatchedDensity.value_and_grad


class DataAugmentation(BatchedDensity):
    """The density given a draw of the data's gaps, which its `values` also hold."""

    noise_size: int
    trajectories = 1
    """How many are worth taking for each draw."""

    def draw(self, values: Values, noise: Tensor) -> tuple[Values, Values, Tensor]:
        """A valid update from standard normal `noise` `(chain, noise_size)`, in float64.

        Returns the values, which it may have moved; the gaps given those; and the log density of the old values with
        the gaps integrated out.
        """
        raise NotImplementedError

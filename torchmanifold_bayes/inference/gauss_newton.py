"""A network's Gauss-Newton matrix JᵀHJ, seen through random probes JᵀH^½ε, and its best Kronecker axes.

J is the Jacobian of the network's outputs, and H the curvature of the likelihood in them. A probe is one backward pass,
so no kind of layer needs rules of its own.
"""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Generator, Tensor, nn

from .._checks import warn
from .._random import signs
from .._torch_private import tree_map
from ..parameters.data import row_count
from ..parameters.local import LocalCoordinates
from .batches import Minibatches
from .kronecker import KroneckerAxes
from .lanczos import lanczos
from .objective import Objective

_PROBES, _PRIOR_PROBES = 128, 32
"""They give a curvature to about 12%. The prior needs fewer, since the usual ones have no preferred axes."""
_BATCH_ROWS = 128
_KRYLOV_STEPS = 12
"""The root of H is exact for this many outputs, or distinct curvatures, and close beyond."""
_LAST_CALLS = 8
"""The outputs may be followed by a few modules that add no curvature, such as a log-softmax."""


@contextlib.contextmanager
def _hooked(parts: Iterable[nn.Module], hook: Callable[..., Any]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for part in parts:
            stack.enter_context(part.register_forward_hook(hook))
        yield


class _Cut:
    """The likelihood of one batch, with its graph cut where a module gives the `outputs`."""

    def __init__(self, likelihood: Callable[[], Tensor], part: nn.Module, rows: int) -> None:
        pairs: list[tuple[Tensor, Tensor]] = []

        def cut(item: Any) -> Any:
            if not (isinstance(item, Tensor) and item.requires_grad and item.shape[:1] == (rows,)):
                return item
            pairs.append((item, item.detach().requires_grad_()))
            return pairs[-1][1].clone()

        with _hooked([part], lambda _, inputs, output: tree_map(cut, output)):
            self.rows = likelihood()
        leaves = [leaf for _, leaf in pairs]
        is_used = pairs and self.rows.requires_grad
        slopes = (
            torch.autograd.grad(self.rows.sum(), leaves, create_graph=True, allow_unused=True)
            if is_used
            else ()
        )
        used = [(*pair, s) for pair, s in zip(pairs, slopes, strict=False) if s is not None]
        self.leaves = [leaf for _, leaf, _ in used]
        self.outputs, self.slopes = (self._joined([each[i] for each in used]) for i in (0, 2))

    def _joined(self, tensors: Iterable[Tensor]) -> Tensor:
        rows = len(self.rows)
        return torch.cat([self.rows.new_zeros(rows, 0), *(part.reshape(rows, -1) for part in tensors)], 1)

    def bend(self, directions: Tensor) -> Tensor:
        """H times one direction for each row."""
        if not self.slopes.requires_grad:
            return torch.zeros_like(directions)
        pushed = -directions.to(self.slopes)
        parts = torch.autograd.grad(self.slopes, self.leaves, pushed, True, materialize_grads=True)
        return self._joined(parts).to(directions)

    def random_total(self, generator: Generator) -> Tensor:
        """Its gradient is a probe. Parameters that act after the cut, as a noise level does, get Fisher's form."""
        noise = signs(self.outputs.detach(), generator).double()
        basis, curvatures, axes = lanczos(self.bend, noise, min(_KRYLOV_STEPS, noise.shape[1]))
        weights = axes @ (curvatures.relu().sqrt() * axes[:, 0]).unsqueeze(2)
        root = (basis * weights).sum(1) * math.sqrt(noise.shape[1])
        return (self.outputs * root.to(self.outputs)).sum() + (self.rows * signs(self.rows, generator)).sum()


class GaussNewton:
    """Around the anchor of `local`, whose units it sets to one. `output` is None if the density shows no network."""

    def __init__(self, objective: Objective, local: LocalCoordinates, generator: Generator) -> None:
        self.target, self.local, self.generator = objective.target, local, generator
        self.output: nn.Module | None = None
        if self.target.has_free_rows and not objective.restates and self.target.data:
            self.batches = objective.batches or Minibatches(self.target, _BATCH_ROWS, None, generator, "It")
            local.unit = torch.ones_like(local.unit)
            self.point = torch.zeros_like(local.unit, requires_grad=True)
            values, self.measure = local(self.point[None])
            self.values = {name: value[0] for name, value in values.items()}
            self.output = self._find_output(self.batches.draw())

    def _likelihood(self, batch: tuple[Any, ...]) -> Tensor:
        return self.target.shadow.call(lambda module: self.target.pair[1](module, *batch), self.values)

    def _cut(self, part: nn.Module, batch: tuple[Any, ...]) -> _Cut:
        return _Cut(lambda: self._likelihood(batch), part, row_count(batch))

    def _find_output(self, batch: tuple[Any, ...]) -> nn.Module | None:
        """The last module to return something in which the likelihood is curved."""
        calls: list[nn.Module] = []
        with _hooked(self.target.shadow.module.modules(), lambda part, *_: calls.append(part)):
            self._likelihood(batch)
        for part in list(dict.fromkeys(reversed(calls)))[:_LAST_CALLS]:
            cut = self._cut(part, batch)
            if cut.leaves and cut.bend(signs(cut.slopes.detach(), self.generator)).any():
                return part
        return None

    def _slope(self, total: Tensor) -> Tensor:
        return torch.autograd.grad(total, self.point, retain_graph=True, materialize_grads=True)[0]

    def _probes(self, tick: Callable[[], None], pulls: list[Tensor] | None = None) -> Iterator[Tensor]:
        """Their outer products add up to an estimate of the matrix over all rows.

        The likelihood's slopes in the values are added to `pulls`.
        """
        assert self.output is not None
        repeats = math.ceil(_PROBES / math.ceil(self.batches.rows / self.batches.size))
        for batch in self.batches.epoch(self.batches.size):
            cut = self._cut(self.output, batch)
            if pulls is not None:
                total = cut.rows.sum() + (cut.outputs * cut.slopes.detach()).sum()
                values = [*self.values.values()]
                slopes = torch.autograd.grad(total, values, retain_graph=True, materialize_grads=True)
                pulls[:] = map(torch.add, pulls, slopes)
            for _ in range(repeats):
                yield self._slope(cut.random_total(self.generator)) / math.sqrt(repeats)
                tick()

    def _other_curvatures(self, axes: KroneckerAxes, pulls: list[Tensor]) -> Tensor:
        """Of the prior, the measure, and the charts themselves.

        A frame that turns towards a useless direction turns away from a useful one. That is what holds it there, as
        weight decay holds a free weight.
        """
        bending = sum((pull * value).sum() for pull, value in zip(pulls, self.values.values(), strict=True))
        prior = self.target.shadow.call(self.target.pair[0], self.values)
        total = (prior + bending) / self.target.temperature + self.measure[0]
        sums = torch.zeros_like(axes.sds)
        slope = torch.autograd.grad(total, self.point, create_graph=True)[0]
        for _ in range(_PRIOR_PROBES * slope.requires_grad):
            noise = signs(sums, self.generator)[None]
            sums = sums - (noise * axes.turned(self._slope(slope @ axes.turned(noise)[0])[None], True))[0]
        # Away from a mode the bending has either sign, and its size still says how far the quadratic holds.
        return sums.abs() / _PRIOR_PROBES

    def axes(self, tick: Callable[[], None]) -> KroneckerAxes:
        """Fresh probes measure the curvature along each axis. Those that chose the axes would make the flattest too flat."""
        axes = KroneckerAxes(self.local, self._probes(tick))
        pulls = [torch.zeros_like(value) for value in self.values.values()]
        squares = sum(axes.turned(probe[None], True)[0].square() for probe in self._probes(tick, pulls))
        precision = squares / self.target.temperature + self._other_curvatures(axes, pulls)
        precision = precision.maximum(self.local.ceiling().pow(-2))
        if not precision.isfinite().all():
            raise ValueError(
                "The network's gradient is not finite on some rows; check its weights and the data."
            )
        if (is_flat := precision == 0).any():
            warn(
                f"Neither the data nor the prior hold {self.local.name_at(is_flat)} in every direction; give it a prior."
            )
        axes.sds = precision.masked_fill(is_flat, 1.0).rsqrt()
        return axes


def kronecker_axes(
    objective: Objective,
    local: LocalCoordinates,
    generator: Generator,
    tick: Callable[[], None],
    argument: str,
) -> KroneckerAxes:
    curvature = GaussNewton(objective, local, generator)
    if curvature.output is None:
        raise ValueError(
            f"{argument} needs log_prior() and a per-row log_likelihood(*data) that calls a network, and is curved in "
            "that network's outputs. Call the module or its layers in it, and not their forward methods."
        )
    return curvature.axes(tick)

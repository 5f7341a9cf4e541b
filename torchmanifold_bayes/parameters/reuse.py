"""Computing a weight once while its stored numbers stay the same, however often a loop over time reads it.

Fused optimisers and writes through `.data` leave no trace on a tensor. So a CPU compares the numbers themselves. An
accelerator cannot without waiting, and reuses a result only within one call of the outermost module.
"""

import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import _torch_private as private
from ..geometry.cholesky_steps import is_followed

_kept: weakref.WeakKeyDictionary[nn.Module, dict[str, "_Result"]] = weakref.WeakKeyDictionary()
"""By chart and method. Held apart from the modules, so that no copy or pickle takes it along."""


def _memory(tensor: Tensor) -> Any:
    """A view of its bytes, from the first entry to the last, in whatever order they lie."""
    span = 1 + sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.detach().as_strided((span,), (1,)).view(torch.uint8).numpy().data


class _Result:
    def __init__(self, key: tuple[Any, ...], raw: Tensor, value: Tensor | None) -> None:
        self.key, self.value = key, value
        self.watched = [raw] if value is None else [raw, value]
        self.marks = self._marks()
        self.views = [_memory(tensor) for tensor in self.watched] if raw.is_cpu else []
        self.numbers = [bytes(view) for view in self.views]
        self.call: Callable[[], Any] = lambda: None

    def _marks(self) -> list[tuple[int, int]]:
        return [(private.version(tensor), tensor.data_ptr()) for tensor in self.watched]

    def holds(self, key: tuple[Any, ...], raw: Tensor) -> bool:
        if key != self.key or raw is not self.watched[0] or self.marks != self._marks():
            return False
        if not self.numbers:
            return self.call() is not None
        # This is one memcmp, at a tenth of the cost of torch.equal.
        return all(map(bytes.startswith, self.numbers, self.views))


class _Shared(torch.autograd.Function):
    """It keeps its own graph, so that each of several losses that use the value can run its backward pass."""

    @staticmethod
    def forward(ctx: Any, raw: Tensor, method: Any) -> Tensor:
        with torch.enable_grad():
            ctx.raw, ctx.leaf, ctx.method = raw, raw.detach().requires_grad_(), weakref.WeakMethod(method)
            ctx.value = method(ctx.leaf)
        return ctx.value.detach()

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor | None, None]:
        if method := ctx.method():
            _kept.pop(method.__self__, None)
            if torch.is_grad_enabled():
                return torch.autograd.grad(method(ctx.raw), ctx.raw, slope, create_graph=True)[0], None
        return torch.autograd.grad(ctx.value, ctx.leaf, slope, retain_graph=True)[0], None


def _is_eager(raw: Tensor) -> bool:
    """Whatever traces, transforms or recomputes a forward pass must see the same operations each time."""
    if torch.compiler.is_compiling() or not isinstance(raw, nn.Parameter) or torch.jit.is_tracing():
        return False
    if raw.is_meta or raw.is_inference() or private.is_transforming() or private.saves_through_hooks():
        return False
    return not (private.is_dispatching() or private.is_fake(raw) or is_followed(raw)) and raw.numel() > 0


def reused(method: Any, raw: Tensor, differentiable: bool = True) -> Any:
    """`method(raw)`, for a method of a chart."""
    if not _is_eager(raw) or (not raw.is_cpu and (call := private.outermost_call()) is None):
        return method(raw)
    chart, name = method.__self__, method.__name__
    needs_slope = differentiable and raw.requires_grad and torch.is_grad_enabled()
    buffers = [(id(b), private.version(b)) for b in private.own_buffers(chart).values() if b is not None]
    key = needs_slope, torch.is_inference_mode_enabled(), raw.dtype, raw.device, raw.shape, buffers
    if (result := _kept.get(chart, {}).get(name)) is None or not result.holds(key, raw):
        # A tensor that is made in inference mode keeps no count of its changes.
        with torch.inference_mode(False), torch.set_grad_enabled(needs_slope):
            value = _Shared.apply(raw, method) if needs_slope else method(raw)
        (results := _kept.setdefault(chart, {}))[name] = result = _Result(key, raw, value)
        if not raw.is_cpu:
            result.call = weakref.ref(call, lambda _: results.pop(name, None))
    return result.value

"""Every use of torch's private interface, so that a new release of torch needs one file checked."""

import sys
import types
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.nn.utils import parametrizations, parametrize
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_flatten, tree_leaves, tree_map, tree_unflatten

__all__ = ["tree_flatten", "tree_leaves", "tree_map", "tree_unflatten"]

DIRECT_BINDINGS = (torch._C._VariableFunctions, torch._C._nn, torch._C._linalg, torch._C._special)  # type: ignore[attr-defined]
"""Calls through these cost a third of those through `torch.ops`."""
ALL_TRUE = torch._is_all_true, Tensor._is_all_true
"""By which a distribution checks its arguments."""
Orthogonal = parametrizations._Orthogonal
REPLACING_METHODS = ("_apply", "_load_from_state_dict")
"""The methods of a module that may replace its parameters."""
RECURRENT_WEIGHTS, RECURRENT_NAMES = "_flat_weights", "_flat_weights_names"
"""Where a recurrent layer caches its computed weights."""
COMPILED_CHILD = "_orig_mod"
"""What `torch.compile` calls the module that it wraps."""


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Shielding a mode from torch.compile would import it, which takes seconds.
        return False


class ResizingModule(nn.Module):
    """A module that adjusts itself, or the state, before a `state_dict` is loaded."""

    def resize_for(self, state: dict[str, Tensor], prefix: str) -> None:
        """Called before a `state_dict` is loaded."""

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self.resize_for(*args[:2])
        super()._load_from_state_dict(*args, **kwargs)


def is_wrapped(tensor: Tensor) -> bool:
    """By vmap, or another of torch.func's transforms."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def unwrapped(tensor: Tensor) -> Tensor:
    """What vmap holds of a tensor: all of its batch."""
    return torch._C._functorch.get_unwrapped(tensor) if is_wrapped(tensor) else tensor


def base_of(tensor: Tensor) -> Tensor:
    """The tensor that it is a view of, or itself."""
    return tensor if tensor._base is None else tensor._base


def has_batching_rule(op: Any) -> bool:
    """Without one, vmap loops over the batch, and prints a warning each time."""
    keys = "FuncTorchBatched", "FuncTorchBatchedDecomposition"
    return any(torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), key) for key in keys)


def call_batched(function: Callable[..., list[Tensor]], tensors: list[Tensor]) -> list[Tensor]:
    """`torch.vmap(function)(*tensors)`, at a fifth of its overhead."""
    functorch, size = torch._C._functorch, len(tensors[0])
    level = functorch._vmap_increment_nesting(size, "error")
    try:
        results = function(*(functorch._add_batch_dim(tensor, 0, level) for tensor in tensors))
        return [functorch._remove_batch_dim(result, level, size, 0) for result in results]
    finally:
        functorch._vmap_decrement_nesting()


def is_bare(tensor: Tensor) -> bool:
    """Whether its memory holds its values, and no mode or subclass expects to see the operations on it."""
    if (
        type(tensor) not in (Tensor, nn.Parameter)
        or tensor.layout != torch.strided
        or is_zero_without_memory(tensor)
    ):
        return False
    return not (is_dispatching() or torch._C._functorch.is_legacy_batchedtensor(tensor))


def is_dispatching() -> bool:
    """Whether a `TorchDispatchMode` sees each operation."""
    return bool(torch._C._len_torch_dispatch_stack())


def is_transforming() -> bool:
    """Whether the call is inside one of torch.func's transforms."""
    return torch._C._are_functorch_transforms_active()


def caches_parametrizations() -> bool:
    return bool(parametrize._cache_enabled)


def rounds_cpu_products() -> bool:
    """Whether float32 products may be made in fewer digits. Newer releases have a setting for each backend."""
    if hasattr(torch._C, "_get_fp32_precision_getter"):
        return torch._C._get_fp32_precision_getter("mkldnn", "matmul") not in ("none", "ieee")
    return torch.get_float32_matmul_precision() != "highest"


def is_fake(tensor: Tensor) -> bool:
    return isinstance(tensor, torch._subclasses.FakeTensor)


def is_zero_without_memory(tensor: Tensor) -> bool:
    return tensor._is_zerotensor()


unwatched = torch._C.DisableTorchFunction
"""A context in which no `TorchFunctionMode` sees a call."""


def storage_of(tensor: Tensor) -> int:
    """A key for the tensor's memory; zero if it has none of the usual kind. No mode sees the question."""
    try:
        return torch._C._data_address(tensor)  # type: ignore[attr-defined]
    except NotImplementedError:
        return 0


def storage_bytes(tensor: Tensor) -> int:
    with unwatched():
        return tensor.untyped_storage().nbytes()


def function_of(node: Any) -> type:
    """The `autograd.Function` that made a node of the graph, or else the node's own type."""
    return getattr(node, "_forward_cls", type(node))


def cholesky_root(node: Any) -> Tensor | None:
    """The factor, if this node of the graph is the gradient of a lower Cholesky factorisation."""
    return node._saved_L if node.name() == "LinalgCholeskyExBackward0" and not node._saved_upper else None


def version(tensor: Tensor) -> int:
    """How often the tensor has been changed in place."""
    return tensor._version


def schema(op: Any) -> Any:
    return op._schema


def standard_gamma(shape: Tensor, generator: Generator | None) -> Tensor:
    return torch._standard_gamma(shape, generator=generator)


def compilation_error() -> type[Exception]:
    return torch._dynamo.exc.TorchDynamoException


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """The module's own store, in which any tensor may be put."""
    return module._parameters


def own_buffers(module: nn.Module) -> dict[str, Any]:
    return module._buffers


def own_children(module: nn.Module) -> dict[str, Any]:
    """Unlike `named_children`, with a child that is used twice listed twice."""
    return module._modules


def forward_pre_hooks(module: nn.Module) -> list[Any]:
    return list(module._forward_pre_hooks.values())


def has_forward_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def convolve(layer: Any, input: Tensor, kernel: Tensor) -> Tensor:
    """With the layer's stride, padding and dilation."""
    return layer._conv_forward(input, kernel, None)


def outermost_call() -> Any:
    """An object that lives as long as the outermost call of a module that is under way; None outside any."""
    frame: Any = sys._getframe()
    found = None
    while frame := frame.f_back:
        found = frame if frame.f_code is nn.Module._call_impl.__code__ else found
    call = found and found.f_locals.get("forward_call")
    # A bound method is made for each call, unless the module holds it.
    is_fresh = isinstance(call, types.MethodType) and "forward" not in vars(found.f_locals["self"])  # type: ignore[union-attr]
    return call if is_fresh else None


def saves_through_hooks() -> bool:
    """Whether autograd's saved tensors are being intercepted, as by activation checkpointing."""
    if hasattr(torch._C._autograd, "_top_saved_tensors_default_hooks"):
        return torch._C._autograd._top_saved_tensors_default_hooks(True) is not None
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(""):
            return False
    except RuntimeError:
        return True


def step_post_hooks(optimizer: torch.optim.Optimizer) -> list[Any]:
    return list(optimizer._optimizer_step_post_hooks.values())


def convert_tensors(module: Any, convert: Callable[[Tensor], Tensor]) -> Any:
    return module._apply(convert)


def validates(distribution: Any) -> bool:
    return getattr(distribution, "_validate_args", False)


def stop_validating(distribution: Any) -> None:
    distribution._validate_args = False


class _WithoutPrimitives(DispatchMode):
    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return (op.prim_impl if op.namespace == "prims" else op)(*args, **kwargs or {})


def decomposition(op: Any) -> Callable[..., Any] | None:
    """Torch's own statement of an operation in simpler ones, if it has any."""
    if (rule := torch._decomp.decomposition_table.get(op)) is None:
        return None

    def decomposed(*args: Any, **kwargs: Any) -> Any:
        with _WithoutPrimitives():
            return rule(*args, **kwargs)

    return decomposed

"""Capturing work as a CUDA graph, by torch's rules: warmed up on a side stream, with no wait and no random draw inside."""

import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor

from .. import _torch_private as private
from .recorder import collecting_later, tensors_in

CHECKED_REPLAYS = 2
"""Of each graph. The second shows an input that was frozen at its first value."""
_WAITING = {
    *(
        "_local_scalar_dense",
        "item",
        "is_nonzero",
        "_is_all_true",
        "equal",
        "nonzero",
        "masked_select",
        "lift_fresh",
        "_linalg_check_errors",
    ),
    *(
        "_linalg_svd",
        "linalg_svd",
        "linalg_svdvals",
        "_linalg_eigh",
        "linalg_eigh",
        "_linalg_eigvals",
        "linalg_eig",
    ),
    *(
        "linalg_matrix_exp",
        "linalg_lstsq",
        "linalg_pinv",
        "cholesky_inverse",
        "linalg_cholesky",
        "linalg_inv",
    ),
}
"""On CUDA these read a result on the host. In inference mode, a dispatch mode sees some by their public names."""
_is_capturing, _one_at_a_time = ContextVar("is_capturing", default=False), threading.Lock()


class Uncapturable(Exception):
    """The message says why."""


def serves(tensor: Tensor) -> bool:
    return tensor.is_cuda and os.environ.get("TMB_GRAPHS") != "0"


def is_capturing() -> bool:
    """One graph cannot be launched into another."""
    return _is_capturing.get()


def masks_of(name: str, args: Sequence[Any]) -> list[Tensor]:
    """Those by which the operation indexes. A device must find their entries, and the host waits for the count."""
    indices = tensors_in(args[1]) if name in ("index", "index_put", "index_put_", "_index_put_impl_") else ()
    return [index for index in indices if index.dtype == torch.bool]


class _Inspection(private.DispatchMode):
    """A capture that fails half way can leave torch's random state unusable, so what would fail it is looked for first."""

    def __init__(self) -> None:
        super().__init__()
        self.obstacles: set[str] = set()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        if name in _WAITING or masks_of(name, args) or torch.Tag.nondeterministic_seeded in op.tags:
            self.obstacles.add(name.strip("_"))
        result = op(*args, **kwargs or {})
        if len({tensor.device for tensor in tensors_in((args, kwargs, result)) if tensor.ndim}) > 1:
            self.obstacles.add("a copy between devices")
        return result


@contextlib.contextmanager
def _without_magma() -> Iterator[None]:
    """MAGMA has streams of its own, and waits for them. cuSOLVER and cuBLAS run on the current one."""
    before = torch.backends.cuda.preferred_linalg_library()
    torch.backends.cuda.preferred_linalg_library("cusolver")
    try:
        yield
    finally:
        torch.backends.cuda.preferred_linalg_library(before)


@functools.cache
def _side_stream(device: torch.device) -> Any:
    """One for all captures, since cuBLAS keeps a workspace for every stream that it has seen."""
    return torch.cuda.Stream(device)


@contextlib.contextmanager
def _on_side_stream(device: torch.device) -> Iterator[None]:
    main, side, token = torch.cuda.current_stream(device), _side_stream(device), _is_capturing.set(True)
    side.wait_stream(main)
    try:
        with torch.cuda.device(device), torch.cuda.stream(side):
            yield
    finally:
        main.wait_stream(side)
        _is_capturing.reset(token)


def capture(work: Callable[[], None], device: torch.device, warm_ups: int = 0) -> Callable[[], None]:
    """What repeats `work`, which must leave its results in tensors that are older than it. They are garbage on return.

    After its `warm_ups`, `work` must run the same operations each time.
    """
    graph = torch.cuda.CUDAGraph()
    # The collector might free an older graph, which CUDA forbids during a capture.
    with _one_at_a_time, _on_side_stream(device), _without_magma(), collecting_later():
        for _ in range(warm_ups):
            work()
        with _Inspection() as inspection:
            work()
        if inspection.obstacles:
            raise Uncapturable(f"{', '.join(sorted(inspection.obstacles))} cannot be captured")
        # `torch.cuda.graph` would also empty the allocator's cache, at every capture. The first capture makes tensors
        # for the generator's state, and later ones write to them, perhaps outside inference mode.
        with torch.inference_mode(False):
            graph.capture_begin(capture_error_mode="thread_local")
        try:
            work()
        finally:
            graph.capture_end()
    return graph.replay

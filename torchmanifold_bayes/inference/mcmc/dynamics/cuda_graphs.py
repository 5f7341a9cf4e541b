"""Capturing work as a CUDA graph, by torch's rules: warmed up on a side stream, with no wait and no random draw inside."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .... import _torch_private as private
from ....recording.replay import masks_of

_WARM_UPS = 4
"""A density's recording and its two checked replays come first, and then the libraries set up their workspaces."""
_WAITING = {
    *(
        "_local_scalar_dense",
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


class Uncapturable(Exception):
    """The message says why."""


def serves(tensor: Tensor) -> bool:
    return tensor.is_cuda and os.environ.get("TMB_GRAPHS") != "0"


class _Inspection(private.DispatchMode):
    """A capture that fails half way can leave torch's random state unusable, so what would fail it is looked for first."""

    def __init__(self) -> None:
        super().__init__()
        self.obstacles: set[str] = set()

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = op.overloadpacket.__name__
        if name in _WAITING or masks_of(name, args) or torch.Tag.nondeterministic_seeded in op.tags:
            self.obstacles.add(name.strip("_"))
        return op(*args, **kwargs or {})


@contextlib.contextmanager
def _without_magma() -> Iterator[None]:
    """MAGMA has streams of its own, and waits for them. cuSOLVER and cuBLAS run on the current one."""
    before = torch.backends.cuda.preferred_linalg_library()
    torch.backends.cuda.preferred_linalg_library("cusolver")
    try:
        yield
    finally:
        torch.backends.cuda.preferred_linalg_library(before)


def capture(work: Callable[[], None], device: torch.device) -> Callable[[], None]:
    """What repeats `work`, which must leave its results in tensors that are older than it. They are garbage on return."""
    main, side, graph = torch.cuda.current_stream(device), torch.cuda.Stream(device), torch.cuda.CUDAGraph()
    side.wait_stream(main)
    # Leaving this context restores the stream, which a failed capture does not.
    with torch.cuda.device(device), torch.cuda.stream(side), _without_magma():
        try:
            for _ in range(_WARM_UPS):
                work()
            with _Inspection() as inspection:
                work()
        finally:
            main.wait_stream(side)
        if inspection.obstacles:
            raise Uncapturable(f"{', '.join(sorted(inspection.obstacles))} cannot be captured")
        with torch.cuda.graph(graph, stream=side, capture_error_mode="thread_local"):
            work()
    return graph.replay

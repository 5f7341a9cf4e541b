"""Collective operations over the ranks of torch.distributed."""

import atexit
import contextlib
import os
import re
from collections.abc import Callable, Iterator
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor, nn

T = TypeVar("T")
_LOST_RANK = re.compile(
    r"timed? ?out|connection (closed|reset)|by peer|broken pipe|remote process", re.IGNORECASE
)
"""gloo raises a plain RuntimeError for everything, so only the words tell a lost rank from another fault."""


def rank_device(device: torch.device) -> torch.device:
    """`.to("cuda")` means the first GPU in every process, so a module that is there moves to its rank's own."""
    if device.type != "cuda" or device.index:
        return device
    return torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")) % torch.cuda.device_count())


def _end_default_group() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


class Pool:
    """The processes that share a run: this one alone, unless it is a `RankPool`."""

    rank, size = 0, 1

    def total(self, tensor: Tensor) -> Tensor:
        return tensor

    def mean(self, tensor: Tensor) -> Tensor:
        return tensor if self.size == 1 else self.total(tensor) / self.size

    def gather(self, tensor: Tensor) -> Tensor:
        """All ranks' tensors, joined along the first dimension."""
        return tensor

    def join(self, items: list[Any]) -> list[Any]:
        """All ranks' lists, end to end."""
        return items

    def share_start(self, module: nn.Module) -> None:
        """Give every rank the first rank's parameters and buffers."""

    def from_first(self, task: Callable[[], T]) -> T:
        """The first rank alone does the task, and all get its result or its error."""
        return task()


class RankPool(Pool):
    """All ranks, in a group of their own whose time limit turns a dead rank into an error."""

    def __init__(self, device: torch.device, timeout: float) -> None:
        limit = timedelta(seconds=timeout)
        if not dist.is_initialized():
            if "RANK" not in os.environ:
                raise ValueError("distributed needs several processes: start the program with torchrun.")
            dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=limit)
            # The next run needs it too, and torch cannot always start it twice.
            atexit.register(_end_default_group)
        self.group: Any = dist.new_group(timeout=limit)
        self.rank = dist.get_rank()
        self.size = dist.get_world_size()
        self.device = device
        self.timeout = timeout

    def _run(self, operation: Callable[..., Any], *args: Any) -> None:
        try:
            operation(*args, group=self.group)
        except RuntimeError as error:
            if not _LOST_RANK.search(str(error)):
                raise
            raise RuntimeError(
                f"Another rank has died, or was silent for {self.timeout:g} s. If it is only slow, raise timeout."
            ) from error

    def total(self, tensor: Tensor) -> Tensor:
        result = tensor.to(self.device).clone(memory_format=torch.contiguous_format)
        self._run(dist.all_reduce, result)
        return result.to(tensor.device)

    def mean_each(self, tensors: list[Tensor]) -> list[Tensor]:
        """`mean` for several tensors in one message."""
        parts = self.mean(torch.cat([t.flatten() for t in tensors])).split([t.numel() for t in tensors])
        return [part.view_as(t).to(t.dtype) for part, t in zip(parts, tensors, strict=True)]

    def gather(self, tensor: Tensor) -> Tensor:
        own = tensor.to(self.device).contiguous()
        parts = [torch.empty_like(own) for _ in range(self.size)]
        self._run(dist.all_gather, parts, own)
        return torch.cat(parts).to(tensor.device)

    def join(self, items: list[Any]) -> list[Any]:
        parts: list[Any] = [None] * self.size
        self._run(dist.all_gather_object, parts, items)
        return [item for part in parts for item in part]

    def share_start(self, module: nn.Module) -> None:
        for tensor in (*module.parameters(), *module.buffers()):
            shared = tensor.detach().contiguous()
            self._run(dist.broadcast, shared, 0)
            tensor.detach().copy_(shared)

    def from_first(self, task: Callable[[], T]) -> T:
        try:
            outcome = [] if self.rank else [(task(), None)]
        except (OSError, ValueError) as failure:
            outcome = [(None, failure)]  # type: ignore[list-item]
        result, error = self.join(outcome)[0]
        if error is not None:
            raise error
        return result


@contextlib.contextmanager
def joined_ranks(device: torch.device, timeout: float) -> Iterator[Pool]:
    """Collectives of Python objects use the current CUDA device."""
    with torch.cuda.device(device if device.type == "cuda" else -1):
        ranks = RankPool(device, timeout)
        try:
            yield ranks
        finally:
            dist.destroy_process_group(ranks.group)

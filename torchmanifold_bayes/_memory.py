"""How much memory a job may take, and refusing one that would need more."""

import contextlib
import importlib.util
from pathlib import Path

import psutil
import torch

_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_TRIFLE = 2**26
"""Bytes, which are not worth asking the system about."""


def memory_limit(device: torch.device | None = None) -> int:
    """In bytes: what a GPU has free; or the least of the machine's memory, a container's, and what `ulimit -v` leaves."""
    if device is not None and device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    limits = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_bytes()))
    if importlib.util.find_spec("resource"):
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
            limits.append(max(cap - psutil.Process().memory_info().vms, 0))
    return min(limits)


def require_memory(
    size: float, what: str, cure: str, share: float = 1, device: torch.device | None = None
) -> None:
    if size > _TRIFLE and size > (limit := share * memory_limit(device)):
        raise MemoryError(
            f"{what} would take about {size / 2**30:,.1f} GiB, and the limit here is {limit / 2**30:.1f} GiB. {cure}"
        )

"""Storage of draws on the CPU, and the defaults that follow from a problem's size."""

import math
from collections.abc import Collection

import numpy as np
import torch
from torch import Tensor

from ...._memory import memory_limit, require_memory
from ....parameters.batched import Values
from ....parameters.density import Density

# Below this many numbers per tensor, an operation costs little more than its fixed overhead.
_FREE_SIZE = {"cpu": 2**15, "accelerator": 2**21}
FEWEST_CHAINS = 4
"""R-hat needs several chains to compare."""
_MOST_CHAINS = {"cpu": 8, "accelerator": 16}
"""R-hat needs long chains however many there are. So more than these hardly shorten a run, and add draws to judge."""
_NUMBERS_PER_PARAMETER = 16
"""A number in the data is touched once, and a parameter about this many times in a leapfrog step."""
_SPARE_ROOM = 4
"""A device holds two recordings of a density, a graph's own memory, and the plain evaluation that checks them."""
_BYTES_PER_NUMBER, _BYTES_PER_CHAIN = 16, 2**15
"""The least that a run takes: a value and a gradient for each number, and a chain's statistics and diagnostics."""
_MOST_WAITING, _WAITING_BYTES = 500, 2**27
"""Blocks that stay on a device: enough to make the host's waits rare, in little of the device's memory."""


def default_chains(density_size: int, device: torch.device, numbers: int = 0) -> int:
    """`numbers` are what one chain's density computes, all of which a recording keeps on the device."""
    kind = "cpu" if device.type == "cpu" else "accelerator"
    room = 2 ** round(math.log2(_FREE_SIZE[kind] / max(density_size, 1)))
    if device.type == "cuda":
        room = min(
            room, memory_limit(device) // (_SPARE_ROOM * _BYTES_PER_NUMBER * max(numbers, density_size, 1))
        )
    return int(min(max(room, FEWEST_CHAINS), _MOST_CHAINS[kind]))


def work_per_chain(density: Density) -> int:
    size = sum(site.start.numel() for site in density.sites)
    if density.custom is not None:
        return size + density.custom.cost
    cells = sum(item.numel() for item in density.data if isinstance(item, Tensor))
    # Compiled code has no overhead for more chains to share, so there every number counts, wherever the data are kept.
    return size + max(
        cells // _NUMBERS_PER_PARAMETER, density.target.work * (density.target.device.type == "cpu")
    )


def select(values: Values, keep: Collection[str] | None) -> Values:
    if keep is None:
        return values
    unknown = [name for name in keep if name not in values]
    if unknown or not keep:
        raise ValueError(f"keep must name some of {list(values)}, but got {list(keep)}.")
    return {name: values[name] for name in keep}


def bytes_per_draw(values: Values) -> int:
    return sum(value.numel() * value.element_size() for value in values.values())


def require_room(size: int) -> None:
    """Half of the memory is the limit, because summaries need room beside the draws."""
    cure = "Store fewer parameters with keep=[...], ask for fewer chains, or lower draws and raise thin."
    require_memory(size, "The draws", cure, 0.5)


def require_room_for_chains(name: str, count: int, numbers: int, device: torch.device) -> None:
    """`numbers` are what one chain holds or computes at once."""
    size = count * (_BYTES_PER_NUMBER * numbers + _BYTES_PER_CHAIN)
    require_memory(size, f"{name}={count:,}", f"Lower {name}; a few long ones serve best.", device=device)


def _empty(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """NumPy asks for huge pages, which halves the cost of first touching a large array."""
    return torch.from_numpy(np.empty(shape, torch.empty(0, dtype=dtype, device="cpu").numpy().dtype))


def is_remote(tensor: Tensor) -> bool:
    return tensor.device.type != "cpu"


class DrawStore:
    """Tensors `(chain, draw, ...)` that are filled a block of draws at a time.

    Copying from a device makes the host wait for it, so such blocks stay there until there are many, or one is read.
    """

    def __init__(self) -> None:
        self.tensors: Values = {}
        self.count = self.capacity = 0
        self.waiting: list[tuple[int, Values]] = []
        """Each block, after the place of its first draw."""

    def reserve(self, capacity: int) -> None:
        self.capacity = max(capacity, self.capacity)

    def append(self, block: Values) -> None:
        """Add draws `(chain, draws, ...)`. A name that they lack is dropped."""
        if any(map(is_remote, block.values())):
            self.waiting.append((self.count, {name: value.clone() for name, value in block.items()}))
        else:
            self._fetch()
            self._write(self.count, block)
        self.count += next(iter(block.values())).shape[1]
        if len(self.waiting) >= min(_MOST_WAITING, _WAITING_BYTES / bytes_per_draw(block)):
            self._fetch()

    def _fetch(self) -> None:
        if self.waiting:
            starts, blocks = zip(*self.waiting, strict=True)
            self._write(
                starts[0], {name: torch.cat([block[name] for block in blocks], 1) for name in blocks[-1]}
            )
            self.waiting = []

    def _write(self, start: int, block: Values) -> None:
        self.tensors = {name: tensor for name, tensor in self.tensors.items() if name in block}
        end = start + next(iter(block.values())).shape[1]
        for name, value in block.items():
            old = self.tensors.get(name)
            if old is None or old.shape[1] < end:
                size = max(self.capacity, end)
                grown = _empty((len(value), size, *value.shape[2:]), value.dtype)
                # An earlier release's draws may lack a statistic.
                grown[:, :start] = 0 if old is None else old[:, :start]
                self.tensors[name] = grown
            self.tensors[name][:, start:end] = value

    def filled(self, start: int = 0) -> Values:
        self._fetch()
        return {name: tensor[:, start : self.count] for name, tensor in self.tensors.items()}

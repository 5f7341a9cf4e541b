"""Dispersed starting values."""

import torch
from torch import Generator, Tensor

from ..._memory import memory_limit
from ..._random import normal
from ...geometry import orthonormalize
from ...parameters.batched import Values
from ...parameters.data import tensors_in
from ...parameters.sites import Site
from ...parameters.target import Target
from .settings import CLIMBING, DEFAULT


def numbers_per_start(target: Target) -> int:
    size = sum(site.start.numel() for site in target.unknowns)
    return max(target.work, size, *(item.numel() for item in tensors_in(target.data)))


def room_for_starts(target: Target) -> int:
    return memory_limit(target.device) // (DEFAULT.bytes_per_number * numbers_per_start(target))


def free_width(target: Target) -> int:
    """How many starts its device evaluates in about the time of one."""
    if target.device.type != "cuda":
        return 1
    return min(DEFAULT.gpu_starts, DEFAULT.gpu_numbers // numbers_per_start(target), room_for_starts(target))


def _scattered(site: Site, count: int, generator: Generator) -> Tensor:
    noise = normal(site.start, generator, (count, *site.start.shape))
    if not site.is_flat:
        return site.value(site.same_sheet(orthonormalize(noise)))
    size = 1.0 if site.chart else site.start.square().mean().sqrt().clamp_min(1.0)
    shares = torch.linspace(0, 1, count, dtype=noise.dtype, device=noise.device)
    reach = (
        CLIMBING.nearest
        * ((CLIMBING.farthest_in_a_chart if site.chart else CLIMBING.farthest) / CLIMBING.nearest) ** shares
    )
    return site.value(site.start + size * reach.reshape(-1, *[1] * site.start.ndim) * noise)


def dispersed_starts(target: Target, count: int, generator: Generator) -> Values:
    """Up to `count` values `(start, ...)`: those of the module's hook, or else its own and random ones."""
    given = target.hooks.dispersed_starts(*target.data, count=count, generator=generator)
    if given is None:
        sites = [site.as_frame() for site in target.unknowns]
        given = {
            s.name: torch.cat([s.value(s.start)[None], _scattered(s, count - 1, generator)]) for s in sites
        }
    if unknown := [name for name in given if name not in target.shadow]:
        raise ValueError(f"dispersed_starts names {unknown}, but the parameters are {list(target.sites)}.")
    made = len(next(iter(given.values()), [None]))
    names = [*(site.name for site in target.unknowns), *(name for name in given if name not in target.sites)]
    own = {name: target.repeated(name, made) for name in names}
    return {name: given.get(name, value).to(value).clone() for name, value in own.items()}

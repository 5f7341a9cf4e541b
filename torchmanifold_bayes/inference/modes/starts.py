"""Dispersed starting values."""

import torch
from torch import Generator, Tensor

from ..._random import normal
from ...geometry import orthonormalize
from ...parameters.hooks import Values
from ...parameters.sites import Site
from ...parameters.target import Target

_NEAREST, _FARTHEST, _FARTHEST_IN_A_CHART = 1.0, 16.0, 2.0
"""How far off another mode lies is unknown, so the starts reach these multiples of a parameter's size."""


def _scattered(site: Site, count: int, generator: Generator) -> Tensor:
    noise = normal(site.start, generator, (count, *site.start.shape))
    if not site.is_flat:
        return site.value(site.same_sheet(orthonormalize(noise)))
    size = 1.0 if site.chart else site.start.square().mean().sqrt().clamp_min(1.0)
    shares = torch.linspace(0, 1, count, dtype=noise.dtype, device=noise.device)
    reach = _NEAREST * ((_FARTHEST_IN_A_CHART if site.chart else _FARTHEST) / _NEAREST) ** shares
    return site.value(site.start + size * reach.reshape(-1, *[1] * site.start.ndim) * noise)


def dispersed_starts(target: Target, count: int, generator: Generator) -> Values:
    """Up to `count` values `(start, ...)`: those of the module's hook, or else its own and random ones."""
    if target.hook("dispersed_starts"):
        given = dict(target.module.dispersed_starts(*target.data, count=count, generator=generator))
    else:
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

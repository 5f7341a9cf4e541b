"""Telling that two modes are images of each other under a symmetry that the module has not declared.

Flipping, permuting or rotating columns keeps a frame's span and any other parameter's norm, and exchanging parameters of one
shape keeps the sums of those. Distinct modes that agree in all of that, and in height, would be a coincidence.
"""

import torch
from torch import Tensor

from ..._random import as_generator, normal, signs
from ...parameters.batched import Values
from .climbing import Ends
from .landscape import Landscape
from .settings import PEAKS

_ROUNDING = 1e-4


def _invariants(landscape: Landscape, vectors: Tensor) -> list[Tensor]:
    """Each is `(point, size)`. A span is given by the projection of a fixed vector."""
    sums: dict[tuple[bool, torch.Size], Tensor] = {}
    for site, point in zip(landscape.sites, landscape.split(vectors), strict=True):
        if site.is_flat:
            term = site.value(point).reshape(len(point), -1).square().sum(1, keepdim=True)
        else:
            frames = point.reshape(len(point), -1, *point.shape[-2:])
            fixed = normal(point, as_generator(0, point.device), (point.shape[-2], 2))
            term = (frames @ (frames.mT @ fixed)).sum(1).flatten(1)
        key = site.is_flat, site.start.shape
        sums[key] = term + sums.get(key, 0)
    return [total.sqrt() if is_flat else total for (is_flat, _), total in sums.items()]


def mirror_images(landscape: Landscape, ends: Ends, leader: int, others: Tensor) -> Tensor:
    """Which of the `others` among the ends are images of the `leader`."""
    are_alike = (ends.heights[others] - ends.heights[leader]).abs() < PEAKS.equal_height
    if are_alike.any():
        vector, unit = ends.vectors[leader], ends.units[leader]
        nearby = vector + unit * signs(unit.expand(PEAKS.mirror_probes, -1), landscape.generator)
        for invariant in _invariants(landscape, torch.cat([vector[None], nearby, ends.vectors[others]])):
            widths, gaps = (invariant[1:] - invariant[0]).norm(dim=1).tensor_split([len(nearby)])
            are_alike &= (
                gaps <= PEAKS.mirror_widths * widths.mean() + PEAKS.mirror_share * invariant[0].norm()
            )
    return are_alike


def _are_alike(first: Tensor, second: Tensor) -> bool:
    """In their means, of `(draw, size)`."""
    spread = ((first.var(0) + second.var(0)).sum() / 2).sqrt()
    return bool((first.mean(0) - second.mean(0)).norm() <= PEAKS.mirror_sds * spread + _ROUNDING)


def are_mirrored(landscape: Landscape, first: Values, second: Values) -> bool:
    """The same question of two runs' draws `(draw, ...)`."""
    if not all(site.name in draws for site in landscape.sites for draws in (first, second)):
        return False
    vectors = [landscape.join(landscape.points(draws)) for draws in (first, second)]
    vectors = [each[:: -(-len(each) // PEAKS.mirror_draws)] for each in vectors]
    # The heights cost the most, so they come last.
    return all(map(_are_alike, *(_invariants(landscape, each) for each in vectors))) and _are_alike(
        *(landscape.slopes(each)[0].unsqueeze(1) for each in vectors)
    )

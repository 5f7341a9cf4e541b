"""Whether a run's draws already cover a peak, or another run's draws."""

import math

import torch
from torch import Tensor

from ...geometry.frames import identity
from ...parameters.batched import Values
from .landscape import Landscape
from .laplace import LARGEST_DENSE, is_below
from .peaks import Peak
from .settings import WEIGHING


def _vectors(landscape: Landscape, *groups: Values) -> list[Tensor]:
    """What the module says is arbitrary is left out."""
    skipped = list(landscape.target.hooks.unidentified())
    aligned = landscape.aligned(*groups)
    names = [name for name in aligned[0] if name not in skipped] or list(aligned[0])
    return [landscape.join([group[name].double() for name in names]) for group in aligned]


def _discriminant(centred: Tensor, shift: Tensor) -> Tensor:
    """The direction along which `shift` stands out most from the scatter of `(draw, size)`."""
    count, size = centred.shape
    unit = centred.std(0).clamp_min(1e-6 * shift.abs()).clamp_min(torch.finfo(torch.float32).tiny)
    if size > LARGEST_DENSE:
        return shift / unit.square()
    scaled = (centred / unit).float()
    correlation = (scaled.mT @ scaled).double() / count + max(size / count, WEIGHING.least_ridge) * identity(
        size, unit
    )
    return torch.linalg.solve(correlation, shift / unit) / unit


def visits(
    landscape: Landscape, draws: Values, start: Peak, other: Peak, share: float = WEIGHING.visiting_share
) -> bool:
    """Whether this share of the draws `(draw, ...)` reach from the first peak to the other."""
    if is_below(other.mass, start.mass, WEIGHING.narrower + start.height - other.height):
        return False
    vectors, (here,), (there,) = _vectors(landscape, draws, start.values, other.values)
    direction = _discriminant(vectors - vectors.mean(0), there - here)
    is_near = (vectors - here) @ direction >= WEIGHING.near * (there - here) @ direction
    return bool(is_near.double().mean() > share)


def overlap(landscape: Landscape, first: Values, second: Values) -> bool:
    """Half of the draws choose a direction and the others judge it, or noise alone would part them."""
    ours, theirs = _vectors(landscape, first, second)
    ratios = (ours.std(0) / theirs.std(0)).log().abs().nan_to_num(0.0)
    if ratios.median() > math.log(WEIGHING.typical_ratio) or ratios.max() > math.log(WEIGHING.largest_ratio):
        return False
    (a, held_a), (b, held_b) = ours.chunk(2), theirs.chunk(2)
    direction = _discriminant(torch.cat([a - a.mean(0), b - b.mean(0)]), b.mean(0) - a.mean(0))
    along_a, along_b = held_a @ direction, held_b @ direction
    return bool(along_b.mean() - along_a.mean() <= WEIGHING.apart * (along_a.std() + along_b.std()))

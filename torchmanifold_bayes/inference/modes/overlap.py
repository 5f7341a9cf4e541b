"""Whether a run's draws already cover a peak, or another run's draws."""

import math

import torch
from torch import Tensor

from ...geometry.frames import identity
from ...parameters.hooks import Values
from .landscape import Landscape
from .laplace import LARGEST_DENSE, is_below
from .peaks import Peak

_LEAST_RIDGE = 0.01
"""In units of each entry's variance. It also covers the directions in which a constraint holds the draws still."""
_NEAR, _VISITING_SHARE = 0.75, 0.01
"""A peak is visited if this share of the draws goes that far towards it."""
_NARROWER = 5.0
"""In log volume. Draws may pass on all sides of a peak that is this much narrower, and never enter it."""
_APART, _TYPICAL_RATIO, _LARGEST_RATIO = 2.0, 3.0, 20.0
"""Two runs differ if their means are apart by this many sums of their sds, or most or any of their sds differ so much."""


def _vectors(landscape: Landscape, *groups: Values) -> list[Tensor]:
    """What the module says is arbitrary is left out."""
    skipped = landscape.target.module.unidentified() if landscape.target.hook("unidentified") else ()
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
    correlation = (scaled.mT @ scaled).double() / count + max(size / count, _LEAST_RIDGE) * identity(
        size, unit
    )
    return torch.linalg.solve(correlation, shift / unit) / unit


def visits(landscape: Landscape, draws: Values, start: Peak, other: Peak) -> bool:
    """Whether draws `(draw, ...)` of a run that began at one peak reach the other."""
    if is_below(other.mass, start.mass, _NARROWER + start.height - other.height):
        return False
    vectors, (here,), (there,) = _vectors(landscape, draws, start.values, other.values)
    direction = _discriminant(vectors - vectors.mean(0), there - here)
    is_near = (vectors - here) @ direction >= _NEAR * (there - here) @ direction
    return bool(is_near.double().mean() > _VISITING_SHARE)


def overlap(landscape: Landscape, first: Values, second: Values) -> bool:
    """Half of the draws choose a direction and the others judge it, or noise alone would part them."""
    ours, theirs = _vectors(landscape, first, second)
    ratios = (ours.std(0) / theirs.std(0)).log().abs().nan_to_num(0.0)
    if ratios.median() > math.log(_TYPICAL_RATIO) or ratios.max() > math.log(_LARGEST_RATIO):
        return False
    (a, held_a), (b, held_b) = ours.chunk(2), theirs.chunk(2)
    direction = _discriminant(torch.cat([a - a.mean(0), b - b.mean(0)]), b.mean(0) - a.mean(0))
    along_a, along_b = held_a @ direction, held_b @ direction
    return bool(along_b.mean() - along_a.mean() <= _APART * (along_a.std() + along_b.std()))

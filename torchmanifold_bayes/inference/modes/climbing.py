"""L-BFGS for many starts at once. Each has its own units, memory and step, since modes differ in width."""

from collections import deque

import torch
from torch import Tensor
from torch.linalg import vecdot

from ..._random import signs
from ...parameters.local import rescaling
from .landscape import Function, Landscape, with_slopes

_ROUNDS, _STEPS, _MEMORY = 6, 40, 8
"""Each round measures the curvature anew. A start that is still rising after all is near enough to be sampled."""
_SETTLED = 0.5
"""A rise in log density over a round, after which Laplace's approximation allows for the rest."""
_PROBES, _PROBE_STEP, _MOST_RESCALINGS, _SETTLED_UNITS = 3, 0.3, 12, 0.8
"""Units need be right only within a factor of two, which a few probes give; twelve rescalings span any data's."""
_FIRST_UNIT, _LONGEST_MOVE = 0.1, 2.0
"""Shares of a ceiling, or of one where there is none."""
_BACKTRACKING = 0.3


def _rescaled(landscape: Landscape, vectors: Tensor, slopes: Tensor, units: Tensor) -> Tensor:
    """Units in which each entry's curvature is near one."""
    ceilings = landscape.ceilings()
    for _ in range(_MOST_RESCALINGS):
        squares = []
        for _ in range(_PROBES):
            probe = vectors + _PROBE_STEP * units * signs(vectors, landscape.generator)
            value, slope = with_slopes(landscape.height, probe)
            change = ((slope - slopes) * units / _PROBE_STEP).square()
            squares.append(change.masked_fill(value.isinf()[:, None], torch.nan))
        before, units = units, (units * rescaling(torch.stack(squares).nanmean(0))).minimum(ceilings)
        if (units / before).log().square().mean(1).max() < _SETTLED_UNITS**2:
            break
    return units


def _direction(slopes: Tensor, memory: deque[tuple[Tensor, Tensor, Tensor]], scale: Tensor) -> Tensor:
    """The two-loop recursion. A pair of weight zero is one that its start did not keep."""
    shares = []
    for move, change, weight in reversed(memory):
        shares.append((weight * vecdot(move, slopes)).unsqueeze(1))
        slopes = torch.addcmul(slopes, shares[-1], change, value=-1)
    direction = slopes * scale.unsqueeze(1)
    for (move, change, weight), share in zip(memory, reversed(shares), strict=True):
        direction = torch.addcmul(direction, share - (weight * vecdot(change, direction)).unsqueeze(1), move)
    return direction


def _ascend(height: Function, vectors: Tensor, units: Tensor, ceilings: Tensor) -> tuple[Tensor, Tensor]:
    """One round, with one trial of each start at each step. Returns the new vectors and how far each rose."""
    first, slopes = with_slopes(height, vectors)
    values, slopes, memory = first, slopes * units, deque[tuple[Tensor, Tensor, Tensor]](maxlen=_MEMORY)
    scale = rate = torch.ones_like(vectors[:, 0])
    for _ in range(_STEPS):
        move = _direction(slopes, memory, scale).nan_to_num(0.0, 0.0, 0.0)
        if vecdot(move, slopes).max() < _SETTLED / _STEPS:
            break
        excess = (move.abs() * units / (_LONGEST_MOVE * ceilings)).amax(1).clamp_min(1)
        move = move * (rate / excess).unsqueeze(1)
        tried, new = with_slopes(height, trial := vectors + move * units)
        new, rises = new * units, tried > values
        bend = vecdot(move, change := slopes - new)
        is_kept = rises & (bend > 0)
        memory.append((move, change * is_kept.unsqueeze(1), torch.where(is_kept, 1 / bend, 0)))
        scale = torch.where(is_kept, bend / vecdot(change, change), scale * (1 + rises))
        rate = torch.where(rises, (rate / _BACKTRACKING).clamp_max(1), rate * _BACKTRACKING)
        vectors, slopes = trial.where(rises[:, None], vectors), new.where(rises[:, None], slopes)
        values = tried.maximum(values)
    return vectors, (values - first).nan_to_num(0.0)


def _deficits(heights: Tensor, units: Tensor) -> Tensor:
    """How far each start lies below the best: in height, or in rough mass if that is less, since it may be broad."""
    masses = heights + units.log().sum(1)
    return (heights.max() - heights).minimum(masses.max() - masses)


def climbed(landscape: Landscape, vectors: Tensor, margin: float) -> tuple[Tensor, Tensor, Tensor]:
    """For starts `(start, size)`: where they end, the heights there, and which are within `margin` of the best."""
    ceilings, vectors = landscape.ceilings(), vectors.clone()
    units = (_FIRST_UNIT * ceilings.clamp_max(1)).repeat(len(vectors), 1)
    heights = with_slopes(landscape.height, vectors)[0]
    rising = heights.isfinite()
    for rounds_left in reversed(range(_ROUNDS)):
        if not rising.any():
            break
        own = vectors[rising]
        units[rising] = _rescaled(landscape, own, with_slopes(landscape.height, own)[1], units[rising])
        own, rises = _ascend(landscape.height, own, units[rising], ceilings)
        vectors[rising] = landscape.join(landscape.split(own))
        heights[rising] += rises
        may_matter = _deficits(heights, units)[rising] < margin + rounds_left * rises
        rising = rising.masked_scatter(rising, (rises > _SETTLED) & may_matter)
    return vectors, heights, _deficits(heights, units) < margin

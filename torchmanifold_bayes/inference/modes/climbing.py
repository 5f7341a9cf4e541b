"""L-BFGS for many starts at once. Each has its own units, memory and step, since modes differ in width."""

from collections import deque

import torch
from torch import Tensor
from torch.linalg import vecdot

from ..._random import signs
from ...parameters.local import rescaling
from .landscape import Function, Landscape, with_slopes
from .settings import CLIMBING


def _rescaled(landscape: Landscape, vectors: Tensor, slopes: Tensor, units: Tensor) -> Tensor:
    """Units in which each entry's curvature is near one."""
    ceilings = landscape.ceilings()
    for _ in range(CLIMBING.most_rescalings):
        squares = []
        for _ in range(CLIMBING.probes):
            probe = vectors + CLIMBING.probe_step * units * signs(vectors, landscape.generator)
            value, slope = with_slopes(landscape.height, probe)
            change = ((slope - slopes) * units / CLIMBING.probe_step).square()
            squares.append(change.masked_fill(value.isinf()[:, None], torch.nan))
        before, units = units, (units * rescaling(torch.stack(squares).nanmean(0))).minimum(ceilings)
        if (units / before).log().square().mean(1).max() < CLIMBING.settled_units**2:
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
    values = first
    slopes = slopes * units
    memory = deque[tuple[Tensor, Tensor, Tensor]](maxlen=CLIMBING.memory)
    scale = rate = torch.ones_like(vectors[:, 0])
    for _ in range(CLIMBING.steps):
        move = _direction(slopes, memory, scale).nan_to_num(0.0, 0.0, 0.0)
        if vecdot(move, slopes).max() < CLIMBING.settled / CLIMBING.steps:
            break
        excess = (move.abs() * units / (CLIMBING.longest_move * ceilings)).amax(1).clamp_min(1)
        move = move * (rate / excess).unsqueeze(1)
        tried, new = with_slopes(height, trial := vectors + move * units)
        new, rises = new * units, tried > values
        bend = vecdot(move, change := slopes - new)
        is_kept = rises & (bend > 0)
        memory.append((move, change * is_kept.unsqueeze(1), torch.where(is_kept, 1 / bend, 0)))
        scale = torch.where(is_kept, bend / vecdot(change, change), scale * (1 + rises))
        rate = torch.where(rises, (rate / CLIMBING.backtracking).clamp_max(1), rate * CLIMBING.backtracking)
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
    units = (CLIMBING.first_unit * ceilings.clamp_max(1)).repeat(len(vectors), 1)
    heights = with_slopes(landscape.height, vectors)[0]
    rising = heights.isfinite()
    for rounds_left in reversed(range(CLIMBING.rounds)):
        if not rising.any():
            break
        own = vectors[rising]
        units[rising] = _rescaled(landscape, own, with_slopes(landscape.height, own)[1], units[rising])
        own, rises = _ascend(landscape.height, own, units[rising], ceilings)
        vectors[rising] = landscape.join(landscape.split(own))
        heights[rising] += rises
        may_matter = _deficits(heights, units)[rising] < margin + rounds_left * rises
        rising = rising.masked_scatter(rising, (rises > CLIMBING.settled) & may_matter)
    return vectors, heights, _deficits(heights, units) < margin

"""L-BFGS for many starts at once. Each has its own units, memory and step, since modes differ in width."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot

from ..._random import normal, signs
from ...parameters.local import rescaling
from .landscape import Landscape
from .settings import CLIMBING


class Ends(NamedTuple):
    """Where starts ended, their units there, and whether their modes' mass may matter."""

    vectors: Tensor
    heights: Tensor
    units: Tensor
    matters: Tensor


def _rescaled(landscape: Landscape, vectors: Tensor, slopes: Tensor, units: Tensor) -> Tensor:
    """Units in which each entry's curvature is near one."""
    ceilings, units = landscape.ceilings(), units.clone()
    own = torch.arange(len(vectors), device=vectors.device)
    for _ in range(CLIMBING.most_rescalings):
        before = units[own]
        moves = (
            CLIMBING.probe_step * before * signs(before.expand(CLIMBING.probes, -1, -1), landscape.generator)
        )
        value, slope = landscape.slopes((vectors[own] + moves).flatten(0, 1))
        squares = ((slope.view_as(moves) - slopes[own]) * before / CLIMBING.probe_step).square()
        squares = squares.masked_fill(value.view(CLIMBING.probes, -1, 1).isinf(), torch.nan)
        units[own] = after = (before * rescaling(squares.nanmean(0))).minimum(ceilings)
        if not len(own := own[(after / before).log().square().mean(1) > CLIMBING.settled_units**2]):
            break
    return units


def _direction(slopes: Tensor, moves: Tensor, changes: Tensor, scale: Tensor) -> Tensor:
    """The two-loop recursion as two triangular solves. The pairs are `(start, memory, size)`, and zero if not kept."""
    products = moves @ changes.mT
    bends = products.diagonal(dim1=1, dim2=2)
    bends += bends == 0
    shares = solve_triangular(products, moves @ slopes.unsqueeze(2), upper=True)
    direction = torch.baddbmm(slopes.unsqueeze(2), changes.mT, shares, alpha=-1) * scale.view(-1, 1, 1)
    rest = torch.baddbmm(bends.unsqueeze(2) * shares, changes, direction, alpha=-1)
    return torch.baddbmm(direction, moves.mT, solve_triangular(products.mT, rest, upper=False)).squeeze(2)


def _ascend(landscape: Landscape, vectors: Tensor, values: Tensor, slopes: Tensor, units: Tensor) -> Tensor:
    """One round, with one trial of each start at each step."""
    slopes, reach = slopes * units, units / (CLIMBING.longest_move * landscape.ceilings())
    moves = changes = vectors.new_zeros(len(vectors), 1, vectors.shape[1])
    scale = rate = torch.ones_like(vectors[:, 0])
    for _ in range(CLIMBING.steps):
        move = _direction(slopes, moves, changes, scale).nan_to_num(0.0, 0.0, 0.0)
        if vecdot(move, slopes).max() < CLIMBING.settled / CLIMBING.steps:
            break
        move = move * (rate / (move.abs() * reach).amax(1).clamp_min(1)).unsqueeze(1)
        tried, new = landscape.slopes(trial := torch.addcmul(vectors, move, units))
        new, rises = new * units, tried > values
        bend = vecdot(move, change := slopes - new)
        is_kept = rises & (bend > 0)
        moves, changes = (
            torch.cat([old[:, 1 - CLIMBING.memory :], pair.where(is_kept[:, None], 0).unsqueeze(1)], 1)
            for old, pair in ((moves, move), (changes, change))
        )
        scale = torch.where(is_kept, bend / vecdot(change, change), scale * (1 + rises))
        rate = torch.where(rises, (rate / CLIMBING.backtracking).clamp_max(1), rate * CLIMBING.backtracking)
        vectors, slopes = trial.where(rises[:, None], vectors), new.where(rises[:, None], slopes)
        values = tried.maximum(values)
    return landscape.join(landscape.split(vectors))


def _is_rounding(landscape: Landscape, vector: Tensor, height: Tensor) -> bool:
    """Whether the height changes much when the vector's last digits do."""
    jitter = CLIMBING.last_digits * torch.finfo(vector.dtype).eps
    nudges = jitter * normal(vector, landscape.generator, (CLIMBING.nudges, len(vector)))
    # A peak may lie against a wall.
    changes = (landscape.slopes(vector * (1 + nudges))[0] - height).nan_to_num(0.0, 0.0, 0.0)
    return bool(changes.abs().max() > CLIMBING.rounding + jitter * height.abs())


def _deficits(heights: Tensor, units: Tensor) -> Tensor:
    """How far each start lies below the best: in height, or in rough mass if that is less, since it may be broad."""
    masses = heights + units.log().sum(1)
    return (heights.max() - heights).minimum(masses.max() - masses)


def _clear_of_walls(landscape: Landscape, ends: Ends, starts: Tensor, nudges: Tensor) -> Tensor:
    """A chain that began against a wall would have no room to move.

    Such an end goes back towards its start, as far as the density stays within a typical draw's distance of the peak.
    """
    vectors, own = ends.vectors.clone(), (ends.matters & ends.heights.isfinite()).nonzero()[:, 0]
    shares = 0.5 ** torch.arange(CLIMBING.retreats, dtype=vectors.dtype, device=vectors.device).unsqueeze(1)
    for index in own[landscape.slopes((vectors + nudges)[own])[0].isinf()].tolist() if len(own) else ():
        path = vectors[index].lerp(starts[index], shares)
        is_typical = landscape.slopes(path)[0] > ends.heights[index] - 1 - vectors.shape[1] / 2
        if is_typical.any():
            vectors[index] = landscape.join(landscape.split(path[is_typical][:1]))[0]
    return vectors


def climbed(landscape: Landscape, starts: Tensor, margin: float) -> Ends:
    """For `(start, size)`. An end matters if it is within `margin` of the best.

    Down a funnel the density rises without end while the mass vanishes. And far out, as where a variance is 1e-16, it may
    be all rounding error, which a climb seeks out. A start that goes either way is dropped; or if it is the first, which
    the module chose, it is left where it began.
    """
    vectors, (heights, slopes) = starts.clone(), landscape.slopes(starts)
    units = (CLIMBING.first_unit * landscape.ceilings().clamp_max(1)).repeat(len(vectors), 1)
    own = heights.isfinite().nonzero()[:, 0]
    if len(own):
        units[own] = _rescaled(landscape, vectors[own], slopes[own], units[own])
    first, is_lost = (
        (starts[0], heights[0].clone(), units[0].clone()),
        torch.zeros_like(heights, dtype=torch.bool),
    )
    first_units = units.clone()
    plunge = CLIMBING.plunge[0] + CLIMBING.plunge[1] * math.sqrt(vectors.shape[1])
    for rounds_left in reversed(range(CLIMBING.rounds)):
        if not len(own):
            break
        before, volumes = heights[own], units[own].log().sum(1)
        vectors[own] = _ascend(landscape, vectors[own], before, slopes[own], units[own])
        heights[own], slopes[own] = landscape.slopes(vectors[own])
        rises = heights[own] - before
        if len(rising := own[rises > CLIMBING.settled]):
            units[rising] = _rescaled(landscape, vectors[rising], slopes[rising], units[rising])
        if not landscape.target.for_mode:
            is_lost[own] = (rises > plunge) & (CLIMBING.neck * rises < volumes - units[own].log().sum(1))
            heights[is_lost] = -torch.inf
        while heights[top := heights.argmax()].isfinite() and _is_rounding(
            landscape, vectors[top], heights[top]
        ):
            heights[top], is_lost[top] = -torch.inf, True
        own = own[
            (rises > CLIMBING.settled) & (_deficits(heights, units)[own] < margin + rounds_left * rises)
        ]
    matters = _deficits(heights, units) < margin
    if is_lost[0]:
        (vectors[0], heights[0], units[0]), matters[0] = first, True
    ends = Ends(vectors, heights, units, matters)
    if landscape.target.for_mode:
        return ends
    return ends._replace(
        vectors=_clear_of_walls(landscape, ends, starts, CLIMBING.wall_gap * first_units * slopes.sign())
    )

"""L-BFGS for many starts at once. Each has its own units, memory and step, since modes differ in width."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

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


class _Memory:
    """The last few moves S and changes of slope Y of each start, in the compact form of Byrd, Nocedal and Schnabel.

    `solved` is R⁻¹S, where R is the upper triangle of S Yᵀ. A new pair changes it by rank one, and the oldest can be
    overwritten, since no other row depends on it.
    """

    def __init__(self, like: Tensor) -> None:
        self.solved, self.changes = like.new_zeros(2, len(like), CLIMBING.memory, like.shape[1])
        self.bends, self.count = like.new_zeros(len(like), 1, CLIMBING.memory), 0

    def add(self, move: Tensor, change: Tensor, bend: Tensor, is_kept: Tensor) -> None:
        """Each is `(start, 1, ...)`."""
        row, change = (move / bend).where(is_kept, 0), change.where(is_kept, 0)
        self.solved.addcmul_((change @ self.solved.mT).mT, row, value=-1)
        place, self.count = slice(first := self.count % CLIMBING.memory, first + 1), self.count + 1
        self.solved[:, place], self.changes[:, place] = row, change
        self.bends[..., place] = bend.where(is_kept, 0)

    def direction(self, slopes: Tensor, scale: Tensor) -> Tensor:
        shares = slopes @ self.solved.mT
        direction = torch.baddbmm(slopes, shares, self.changes, alpha=-1).mul_(scale)
        rest = torch.baddbmm(self.bends * shares, direction, self.changes.mT, alpha=-1)
        return direction.baddbmm_(rest, self.solved).nan_to_num_(0.0, 0.0, 0.0)


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(2, keepdim=True)


def _ascend(landscape: Landscape, vectors: Tensor, values: Tensor, slopes: Tensor, units: Tensor) -> Tensor:
    """One round, with one trial of each start at each step."""
    memory, reach = _Memory(vectors), units / (CLIMBING.longest_move * landscape.ceilings())
    vectors, slopes, units, reach = (rows[:, None] for rows in (vectors, slopes * units, units, reach))
    scale = rate = torch.ones_like(vectors[..., :1])
    values = values.view_as(scale)
    for _ in range(CLIMBING.steps):
        move = memory.direction(slopes, scale)
        if _dot(move, slopes).max() < CLIMBING.settled / CLIMBING.steps:
            break
        move *= rate / (move * reach).abs_().amax(2, keepdim=True).clamp_min_(1)
        tried, new = landscape.slopes((trial := torch.addcmul(vectors, move, units))[:, 0])
        tried, new = tried.view_as(values), new[:, None] * units
        rises, bend = tried > values, _dot(move, change := slopes - new)
        memory.add(move, change, bend, is_kept := rises & (bend > 0))
        scale = torch.where(is_kept, bend / _dot(change, change), scale.addcmul(scale, rises))
        rate = torch.where(rises, (rate / CLIMBING.backtracking).clamp_max_(1), rate * CLIMBING.backtracking)
        vectors, slopes, values = trial.where(rises, vectors), new.where(rises, slopes), tried.maximum(values)
    return landscape.join(landscape.split(vectors[:, 0]))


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
        with landscape.without_autograd():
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

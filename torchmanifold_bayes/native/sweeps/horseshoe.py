"""Sweeps for the spiked covariance of `spiked`, with a horseshoe prior on the frame's half-range Givens angles.

docs/mathematics.md has the derivation.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from ..runtime.compiler import entry_point, routine
from ..runtime.streams import new_streams, uniform
from ..runtime.threads import in_threads
from ..vectors.lanes import WIDTH
from .angle_prior import TABLE_SIZE, log_angles_prior, set_mixture, tabulate
from .column_turns import Turns, jump, loosen, set_pulls, turn_columns, turns_room
from .givens_moves import Room, build_frame, move_angles, products, set_frame
from .slices import slicer
from .spiked import FIXED, Spiked, draw_deviations, log_prior_of, precision_gaps, rows_of

_CARRIED_SDS = 0.6
"""Angles within this many sds of the likelihood move with τ. Larger ones hardly move, since the data would refuse."""
_SWEEPS_PER_TURN = 4
"""Turning every pair costs several passes over the angles, and nearly renews the rotation."""
_ANGLE_CYCLES, _WEIGHING_CYCLES = 500, 250
"""For each angle, beside its products: of drawing it, and of its part in a turn of two columns."""


class Chains(NamedTuple):
    """Contiguous float64 tensors `(chain, ...)`. The last two only report to warm-up."""

    tangents: Tensor
    deviations: Tensor
    shrinkage: Tensor
    """τ and the slab variance."""
    barriers: Tensor
    """`(k, k)`: the lowest that each pair of columns has faced."""
    steps: Tensor
    """The last shift in each of the `Tuning`'s brackets."""


class Tuning(NamedTuple):
    """What changes only how fast the chains mix. The last two are `(k, k)`, and are read above the diagonal."""

    resolutions: Tensor
    """The likelihood's sd in each angle."""
    brackets: Tensor
    """The widths of the slices for log τ, the log slab, log τ with the angles, and then the k × k pairs of columns."""
    jumps: Tensor
    """The chance that a pair tries a jump in a sweep."""
    passable: Tensor
    """The barrier in log density below which a jump may exchange it."""


_JOINT, FIRST_PAIR = 2, 3
_JUMPS, _PASSABLE = range(2)


class Shrinkage(NamedTuple):
    """τ's prior is described like a deviation's. A slab whose `concentration` is zero is fixed."""

    scale_prior: float
    scale_unit: float
    concentration: float
    rate: float


_SCALE_PRIOR, _, _CONCENTRATION, _RATE = range(len(Shrinkage._fields))


@routine
def _log_prior_given(room: Room, grid: np.ndarray, scale: float, slab: float, tangents: np.ndarray) -> float:
    set_mixture(room.mixture, grid, scale, slab)
    tabulate(room.table, room.mixture)
    return log_angles_prior(room.table, tangents, np.int64(0), np.int64(1))


@routine
def _shrinkage_density(context: Any, shift: float) -> float:
    room, prior, grid, scale, slab, moves_slab = context
    if moves_slab:
        slab *= math.exp(shift)
        own = -prior[_CONCENTRATION] * shift - prior[_RATE] / slab
    else:
        scale *= math.exp(shift)
        own = log_prior_of(prior, np.int64(_SCALE_PRIOR), scale) + shift
    return own + _log_prior_given(room, grid, scale, slab, room.tangents)


_draw_shrinkage_shift = slicer(_shrinkage_density)


@routine
def _joint_density(context: Any, shift: float) -> float:
    """Of a shift in log τ that takes along the angles too small for the data to see, which would hold it back.

    It puts r asinh(eˢʰⁱᶠᵗ sinh(t/r)) in `carried`, for each half tangent t.
    """
    room, prior, grid, scale, slab, carried = context
    (d, k), factor, index = room.frame.shape, math.exp(shift), 0
    log_prob = log_prior_of(prior, np.int64(_SCALE_PRIOR), scale * factor) + shift
    for i in range(k):
        reach = _CARRIED_SDS / 2 * room.deviations[k] / (room.deviations[i] * math.sqrt(rows_of(room.model)))
        for _ in range(i + 1, d):
            # In terms of e = exp(−2|t|/r), which cannot overflow.
            old = room.tangents[index]
            e = math.exp(-2 * abs(old) / reach)
            root = math.sqrt((factor * (1 - e)) ** 2 + 4 * e)
            new = abs(old) + reach * math.log((factor * (1 - e) + root) / 2)
            if not new < 1:
                return -math.inf
            carried[index], index = math.copysign(new, old), index + 1
            log_prob += math.log(factor * (1 + e) / root)
    set_frame(room, carried)
    for i in range(k):
        log_prob += room.b[i] / 2 * room.scatter[i]
    return log_prob + _log_prior_given(room, grid, scale * factor, slab, carried)


_draw_joint_shift = slicer(_joint_density)


@routine
def _move_shrinkage(
    stream: np.ndarray,
    room: Room,
    prior: np.ndarray,
    grid: np.ndarray,
    shrinkage: np.ndarray,
    slices: Any,
    carried: np.ndarray,
) -> None:
    (brackets, steps), moves_scale = slices, prior[_SCALE_PRIOR] != FIXED
    for index in range(2):
        if prior[_CONCENTRATION] > 0 if index else moves_scale:
            context = room, prior, grid, shrinkage[0], shrinkage[1], index
            steps[index] = _draw_shrinkage_shift(stream, context, brackets[index], np.int64(1))
            shrinkage[index] *= math.exp(steps[index])
    if moves_scale:
        precision_gaps(room.deviations, room.b)
        joint = room, prior, grid, shrinkage[0], shrinkage[1], carried
        steps[_JOINT] = shift = _draw_joint_shift(stream, joint, brackets[_JOINT], np.int64(1))
        if shift:
            shrinkage[0] *= math.exp(shift)
            for index in range(len(carried)):
                room.tangents[index] = carried[index]


@routine
def _turn_pairs(
    stream: np.ndarray,
    room: Room,
    turns: Turns,
    pairs: np.ndarray,
    slices: Any,
    barriers: np.ndarray,
    turns_all: bool,
) -> None:
    (brackets, steps), k, is_loose = slices, room.frame.shape[1], False
    for p in range(k):
        for q in range(p + 1, k):
            jumps = uniform(stream) < pairs[_JUMPS, p, q]
            if (jumps or turns_all) and not is_loose:
                loosen(room, turns)
                is_loose = True
            if jumps:
                barriers[p, q] = min(barriers[p, q], jump(stream, room, turns, p, q, pairs[_PASSABLE, p, q]))
            if turns_all:
                at = FIRST_PAIR + p * k + q
                steps[at] = turn_columns(stream, room, turns, p, q, brackets[at])


_VECTOR, _MATRIX, _STACK = "f8[::1]", "f8[:, ::1]", "f8[:, :, ::1]"


def _tuple(*kinds: str) -> str:
    return f"Tuple(({', '.join(kinds)}))"


@entry_point(
    f"void(u8[::1], {_tuple(_VECTOR, _MATRIX, _VECTOR, _VECTOR, _STACK)}, "
    f"{_tuple(*[_VECTOR] * 8, _MATRIX, _VECTOR)}, {_tuple(_MATRIX, _MATRIX, _VECTOR, _MATRIX, *[_VECTOR] * 3)}, "
    f"{_tuple(_VECTOR, _MATRIX, *[_VECTOR] * 3)}, {_MATRIX}, {_STACK}, i8, i8[::1])"
)
def _run_chain(
    stream: np.ndarray,
    constants: Any,
    of_room: Any,
    of_turns: Any,
    others: Any,
    numbers: np.ndarray,
    frames: np.ndarray,
    sweeps: int,
    stop: np.ndarray,
) -> None:
    prior, grid, resolutions, brackets, pairs = constants
    _, root, mixture, table, tangents, deviations, b, scatter, frame, _ = of_room
    shrinkage, barriers, steps, turned_root, scratch = others
    room, turns, slices = Room(*of_room), Turns(*of_turns), (brackets, steps)
    k, count, zero = frame.shape[1], len(tangents), np.int64(0)
    trace = products(root, zero, root, zero, zero, len(root) // WIDTH)[0]
    for draw in range(len(numbers)):
        set_mixture(mixture, grid, shrinkage[0], shrinkage[1])
        tabulate(table, mixture)
        set_pulls(turns, mixture, resolutions)
        for sweep in range(sweeps):
            if stop[0]:
                return
            precision_gaps(deviations, b)
            numbers[draw, count + k + 3] = math.sqrt(move_angles(stream, room, turned_root, scratch))
            scatter[k] = trace
            for i in range(k):
                scatter[k] -= scatter[i]
            draw_deviations(stream, room.model, deviations, scatter)
            _turn_pairs(stream, room, turns, pairs, slices, barriers, sweep % _SWEEPS_PER_TURN == 0)
        _move_shrinkage(stream, room, prior, grid, shrinkage, slices, scratch[:count])
        build_frame(frames[draw], tangents)
        for index in range(count):
            numbers[draw, index] = tangents[index]
        for i in range(k + 1):
            numbers[draw, count + i] = deviations[i]
        numbers[draw, count + k + 1], numbers[draw, count + k + 2] = shrinkage[0], shrinkage[1]


class Draws(NamedTuple):
    """Float64 tensors `(chain, draw, ...)`. `step` is about the root mean squared change of the angles in a sweep."""

    frames: Tensor
    angles: Tensor
    scales: Tensor
    noise: Tensor
    global_scale: Tensor
    slab_variance: Tensor
    step: Tensor


def cycles_per_sweep(d: int, r: int, k: int) -> float:
    return d * k * (_ANGLE_CYCLES + r * (k + 3) / 2 + (_WEIGHING_CYCLES + r) * k * k / _SWEEPS_PER_TURN)


def run_chains(
    model: Spiked,
    prior: Shrinkage,
    grid: Tensor,
    tuning: Tuning,
    roots: Tensor,
    state: Chains,
    draws: int,
    sweeps: int,
    generator: Generator,
) -> Draws:
    """Move `state` in place. `roots` `(chain or 1, d, r)` are lower triangular."""
    (chains, count), d, k, run = state.tangents.shape, roots.shape[1], len(tuning.jumps), _run_chain()
    flat = torch.nn.functional.pad(roots, (0, -roots.shape[2] % WIDTH)).contiguous().flatten(1).numpy()
    constants = np.array(prior, float), grid.numpy(), *map(np.asarray, tuning[:2]), np.stack(tuning[2:])
    arrays, streams = [part.numpy() for part in state], new_streams(chains, generator)
    numbers, frames = np.empty((chains, draws, count + k + 4)), np.empty((chains, draws, d, k))

    def advance(c: int, stop: np.ndarray) -> None:
        # Private copies keep two threads off one cache line.
        own, root = [array[c].copy() for array in arrays], flat[c % len(flat)]
        prior_room = map(np.empty, (grid.numel(), TABLE_SIZE))
        scratch = np.empty(k), np.empty(k + 1), np.empty((d, k)), np.empty(len(root) // d * k)
        room = np.array(model, float), root, *prior_room, *own[:2], *scratch
        others = *own[2:], np.empty_like(root), np.empty(d * k)
        turns = tuple(turns_room(d, k, count))
        run(streams[c], constants, room, turns, others, numbers[c], frames[c], sweeps, stop)
        for array, part in zip(arrays, own, strict=True):
            array[c] = part

    in_threads(advance, chains, draws * sweeps * cycles_per_sweep(d, roots.shape[2], k))
    made = torch.from_numpy(numbers)
    angles = 2 * made[..., :count].atan()
    return Draws(torch.from_numpy(frames), angles, made[..., count:-4], *made[..., -4:].unbind(-1))

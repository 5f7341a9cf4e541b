"""Sweeps for the spiked covariance of `spiked`, with a horseshoe prior on the frame's half-range Givens angles.

A chain's state is the angles' half tangents, the deviations, the shrinkage (τ, slab variance), and the
barriers `(k, k)` that its pairs of columns last met.
docs/mathematics.md has the derivation.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from .angle_prior import TABLE_SIZE, log_angles_prior, set_mixture, tabulate
from .column_turns import Turns, loosen, set_pulls, swap_columns, turn_columns, turns_room
from .compiler import entry_point, routine
from .givens_moves import Room, move_angles, products, set_frame
from .lanes import WIDTH
from .slices import slicer
from .spiked import FIXED, Spiked, draw_deviations, log_prior_of, precision_gaps, rows_of
from .streams import new_streams, uniform
from .threads import in_threads

_LOG_WIDTH = 4.0
"""The bracket for τ and the slab: some sds of their logs when the angles say little."""
_CARRIED_SDS = 0.6
"""Angles within this many sds of the likelihood move with τ. Larger ones hardly move, since the data would refuse."""
_ANGLE_CYCLES, _WEIGHING_CYCLES = 500, 250
"""For each angle, beside its products: of drawing it, and of its part in a turn of two columns."""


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
    carried: np.ndarray,
) -> None:
    moves_scale = prior[_SCALE_PRIOR] != FIXED
    for index in range(2):
        if prior[_CONCENTRATION] > 0 if index else moves_scale:
            context = room, prior, grid, shrinkage[0], shrinkage[1], index
            shrinkage[index] *= math.exp(_draw_shrinkage_shift(stream, context, _LOG_WIDTH, np.int64(1)))
    if moves_scale:
        precision_gaps(room.deviations, room.b)
        joint = room, prior, grid, shrinkage[0], shrinkage[1], carried
        shift = _draw_joint_shift(stream, joint, _LOG_WIDTH, np.int64(1))
        if shift:
            shrinkage[0] *= math.exp(shift)
            for index in range(len(carried)):
                room.tangents[index] = carried[index]


@routine
def _turn_pairs(
    stream: np.ndarray, room: Room, turns: Turns, pairs: np.ndarray, barriers: np.ndarray, is_first: bool
) -> None:
    """A draw's first sweep takes every pair once. The others take each as often as its visits say, on average.

    `pairs` stacks the `Tuning`'s visits and passable barriers.
    """
    k, is_loose = room.frame.shape[1], False
    for p in range(k):
        for q in range(p + 1, k):
            for _ in range(1 if is_first else int(pairs[0, p, q] + uniform(stream))):
                if not is_loose:
                    loosen(room, turns)
                is_loose = True
                turn_columns(stream, room, turns, p, q)
                if is_first and pairs[1, p, q] > 0:
                    barriers[p, q] = swap_columns(stream, room, turns, p, q, pairs[1, p, q])


@entry_point(
    "void(u8[::1], f8[::1], f8[:, ::1], f8[::1], f8[:, :, ::1], f8[::1], i8, f8[:, ::1], f8[:, :, ::1], "
    "f8[:, ::1], f8[:, ::1], UniTuple(f8[::1], 10), UniTuple(f8[:, ::1], 2), UniTuple(f8[::1], 4), f8[::1], i8[::1])"
)
def _run_chain(
    stream: np.ndarray,
    prior: np.ndarray,
    grid: np.ndarray,
    resolutions: np.ndarray,
    pairs: np.ndarray,
    shrinkage: np.ndarray,
    sweeps: int,
    numbers: np.ndarray,
    frames: np.ndarray,
    frame: np.ndarray,
    barriers: np.ndarray,
    vectors: Any,
    turn_matrices: Any,
    turn_vectors: Any,
    scratch: np.ndarray,
    stop: np.ndarray,
) -> None:
    model, root, mixture, table, tangents, deviations, b, scatter, projected, turned_root = vectors
    room = Room(model, root, mixture, table, tangents, deviations, b, scatter, frame, projected)
    turns = Turns(turn_matrices[0], turn_vectors[0], turn_matrices[1], *turn_vectors[1:])
    (d, k), count, zero = frame.shape, len(tangents), np.int64(0)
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
            draw_deviations(stream, model, deviations, scatter)
            _turn_pairs(stream, room, turns, pairs, barriers, sweep == 0)
        _move_shrinkage(stream, room, prior, grid, shrinkage, scratch[:count])
        set_frame(room, tangents)
        for j in range(d):
            for i in range(k):
                frames[draw, j, i] = frame[j, i]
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


class Tuning(NamedTuple):
    """What changes only how fast the chains mix."""

    resolutions: Tensor
    """The likelihood's sd in each angle."""
    visits: Tensor
    """`(k, k)`: above the diagonal, how often each pair of columns is turned in a draw's later sweeps."""
    passable: Tensor
    """Likewise, the barrier in log density below which a pair is offered an exchange."""


def cycles_per_sweep(d: int, r: int, k: int) -> float:
    return d * k * (_ANGLE_CYCLES + r * (k + 3) / 2 + (_WEIGHING_CYCLES + r) * k * k / 2)


def run_chains(
    model: Spiked,
    prior: Shrinkage,
    grid: Tensor,
    tuning: Tuning,
    roots: Tensor,
    state: list[Tensor],
    draws: int,
    sweeps: int,
    generator: Generator,
) -> Draws:
    """Move the contiguous float64 `state` in place. `roots` `(chain or 1, d, r)` are lower triangular."""
    (chains, count), d, k, run = state[0].shape, roots.shape[1], len(tuning.visits), _run_chain()
    flat = torch.nn.functional.pad(roots, (0, -roots.shape[2] % WIDTH)).contiguous().flatten(1).numpy()
    constants = np.array(prior, float), grid.numpy(), tuning.resolutions.numpy(), np.stack(tuning[1:])
    arrays, streams = [part.numpy() for part in state], new_streams(chains, generator)
    numbers, frames = np.empty((chains, draws, count + k + 4)), np.empty((chains, draws, d, k))

    def advance(c: int, stop: np.ndarray) -> None:
        # Private copies keep two threads off one cache line.
        own, size, turns = [array[c].copy() for array in arrays], flat.shape[1], turns_room(d, k, count)
        vectors = (
            np.array(model, float),
            flat[c % len(flat)],
            *map(np.empty, (grid.numel(), TABLE_SIZE)),
            *own[:2],
            *map(np.empty, (k, k + 1, size // d * k, size)),
        )
        scratch = (turns.pulls, turns.tried), (turns.present, *turns[3:]), np.empty(d * k)
        run(
            streams[c],
            *constants,
            own[2],
            sweeps,
            numbers[c],
            frames[c],
            np.empty((d, k)),
            own[3],
            vectors,
            *scratch,
            stop,
        )
        for array, part in zip(arrays, own, strict=True):
            array[c] = part

    in_threads(advance, chains, draws * sweeps * cycles_per_sweep(d, roots.shape[2], k))
    made = torch.from_numpy(numbers)
    angles = 2 * made[..., :count].atan()
    return Draws(torch.from_numpy(frames), angles, made[..., count:-4], *made[..., -4:].unbind(-1))

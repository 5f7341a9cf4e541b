"""Sweeps for the spiked covariance of `spiked`, with a horseshoe prior on the frame's half-range Givens angles.

A chain's state is the frame `(d, k)`, the deviations, and the shrinkage (τ, slab variance).
docs/mathematics.md has the derivation.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from .compiler import entry_point, routine
from .givens_moves import (
    Room,
    build_frame,
    dot,
    log_angles_prior,
    move_angles,
    project,
    read_angles,
    restore_root,
    set_mixture,
    swap_columns,
    turn_columns,
)
from .lanes import WIDTH
from .slices import slicer
from .spiked import FIXED, Spiked, draw_deviations, log_prior_of, precision_gaps
from .streams import new_streams
from .threads import in_threads

_LOG_WIDTH = 1.5
"""The bracket for τ and the slab: about the spread of their logs when the angles say little."""
_CARRIED_SDS = 0.6
"""Angles within this many sds of the likelihood move with τ. Larger ones hardly move, since the data would refuse."""
_ANGLE_CYCLES, _READ_CYCLES = 3000, 150
"""What drawing an angle costs beside its products, and what reading one off a frame and weighing it does."""


class Shrinkage(NamedTuple):
    """τ's prior is described like a deviation's. A slab whose `concentration` is zero is fixed."""

    scale_prior: float
    scale_unit: float
    concentration: float
    rate: float


_SCALE_PRIOR, _, _CONCENTRATION, _RATE = range(len(Shrinkage._fields))


@routine
def _shrinkage_density(context: Any, shift: float) -> float:
    room, scale, slab, moves_slab = context
    if moves_slab:
        slab *= math.exp(shift)
        own = -room.prior[_CONCENTRATION] * shift - room.prior[_RATE] / slab
    else:
        scale *= math.exp(shift)
        own = log_prior_of(room.prior, np.int64(_SCALE_PRIOR), scale) + shift
    set_mixture(room, scale, slab)
    return own + log_angles_prior(room)


_draw_shrinkage_shift = slicer(_shrinkage_density)


@routine
def _joint_density(context: Any, shift: float) -> float:
    """Of a shift in log τ that takes along the angles too small for the data to see, which would hold it back.

    It sets the angles to r asinh(eˢʰⁱᶠᵗ sinh(θ/r)), for the θ that are in `trial`.
    """
    room, scale, slab, rows, deviations = context
    (d, k), factor, index = room.work.shape, math.exp(shift), 0
    log_prob = log_prior_of(room.prior, np.int64(_SCALE_PRIOR), scale * factor) + shift
    for i in range(k):
        reach = _CARRIED_SDS * deviations[k] / (deviations[i] * math.sqrt(rows))
        for j in range(i + 1, d):
            # In terms of e = exp(−2|θ|/r), which cannot overflow.
            old = room.trial[j, i]
            e = math.exp(-2 * abs(old) / reach)
            root = math.sqrt((factor * (1 - e)) ** 2 + 4 * e)
            new = abs(old) + reach * math.log((factor * (1 - e) + root) / 2)
            if not new < math.pi / 2:
                return -math.inf
            room.angles[index], index = math.copysign(new, old), index + 1
            log_prob += math.log(factor * (1 + e) / root)
    project(room)
    set_mixture(room, scale * factor, slab)
    for i in range(k):
        log_prob += room.b[i] / 2 * dot(room.projected, i, room.projected, i, len(room.root) // (WIDTH * d))
    return log_prob + log_angles_prior(room)


_draw_joint_shift = slicer(_joint_density)


@routine
def _move_shrinkage(
    stream: np.ndarray,
    room: Room,
    frame: np.ndarray,
    shrinkage: np.ndarray,
    rows: float,
    deviations: np.ndarray,
) -> None:
    (d, k), moves_scale = frame.shape, room.prior[_SCALE_PRIOR] != FIXED
    for index in range(2):
        if room.prior[_CONCENTRATION] > 0 if index else moves_scale:
            context = room, shrinkage[0], shrinkage[1], index
            shrinkage[index] *= math.exp(_draw_shrinkage_shift(stream, context, _LOG_WIDTH, np.int64(1)))
    if moves_scale:
        index = 0
        for i in range(k):
            for j in range(i + 1, d):
                room.trial[j, i], index = room.angles[index], index + 1
        joint = room, shrinkage[0], shrinkage[1], rows, deviations
        shift = _draw_joint_shift(stream, joint, _LOG_WIDTH, np.int64(1))
        if shift:
            shrinkage[0] *= math.exp(shift)
            build_frame(room.angles, frame)
        else:
            _joint_density(joint, shift)
    set_mixture(room, shrinkage[0], shrinkage[1])


@entry_point(
    "void(u8[::1], f8[::1], f8[::1], f8[:, ::1], f8[::1], f8[:, ::1], f8[::1], f8[::1], i8, f8[:, ::1], f8[::1], "
    "f8[:, ::1], f8[::1], f8[::1], f8[:, :, ::1], i8[::1])"
)
def _run_chain(
    stream: np.ndarray,
    model: np.ndarray,
    prior: np.ndarray,
    grid: np.ndarray,
    root: np.ndarray,
    frame: np.ndarray,
    deviations: np.ndarray,
    shrinkage: np.ndarray,
    sweeps: int,
    draws: np.ndarray,
    mixture: np.ndarray,
    vectors: np.ndarray,
    turned_root: np.ndarray,
    projected: np.ndarray,
    frames: np.ndarray,
    stop: np.ndarray,
) -> None:
    (d, k), scatter, zero = frame.shape, vectors[1], np.int64(0)
    count, length = draws.shape[1] - k - 4, len(root) // (WIDTH * d)
    trace = dot(root, zero, root, zero, d * length)
    for draw in draws:
        room = Room(
            prior, grid, mixture, draw[:count], vectors[0], turned_root, projected, frames[0], frames[1]
        )
        restore_root(room, root)
        set_mixture(room, shrinkage[0], shrinkage[1])
        read_angles(room, frame, zero, zero, np.float64(0))
        for _ in range(sweeps):
            if stop[0]:
                return
            precision_gaps(deviations, room.b)
            draw[count + k + 3] = math.sqrt(move_angles(stream, room, frame, root))
            log_prior = read_angles(room, frame, zero, zero, np.float64(0))
            for p in range(k):
                for q in range(p + 1, k):
                    log_prior = turn_columns(stream, room, frame, p, q, log_prior)
                    log_prior = swap_columns(stream, room, frame, deviations, model[0], p, q, log_prior)
            read_angles(room, frame, zero, zero, np.float64(0))
            _move_shrinkage(stream, room, frame, shrinkage, model[0], deviations)
            scatter[k] = trace
            for j in range(k):
                scatter[j] = dot(projected, j, projected, j, length)
                scatter[k] -= scatter[j]
            draw_deviations(stream, model, deviations, scatter)
        for j in range(k + 1):
            draw[count + j] = deviations[j]
        draw[count + k + 1], draw[count + k + 2] = shrinkage[0], shrinkage[1]


class Draws(NamedTuple):
    """Float64 tensors `(chain, draw, ...)`. `step` is the root mean squared change of the angles in a sweep."""

    angles: Tensor
    scales: Tensor
    noise: Tensor
    global_scale: Tensor
    slab_variance: Tensor
    step: Tensor


def cycles_per_sweep(d: int, r: int, k: int) -> float:
    return d * k * (_ANGLE_CYCLES + r * (k + 3) + _READ_CYCLES * k * k)


def run_chains(
    model: Spiked,
    prior: Shrinkage,
    grid: Tensor,
    roots: Tensor,
    state: list[Tensor],
    draws: int,
    sweeps: int,
    generator: Generator,
) -> Draws:
    """Move the contiguous float64 `state` in place, for `roots` `(chain or 1, d, r)` and a `grid` `(2, 12)`."""
    (chains, d, k), run = state[0].shape, _run_chain()
    flat = torch.nn.functional.pad(roots, (0, -roots.shape[2] % WIDTH)).contiguous().flatten(1).numpy()
    constants, streams = (
        (np.array(model, float), np.array(prior, float), grid.numpy()),
        new_streams(chains, generator),
    )
    arrays, numbers = (
        [part.numpy() for part in state],
        np.empty((chains, draws, d * k - k * (k + 1) // 2 + k + 4)),
    )

    def advance(c: int, stop: np.ndarray) -> None:
        # Private copies keep two threads off one cache line.
        own, size = [array[c].copy() for array in arrays], flat.shape[1]
        room = map(np.empty, [(grid.numel() + 1,), (2, k + 1), (size,), (size // d * k,), (2, d, k)])
        run(streams[c], *constants, flat[c % len(flat)], *own, sweeps, numbers[c], *room, stop)
        for array, part in zip(arrays, own, strict=True):
            array[c] = part

    in_threads(advance, chains, draws * sweeps * cycles_per_sweep(d, roots.shape[2], k))
    made = torch.from_numpy(numbers)
    return Draws(made[..., : -k - 4], made[..., -k - 4 : -4], *made[..., -4:].unbind(-1))

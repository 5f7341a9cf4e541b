"""Annealing of a mixture's component, from the moments of one set of rows to those of another.

Its log likelihood is linear in the moments of [x 1], so every blend of two is a table's too, with a fractional size.
The way back must be the time reversal of the way there, for Bennett's ratio and for a Metropolis test alike.
"""

import math
from typing import NamedTuple

import numpy as np
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..runtime.compiler import entry_point, routine
from ..runtime.streams import new_streams
from ..runtime.threads import in_threads
from ..vectors.padded import inner, multiply, padded
from .components import PARTS, PRIORS, Parts, Priors, move_component
from .mixtures import Mixture, Sweeper, sweep_cycles

_SETTLING = 30
"""Sweeps before a path sets out. It begins at a draw for nearly the same rows."""
_TRACE = 0.1
"""An outlying row's pull on a component falls as one over its weight plus about this much."""
_MOSTLY = 3
"""A component that gains this many times the rows that it loses is annealed as if it only gained."""

Room = tuple[np.ndarray, np.ndarray, np.ndarray]
ROOM = "Tuple((f8[:, ::1], f8[:, :, ::1], f8[:, ::1]))"


def new_room(d: int) -> Room:
    """For a blend of the moments, a sweep's two matrices, and the moments' change with its size in a row of its own."""
    return np.zeros((d + 1, d + 1)), np.zeros((2, d + 1, padded(d))), np.zeros((d + 2, padded(d)))


@routine
def _log_likelihood(
    moments: np.ndarray,
    mean: np.ndarray,
    axes: np.ndarray,
    ratios: np.ndarray,
    precision: float,
    room: np.ndarray,
) -> float:
    """Without the constant for each row."""
    d, total = len(mean), 0.0
    multiply(axes, moments, room)
    for p in range(d):
        sums = centre = 0.0
        for i in range(d):
            sums, centre = sums + moments[d, i] * axes[p, i], centre + mean[i] * axes[p, i]
        squares = inner(axes, p, room, p) + centre * (moments[-1, 0] * centre - 2 * sums)
        total += moments[-1, 0] * math.log(precision * ratios[p]) - precision * ratios[p] * squares
    return total / 2


@routine
def _share(time: float, gained: int, lost: int) -> float:
    """Of the change, at a time from 0 to 1. It grows slowly where the rows that come or go are nearly absent."""
    if gained > _MOSTLY * lost:
        return _TRACE * math.expm1(time * math.log1p(1 / _TRACE))
    if lost > _MOSTLY * gained:
        return 1 - _TRACE * math.expm1((1 - time) * math.log1p(1 / _TRACE))
    return math.sin(math.pi / 2 * time) ** 2


@routine
def anneal(
    stream: np.ndarray,
    priors: Priors,
    parts: Parts,
    k: int,
    start: np.ndarray,
    end: np.ndarray,
    steps: int,
    traffic: tuple[int, int],
    is_reversed: bool,
    room: Room,
    stop: np.ndarray,
) -> float:
    """Moves component k, and returns the log weight. That leaves out the (2π)^(d/2) of each row.

    Only the lower triangles of the moments `start` and `end` are read. `traffic` counts the rows gained and lost.
    """
    (means, axes, ratios, precisions, _), (blend, squares, change) = parts, room
    d, share, work = len(start) - 1, 0.0, 0.0
    for i in range(d):
        for j in range(i + 1):
            change[i, j] = change[j, i] = end[i, j] - start[i, j]
        change[d, i] = end[d, i] - start[d, i]
    change[-1, 0] = end[d, d] - start[d, d]
    for step in range(steps):
        if stop[0]:
            return math.nan
        if step:
            for i in range(d + 1):
                for j in range(i + 1):
                    blend[i, j] = start[i, j] + share * (end[i, j] - start[i, j])
            phase = steps - step if is_reversed else step
            move_component(stream, priors, parts, k, blend, phase, is_reversed, squares)
        gain = _share((step + 1) / steps, traffic[0], traffic[1]) - share
        share += gain
        work += gain * _log_likelihood(change, means[k], axes[k], ratios[k], precisions[k], squares[0])
    return work


@entry_point(
    f"f8(u8[::1], {PRIORS}, {PARTS}, i8, f8[:, ::1], f8[:, ::1], i8, UniTuple(i8, 2), b1, {ROOM}, i8[::1])"
)
def _settle_and_anneal(
    stream: np.ndarray,
    priors: Priors,
    parts: Parts,
    k: int,
    start: np.ndarray,
    end: np.ndarray,
    steps: int,
    traffic: tuple[int, int],
    is_reversed: bool,
    room: Room,
    stop: np.ndarray,
) -> float:
    for _ in range(_SETTLING):
        move_component(stream, priors, parts, k, start, np.int64(0), is_reversed, room[1])
    return anneal(stream, priors, parts, k, start, end, steps, traffic, is_reversed, room, stop)


class Path(NamedTuple):
    """Of component `k`, between moments `(d + 1, d + 1)`."""

    k: int
    start: np.ndarray
    end: np.ndarray
    steps: int
    traffic: tuple[int, int]
    is_reversed: bool


def step_cycles(sweeper: Sweeper) -> float:
    """Roughly what one step of one component costs."""
    d = len(sweeper.table)
    return sweep_cycles(0, d, 1, sweeper.constants[5], 0)


def works(sweeper: Sweeper, state: Mixture, path: Path, generator: Generator) -> Tensor:
    """Log weights `(chain,)` from draws near the start. Their exponentials average to a ratio of marginal likelihoods."""
    (chains, _, d), run = state.means.shape, _settle_and_anneal()
    state = state._replace(axes=pad(state.axes, (0, padded(d) - d)))
    arrays, streams = (
        [part.contiguous().clone().numpy() for part in state[1:]],
        new_streams(chains, generator),
    )

    def follow(chain: int, stop: np.ndarray) -> float:
        parts = tuple(array[chain] for array in arrays)
        return float(run(streams[chain], sweeper.constants[3:], parts, *path, new_room(d), stop))

    return state.means.new_tensor(in_threads(follow, chains, path.steps * step_cycles(sweeper)))

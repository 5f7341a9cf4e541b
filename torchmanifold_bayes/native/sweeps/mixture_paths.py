"""Annealing of a mixture's component, from the moments of one set of rows to those of another.

Its log likelihood is linear in the moments of [x 1], so every blend of two is a table's too, with a fractional size.
The way back must be the time reversal of the way there, for Bennett's ratio and for a Metropolis test alike.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..runtime.compiler import entry_point, routine
from ..runtime.streams import new_streams
from ..runtime.threads import in_threads
from ..vectors.padded import padded
from .components import sweep_component
from .mixtures import Mixture, Sweeper, sweep_cycles

_SETTLING = 30
"""Sweeps before a path sets out. It begins at a draw for nearly the same rows."""
_TRACE = 0.1
"""An outlying row's pull on a component falls as one over its weight plus about this much."""


@routine
def _log_likelihood(
    moments: np.ndarray, mean: np.ndarray, axes: np.ndarray, ratios: np.ndarray, precision: float
) -> float:
    """Without the constant for each row."""
    d, total = len(mean), 0.0
    for p in range(d):
        squares = sums = centre = 0.0
        for i in range(d):
            pushed = 0.0
            for j in range(d):
                pushed += moments[i, j] * axes[p, j]
            squares, sums = squares + pushed * axes[p, i], sums + moments[d, i] * axes[p, i]
            centre += mean[i] * axes[p, i]
        squares += centre * (moments[d, d] * centre - 2 * sums)
        total += moments[d, d] * math.log(precision * ratios[p]) - precision * ratios[p] * squares
    return total / 2


@entry_point(
    "f8(u8[::1], f8[:, :, ::1], i8, f8[:, :, ::1], f8[:, ::1], i8, b1,"
    " f8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[::1], i8[::1], f8[:, :, ::1], i8, f8[::1], b1, i8[::1])"
)
def _anneal(
    stream: np.ndarray,
    moments: np.ndarray,
    k: int,
    mean_priors: np.ndarray,
    noise_priors: np.ndarray,
    width: int,
    is_free: bool,
    means: np.ndarray,
    axes: np.ndarray,
    ratios: np.ndarray,
    precisions: np.ndarray,
    dimensions: np.ndarray,
    room: np.ndarray,
    settling: int,
    shares: np.ndarray,
    is_reversed: bool,
    stop: np.ndarray,
) -> float:
    """`moments` holds those at the start, their change, and room for a blend."""
    start, change, blend = moments[0], moments[1], moments[2]
    share = work = 0.0
    for step in range(-settling, len(shares)):
        if stop[0]:
            return math.nan
        if step:
            for i in range(len(blend)):
                for j in range(i + 1):
                    blend[i, j] = start[i, j] + share * change[i, j]
            precisions[k], dimensions[k] = sweep_component(
                stream, blend, mean_priors[k], noise_priors[k], width, is_free,
                means[k], axes[k], ratios[k], precisions[k], dimensions[k], room[0], room[1], is_reversed,
            )  # fmt: skip
        if step >= 0:
            gain, share = shares[step] - share, shares[step]
            work += gain * _log_likelihood(change, means[k], axes[k], ratios[k], precisions[k])
    return work


@functools.lru_cache(16)
def schedule(steps: int, gains: bool, loses: bool) -> np.ndarray:
    """The share of the change after each step. The steps are short where a row is nearly absent."""
    times = np.linspace(0, 1, steps + 1)
    rising = _TRACE * np.expm1(times * math.log1p(1 / _TRACE))
    return (np.sin(np.pi / 2 * times) ** 2 if gains == loses else rising if gains else 1 - rising[::-1])[1:]


class Path(NamedTuple):
    """Of component `k`. Only the lower triangle of `start` `(d + 1, d + 1)` is read, and all of `change`."""

    k: int
    start: np.ndarray
    change: np.ndarray
    shares: np.ndarray
    is_reversed: bool

    def follow(
        self, sweeper: Sweeper, stream: np.ndarray, state: list[np.ndarray], settling: int, stop: np.ndarray
    ) -> float:
        """Moves one chain's arrays, and returns the log weight. That leaves out the (2π)^(d/2) of each row."""
        moments, size = np.stack([self.start, self.change, self.start]), len(self.start)
        room, plan = np.zeros((2, size, padded(size - 1))), (settling, self.shares, self.is_reversed)
        return float(
            _anneal()(stream, moments, self.k, *sweeper.constants[3:], *state[1:], room, *plan, stop)
        )


def load() -> None:
    """Compile in the caller's thread, which alone can announce it."""
    _anneal()


def step_cycles(sweeper: Sweeper) -> float:
    """Roughly what one step of one component costs."""
    d = len(sweeper.table)
    return sweep_cycles(0, d, 1, sweeper.constants[5], 0) + d**3 / 2


def works(sweeper: Sweeper, state: Mixture, path: Path, generator: Generator) -> Tensor:
    """Log weights `(chain,)` from draws near the start. Their exponentials average to a ratio of marginal likelihoods."""
    chains, _, d = state.means.shape
    state = state._replace(axes=pad(state.axes, (0, padded(d) - d)))
    load()
    arrays, streams = [part.contiguous().clone().numpy() for part in state], new_streams(chains, generator)

    def follow(chain: int, stop: np.ndarray) -> float:
        return path.follow(sweeper, streams[chain], [array[chain] for array in arrays], _SETTLING, stop)

    return state.means.new_tensor(in_threads(follow, chains, len(path.shares) * step_cycles(sweeper)))

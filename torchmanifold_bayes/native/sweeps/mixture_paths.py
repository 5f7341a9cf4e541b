"""Annealed importance sampling of a mixture's component, from the moments of one set of rows to those of another.

Its log likelihood is linear in the moments of [x 1], so every blend of two is a table's too, with a fractional size.
"""

import math

import numpy as np
import torch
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
    "f8(u8[::1], f8[:, :, ::1], f8[:, ::1], f8[::1], i8, b1, f8[::1], f8[:, ::1], f8[::1], f8, i8,"
    " f8[:, :, ::1], i8, i8[::1])"
)
def _work(
    stream: np.ndarray,
    moments: np.ndarray,
    mean_prior: np.ndarray,
    noise_prior: np.ndarray,
    width: int,
    is_free: bool,
    mean: np.ndarray,
    axes: np.ndarray,
    ratios: np.ndarray,
    precision: float,
    used: int,
    room: np.ndarray,
    steps: int,
    stop: np.ndarray,
) -> float:
    """`moments` holds those at the start, their change, and room for a blend."""
    start, change, blend = moments[0], moments[1], moments[2]
    share = work = 0.0
    for step in range(-_SETTLING, steps):
        if stop[0]:
            return math.nan
        for i in range(len(blend)):
            for j in range(i + 1):
                blend[i, j] = start[i, j] + share * change[i, j]
        precision, used = sweep_component(
            stream, blend, mean_prior, noise_prior, width, is_free,
            mean, axes, ratios, precision, used, room[0], room[1],
        )  # fmt: skip
        if step >= 0:
            # The first trace of an outlying row moves a component most, so the steps are short at both ends.
            gain = math.sin(math.pi / 2 * (step + 1) / steps) ** 2 - share
            share, work = share + gain, work + gain * _log_likelihood(change, mean, axes, ratios, precision)
    return work


def step_cycles(d: int, width: int) -> float:
    """Roughly what one step of one component costs."""
    return sweep_cycles(0, d, 1, width, 0) + d**3 / 2


def works(
    sweeper: Sweeper, state: Mixture, k: int, start: Tensor, end: Tensor, steps: int, generator: Generator
) -> Tensor:
    """Log weights `(chain,)` of component `k`, from moments `(d + 1, d + 1)` to others. `state` is near the first.

    Their exponentials average to the ratio of the marginal likelihoods, without the (2π)^(d/2) of each row.
    """
    (chains, _, d), run = state.means.shape, _work()
    state = state._replace(axes=pad(state.axes, (0, padded(d) - d)))
    arrays = [part[:, k].contiguous().clone().numpy() for part in state[1:]]
    mean_priors, other_priors, width, is_free = sweeper.constants[3:]
    priors = mean_priors[k], other_priors[k], width, is_free
    moments, streams = torch.stack([start, end - start, start]).numpy(), new_streams(chains, generator)

    def follow(chain: int, stop: np.ndarray) -> float:
        own, room = (array[chain] for array in arrays), np.zeros((2, d + 1, padded(d)))
        return float(run(streams[chain], moments.copy(), *priors, *own, room, steps, stop))

    return start.new_tensor(in_threads(follow, chains, steps * step_cycles(d, width)))

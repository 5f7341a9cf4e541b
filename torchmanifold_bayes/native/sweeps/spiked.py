"""Gibbs sweeps for the spiked covariance U diag(s)² Uᵀ + σ²I, in the eigenbasis of a scatter matrix.

A chain's state is the frame U and the deviations (s, σ). The scales' prior is exchangeable, so the chain leaves
them unordered, which lets them cross; only its draws are sorted.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Generator, Tensor

from ..runtime.compiler import entry_point, inlined, routine
from ..runtime.streams import new_streams
from ..runtime.threads import in_threads
from .rotations import has_weak_column, reorthonormalize, scratch_for, sweep_cycles, sweep_frame
from .slices import slicer

HALF_NORMAL, HALF_CAUCHY, FIXED = 0.0, 1.0, 2.0
"""The kinds of prior that a deviation may have."""
_LOG_WIDTH = 1.5
"""The slice's bracket on the log scale: about the spread of a scale that the data do not determine."""
_MOST_WIDTHS = 16
_DEVIATION_CYCLES = 1500


class Spiked(NamedTuple):
    """The posterior's constants. `vagueness` is rows × the prior variance of the mean, or infinity."""

    rows: float
    features: float
    power: float
    vagueness: float
    scales_prior: float
    scales_unit: float
    noise_prior: float
    noise_unit: float


_ROWS, _FEATURES, _POWER, _VAGUENESS, _SCALES_PRIOR, _, _NOISE_PRIOR, _ = range(len(Spiked._fields))


@routine
def log_prior_of(model: np.ndarray, prior: int, deviation: float) -> float:
    square = (deviation / model[prior + 1]) ** 2
    return -square / 2 if model[prior] == HALF_NORMAL else -math.log1p(square) * (model[prior] == HALF_CAUCHY)


@routine
def _eigenspace(model: np.ndarray, variance: float, scatter: float, dimensions: float) -> float:
    """The log likelihood of the data's part in one eigenspace of the covariance, with the mean integrated out."""
    volume = (model[_ROWS] - 1) * math.log(variance) + math.log1p(variance / model[_VAGUENESS])
    return -(dimensions * volume + scatter / variance) / 2


@inlined
def rows_of(model: np.ndarray) -> float:
    return model[_ROWS]


@routine
def column_terms(model: np.ndarray, scale: float, noise: float, scatter: float) -> float:
    """The terms of the log density that hold one column and its scale, with the scatter that it takes from the noise."""
    likelihood = _eigenspace(model, scale**2 + noise**2, scatter, 1.0) + scatter / (2 * noise**2)
    return likelihood + log_prior_of(model, _SCALES_PRIOR, scale)


@routine
def _terms_in(
    model: np.ndarray, deviations: np.ndarray, scatter: np.ndarray, index: int, value: float
) -> float:
    """The terms of the log density that hold one deviation, at `value`."""
    k = len(deviations) - 1
    if index < k:
        total = _eigenspace(model, value**2 + deviations[k] ** 2, scatter[index], 1.0)
        return total + log_prior_of(model, _SCALES_PRIOR, value)
    total = _eigenspace(model, value**2, scatter[k], model[_FEATURES] - k)
    for j in range(k):
        total += _eigenspace(model, deviations[j] ** 2 + value**2, scatter[j], 1.0)
    return total + log_prior_of(model, _NOISE_PRIOR, value)


@routine
def _shifted_terms(context: Any, shift: float) -> float:
    """In the log of a deviation's ratio to its present value."""
    model, deviations, scatter, index = context
    return _terms_in(model, deviations, scatter, index, deviations[index] * math.exp(shift)) + shift


_draw_shift = slicer(_shifted_terms)


@routine
def draw_deviations(
    stream: np.ndarray, model: np.ndarray, deviations: np.ndarray, scatter: np.ndarray
) -> None:
    """Each scale and then the noise, given the scatter along each column and, last, outside them all."""
    for index in range(len(deviations) - (model[_NOISE_PRIOR] == FIXED)):
        context = model, deviations, scatter, index
        deviations[index] *= math.exp(_draw_shift(stream, context, _LOG_WIDTH, np.int64(_MOST_WIDTHS)))


@routine
def precision_gaps(deviations: np.ndarray, b: np.ndarray) -> None:
    """1/σ² − 1/(s² + σ²) for each scale."""
    noise = deviations[len(deviations) - 1] ** 2
    for j in range(len(deviations) - 1):
        b[j] = deviations[j] ** 2 / (deviations[j] ** 2 + noise) / noise


@routine
def _split_scatter(frame: np.ndarray, a: np.ndarray, scatter: np.ndarray) -> None:
    """The scatter along each column, and last, outside them all."""
    n, k = frame.shape
    for j in range(k + 1):
        scatter[j] = 0.0
    for i in range(n):
        outside = 1.0
        for j in range(k):
            scatter[j] += a[i] * frame[i, j] ** 2
            outside -= frame[i, j] ** 2
        scatter[k] += a[i] * max(outside, 0.0)


@routine
def _write_sorted(
    frame: np.ndarray, deviations: np.ndarray, columns: np.ndarray, sorted_: np.ndarray
) -> None:
    n, k = frame.shape
    for j in range(k):
        place = 0
        for other in range(k):
            place += deviations[other] > deviations[j] or (deviations[other] == deviations[j] and other < j)
        sorted_[place] = deviations[j]
        for i in range(n):
            columns[place, i] = frame[i, j]
    sorted_[k] = deviations[k]


@entry_point(
    "void(u8[::1], f8[::1], f8[::1], f8[:, ::1], f8[::1], i8, b1, f8[:, :, ::1],"
    " f8[:, ::1], f8[:, ::1], f8[:, ::1], i8[::1])"
)
def _run_chain(
    stream: np.ndarray,
    model: np.ndarray,
    a: np.ndarray,
    frame: np.ndarray,
    deviations: np.ndarray,
    sweeps: int,
    is_weak: bool,
    columns: np.ndarray,
    numbers: np.ndarray,
    vectors: np.ndarray,
    scratch: np.ndarray,
    stop: np.ndarray,
) -> None:
    k = frame.shape[1]
    b, scatter = vectors[0], vectors[1]
    for draw in range(len(columns)):
        turned = 0.0
        for _ in range(sweeps):
            if stop[0]:
                return
            precision_gaps(deviations, b)
            turned = sweep_frame(stream, frame, a, b, model[_POWER], is_weak, scratch)
            _split_scatter(frame, a, scatter)
            draw_deviations(stream, model, deviations, scatter)
        reorthonormalize(frame)
        _write_sorted(frame, deviations, columns[draw], numbers[draw])
        log_prob = _terms_in(model, deviations, scatter, k, deviations[k])
        for j in range(k):
            log_prob += log_prior_of(model, _SCALES_PRIOR, deviations[j])
        numbers[draw, k + 1], numbers[draw, k + 2] = log_prob, math.sqrt(turned)


class Draws(NamedTuple):
    """Float64 tensors `(chain, draw, ...)`. `angle` is the root mean squared sine of a sweep's rotations."""

    frames: Tensor
    scales: Tensor
    noise: Tensor
    log_prob: Tensor
    angle: Tensor


def cycles_per_sweep(model: Spiked, n: int, k: int) -> float:
    return sweep_cycles(n, k, model.power) + 3 * k * _DEVIATION_CYCLES


def run_chains(
    model: Spiked,
    a: Tensor,
    frames: Tensor,
    deviations: Tensor,
    draws: int,
    sweeps: int,
    generator: Generator,
) -> Draws:
    """Move contiguous float64 `frames` `(chain, n, k)` and `deviations` `(chain, k + 1)` in place.

    `a` holds the decreasing eigenvalues.
    """
    (chains, n, k), run = frames.shape, _run_chain()
    streams, constants, values = new_streams(chains, generator), np.array(model, float), a.numpy()
    columns, numbers = np.empty((chains, draws, k, n)), np.empty((chains, draws, k + 3))
    is_weak = model.power > 0 or has_weak_column(values, k, model.rows)
    states = list(zip(frames.numpy(), deviations.numpy(), strict=True))

    def advance(c: int, stop: np.ndarray) -> None:
        # Private copies keep two threads off one cache line.
        frame, own = states[c][0].copy(), states[c][1].copy()
        room = np.empty((2, k + 1)), scratch_for(k)
        run(streams[c], constants, values, frame, own, sweeps, is_weak, columns[c], numbers[c], *room, stop)
        states[c][0][:], states[c][1][:] = frame, own

    in_threads(advance, chains, draws * sweeps * cycles_per_sweep(model, n, k))
    rest = torch.from_numpy(numbers)
    return Draws(torch.from_numpy(columns).mT, rest[..., :k], *rest[..., k:].unbind(-1))

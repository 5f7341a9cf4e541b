"""One component of a subspace mixture, given its rows' moments. docs/mathematics.md has the conditionals.

Along axis j its precision is `precision × ratios[j]`, and the axes out of use have a ratio of one. Matrices but the
moments are padded. With `is_reversed`, the moves come in the opposite order, which makes the sweep's time reversal.
"""

import math

import numpy as np

from ..runtime.compiler import routine
from ..runtime.streams import normal, uniform
from ..vectors.padded import cholesky, inner, multiply, solve_lower, solve_upper, turn, weighted_gram
from .angles import reflect_angle, renew_angle
from .component_sizes import (
    birth_or_death,
    draw_ratio,
    move_the_edge,
    precision_given_ratios,
    precision_given_variances,
)

_SIZE_ROUNDS = 2
"""The variances and the dimension cost little beside the axes, and hold each other back."""
_PERIOD = 4
"""Sweeps from one that draws the angles to the next. Those between reflect them, which does nearly as well at half
of the cost."""

Priors = tuple[np.ndarray, np.ndarray, int, bool]
PRIORS = "Tuple((f8[:, :, ::1], f8[:, ::1], i8, b1))"
"""The last four of a `Sweeper`'s constants."""
Parts = tuple[np.ndarray, ...]
PARTS = "Tuple((f8[:, ::1], f8[:, :, ::1], f8[:, ::1], f8[::1], i8[::1]))"
"""One chain's arrays of a `Mixture`, after the weights."""


@routine
def _draw_mean(
    stream: np.ndarray,
    moments: np.ndarray,
    prior: np.ndarray,
    axes: np.ndarray,
    ratios: np.ndarray,
    precision: float,
    mean: np.ndarray,
    root: np.ndarray,
) -> None:
    d = len(mean)
    pull = root[d]
    weighted_gram(axes, ratios, precision, root)
    for i in range(d):
        total = prior[0, i] / prior[1, i] ** 2
        for j in range(d):
            total += root[i, j] * moments[d, j]
            root[i, j] *= moments[d, d]
        pull[i] = total
        root[i, i] += 1 / prior[1, i] ** 2
    cholesky(root, d)
    solve_lower(root, pull, d)
    for i in range(d):
        pull[i] += normal(stream)
    solve_upper(root, pull, d)
    for i in range(d if math.isfinite(pull[0]) else 0):
        mean[i] = pull[i]


@routine
def _push(
    moments: np.ndarray, mean: np.ndarray, axes: np.ndarray, scatter: np.ndarray, pushed: np.ndarray
) -> None:
    """Each axis times the scatter about the mean, and in the last row each axis's sum of squares."""
    d = len(mean)
    for i in range(d):
        for j in range(i + 1):
            shift = mean[i] * (moments[d, d] * mean[j] - moments[d, j]) - moments[d, i] * mean[j]
            scatter[i, j] = scatter[j, i] = moments[i, j] + shift if moments[d, d] else 0.0
    multiply(axes, scatter, pushed)
    for p in range(d):
        pushed[d, p] = inner(axes, p, pushed, p)


@routine
def _turn_axes(
    stream: np.ndarray,
    axes: np.ndarray,
    pushed: np.ndarray,
    ratios: np.ndarray,
    precision: float,
    used: int,
    room: np.ndarray,
    is_reversed: bool,
    reflects: bool,
) -> None:
    """Each axis in use with every later one, and a few idle pairs. The sums of squares are kept up to date.

    A stage's pairs share no axis, so the processor can overlap their angles, and then their turns.
    """
    d = len(axes)
    sums, firsts, seconds, cosines, sines = pushed[d], room[0], room[0, d // 2 :], room[1], room[1, d // 2 :]
    for stage in range(d):
        total, count = d - 1 - stage if is_reversed else stage, 0
        for p in range(d):
            q = total - p if total >= p else total - p + d
            if q > p and (p < used or q == p + 1):
                firsts[count], seconds[count], sines[count] = p, q, inner(axes, p, pushed, q)
                count += 1
        for m in range(count):
            i, j, cross = np.uint64(firsts[m]), np.uint64(seconds[m]), sines[m]
            half, gain = (sums[i] - sums[j]) / 2, precision * (ratios[j] - ratios[i]) / 2
            h, r = gain * half, gain * cross
            cosine, sine = reflect_angle(h, r) if reflects else renew_angle(stream, h, r)
            change = 2 * sine * (cosine * cross - sine * half)
            sums[i], sums[j], cosines[m], sines[m] = sums[i] + change, sums[j] - change, cosine, sine
        for m in range(count):
            turn(axes, int(firsts[m]), int(seconds[m]), cosines[m], sines[m])
            turn(pushed, int(firsts[m]), int(seconds[m]), cosines[m], sines[m])


@routine
def _shuffle(stream: np.ndarray, axes: np.ndarray, ratios: np.ndarray, used: int) -> None:
    """The turns are valid only if the axes in use are in random order, and the idle ones too."""
    for p in range(1, len(axes)):
        first = 0 if p < used else used
        q = first + int(uniform(stream) * (p + 1 - first))
        if q != p:
            turn(axes, p, q, np.float64(0), np.float64(1))
            ratios[p], ratios[q] = ratios[q], ratios[p]


@routine
def _sweep_component(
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
    pushed: np.ndarray,
    room: np.ndarray,
    is_reversed: bool,
) -> tuple[float, int]:
    """Moves the arrays in place, and returns the new precision and dimension. `pushed` and `room` have d + 1 rows."""
    d = len(mean)
    size, sums = moments[d, d], pushed[d]
    if not is_reversed:
        _shuffle(stream, axes, ratios, used)
        _draw_mean(stream, moments, mean_prior, axes, ratios, precision, mean, room)
    _push(moments, mean, axes, room, pushed)
    if not is_reversed:
        _turn_axes(stream, axes, pushed, ratios, precision, used, room, is_reversed, np.bool_(0))
    for p in range(d):
        sums[p] = max(sums[p], 0.0)
    for stage in range(5 * _SIZE_ROUNDS):
        move = 4 - stage % 5 if is_reversed else stage % 5
        if move == 0:
            for j in range(used):
                rate = precision * sums[j] / 2 + 1e-300
                ratios[j] = draw_ratio(stream, ratios[j], (size + 1) / 2, rate, is_reversed)
        elif move == 1:
            precision = precision_given_ratios(stream, noise_prior, size, sums, ratios)
        elif move == 2:
            precision = precision_given_variances(stream, noise_prior, size, sums, ratios, precision, used)
        elif move == 3 and is_free:
            used = birth_or_death(stream, axes, ratios, sums, precision, size, used, width)
        elif is_free:
            precision, used = move_the_edge(
                stream, noise_prior, axes, ratios, sums, precision, size, used, width
            )
    if is_reversed:
        _shuffle(stream, axes, ratios, used)
        _push(moments, mean, axes, room, pushed)
        _turn_axes(stream, axes, pushed, ratios, precision, used, room, is_reversed, np.bool_(0))
        _draw_mean(stream, moments, mean_prior, axes, ratios, precision, mean, room)
    return precision, used


@routine
def _reflect_mean(stream: np.ndarray, moments: np.ndarray, prior: np.ndarray, mean: np.ndarray) -> None:
    """About the rows' own mean, which keeps the likelihood, so the prior alone may refuse."""
    d, odds = len(mean), 0.0
    for i in range(d):
        centre = moments[d, i] / moments[d, d]
        odds += 2 * (mean[i] - centre) * (centre - prior[0, i]) / prior[1, i] ** 2
    if moments[d, d] > 0 and math.log(uniform(stream)) < odds:
        for i in range(d):
            mean[i] = 2 * moments[d, i] / moments[d, d] - mean[i]


@routine
def _reflect_component(
    stream: np.ndarray,
    moments: np.ndarray,
    mean_prior: np.ndarray,
    noise_prior: np.ndarray,
    mean: np.ndarray,
    axes: np.ndarray,
    ratios: np.ndarray,
    precision: float,
    used: int,
    pushed: np.ndarray,
    room: np.ndarray,
    is_reversed: bool,
) -> float:
    """Over-relaxation: the mean and each angle go to their mirror images. Returns the new precision."""
    d = len(mean)
    size, sums = moments[d, d], pushed[d]
    _shuffle(stream, axes, ratios, used)
    if not is_reversed:
        _reflect_mean(stream, moments, mean_prior, mean)
    _push(moments, mean, axes, room, pushed)
    for stage in range(3):
        move = 2 - stage if is_reversed else stage
        if move == 0:
            _turn_axes(stream, axes, pushed, ratios, precision, used, room, is_reversed, np.bool_(1))
        elif move == 1:
            for j in range(used):
                rate = precision * max(sums[j], 0.0) / 2 + 1e-300
                ratios[j] = draw_ratio(stream, ratios[j], (size + 1) / 2, rate, is_reversed)
        else:
            precision = precision_given_variances(stream, noise_prior, size, sums, ratios, precision, used)
    if is_reversed:
        _reflect_mean(stream, moments, mean_prior, mean)
    return precision


@routine
def move_component(
    stream: np.ndarray,
    priors: Priors,
    parts: Parts,
    k: int,
    moments: np.ndarray,
    phase: int,
    is_reversed: bool,
    room: np.ndarray,
) -> None:
    """Sweep number `phase` of component k. `room` holds two matrices of d + 1 rows."""
    (mean_priors, other_priors, width, is_free), (means, axes, ratios, precisions, dimensions) = priors, parts
    if phase % _PERIOD:
        precisions[k] = _reflect_component(
            stream, moments, mean_priors[k], other_priors[k],
            means[k], axes[k], ratios[k], precisions[k], dimensions[k], room[0], room[1], is_reversed,
        )  # fmt: skip
    else:
        precisions[k], dimensions[k] = _sweep_component(
            stream, moments, mean_priors[k], other_priors[k], width, is_free,
            means[k], axes[k], ratios[k], precisions[k], dimensions[k], room[0], room[1], is_reversed,
        )  # fmt: skip

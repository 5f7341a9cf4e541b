"""One component of a subspace mixture, given its rows' moments. docs/mathematics.md has the conditionals.

Along axis j its precision is `precision × ratios[j]`, and the axes out of use have a ratio of one. Matrices but the
moments are padded.
"""

import math

import numpy as np

from ..runtime.compiler import routine
from ..runtime.streams import gamma, normal, uniform
from ..vectors.padded import cholesky, inner, multiply, solve_lower, solve_upper, turn, weighted_gram
from .angles import draw_angle

_SIZE_ROUNDS = 2
"""The variances and the dimension cost little beside the axes, and hold each other back."""
_SURELY_BELOW_ONE = 0.7
"""A gamma law with this mean mostly lies below one."""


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
    """Each axis times the scatter about the mean."""
    d = len(mean)
    for i in range(d):
        for j in range(i + 1):
            shift = mean[i] * (moments[d, d] * mean[j] - moments[d, j]) - moments[d, i] * mean[j]
            scatter[i, j] = scatter[j, i] = moments[i, j] + shift if moments[d, d] else 0.0
    multiply(axes, scatter, pushed)


@routine
def _turn_axes(
    stream: np.ndarray,
    axes: np.ndarray,
    pushed: np.ndarray,
    ratios: np.ndarray,
    precision: float,
    used: int,
    sums: np.ndarray,
) -> None:
    """Each axis in use with every later one, and a few idle pairs. Leaves each axis's sum of squares in `sums`."""
    d = len(axes)
    for p in range(d):
        sums[p] = inner(axes, p, pushed, p)
    for distance in range(1, d):
        for p in range(d - distance if distance == 1 else min(used, d - distance)):
            q = p + distance
            half, cross = (sums[p] - sums[q]) / 2, inner(axes, p, pushed, q)
            gain = precision * (ratios[q] - ratios[p]) / 2
            cosine, sine = draw_angle(stream, gain * half, gain * cross)
            turn(axes, p, q, cosine, sine)
            turn(pushed, p, q, cosine, sine)
            change = 2 * sine * (cosine * cross - sine * half)
            sums[p], sums[q] = sums[p] + change, sums[q] - change
    for p in range(d):
        sums[p] = max(sums[p], 0.0)


@routine
def _draw_ratio(stream: np.ndarray, old: float, shape: float, rate: float) -> float:
    """Under Gamma(shape, rate) × (1 − √ρ)² on (0, 1): a gamma proposal, then a slice step for when that exceeds one."""
    new = gamma(stream, shape) / rate
    if new < 1 and uniform(stream) * (1 - math.sqrt(old)) ** 2 < (1 - math.sqrt(new)) ** 2:
        old = new
    if shape < _SURELY_BELOW_ONE * rate:
        return old
    new = min(old - math.log(uniform(stream)) / rate, 1.0) * uniform(stream) ** (1 / shape)
    return new if uniform(stream) * (1 - math.sqrt(old)) ** 2 < (1 - math.sqrt(new)) ** 2 else old


@routine
def _draw_precision(
    stream: np.ndarray, prior: np.ndarray, size: float, sums: np.ndarray, ratios: np.ndarray, used: int
) -> float:
    """Given the ratios; and then given the variances along the axes in use, which leave it far more room."""
    d, inside, outside = len(ratios), 0.0, 0.0
    for j in range(d):
        inside, outside = inside + ratios[j] * sums[j] * (j < used), outside + sums[j] * (j >= used)
    old = gamma(stream, prior[0] + size * d / 2) / (prior[1] + (inside + outside) / 2)
    new = gamma(stream, prior[0] + size * (d - used) / 2) / (prior[1] + outside / 2)
    factor, odds = old / new, 1.0
    for j in range(used):
        odds *= (
            math.sqrt(factor)
            * (max(1 - math.sqrt(factor * ratios[j]), 0.0) / (1 - math.sqrt(ratios[j]))) ** 2
        )
    if not uniform(stream) < odds:
        return old
    for j in range(used):
        ratios[j] *= factor
    return new


@routine
def _birth_or_death(
    stream: np.ndarray,
    axes: np.ndarray,
    ratios: np.ndarray,
    sums: np.ndarray,
    precision: float,
    size: float,
    used: int,
    width: int,
) -> int:
    """A random axis comes into use or leaves it. Its ratio is proposed from the likelihood, or else near one."""
    is_birth = uniform(stream) < 0.5
    slot = used if is_birth else used - 1
    if slot < 0 or slot >= width:
        return used
    other = used + int(uniform(stream) * (len(axes) - used)) if is_birth else int(uniform(stream) * used)
    if other != slot:
        turn(axes, slot, other, np.float64(0), np.float64(1))
        ratios[slot], ratios[other], sums[slot], sums[other] = (
            ratios[other],
            ratios[slot],
            sums[other],
            sums[slot],
        )
    shape, rate, power = (size + 1) / 2, precision * sums[slot] / 2 + 1e-300, math.sqrt(1 + size) / 2
    ratio = ratios[slot]
    if is_birth:
        ratio = gamma(stream, shape) / rate if uniform(stream) < 0.5 else uniform(stream) ** (1 / power)
    if not 0 < ratio < 1:
        return used
    log = math.log(ratio)
    aimed = shape * math.log(rate) - math.lgamma(shape) + (shape - 1) * log - rate * ratio
    weak = math.log(power) + (power - 1) * log
    proposal = max(aimed, weak) + math.log((1 + math.exp(-abs(aimed - weak))) / 2)
    odds = (shape - 1) * log + rate * (1 - ratio) + math.log(1.5 * (1 - math.sqrt(ratio)) ** 2) - proposal
    if not math.log(uniform(stream)) < (odds if is_birth else -odds):
        return used
    ratios[slot] = ratio if is_birth else 1.0
    return slot + is_birth


@routine
def sweep_component(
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
) -> tuple[float, int]:
    """Moves the arrays in place, and returns the new precision and dimension. The last two are room, for d + 1 rows."""
    d = len(mean)
    size, sums = moments[d, d], pushed[d]
    # The moves below are valid only if the axes in use are in random order, and the idle ones too.
    for p in range(1, d):
        first = 0 if p < used else used
        q = first + int(uniform(stream) * (p + 1 - first))
        if q != p:
            turn(axes, p, q, np.float64(0), np.float64(1))
            ratios[p], ratios[q] = ratios[q], ratios[p]
    _draw_mean(stream, moments, mean_prior, axes, ratios, precision, mean, room)
    _push(moments, mean, axes, room, pushed)
    _turn_axes(stream, axes, pushed, ratios, precision, used, sums)
    for _ in range(_SIZE_ROUNDS):
        for j in range(used):
            ratios[j] = _draw_ratio(stream, ratios[j], (size + 1) / 2, precision * sums[j] / 2 + 1e-300)
        precision = _draw_precision(stream, noise_prior, size, sums, ratios, used)
        if is_free:
            used = _birth_or_death(stream, axes, ratios, sums, precision, size, used, width)
    return precision, used

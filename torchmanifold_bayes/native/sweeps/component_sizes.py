"""The variances and the dimension of a subspace mixture's component, given the sums of squares along its axes."""

import math

import numpy as np

from ..runtime.compiler import routine
from ..runtime.streams import gamma, uniform
from ..vectors.padded import turn

_SURELY_BELOW_ONE = 0.7
"""A gamma law with this mean mostly lies below one."""


@routine
def draw_ratio(stream: np.ndarray, old: float, shape: float, rate: float, is_reversed: bool) -> float:
    """Under Gamma(shape, rate) × (1 − √ρ)² on (0, 1): a gamma proposal, then a slice step for when that exceeds one."""
    for stage in range(2):
        if stage == is_reversed:
            new = gamma(stream, shape) / rate
        elif shape < _SURELY_BELOW_ONE * rate:
            continue
        else:
            new = min(old - math.log(uniform(stream)) / rate, 1.0) * uniform(stream) ** (1 / shape)
        if new < 1 and uniform(stream) * (1 - math.sqrt(old)) ** 2 < (1 - math.sqrt(new)) ** 2:
            old = new
    return old


@routine
def precision_given_ratios(
    stream: np.ndarray, prior: np.ndarray, size: float, sums: np.ndarray, ratios: np.ndarray
) -> float:
    d, total = len(ratios), 0.0
    for j in range(d):
        total += ratios[j] * sums[j]
    return gamma(stream, prior[0] + size * d / 2) / (prior[1] + total / 2)


@routine
def _prior_ratio(ratio: float, factor: float) -> float:
    """Of an axis's variance, when the noise's is multiplied by `factor`."""
    return math.sqrt(factor) * (max(1 - math.sqrt(factor * ratio), 0.0) / (1 - math.sqrt(ratio))) ** 2


@routine
def precision_given_variances(
    stream: np.ndarray,
    prior: np.ndarray,
    size: float,
    sums: np.ndarray,
    ratios: np.ndarray,
    old: float,
    used: int,
) -> float:
    """Those along the axes in use, which leave it far more room than the ratios do."""
    d, outside = len(ratios), 0.0
    for j in range(used, d):
        outside += sums[j]
    new = gamma(stream, prior[0] + size * (d - used) / 2) / (prior[1] + outside / 2)
    factor, odds = old / new, 1.0
    for j in range(used):
        odds *= _prior_ratio(ratios[j], factor)
    if not uniform(stream) < odds:
        return old
    for j in range(used):
        ratios[j] *= factor
    return new


@routine
def _swap(axes: np.ndarray, ratios: np.ndarray, sums: np.ndarray, p: int, q: int) -> None:
    if p != q:
        turn(axes, p, q, np.float64(0), np.float64(1))
        ratios[p], ratios[q] = ratios[q], ratios[p]
        sums[p], sums[q] = sums[q], sums[p]


@routine
def birth_or_death(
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
    _swap(axes, ratios, sums, slot, other)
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
def _log_gamma_integral(shape: float, rate: float) -> float:
    return math.lgamma(shape) - shape * math.log(rate)


@routine
def move_the_edge(
    stream: np.ndarray,
    prior: np.ndarray,
    axes: np.ndarray,
    ratios: np.ndarray,
    sums: np.ndarray,
    precision: float,
    size: float,
    used: int,
    width: int,
) -> tuple[float, int]:
    """The strongest idle axis comes into use or the weakest in use leaves it, and the precision is drawn anew.

    With few idle axes, one more or less shifts the noise too far for `birth_or_death`. The other variances stay.
    """
    d, weakest, strongest, outside = len(axes), 0, used, 0.0
    for j in range(used):
        weakest = j if sums[j] < sums[weakest] else weakest
    for j in range(used, d):
        strongest, outside = j if sums[j] > sums[strongest] else strongest, outside + sums[j]
    is_birth = used < width and (used == 0 or uniform(stream) < 0.5)
    slot, other = (used, strongest) if is_birth else (used - 1, weakest)
    # Unless the axes are in this order, the move back would pick another.
    if not (size > 0 and sums[other] > 0) or (0 < used < d and not sums[strongest] < sums[weakest]):
        return precision, used
    sign, own = 1 if is_birth else -1, sums[other] / 2
    shape, rate = prior[0] + size * (d - used) / 2, prior[1] + outside / 2
    new_shape, new_rate = shape - sign * size / 2, rate - sign * own
    new = gamma(stream, new_shape) / new_rate
    ratio, factor = (
        gamma(stream, (size + 1) / 2) / (own * new) if is_birth else ratios[other],
        precision / new,
    )
    odds = 1.0
    for j in range(used):
        if j != other:
            odds *= _prior_ratio(ratios[j], factor)
    # The odds of a birth: the new axis's prior, the ways to pick the axes in use, and the chance of the move back.
    birth = 1.5 * max(1 - math.sqrt(ratio), 0.0) ** 2 / math.sqrt(new if is_birth else precision)
    birth *= (slot + 1) / (d - slot) * (1 + (slot == width - 1)) / (1 + (slot == 0))
    log_odds = math.log(odds) + sign * (math.log(birth) + _log_gamma_integral((size + 1) / 2, own))
    log_odds += _log_gamma_integral(new_shape, new_rate) - _log_gamma_integral(shape, rate)
    if not math.log(uniform(stream)) < log_odds:
        return precision, used
    _swap(axes, ratios, sums, slot, other)
    for j in range(slot):
        ratios[j] *= factor
    ratios[slot] = ratio if is_birth else 1.0
    return new, used + sign

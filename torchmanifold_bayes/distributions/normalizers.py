"""The log normalisers of the Bingham and matrix Langevin laws, relative to the uniform one, in float64.

docs/mathematics.md derives them, and states their accuracy.
"""

import math

import torch
from torch import Tensor

from .._constants import constant
from ..geometry.quadrature import unit_interval_rule
from .von_mises_fisher import log_scaled_normalizer

_CONTOUR_NODES, _CONTOUR_STEP, _CONTOUR_TILT = 56, 0.1, 0.5
"""With a tilt below one, the integrand is nowhere larger than at the saddle point. It ends below 10⁻¹⁵ of that."""
_SADDLE_STEPS = 12
_PAIR_NODES, _PAIR_REACH = 24, 8.0
"""The angle's density is a bump at zero, which is cut at so many sds."""
_SATURATION, _CROWDING = 0.56, 0.45
"""A column counts as concentrated with weight exp(−first × (n − second × (k − 1)) / value); fitted to Monte Carlo."""


def bingham_log_normalizer(values: Tensor) -> Tensor:
    """log E exp(Σ valuesᵢ xᵢ²) on the sphere, for `values` `(..., n)`.

    It inverts the Laplace transform Π(s − valuesᵢ)^−½ by the trapezoid rule, on a hyperbola through the saddle point.
    """
    top = values.detach().double().amax(-1, keepdim=True)
    gaps = top - values.double()
    saddle = torch.full_like(top, 0.5)
    for _ in range(_SADDLE_STEPS):
        terms = 0.5 / (saddle + gaps.detach())
        total = terms.sum(-1, keepdim=True)
        saddle = saddle + total * (total - 1) / (2 * terms.square().sum(-1, keepdim=True))
    width = (2 * terms.square().sum(-1, keepdim=True)).rsqrt()
    along = (torch.arange(_CONTOUR_NODES, dtype=top.dtype, device=top.device) + 0.5) * _CONTOUR_STEP
    real, imaginary = width * _CONTOUR_TILT * (1 - along.cosh()), width * along.sinh()
    distances = (saddle + gaps).unsqueeze(-2)
    x, y = 1 + real.unsqueeze(-1) / distances, imaginary.unsqueeze(-1) / distances
    size, phase = real - (x * x + y * y).log().sum(-1) / 4, imaginary - torch.atan2(y, x).sum(-1) / 2
    heights = size.exp() * (along.cosh() * phase.cos() - _CONTOUR_TILT * along.sinh() * phase.sin())
    integral = heights.sum(-1) * width[..., 0] * _CONTOUR_STEP / math.pi
    peak = (top + saddle)[..., 0] - (saddle + gaps).log().sum(-1) / 2
    return math.lgamma(values.shape[-1] / 2) + peak + integral.log()


def rotation_log_normalizer(first: Tensor, second: Tensor, third: Tensor) -> Tensor:
    """Of a diagonal field on SO(3), whose trace with a rotation is a quadratic form in the quaternion."""
    sums = first + second + third, first - second - third, second - first - third, third - first - second
    return bingham_log_normalizer(torch.stack(sums, -1))


def _of_pair(first: Tensor, second: Tensor, n: int) -> Tensor:
    """Less the two singular values. Given the angle φ = asin X₂₁, each column is von Mises-Fisher in n − 1 dimensions."""
    nodes, weights = unit_interval_rule(_PAIR_NODES, first)
    # The least curvature of the log density in φ.
    reach = (_PAIR_REACH * (((first + second).detach() + n - 2) / 1.3).clamp_min(1).rsqrt()).clamp_max(
        math.pi / 2
    )
    angles, first, second = reach.unsqueeze(-1) * nodes, first.unsqueeze(-1), second.unsqueeze(-1)
    terms = (n - 2) * angles.cos().log() - 2 * (first + second) * (angles / 2).sin().square() + weights.log()
    terms = terms + sum(log_scaled_normalizer(value * angles.cos(), n - 1) for value in (first, second))
    area = math.lgamma(0.5) + math.lgamma((n - 1) / 2) - math.lgamma(n / 2)
    return terms.logsumexp(-1) + (2 * reach).log() - area


def _higher_terms(n: int, k: int) -> list[float]:
    """What the sum over singles and pairs misses, once m = 0, ..., k columns are infinitely concentrated."""

    def single(size: int) -> float:
        return math.lgamma(size / 2) + (size - 3) / 2 * math.log(2) - math.log(math.pi) / 2

    missed = [0.0]
    for j in range(k):
        missed.append(missed[-1] + single(n - j) - single(n) - j * (single(n - 1) - single(n)))
    return missed


def _beyond_pairs(values: Tensor, n: int) -> Tensor:
    """The terms of three and more columns are known in the limit, which is blended in as the columns concentrate."""
    shares = (-_SATURATION * (n - _CROWDING * (values.shape[-1] - 1)) / values.clamp_min(1e-3)).exp()
    counts = torch.ones_like(values[..., :1])
    for share in shares.split(1, -1):
        zero = torch.zeros_like(share)
        counts = torch.cat([counts * (1 - share), zero], -1) + torch.cat([zero, counts * share], -1)
    return counts @ constant(_higher_terms(n, values.shape[-1]), counts)


def langevin_log_normalizer(values: Tensor, n: int) -> Tensor:
    """log E exp(Σ valuesⱼ Xⱼⱼ) over `(n, k)` frames, for singular `values` `(..., k)`.

    It is exact for up to two columns, and for 3 × 3. Beyond, single columns and pairs are exact, and the rest approximate.
    """
    values, k = values.double(), values.shape[-1]
    if n == k == 3:
        first, second, third = values.unbind(-1)
        halves = [rotation_log_normalizer(first, second, sign * third) for sign in (1, -1)]
        return torch.logaddexp(*halves) - math.log(2)
    singles = log_scaled_normalizer(values, n).sum(-1)
    if k == 1:
        return values.sum(-1) + singles
    rows, columns = torch.triu_indices(k, k, 1, device=values.device)
    pairs = _of_pair(values[..., rows], values[..., columns], n).sum(-1)
    return values.sum(-1) + pairs - (k - 2) * singles + _beyond_pairs(values, n)

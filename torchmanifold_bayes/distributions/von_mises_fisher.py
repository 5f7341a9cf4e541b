"""The von Mises-Fisher distribution, accurate for any concentration and dimension."""

import math

import torch
from torch import Generator, Tensor
from torch.distributions import register_kl

from .._checks import has_values
from .._random import gamma, normal, uniform
from ..geometry.quadrature import unit_interval_rule
from .base import ReparameterizedDistribution, outside, unit
from .frames import UniformStiefel
from .rejection import rejection_sample


def _log_angle_density(angle: Tensor, concentration: Tensor, n: int) -> Tensor:
    return torch.xlogy(n - 2, angle.sin()) - 2 * concentration * (angle / 2).sin().square()


def _bulk(concentration: Tensor, n: int) -> tuple[Tensor, Tensor, Tensor]:
    """The mode of the angle to the mean, and an interval around it outside which its density is negligible."""
    root = (n - 2 + ((n - 2) ** 2 + 4 * concentration.square()).sqrt()).clamp_min(1e-300)
    mode = torch.atan2((2 * (n - 2) / root).sqrt(), 2 * concentration / root)
    reach = 14 / (concentration + n).sqrt()
    return (mode - reach).clamp_min(0), mode, (mode + reach).clamp_max(math.pi)


def _rule(lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    nodes, weights = unit_interval_rule(64, lower)
    width = (upper - lower).unsqueeze(-1)
    return lower.unsqueeze(-1) + width * nodes, width * weights


def _weighted_angles(concentration: Tensor, n: int) -> tuple[Tensor, Tensor]:
    angles, weights = _rule(*_bulk(concentration.detach(), n)[::2])
    return angles, _log_angle_density(angles, concentration.unsqueeze(-1), n) + weights.log()


def log_scaled_normalizer(concentration: Tensor, n: int) -> Tensor:
    """log E exp(κ(x₁ − 1)) for x uniform on the sphere in Rⁿ, in float64. One quadrature serves every κ and n."""
    concentration = concentration.double()
    if n == 1:
        return torch.nn.functional.softplus(-2 * concentration) - math.log(2)
    area = math.lgamma(0.5) + math.lgamma((n - 1) / 2) - math.lgamma(n / 2)
    return _weighted_angles(concentration, n)[1].logsumexp(-1) - area


def _mean_gap(concentration: Tensor, n: int) -> Tensor:
    """E(1 − cos angle)."""
    angles, log_weights = _weighted_angles(concentration.double(), n)
    return (log_weights.softmax(-1) * 2 * (angles / 2).sin().square()).sum(-1)


def draw_gap(concentration: Tensor, dimension: int | Tensor, generator: Generator | None) -> Tensor:
    """1 − cos(angle to the mean) in float64, by Wood's rejection method rearranged to avoid cancellation."""
    if isinstance(dimension, int) and dimension == 1:
        return 2 * (uniform(concentration, generator) > torch.sigmoid(2 * concentration)).double()
    kappas = concentration.double().flatten()
    freedoms = (torch.zeros_like(concentration) + dimension - 1).double().flatten()

    def propose(index: Tensor, tries: int) -> tuple[Tensor, Tensor]:
        kappa, freedom = kappas[index], freedoms[index]
        b = freedom / (2 * kappa + torch.hypot(2 * kappa, freedom))
        first, second = gamma((freedom / 2).expand(2, tries, -1), generator)
        denominator = torch.addcmul(second, b, first)
        gap = 2 * b * first / denominator
        return gap, kappa * (2 * b / (1 + b) - gap) + freedom * (
            (1 + b) * (first + second) / (2 * denominator)
        ).log()

    return rejection_sample(propose, len(kappas), kappas, generator).view(concentration.shape)


def _around(mean: Tensor, gap: Tensor, others: Tensor | None, generator: Generator | None) -> Tensor:
    """A unit column `(..., n, 1)` at the given gap from `mean`, in a uniform direction orthogonal to `others`."""
    sideways = unit(outside(mean, outside(others, normal(mean, generator))), -2)
    sine = (gap * (2 - gap)).clamp_min(1e-300).sqrt()
    point = (1 - gap).to(mean.dtype)[..., None, None] * mean + sine.to(mean.dtype)[..., None, None] * sideways
    return unit(outside(others, point), -2)


def draw_column(
    field: Tensor, others: Tensor | None, dimension: int | Tensor, generator: Generator | None
) -> Tensor:
    """A draw `(..., n, 1)` from exp(fieldᵀx) on the unit sphere of the `dimension` directions outside `others`."""
    field = outside(others, field)
    concentration = torch.linalg.vector_norm(field, dim=(-2, -1))
    # With no field any mean will do, so long as it is a proper direction.
    direction = torch.where(concentration[..., None, None] > 0, field, normal(field, generator))
    return _around(
        unit(outside(others, direction), -2), draw_gap(concentration, dimension, generator), others, generator
    )


class VonMisesFisher(ReparameterizedDistribution):
    """The density exp(κ locᵀx) / normaliser on unit vectors `(..., n)`. `loc` is normalised; κ ≥ 0 is `(...)`.

    `rsample` differentiates through the distribution function of the angle, so its gradients are unbiased.
    `torch.distributions.kl_divergence` knows it against another such law, and against `UniformStiefel(n, 1)`.

    >>> distribution = VonMisesFisher(torch.tensor([0.0, 0.0, 1.0]), 20.0)
    >>> log_density = distribution.log_prob(distribution.rsample((5,)))
    """

    def __init__(self, loc: Tensor, concentration: Tensor | float) -> None:
        concentration = torch.as_tensor(concentration, dtype=loc.dtype, device=loc.device)
        if loc.ndim == 0 or loc.shape[-1] < 2 or (has_values(loc) and not (loc.norm(dim=-1) > 0).all()):
            raise ValueError(
                f"loc must hold non-zero vectors (..., n) with n ≥ 2, but has shape {tuple(loc.shape)}."
            )
        if has_values(concentration) and not ((concentration >= 0) & concentration.isfinite()).all():
            raise ValueError("concentration must be finite and not negative.")
        batch = torch.broadcast_shapes(loc.shape[:-1], concentration.shape)
        self.loc = unit(loc).expand(*batch, -1)
        self.concentration = concentration.expand(batch)
        self.n = loc.shape[-1]
        super().__init__(batch, loc.shape[-1:])

    def expand(self, batch_shape: torch.Size, _instance: object = None) -> "VonMisesFisher":  # type: ignore[override]
        return VonMisesFisher(self.loc, self.concentration.expand(batch_shape))

    @property
    def mode(self) -> Tensor:
        return self.loc

    @property
    def mean(self) -> Tensor:
        return self.loc * (1 - _mean_gap(self.concentration, self.n)).to(self.loc.dtype).unsqueeze(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        gap = (value - self.loc).square().sum(-1) / 2
        return -self.concentration * gap - log_scaled_normalizer(self.concentration, self.n).to(gap.dtype)

    def entropy(self) -> Tensor:
        """Minus the KL divergence from the uniform distribution."""
        kappa = self.concentration
        return (kappa * _mean_gap(kappa, self.n) + log_scaled_normalizer(kappa, self.n)).to(kappa.dtype)

    def _gap_slope(self, gap: Tensor, kappa: Tensor) -> Tensor:
        """d gap / d κ at a fixed quantile, integrating over the nearer tail."""
        angle = 2 * (gap / 2).sqrt().clamp(1e-150, 1 - 1e-16).asin()
        lower, mode, upper = _bulk(kappa, self.n)
        nodes, weights = _rule(torch.where(angle < mode, lower, upper), angle)
        relative = _log_angle_density(nodes, kappa.unsqueeze(-1), self.n) - _log_angle_density(
            angle, kappa, self.n
        ).unsqueeze(-1)
        excess = 2 * (nodes / 2).sin().square() - _mean_gap(kappa, self.n).unsqueeze(-1)
        return angle.sin() * (weights * excess * relative.exp()).sum(-1)

    def _draw(self, shape: torch.Size, generator: Generator | None) -> Tensor:
        kappa = self.concentration.double().expand(shape)
        gap = draw_gap(kappa.detach(), self.n, generator)
        if kappa.requires_grad and torch.is_grad_enabled():
            gap = gap + (kappa - kappa.detach()) * self._gap_slope(gap, kappa.detach())
        return _around(self.loc.expand(*shape, -1).unsqueeze(-1), gap, None, generator).squeeze(-1)


def _require_same_sphere(n: int, shape: torch.Size) -> None:
    if tuple(shape) not in ((n,), (n, 1)):
        raise ValueError(
            f"The second law must be of unit vectors in {n} dimensions, but is of shape {tuple(shape)}."
        )


@register_kl(VonMisesFisher, VonMisesFisher)
def _kl_between(p: VonMisesFisher, q: VonMisesFisher) -> Tensor:
    _require_same_sphere(p.n, q.event_shape)
    own, other = p.concentration.double(), q.concentration.double()
    gap, apart = _mean_gap(own, p.n), (p.loc.double() - q.loc.double()).square().sum(-1) / 2
    normalizers = log_scaled_normalizer(other, p.n) - log_scaled_normalizer(own, p.n)
    return (normalizers + (other - own) * gap + other * apart * (1 - gap)).to(p.loc.dtype)


@register_kl(VonMisesFisher, UniformStiefel)
def _kl_from_uniform(p: VonMisesFisher, q: UniformStiefel) -> Tensor:
    _require_same_sphere(p.n, q.event_shape)
    return -p.entropy().expand(torch.broadcast_shapes(p.batch_shape, q.batch_shape))

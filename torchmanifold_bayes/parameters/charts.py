"""Maps from free coordinates to constrained values, with the measure that each one carries."""

import math

import torch
from torch import Tensor, nn
from torch.distributions import Transform, biject_to, constraints

from .placing import placed_setting


class Chart(nn.Module):
    """A parametrisation that inference understands. Every method accepts extra leading dimensions."""

    def right_inverse(self, value: Tensor) -> Tensor:
        raise NotImplementedError

    def log_measure(self, raw: Tensor) -> Tensor:
        """Terms whose sum turns a density of the value into a density of `raw`."""
        raise NotImplementedError

    def log_prior(self, raw: Tensor) -> Tensor | None:
        """The part of `log_measure` that is a prior, and so counts towards a mode."""
        return None


class ClosedFormChart(Chart):
    """A chart whose gradient needs no autograd."""

    def pull_back(self, raw: Tensor, gradient: Tensor) -> Tensor:
        """From the gradient in the value to the gradient in `raw`, `log_measure` included."""
        raise NotImplementedError

    def log_measure(self, raw: Tensor) -> Tensor:
        return raw


class Positive(ClosedFormChart):
    def forward(self, raw: Tensor) -> Tensor:
        return raw.exp()

    def right_inverse(self, value: Tensor) -> Tensor:
        return value.log()

    def pull_back(self, raw: Tensor, gradient: Tensor) -> Tensor:
        return (raw.exp() * gradient).add_(1)


class Stretched(Chart):
    """The value is `unit` times what an optimiser steps."""

    def __init__(self, unit: float) -> None:
        super().__init__()
        self.unit = unit

    def forward(self, raw: Tensor) -> Tensor:
        return raw * self.unit

    def right_inverse(self, value: Tensor) -> Tensor:
        return value / self.unit

    def log_measure(self, raw: Tensor) -> Tensor:
        return torch.full_like(raw, math.log(self.unit))


class DecreasingPositive(ClosedFormChart):
    """The coordinates are the logs of the gaps between neighbours, and of the last entry."""

    def forward(self, raw: Tensor) -> Tensor:
        return raw.exp().flip(-1).cumsum(-1).flip(-1)

    def right_inverse(self, value: Tensor) -> Tensor:
        gaps = value - nn.functional.pad(value[..., 1:], (0, 1))
        # Ties lie at infinity, where no optimiser or chain could leave them, so they are parted a little.
        return torch.where(gaps == 0, 1e-3 * value, gaps).log()

    def pull_back(self, raw: Tensor, gradient: Tensor) -> Tensor:
        return (raw.exp() * gradient.cumsum(-1)).add_(1)


def _broken_stick(raw: Tensor) -> Tensor:
    """torch's map to the simplex, without the cumulative product, whose gradient branches and cannot be compiled."""
    logits = raw - torch.arange(raw.shape[-1], 0, -1, dtype=raw.dtype, device=raw.device).log()
    taken, left = nn.functional.logsigmoid(logits), nn.functional.logsigmoid(-logits).cumsum(-1)
    return (nn.functional.pad(taken, (0, 1)) + nn.functional.pad(left, (1, 0))).exp()


class Bijection(Chart):
    """The bijection that torch registers for a constraint."""

    def __init__(self, constraint: constraints.Constraint) -> None:
        super().__init__()
        self.constraint = constraint

    def _transform(self, like: Tensor) -> Transform:
        return biject_to(placed_setting(self, "constraint", like))

    def forward(self, raw: Tensor) -> Tensor:
        is_simplex = isinstance(self.constraint, type(constraints.simplex))
        return _broken_stick(raw) if is_simplex else self._transform(raw)(raw)

    def right_inverse(self, value: Tensor) -> Tensor:
        return self._transform(value).inv(value)

    def log_measure(self, raw: Tensor) -> Tensor:
        return self._transform(raw).log_abs_det_jacobian(raw, self(raw))


class Triangular(Chart):
    """A Cholesky factor, or the positive-definite matrix it builds; torch has no bijection for either."""

    def __init__(self, size: int, squared: bool) -> None:
        super().__init__()
        self.size, self.squared = size, squared

    def forward(self, raw: Tensor) -> Tensor:
        rows, columns = torch.tril_indices(self.size, self.size, -1, device=raw.device)
        flat = torch.diag_embed(raw[..., : self.size].exp()).flatten(-2)
        root = flat.index_copy(-1, rows * self.size + columns, raw[..., self.size :])
        root = root.unflatten(-1, (self.size, self.size))
        return root @ root.mT if self.squared else root

    def right_inverse(self, value: Tensor) -> Tensor:
        root = torch.linalg.cholesky(value) if self.squared else value
        rows, columns = torch.tril_indices(self.size, self.size, -1, device=value.device)
        return torch.cat([root.diagonal(dim1=-2, dim2=-1).log(), root[..., rows, columns]], -1)

    def log_measure(self, raw: Tensor) -> Tensor:
        powers = torch.arange(self.size + 1, 1, -1, device=raw.device) if self.squared else 1
        return raw[..., : self.size] * powers


class _DecreasingPositive(constraints.Constraint):
    event_dim = 1

    def check(self, value: Tensor) -> Tensor:
        return (value > 0).all(-1) & (value[..., :-1] >= value[..., 1:]).all(-1)


decreasing_positive = _DecreasingPositive()
"""Positive entries that decrease along the last dimension. Tied starting values are parted by 0.1%."""


def chart_for(constraint: constraints.Constraint, value: Tensor) -> Chart:
    if isinstance(constraint, _DecreasingPositive):
        return DecreasingPositive()
    if constraint is constraints.positive:
        return Positive()
    if constraint in (constraints.lower_cholesky, constraints.positive_definite):
        return Triangular(value.shape[-1], constraint is constraints.positive_definite)
    try:
        biject_to(constraint)
    except NotImplementedError:
        raise ValueError(
            f"how={constraint} has no bijection from free coordinates; choose another."
        ) from None
    return Bijection(constraint)

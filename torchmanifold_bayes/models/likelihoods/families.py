"""Observation families, as functions of the natural parameter η."""

import copy
import functools
import math
from collections.abc import Callable

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad, softplus

from ..._random import categorical, gamma, uniform

_FAR = 1e4
"""The cut beyond an end level. An infinite one would give no gradient."""
_SHIFT = 4
"""Stirling's series is taken this far up, and the gamma function's recurrence brings it back."""


class Family:
    """A block of columns of one family. A column takes `width` slots of η, and its data are `encode`d to match."""

    width = 1
    cure = ""

    def invalid(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values, dtype=torch.bool)

    def encode(self, values: Tensor) -> Tensor:
        return values

    def cumulant(self, eta: Tensor) -> Tensor:
        """b(η), spread over the slots, in log p = yη − b(η) + constant(y)."""
        raise NotImplementedError

    def constant(self, values: Tensor) -> Tensor:
        return torch.zeros_like(values)

    def mean(self, eta: Tensor) -> Tensor:
        raise NotImplementedError

    def expected(self, eta: Tensor) -> Tensor:
        """The mean of a new observation, which is b′(η) unless b depends on the data."""
        return self.mean(eta)

    def curvature(self, eta: Tensor) -> Tensor:
        raise NotImplementedError

    def averaged(self, eta: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """`mean` and `curvature`, on average over a normal law of η."""
        raise NotImplementedError

    def link(self, mean: Tensor) -> Tensor:
        raise NotImplementedError

    def draw(self, eta: Tensor, generator: Generator | None) -> Tensor:
        raise NotImplementedError


class Gaussian(Family):
    """Of unit variance; the model divides by the noise."""

    def cumulant(self, eta: Tensor) -> Tensor:
        return eta.square() / 2

    def constant(self, values: Tensor) -> Tensor:
        return -values.square() / 2

    def mean(self, eta: Tensor) -> Tensor:
        return eta

    def curvature(self, eta: Tensor) -> Tensor:
        return torch.ones_like(eta)

    def link(self, mean: Tensor) -> Tensor:
        return mean

    def draw(self, eta: Tensor, generator: Generator | None) -> Tensor:
        return eta


def _averaged_logistic(logits: Tensor, variance: Tensor, trials: Tensor | int) -> tuple[Tensor, Tensor]:
    """By the rule of two points, one sd to either side."""
    sd = variance.sqrt()
    low, high = (logits - sd).sigmoid_(), (logits + sd).sigmoid_()
    total, half = low + high, trials / 2
    return total * half, total.addcmul_(low, low, value=-1).addcmul_(high, high, value=-1).mul_(half)


class Binomial(Family):
    def __init__(self, trials: int) -> None:
        self.trials = trials
        self.cure = "It must be 0 or 1." if trials == 1 else f"It must be a whole number from 0 to {trials}."

    def invalid(self, values: Tensor) -> Tensor:
        return (values < 0) | (values > self.trials) | (values.frac().abs() > 0)

    def cumulant(self, eta: Tensor) -> Tensor:
        return softplus(eta) if self.trials == 1 else self.trials * softplus(eta)

    def constant(self, values: Tensor) -> Tensor:
        return math.lgamma(self.trials + 1) - (values + 1).lgamma() - (self.trials - values + 1).lgamma()

    def mean(self, eta: Tensor) -> Tensor:
        return eta.sigmoid() if self.trials == 1 else self.trials * eta.sigmoid()

    def curvature(self, eta: Tensor) -> Tensor:
        return self.mean(eta) * (-eta).sigmoid()

    def averaged(self, eta: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return _averaged_logistic(eta, variance, self.trials)

    def link(self, mean: Tensor) -> Tensor:
        return (mean / self.trials).logit(0.01)

    def draw(self, eta: Tensor, generator: Generator | None) -> Tensor:
        return torch.binomial(torch.full_like(eta, self.trials), eta.sigmoid(), generator=generator)


class Poisson(Family):
    cure = "Counts must be whole numbers, and not negative."

    def invalid(self, values: Tensor) -> Tensor:
        return (values < 0) | (values.frac().abs() > 0)

    def cumulant(self, eta: Tensor) -> Tensor:
        return eta.clamp_max(80).exp()

    mean = curvature = cumulant

    def averaged(self, eta: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        rate = self.cumulant(torch.add(eta, variance, alpha=0.5))
        return rate, rate

    def constant(self, values: Tensor) -> Tensor:
        return -(values + 1).lgamma()

    def link(self, mean: Tensor) -> Tensor:
        return mean.clamp_min(0.01).log()

    def draw(self, eta: Tensor, generator: Generator | None) -> Tensor:
        return torch.poisson(eta.clamp_max(40).exp(), generator=generator)


def _stirling_tail(inverse: Tensor) -> Tensor:
    """log Γ(x) less Stirling's formula, from 1/x. Beyond x = 4 it is off by under 4 × 10⁻⁸."""
    square = inverse.square()
    return inverse * (1 / 12 - square * (1 / 360 - square / 1260))


def log_rising(counts: Tensor, dispersion: Tensor) -> Tensor:
    """The sum of log(1 + iφ) over i below each count. A difference of log gammas would cancel as φ nears zero."""
    inverse = dispersion / (1 + _SHIFT * dispersion)
    share = counts * inverse
    below = functools.reduce(
        torch.mul, (1 + counts * (dispersion / (1 + i * dispersion)) for i in range(_SHIFT))
    )
    main = (counts + 1 / inverse - 0.5) * share.log1p() + counts * ((_SHIFT * dispersion).log1p() - 1)
    return main + _stirling_tail(inverse / (1 + share)) - _stirling_tail(inverse) - below.log()


def _rising_slope(counts: Tensor, dispersion: Tensor) -> Tensor:
    """Its derivative in log φ, which is the count less the sum of 1/(1 + iφ)."""
    inverse = dispersion / (1 + _SHIFT * dispersion)
    share = counts * inverse
    tails = [
        x * (0.5 + x * (1 / 12 - x * x * (1 / 120 - x * x / 252))) for x in (inverse, inverse / (1 + share))
    ]
    steps = sum(1 / (1 + i * dispersion) - 1 / (1 + (i + counts) * dispersion) for i in range(_SHIFT))
    return counts - (share.log1p() + tails[0] - tails[1]) / dispersion - steps


class RisingSums:
    """Each column's sum of `log_rising`, which sees only how often each count above one occurs there."""

    def __init__(self, counts: Tensor) -> None:
        (rows, columns), width = (counts > 1).nonzero().unbind(1), counts.shape[1]
        keys, repeats = (counts[rows, columns].long() * width + columns).unique(return_counts=True)
        self.counts, self.repeats, self.columns = (keys // width).double(), repeats.double(), keys % width
        self.totals = counts.sum(0)

    def _sums(self, function: Callable[[Tensor, Tensor], Tensor], dispersion: Tensor) -> Tensor:
        terms = self.repeats * function(self.counts, dispersion.double()[:, self.columns])
        return torch.zeros_like(dispersion, dtype=terms.dtype).index_add(1, self.columns, terms)

    def value(self, dispersion: Tensor) -> Tensor:
        """In float64, for `(·, columns)`."""
        return self._sums(log_rising, dispersion)

    def slope(self, dispersion: Tensor) -> Tensor:
        return self._sums(_rising_slope, dispersion).to(dispersion.dtype)


class NegativeBinomial(Poisson):
    """Of mean μ = exp(η) and variance μ + φμ². Its b(η) needs the data and the dispersions φ, which `given` supplies."""

    values: Tensor
    dispersion: Tensor

    def given(self, dispersion: Tensor, values: Tensor) -> "NegativeBinomial":
        """For `dispersion` `(..., columns)` and the cells `(rows, columns)`."""
        known = copy.copy(self)
        known.values, known.dispersion = values, dispersion.unsqueeze(-2)
        return known

    def cumulant(self, eta: Tensor) -> Tensor:
        excess = softplus(eta + self.dispersion.log())
        return (self.values + 1 / self.dispersion) * excess - log_rising(self.values, self.dispersion)

    def mean(self, eta: Tensor) -> Tensor:
        return (self.values + 1 / self.dispersion) * (eta + self.dispersion.log()).sigmoid()

    def expected(self, eta: Tensor) -> Tensor:
        return super().cumulant(eta)

    def curvature(self, eta: Tensor) -> Tensor:
        return self.mean(eta) * (-eta - self.dispersion.log()).sigmoid()

    def averaged(self, eta: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        return _averaged_logistic(eta + self.dispersion.log(), variance, self.values + 1 / self.dispersion)

    def draw(self, eta: Tensor, generator: Generator | None) -> Tensor:
        factors = self.dispersion * gamma((1 / self.dispersion).expand_as(eta), generator)
        return super().draw(eta + factors.log(), generator)


class Categorical(Family):
    """Category 0 is the reference, with natural parameter zero."""

    def __init__(self, categories: int) -> None:
        self.width = categories - 1
        self.cure = f"It must be a category code from 0 to {self.width}, or from 1 to {categories}."

    def invalid(self, values: Tensor) -> Tensor:
        return (values < 0) | (values > self.width) | (values.frac().abs() > 0)

    def encode(self, values: Tensor) -> Tensor:
        codes = torch.arange(1, self.width + 1, device=values.device)
        # Adding zero times the value carries NaN to every slot.
        return ((values.unsqueeze(-1) == codes) + 0 * values.unsqueeze(-1)).flatten(-2)

    def logits(self, eta: Tensor) -> Tensor:
        return pad(eta.unflatten(-1, (-1, self.width)), (1, 0))

    def cumulant(self, eta: Tensor) -> Tensor:
        return (self.logits(eta).logsumexp(-1) / self.width).repeat_interleave(self.width, -1)

    def mean(self, eta: Tensor) -> Tensor:
        return self.logits(eta).softmax(-1)[..., 1:].flatten(-2)

    def curvature(self, eta: Tensor) -> Tensor:
        chance = self.mean(eta)
        return chance * (1 - chance)

    def link(self, mean: Tensor) -> Tensor:
        chances = mean.unflatten(-1, (-1, self.width))
        return (
            (chances.clamp_min(0.01) / (1 - chances.sum(-1, keepdim=True)).clamp_min(0.01)).log().flatten(-2)
        )

    def draw(self, eta: Tensor, generator: Generator | None) -> Tensor:
        return categorical(self.logits(eta), generator).to(eta.dtype)


class Ordinal(Family):
    """P(y > c) = sigmoid(η − cut c). It is no exponential family, so b(η) needs the data, which `given` supplies."""

    def __init__(self, levels: int) -> None:
        self.levels = levels
        self.cure = f"It must be a level from 0 to {levels - 1}, or from 1 to {levels}; recode it, or raise n_categories."

    def invalid(self, values: Tensor) -> Tensor:
        return (values < 0) | (values >= self.levels) | (values.frac().abs() > 0)

    @staticmethod
    def cuts(gaps: Tensor) -> Tensor:
        """They sum to zero, so the column's mean says where they lie."""
        cuts = pad(gaps, (1, 0)).cumsum(-1)
        return cuts - cuts.mean(-1, keepdim=True)

    def given(self, gaps: Tensor, values: Tensor) -> "Ordinal":
        """For `gaps` `(..., columns × gaps)` and the cells `(rows, columns)`."""
        known, columns = copy.copy(self), torch.arange(values.shape[1], device=values.device)
        known.values, known.points = values, self.cuts(gaps.unflatten(-1, (len(columns), -1)))
        ends = pad(pad(known.points, (1, 0), value=-_FAR), (0, 1), value=_FAR)
        known.lower, known.upper = (ends[..., columns, values.long() + step] for step in (0, 1))
        return known

    values: Tensor
    points: Tensor
    lower: Tensor
    upper: Tensor

    def cumulant(self, eta: Tensor) -> Tensor:
        between = (-(self.lower - self.upper).expm1()).log()
        return self.values * eta + softplus(self.lower - eta) + softplus(eta - self.upper) - between

    def mean(self, eta: Tensor) -> Tensor:
        return self.values - (self.lower - eta).sigmoid() + (eta - self.upper).sigmoid()

    def expected(self, eta: Tensor) -> Tensor:
        return (eta.unsqueeze(-1) - self.points).sigmoid().sum(-1)

    def curvature(self, eta: Tensor) -> Tensor:
        below, above = (self.lower - eta).sigmoid(), (eta - self.upper).sigmoid()
        return below * (1 - below) + above * (1 - above)

    def link(self, mean: Tensor) -> Tensor:
        return ((mean + 0.5) / self.levels).logit(0.01)

    def draw(self, eta: Tensor, generator: Generator | None) -> Tensor:
        return ((eta + uniform(eta, generator).logit()).unsqueeze(-1) > self.points).sum(-1).to(eta.dtype)

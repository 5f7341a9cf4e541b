"""Newton steps for the dispersions of a large table's negative binomial columns, and for their shared prior."""

import torch
from torch import Tensor
from torch.distributions import LogNormal
from torch.nn.functional import softplus

from ..likelihoods.families import RisingSums
from .settings import BLOCKS


class Dispersions:
    """Independent Gaussians for their `logs`, whose prior is Normal(`center`, `spread`).

    With `hyperpriors`, for exp(center) and for the spread, those two are fitted by EM.
    """

    def __init__(
        self, counts: Tensor, start: Tensor, prior: LogNormal, hyperpriors: tuple[LogNormal, LogNormal] | None
    ) -> None:
        self.logs, self.hyperpriors = start.double().log(), hyperpriors
        self.center, self.spread = prior.loc.double(), prior.scale.double()
        self.precision = torch.ones_like(self.logs)
        self.sums = self.logs.new_zeros(2, len(self.logs))
        self.rising = RisingSums(counts)

    def add(self, counts: Tensor, mask: Tensor, eta: Tensor, share: float) -> None:
        """This share of the slope and curvature in each log, from some rows."""
        shifted, size = eta + self.logs.to(eta), (-self.logs).exp().to(eta)
        chance = shifted.sigmoid()
        excess, pulled = size * (softplus(shifted) - chance), counts * chance
        curvature = excess - size * chance.square() + pulled * (1 - chance)
        self.sums += share * torch.stack([(mask * part).sum(0) for part in (excess - pulled, curvature)])

    def step(self, moves: bool) -> None:
        """From the sums over all rows. Unless it `moves`, only the precision is renewed."""
        nearby = self.logs + BLOCKS.difference * self.logs.new_tensor([[0], [1]])
        at, above = self.rising.slope(nearby.exp())
        slope = self.sums[0] + at - (self.logs - self.center) / self.spread**2
        self.precision = (self.sums[1] - (above - at) / BLOCKS.difference).relu() + self.spread**-2
        self.logs = self.logs + (moves * slope / self.precision).clamp(
            -BLOCKS.largest_dispersion_step, BLOCKS.largest_dispersion_step
        )
        self.sums.zero_()
        if moves and self.hyperpriors is not None:
            self._fit_prior(*self.hyperpriors)

    def _fit_prior(self, typical: LogNormal, spread: LogNormal) -> None:
        weight = len(self.logs) * (typical.scale / self.spread).square()
        self.center = (weight * self.logs.mean() + typical.loc) / (weight + 1)
        seen = ((self.logs - self.center).square() + 1 / self.precision).mean().log() / 2
        weight = 2 * len(self.logs) * spread.scale.square()
        self.spread = ((weight * seen + spread.loc) / (weight + 1)).exp()

    def drawn_prior(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Draws of the centre and the spread, from standard normal `(draw, 2)`. A column counts as far as it is known."""
        if self.hyperpriors is None:
            return self.center, self.spread
        known, (typical, spread) = 1 - 1 / (self.precision * self.spread**2), self.hyperpriors
        precisions = (
            known.relu().sum() / self.spread**2 + typical.scale**-2,
            2 * known.square().sum() + spread.scale**-2,
        )
        return self.center + noise[:, 0] * precisions[0].rsqrt(), self.spread * (
            noise[:, 1] * precisions[1].rsqrt()
        ).exp()

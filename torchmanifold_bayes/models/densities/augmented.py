"""The posterior of a low-rank Gaussian table, given a draw of its gaps."""

import math

import torch
from torch import Generator, Tensor

from ...parameters.batched import DataAugmentation, Flattened, Values
from ..intake.moments import sum_over_chunks
from ..intake.patterns import by_pattern
from ..likelihoods.low_rank import LowRankGaussian
from .gap_sums import ScoreSums, gap_places, gap_sums, score_sums
from .gaussian_rows import RowsDensity
from .regression_step import RegressionStep
from .row_sums import Moments, log_likelihood, widened


class AugmentedDensity(DataAugmentation):
    """Given its gaps, a table matters only through its first two moments about `center`, whatever its length.

    Drawn cells hold their column's parameters in place. If it `regresses`, those are also drawn given the scores
    and the observed cells alone, just before the gaps.
    """

    def __init__(self, marginal: RowsDensity, regresses: bool = False, trajectories: int = 1) -> None:
        self.trajectories = trajectories
        self.marginal, (table,) = marginal, marginal.tables
        self.whitened, drawn = marginal.whitened, table.isnan().any(1) | regresses
        self.center = marginal.table.means()[0]
        self.table = by_pattern([table[drawn] - self.center], compressed=False)
        self.counts, self.places, self.cost = self.table.counts(), gap_places(self.table), marginal.cost
        self.rows, self.whole_rows = len(table), int((~drawn).sum())
        self.whole, self.observed = self._moments(table[~drawn]), self._moments(table[drawn])
        self.regression = RegressionStep(marginal) if regresses else None
        self.sizes = [(self.rows - self.whole_rows) * marginal.rank, len(self.places)]
        self.sizes.append(self.regression.noise_size if self.regression else 0)
        self.noise_size = sum(self.sizes)

    def _moments(self, table: Tensor) -> tuple[Tensor, Tensor]:
        def centred(chunk: Tensor) -> Tensor:
            return (chunk - self.center).nan_to_num(0.0)

        return (
            sum_over_chunks(table, lambda chunk: centred(chunk).sum(0)),
            sum_over_chunks(table, lambda chunk: centred(chunk).mT @ centred(chunk)),
        )

    def _given(self, gaussian: LowRankGaussian, rows: int, first: Tensor, second: Tensor) -> Tensor:
        moments = Moments(
            first.new_full((1,), rows), self.center, first, (second,), second.diagonal(0, -2, -1)
        )
        return log_likelihood(gaussian, moments.sums(gaussian), rows)

    def draw_scores(self, gaussian: LowRankGaussian, noise: Tensor) -> tuple[ScoreSums, Tensor, Tensor]:
        """Their sums, each column's Σ (x − μ)² `(chain, d)`, and the log likelihood with the gaps integrated out."""
        weights, variance, mean = widened(gaussian)
        mean, (first, second) = mean - self.center, self.observed
        sums = score_sums(
            weights,
            weights / variance.unsqueeze(-1),
            mean,
            noise,
            *self.table,
            by_column=self.regression is not None,
        )
        squares = second.diagonal() - mean * (2 * first - self.counts * mean)
        cells = squares / variance + self.counts * (2 * math.pi * variance).log()
        likelihood = -0.5 * (sums.penalty + cells.sum((1, 2)))
        if self.whole_rows:
            likelihood = likelihood + self._given(gaussian, self.whole_rows, *self.whole)
        return sums, squares[:, 0], likelihood

    def draw_moments(self, gaussian: LowRankGaussian, scores: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Σ x `(chain, d)` and Σ xxᵀ `(chain, d, d)` of the completed table."""
        weights, variance, mean = (part[:, 0] for part in widened(gaussian))
        weights = torch.cat([weights, (mean - self.center).unsqueeze(2)], 2)
        (sums,) = gap_sums(weights, variance.sqrt(), scores, noise, *self.table, places=self.places)
        first, second = (whole + observed for whole, observed in zip(self.whole, self.observed, strict=True))
        return first + sums[..., -1], second + sums[..., :-1] + sums[..., :-1].mT

    def draw(self, values: Values, noise: Tensor) -> tuple[Values, Values, Tensor]:
        for_scores, for_gaps, for_columns = noise.split(self.sizes, 1)
        own, gaussian, change = self.marginal.restated(values)
        log_prior = self.marginal.log_prior(own) + change
        sums, squares, likelihood = self.draw_scores(gaussian, for_scores)
        if self.regression:
            own, gaussian = self.regression(own, sums, squares, for_columns)
            old, values = values["loadings"], self.encode(own)
            is_opposed = (old * values["loadings"]).sum(1, keepdim=True) < 0
            values = values | {"loadings": torch.where(is_opposed, -values["loadings"], values["loadings"])}
        first, second = self.draw_moments(gaussian, sums.scores, for_gaps)
        return values, {"first moments": first, "second moments": second}, log_prior + likelihood

    def log_prob(self, values: Values) -> Tensor:
        values, gaussian, change = self.marginal.restated(values)
        moments = (values[name].unsqueeze(1) for name in ("first moments", "second moments"))
        likelihood = self._given(gaussian, self.rows, *moments)
        return self.marginal.log_prior(values) + change + likelihood

    def encode(self, values: Values) -> Values:
        return self.marginal.encode(values)

    def decode(self, values: Values, generator: Generator) -> Values:
        return self.marginal.decode(values, generator)

    def flattened(self) -> Flattened | None:
        return self.marginal.flattened()

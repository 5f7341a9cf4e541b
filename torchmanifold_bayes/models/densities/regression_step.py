"""Updates of PPCA and factor analysis given the scores, when each column is a regression on its observed cells.

docs/mathematics.md derives both proposals.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._random import choose
from ...geometry.frames import solve_by_root
from ...parameters.batched import Values
from ..likelihoods.low_rank import LowRankGaussian
from ..priors.frames import log_svd_jacobian
from .gap_sums import ScoreSums
from .gaussian_rows import RowsDensity
from .row_sums import widened


def _log_uniform(pair: Tensor) -> Tensor:
    """From two standard normals `(chain, 2, ...)`."""
    return -0.5 * pair.square().sum(1)


class RegressionStep:
    """Metropolis-Hastings steps for "noise", and for "loadings", "scales" and "mean" together."""

    def __init__(self, marginal: RowsDensity) -> None:
        self.marginal, d, k = marginal, marginal.counts.shape[1], marginal.rank
        self.freedom = max(d - k, k)
        self.counts = marginal.counts[0].sum_to_size(marginal.model.noise.shape)
        self.sizes = [3 * self.counts.numel(), k * self.freedom, d * (k + 1), 2]
        self.noise_size = sum(self.sizes)

    def _moved_noise(self, noise: Tensor, residuals: Tensor, white: Tensor) -> Tensor:
        """The cube root of a mean square is nearly normal (Wilson and Hilferty), and the proposal takes it to be."""
        counts, prior = self.counts, self.marginal.priors["noise"]
        typical = ((residuals if counts.ndim else residuals.sum(1)) / counts).sqrt()
        white, variance = white.unflatten(1, (3, -1)).reshape(len(noise), 3, *counts.shape), 2 / (9 * counts)

        def log_weight(sd: Tensor) -> Tensor:
            root = (typical / sd) ** (2 / 3)
            weight = (1.5 * counts - 2.5) * root.log() - counts * root**3 / 2
            weight = weight + (root - 1 + variance).square() / (2 * variance)
            return weight if prior is None else weight + prior.log_prob(sd.to(noise.dtype))

        root = 1 - variance + variance.sqrt() * white[:, 0]
        proposal = torch.where(root > 0, typical * root**-1.5, noise)
        accepted = _log_uniform(white[:, 1:]) < log_weight(proposal) - log_weight(noise)
        return torch.where(accepted, proposal, noise).to(noise.dtype)

    def _log_weight(self, values: Values, weights: Tensor) -> tuple[Tensor, Tensor]:
        """What is left of the weights' prior once their pseudo-prior is drawn, and the root of WᵀW."""
        root = torch.linalg.cholesky_ex(weights.mT @ weights).L
        volume = self.freedom * root.diagonal(dim1=1, dim2=2).log().sum(1)
        jacobian = log_svd_jacobian(values["scales"].double(), weights.shape[1])
        return self.marginal.log_prior(values) - jacobian + volume, root

    def __call__(
        self, values: Values, sums: ScoreSums, squares: Tensor, white: Tensor
    ) -> tuple[Values, LowRankGaussian]:
        """The new values, and their Gaussian in the orientation of the scores. `squares` are Σ (x − μ)²."""
        for_noise, for_prior, for_weights, coin = white.split(self.sizes, 1)
        old = widened(self.marginal.gaussian(values)).weights[:, 0]
        fitted = (sums.gram[..., :-1, :-1] * old.unsqueeze(2)).sum(3)
        residuals = squares + (old * (fitted - 2 * sums.cross[..., :-1])).sum(2)
        values = values | {"noise": self._moved_noise(values["noise"], residuals, for_noise)}
        _, variance, mean = widened(self.marginal.gaussian(values))
        weight, root = self._log_weight(values, old)
        half = torch.linalg.solve_triangular(root.mT, for_prior.unflatten(1, (old.shape[2], -1)), upper=True)
        pseudo_prior = pad(half @ half.mT, (0, 1, 0, 1)).unsqueeze(1)
        root = torch.linalg.cholesky_ex(sums.gram + pseudo_prior * variance.mT.unsqueeze(3)).L
        shock = for_weights.unflatten(1, sums.cross.shape[1:]) * variance.mT.sqrt()
        drawn = solve_by_root(sums.cross.unsqueeze(3) + root @ shock.unsqueeze(3), root).squeeze(3)
        new = drawn[..., :-1]
        frame, scales, _ = torch.linalg.svd(new.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
        moved = {"loadings": frame, "scales": scales, "mean": mean[:, 0] + drawn[..., -1]}
        moved = {name: value.to(values[name].dtype) for name, value in moved.items()}
        accepted = _log_uniform(coin) < self._log_weight(values | moved, new)[0] - weight
        values = values | {name: choose(accepted, value, values[name]) for name, value in moved.items()}
        weights = choose(accepted, new, old).unsqueeze(1)
        return values, LowRankGaussian(weights, variance, values["mean"].unsqueeze(1))

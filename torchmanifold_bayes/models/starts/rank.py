"""A table's rank, from its spectrum, with no sampling."""

import torch
from torch import Tensor

from ..likelihoods.low_rank import LowRankGaussian, Observed
from .gaussian import fit_gaussian, some_rows
from .spectrum import spectrum

_TRIALS, _TRIAL_SDS = 20, 3.5
"""Noise passes this many of its simulated sds in about one table of 250."""


def _residual_shares(fit: LowRankGaussian, data: Observed) -> Tensor:
    """The spectrum of the residuals, with every column weighted alike, as shares of its sum."""
    assert data.mask is not None
    residuals = (data.values - fit.reconstruct(fit.scores(data)[0])) * data.mask
    values = torch.linalg.svdvals(residuals / data.mask.sum(0).clamp_min(1).sqrt()).square()
    return values / values.sum()


def _grown(table: Tensor, generator: torch.Generator) -> LowRankGaussian:
    """Add components until the residuals look like those of tables that are simulated from the fit."""
    data, rank, most = Observed.of(table), 1, min(table.shape) - 1
    while True:
        fit = fit_gaussian(table, rank)
        trials = (data._replace(values=fit.simulate(len(table), generator)) for _ in range(_TRIALS))
        sd, mean = torch.std_mean(torch.stack([_residual_shares(fit, trial)[0] for trial in trials]))
        left = int((_residual_shares(fit, data) > mean + _TRIAL_SDS * sd).sum())
        if not left or rank == most:
            return fit
        # What is still unexplained leaks through the gaps into more directions than its own.
        rank = min(rank + max(left // 2, 1), most)


@torch.no_grad()
def rank_for_share(table: Tensor, share: float) -> int:
    """The fewest components that hold a share of the variance. Gaps are drawn from a fit of generous rank."""
    if table.isnan().any() and (rows := some_rows(table)).isnan().any():
        generator = torch.Generator(table.device).manual_seed(0)
        table = _grown(rows, generator).complete(rows, True, generator)
    values = spectrum(table[~table.isnan().any(1)])[1]
    return int((values.cumsum(0) < share * values.sum()).sum()) + 1

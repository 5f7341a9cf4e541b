"""A table's rank, from its spectrum, with no sampling."""

import torch
from torch import Tensor

from ..likelihoods.low_rank import LowRankGaussian, Observed
from .gaussian import fit_gaussian, some_rows
from .spectrum import spectrum

_EDGE_UNITS = 2.5
"""Beyond the edge of the noise's spectrum, in the units of Tracy and Widom's law: one table in 250 gets there."""
_TRIALS, _TRIAL_SDS = 20, 3.5
"""With gaps that law is unknown, so it is simulated. This many of its sds are about as rare."""
_RESOLUTION = 1e-13
"""An eigenvalue below this share of the largest is rounding."""


def _standing_out(values: Tensor, rows: int, columns: int) -> int:
    """The rank of highest likelihood, when each component must gain more than the noise's best would."""
    values = values[: min(rows, columns)]
    count = int((values > _RESOLUTION * values[0]).sum())
    if count <= max(len(values) // 2, 1):
        return count
    if count < len(values):
        values, columns = values[:count], count  # Constant and dependent columns hold no noise.
    index = torch.arange(count - 1, dtype=values.dtype, device=values.device)
    short, long = count - index, max(rows, columns) - index
    reach = (short - 0.5).sqrt() + (long - 0.5).sqrt()
    edge = reach.square() + _EDGE_UNITS * reach * ((short - 0.5).rsqrt() + (long - 0.5).rsqrt()) ** (1 / 3)

    def gain(ratio: Tensor) -> Tensor:
        """For an eigenvalue that is this many times the mean of those after it."""
        return long * (short * ((ratio + short - 1) / short).log() - ratio.log())

    later = values.flip(0).cumsum(0).flip(0)[1:] / (short - 1)
    net = gain(values[:-1] / later) - gain(edge * short / ((long - 1) * (short - 1)))
    return int(torch.nn.functional.pad(net.cumsum(0), (1, 0)).argmax())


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
def estimated_rank(table: Tensor, share: float | None) -> int:
    """How many components stand out from the noise, or the fewest that hold a `share` of the variance."""
    if table.isnan().any() and (rows := some_rows(table)).isnan().any():
        generator = torch.Generator(table.device).manual_seed(0)
        fit = _grown(rows, generator)
        if share is None:
            return fit.weights.shape[1]
        table = fit.complete(rows, True, generator)
    table = table[~table.isnan().any(1)]
    values = spectrum(table)[1]
    if share is None:
        rank = _standing_out(values, len(table) - 1, table.shape[1])
    else:
        rank = int((values.cumsum(0) < share * values.sum()).sum()) + 1
    return max(1, min(rank, min(table.shape) - 1))

"""Intervals for missing cells."""

from typing import Any

from torch import Tensor

from ..._checks import require_fraction
from ..._random import Seed
from ...posterior import Posterior
from ...posterior.summary import central_interval


def predictive_interval(
    posterior: Posterior, *data: Any, level: float = 0.9, draws: int = 1000, seed: Seed = None
) -> Tensor:
    """Central intervals `(2, rows, n_features)` for the missing cells of a Gaussian model's table.

    They carry the uncertainty of the parameters, the scores and the noise. An observed cell is its own interval.

    >>> prior = tmb.models.sample_prior(tmb.models.PPCA(3, 1), seed=0)
    >>> lower, upper = predictive_interval(prior, torch.tensor([[0.0, 1.0, torch.nan]]))
    """
    filled = posterior.thinned(draws).apply(lambda module: module.impute(*data, draw=True), seed=seed)
    return central_interval(filled.flatten(0, 1), require_fraction("level", level))

"""Intervals for missing cells."""

from typing import Any

from torch import Tensor

from ..._checks import require_fraction
from ..._random import Seed
from ...posterior import Posterior


def predictive_interval(
    posterior: Posterior, *data: Any, level: float = 0.9, draws: int = 1000, seed: Seed = None
) -> Tensor:
    """Central intervals `(2, rows, n_features)` for the missing cells of a table, given the model's data.

    They carry the uncertainty of the parameters, the scores and the noise. An observed cell is its own interval,
    and the ends are values that were drawn, so those of counts are whole numbers.

    >>> prior = tmb.models.sample_prior(tmb.models.PPCA(3, 1), seed=0)
    >>> lower, upper = predictive_interval(prior, torch.tensor([[0.0, 1.0, torch.nan]]))
    """
    level = require_fraction("level", level)
    if not hasattr(posterior.module, "impute"):
        raise TypeError(
            "posterior must hold a model that has impute; posterior.predictive() gives new data from any."
        )
    filled = posterior.thinned(draws).apply(lambda module: module.impute(*data, draw=True), seed=seed)
    ordered = filled.flatten(0, 1).sort(0).values
    outside = int((1 - level) / 2 * (len(ordered) - 1))
    return ordered[[outside, -1 - outside]]

"""Intervals for missing cells."""

from typing import Any

import torch
from torch import Tensor

from ..._checks import require_fraction
from ..._random import Seed
from ...posterior import Posterior
from .rows import whole_table


def _tails(draws: Tensor, kept: int) -> Tensor:
    return torch.cat([draws.topk(kept, 0, largest, sorted=False).values for largest in (False, True)])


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
    few, model = posterior.thinned(draws), posterior.module
    kept = 1 + int((1 - level) / 2 * (few.chains * few.draws - 1))
    table = whole_table(model, model.prepare(*data)).cpu() if hasattr(model, "prepare") else None
    held: list[Tensor] = []
    for chunk in few._results(lambda module: module.impute(*data, draw=True), seed):
        if not held:
            first = chunk[0].cpu()
            is_known = table is not None and table[..., : first.shape[-1]].shape == first.shape
            gaps = table[..., : first.shape[-1]].isnan() if is_known else torch.ones_like(first).bool()  # type: ignore[index]
        held.append(chunk.cpu()[:, gaps])
        # Only the tails of the gaps' draws are held: all draws of a long table would not fit in memory.
        if sum(map(len, held)) > 3 * kept:
            held = [_tails(torch.cat(held), kept)]
    ends = torch.stack([first, first])
    ends[:, gaps] = torch.cat(held).sort(0).values[[kept - 1, -kept]]
    return ends

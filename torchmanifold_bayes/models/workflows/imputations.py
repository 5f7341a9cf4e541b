"""Completed tables, for an analysis that is to carry the uncertainty of the gaps."""

from typing import Any

import torch

from ..._checks import require_count
from ..._random import Seed, as_generator
from ...posterior import Posterior
from ...tables import filled_like, paired
from ..cca import CCA
from ..intake.views import view_columns, view_levels
from .rows import require_model


def imputations(posterior: Posterior, X: Any, m: int, *others: Any, seed: Seed = None) -> list[Any]:
    """`m` copies of `X`, of its own type, labels and units, each with its gaps drawn under another draw of the parameters.

    Analyse each, and pool the results by Rubin's rules. `others` are the model's further data, such as covariates or groups.
    For `CCA`, `X` is a tuple of the views, and so is each copy.

    >>> prior = tmb.models.sample_prior(tmb.models.PPCA(3, 1), draws=20, seed=0)
    >>> first, second = imputations(prior, torch.tensor([[0.0, 1.0, torch.nan]]), 2, seed=0)
    """
    model, total = require_model(posterior, "imputations"), posterior.chains * posterior.draws
    if not hasattr(model, "impute"):
        raise TypeError(f"imputations needs a model that has impute, and {model._get_name()} has none.")
    if require_count("m", m) > total:
        raise ValueError(f"m={m} is more than the posterior's {total} draws; lower m, or sample more.")
    if (has_views := isinstance(model, CCA)) and not (
        isinstance(X, tuple | list) and len(X) == len(model.widths)
    ):
        raise ValueError(f"X must be a tuple of the {len(model.widths)} views.")
    views = paired({f"view {v}": view for v, view in enumerate(X)}) if has_views else [X]
    data, generator = model.prepare(*views, *others), as_generator(seed, model.center.device)
    first = int(torch.randint(total // m, (), generator=generator, device=generator.device))
    tables = []
    for place in range(m):
        chain, draw = divmod(first + place * total // m, posterior.draws)
        values = {name: value[chain : chain + 1, draw : draw + 1] for name, value in posterior.items()}
        one = Posterior(values, info=posterior.info, module=model)
        filled = one.apply(lambda module: module.impute(*data, draw=True), seed=generator)[0, 0]
        if not has_views:
            tables.append(filled_like(X, filled, model.columns, getattr(model, "levels", None)))
            continue
        parts = enumerate(zip(views, filled.split(model.widths, 1), strict=True))
        tables.append(
            tuple(
                own if view is None else filled_like(view, own, view_columns(model, v), view_levels(model, v))
                for v, (view, own) in parts
            )
        )
    return tables

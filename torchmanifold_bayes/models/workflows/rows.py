"""One draw of each row's scores, and the residuals that go with it, for any model of a table."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._random import categorical, gamma
from ...parameters.data import digest
from ...posterior import Posterior
from ..cca import CCA
from ..hmm import SubspaceHMM
from ..karhunen_loeve import KarhunenLoeve
from ..likelihoods.low_rank import LowRankGaussian, Observed
from ..likelihoods.quantiles import quantile_residuals
from ..robust import RobustFactorAnalysis
from ..templates.gaussian import GaussianModel
from ..templates.grouped import GroupedModel
from ..templates.latent import LatentModel
from ..templates.mixture import MixtureModel
from ..variants.emissions import PPCAEmission

FACTOR_MODELS = GaussianModel, GroupedModel, LatentModel, KarhunenLoeve


class Rows(NamedTuple):
    """If the model holds, `scores` `(rows, k)` and `residuals` `(rows, columns)` are independent standard normals.

    Residuals are NaN in the gaps, and `zeros` is the chance of a zero in each cell of counts.
    """

    scores: Tensor
    residuals: Tensor
    zeros: Tensor | None = None


def has_rows(model: Any) -> bool:
    return isinstance(model, (*FACTOR_MODELS, MixtureModel)) or isinstance(
        getattr(model, "emission", None), PPCAEmission
    )


def require_model(posterior: Any, purpose: str) -> Any:
    if not isinstance(posterior, Posterior):
        raise TypeError(
            f"{purpose} takes a Posterior, from tmb.sample or a guide's sample(), but got {type(posterior).__name__}."
        )
    if posterior.module is None:
        raise ValueError(
            f"{purpose} needs the posterior's model; pass one with Posterior.load(path, module=model)."
        )
    return posterior.module


def whole_table(model: Any, data: tuple[Tensor, ...]) -> Tensor:
    """Of prepared data, all the cells that the model explains: any views side by side, and a response last."""
    if isinstance(model, CCA):
        return torch.cat(data[: len(model.widths)], 1)
    return model._joined(*data) if hasattr(model, "_joined") else data[0]


def gaussian_of(model: Any, labels: Tensor | None = None) -> LowRankGaussian:
    """With one leading dimension, for its groups, components or states; and last a new group, if `labels` have one."""
    values = model.batched_values()
    law = getattr(model, "_gaussian", None) or getattr(model, "_law_with_gaps", LowRankGaussian.of)
    has_groups = labels is not None and isinstance(model, GroupedModel)
    weights, variance, mean = model._with_new_group(values, labels) if has_groups else law(values)
    weights = weights.reshape(-1, *weights.shape[-2:])
    return LowRankGaussian(
        weights, *(part.reshape(-1, part.shape[-1]).expand(weights.shape[:2]) for part in (variance, mean))
    )


def _table_and_labels(model: Any, *data: Tensor) -> tuple[Tensor, Tensor | None]:
    if isinstance(model, GroupedModel):
        table, groups = model.summarize_data(*data)
        return table, groups
    if isinstance(model, MixtureModel | SubspaceHMM):
        shares = model(*data) if isinstance(model, SubspaceHMM) else model(data[0])
        known = data[1] if isinstance(model, MixtureModel) and len(data) > 1 else None
        drawn = categorical(shares.log(), None)
        return data[0], drawn if known is None else known.where(known >= 0, drawn)
    return (data[0] - model._shift(data[1]) if len(data) > 1 else data[0]), None


def _own(results: Tensor, labels: Tensor | None) -> Tensor:
    return results[0] if labels is None else GroupedModel._own_group(results.unsqueeze(0), labels)[0]


def _gaussian_scores(model: Any, law: LowRankGaussian, table: Tensor) -> tuple[Tensor, Tensor | float]:
    """For every group; and the factor by which a row's own weight stretches its sds."""
    seen = Observed.of(table)
    scores = law.draw_scores(seen, None)
    if not isinstance(model, RobustFactorAnalysis):
        return scores, 1.0
    shape, rate = model._weight_law(table)
    stretch = (rate / gamma(shape, None)).sqrt().unsqueeze(1)
    return torch.lerp(law.scores(seen)[0], scores, stretch), stretch


def are_fitted(posterior: Posterior, data: tuple[Tensor, ...]) -> bool:
    """Whether the posterior's own "scores" are those of these prepared data."""
    return "scores" in posterior and posterior.info.get("data_digest") == digest(data)


def drawn_scores(model: Any, data: tuple[Tensor, ...], is_fitted: bool) -> Tensor:
    """`(rows, rank)`, given the module's values and each row's observed cells. It uses the global random state."""
    if isinstance(model, LatentModel):
        return model.scores if is_fitted else model._drawn_scores(model._own_cells(*data), None)
    table, labels = _table_and_labels(model, *data)
    law = gaussian_of(model, labels)
    scores = _gaussian_scores(model, law, table.to(law.mean))[0]
    return _own(scores, labels)[:, : model.rank if isinstance(model, GroupedModel) else None]


def drawn_rows(model: Any, data: tuple[Tensor, ...], is_fitted: bool) -> Rows:
    if isinstance(model, LatentModel):
        cells, scores = model._own_cells(*data), drawn_scores(model, data, is_fitted)
        linear = model._single(cells.values)
        eta = linear.eta(scores.to(cells.values), cells)
        return Rows(scores, *quantile_residuals(model._laws(cells), eta, linear.precision, cells))
    table, labels = _table_and_labels(model, *data)
    law = gaussian_of(model, labels)
    scores, stretch = _gaussian_scores(model, law, table.to(law.mean))
    residuals = (table - law.reconstruct(scores)) / law.variance.sqrt().unsqueeze(1)
    return Rows(_own(scores, labels) / stretch, _own(residuals, labels) / stretch)

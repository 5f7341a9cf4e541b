"""Standardised and rotated loadings, with all that is printed beside them."""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from ..._checks import require_choice
from ..._random import Seed, normal
from ...geometry import simple_structure as simple
from ...geometry.frames import identity, polar
from ...posterior import Posterior
from ...posterior.mixing import reference
from ...posterior.symmetries import best_matching
from ...tables import MomentsOnly, row_names
from ..cca import CCA
from ..factor import FactorAnalysis, GrassmannFactorAnalysis
from ..karhunen_loeve import KarhunenLoeve
from ..likelihoods.families import Gaussian, Poisson
from ..templates.grouped import GroupedModel
from ..templates.latent import LatentModel
from .rows import FACTOR_MODELS, are_fitted, drawn_scores, gaussian_of, require_model

_TURNS = {"varimax": simple.varimax_turn, "promax": simple.promax_turn, "oblimin": simple.oblimin_turn}
_STARTS = 20
"""The criteria have local optima, so the mean's rotation is the best from so many."""
_LOADINGS, _SCORES, _CELLS, _DEAR_CELL, _FEWEST_DRAWS = 2**21, 2**25, 4 * 10**8, 80, 100
"""Budgets over all draws, which keep a call to seconds and under a gigabyte. A cell that is not Gaussian counts as many."""


def _link_variances(model: LatentModel, values: dict[str, Tensor], means: Tensor) -> Tensor:
    """What a cell's own noise amounts to on the scale of its natural parameter, for columns with these `means`."""
    linear, layout = model._linear(values), model.layout
    excess = torch.zeros_like(linear.mean)
    if layout.dispersed_slots:
        excess = excess.index_copy(1, excess.new_tensor(layout.dispersed_slots).long(), values["dispersion"])
    parts = zip(
        layout.blocks, layout.split(1 / linear.precision), layout.split(1 / means + excess), strict=True
    )
    return layout.merge(
        [
            own
            if isinstance(family, Gaussian)
            else relative.log1p()
            if isinstance(family, Poisson)
            else own * math.pi**2 / 3
            for (family, _, _), own, relative in parts
        ]
    )


def _standardized(model: Any, means: Tensor | None) -> tuple[Tensor, Tensor]:
    """Loadings `(group, feature, k)`, and each feature's share of variance that is in its view's private components."""
    if isinstance(model, LatentModel):
        values = model.batched_values()
        weights, mean, _ = model._linear(values)
        means = (mean + weights.square().sum(2) / 2).exp() if means is None else means
        weights, variance = (
            weights[:, : model.n_slots],
            _link_variances(model, values, means)[:, : model.n_slots],
        )
    else:
        weights, variance, _ = gaussian_of(model)
    weights = weights / (weights.square().sum(2) + variance).sqrt().unsqueeze(2)
    rank = model.rank if isinstance(model, CCA) else weights.shape[2]
    return weights[..., :rank], weights[..., rank:].square().sum(2)


def _sizes(loadings: Tensor, correlations: Tensor) -> Tensor:
    """Each feature's variance that is due to each factor. Correlated factors split what they share."""
    return loadings * (loadings @ correlations)


def _simplest(mean: Tensor, rotation: str) -> Tensor:
    """The turn `(k, k)` of one matrix."""
    k, generator = mean.shape[1], torch.Generator().manual_seed(0)
    starts = torch.cat([identity(k, mean)[None], polar(normal(mean, generator, (_STARTS - 1, k, k)))])
    many, is_oblimin = mean.expand(_STARTS, -1, -1), rotation == "oblimin"
    turns = (simple.oblimin_turn if is_oblimin else simple.varimax_turn)(many, starts)
    criterion = simple.oblimin_criterion if is_oblimin else simple.varimax_criterion
    return turns[criterion(simple.rotated(many, turns)).nan_to_num(math.inf).argmin()]


def _matched(loadings: Tensor, turns: Tensor, mean: Tensor) -> Tensor:
    """The turns, with their columns ordered and signed so that each draw's loadings lie nearest to the mean."""
    overlaps = mean.mT @ simple.rotated(loadings, turns)
    order = best_matching(-overlaps.abs())
    signs = 1 - 2 * (overlaps.gather(2, order.unsqueeze(2)).mT < 0)
    return turns.take_along_dim(order.unsqueeze(1), 2) * signs


def _turns(loadings: Tensor, rotation: str | None, has_own_axes: bool) -> Tensor:
    """For one group's draws `(draws, n, k)`."""
    turns = identity(loadings.shape[2], loadings).expand(len(loadings), -1, -1)
    if loadings.shape[2] > 1 and rotation is not None:
        mean = reference(loadings[None])
        start = _simplest(mean, rotation)
        turns, mean = (
            _TURNS[rotation](loadings, polar(loadings.mT @ mean) @ start),
            simple.rotated(mean, start),
        )
    else:
        turns = turns if has_own_axes else torch.linalg.eigh(loadings.mT @ loadings)[1].flip(2)
        mean = reference((loadings @ turns)[None])
    for _ in range(2):
        turns = _matched(loadings, turns, mean)
        mean = (turned := simple.rotated(loadings, turns)).mean(0)
    order = _sizes(turned, turns.mT @ turns).sum(1).mean(0).argsort(descending=True)
    return (turns * (1 - 2 * (mean.sum(0) < 0)))[..., order]


def _affordable(posterior: Posterior, data: tuple[Tensor, ...], is_fitted: bool) -> int:
    model = posterior.module
    rank = getattr(model, "rank", 1)
    most = _LOADINGS // (model.n_features * rank)
    if data:
        cell = (
            0
            if is_fitted
            else _DEAR_CELL
            if isinstance(model, LatentModel)
            else 1 + 3 * data[0].isnan().any()
        )
        most = min(
            most,
            _SCORES // (len(data[0]) * rank),
            _CELLS // (1 + len(data[0]) * model.n_features * int(cell)),
        )
    return max(most, _FEWEST_DRAWS)


def _labels(posterior: Posterior, values: dict[str, Tensor], first: Any) -> dict[str, Any]:
    model = posterior.module
    lead = ("group",) * (values["communalities"].ndim - 3)
    axes = {
        "loadings": (*lead, "feature", "factor"),
        "communalities": (*lead, "feature"),
        "factor_correlations": (*lead, "factor", "other_factor"),
        "variance_shares": (*lead, *["view"] * isinstance(model, CCA), "factor"),
        "private_shares": (*lead, "view"),
        "scores": ("row", "factor"),
    }
    known = model.coordinates()
    coordinates = {name: known.get(name) for name in ("feature", "group")} | {"row": row_names(first)}
    kept = {name: posterior.info[name] for name in ("method", "pareto_k") if name in posterior.info}
    return kept | {
        "axes": {name: axes[name] for name in values},
        "coordinates": coordinates,
        "unidentified": ["scores"],
    }


def factors(
    posterior: Posterior, *data: Any, rotation: str | None = None, scores: bool = True, seed: Seed = 0
) -> Posterior:
    """What is published of a linear factor model, as draws, so that each figure has its interval.

    - "loadings" `(feature, factor)`, for features of unit variance; after an oblique rotation, the pattern.
    - "communalities" `(feature,)`, and "factor_correlations" `(factor, factor)`.
    - "variance_shares" `(factor,)`, of all the standardised features. `CCA` has them for each view, `(view, factor)`, and
      also "private_shares" `(view,)`.
    - "scores" `(row, factor)`, if the data are given, with each row's own uncertainty.

    Every draw is rotated, and then matched to the others. Factors are sorted by size, and signed so that their loadings
    have a positive sum. A model of groups adds a first dimension. Cells that are not Gaussian are standardised on the
    scale of their link: a logistic one has the noise π²/3, and a count of mean μ and dispersion φ has log(1 + 1/μ + φ).
    Large tables keep fewer draws, but at least 100.

    Args:
        rotation: "varimax", "oblimin" or "promax"; the first and last use Kaiser's normalisation. None keeps the model's own
            components, or for factor analysis the principal axes.
        scores: False leaves them out, which is quicker.
        seed: for their draws.

    >>> X = 3 * torch.randn(200, 2) @ torch.eye(2).repeat(1, 3) + torch.randn(200, 6)
    >>> posterior = tmb.sample(tmb.models.FactorAnalysis(6, 2), X, seed=0, progress=False)
    >>> table = factors(posterior, X, rotation="oblimin").summary("loadings")
    """
    model = require_model(posterior, "factors")
    require_choice("rotation", rotation, (None, *_TURNS))
    if not isinstance(model, FACTOR_MODELS):
        raise TypeError(
            f"factors needs a linear factor model, such as FactorAnalysis or CCA, not {model._get_name()}."
        )
    given = () if not data or isinstance(data[0], MomentsOnly) else tuple(model.prepare(*data))
    is_fitted, means = are_fitted(posterior, given), None
    few = posterior.thinned(_affordable(posterior, given if scores else (), is_fitted))
    if given and isinstance(model, LatentModel):
        cells = model.summarize_data(*given)[0]
        means = ((cells.values.sum(0) + 0.5) / (cells.mask.sum(0) + 0.5)).abs().to(model.center)[None]
    loadings, private = few.apply(functools.partial(_standardized, means=means))
    has_own_axes = not isinstance(model, FactorAnalysis | GrassmannFactorAnalysis | KarhunenLoeve) or getattr(
        model, "ordered", False
    )
    each = [_turns(own, rotation, has_own_axes) for own in loadings.flatten(0, 1).double().unbind(1)]
    turns = torch.stack(each, 1).unflatten(0, loadings.shape[:2]).to(loadings)
    turned, correlations = simple.rotated(loadings, turns), turns.mT @ turns
    sizes = _sizes(turned, correlations)
    values = {"loadings": turned, "communalities": sizes.sum(-1), "factor_correlations": correlations}
    values["variance_shares"] = sizes.mean(3)
    if isinstance(model, CCA):
        for name, shares in (("variance_shares", sizes), ("private_shares", private)):
            values[name] = torch.stack([view.mean(3) for view in shares.split(model.widths, 3)], 3)
    has_groups = isinstance(model, GroupedModel) and model.n_groups > 1
    values = {name: value if has_groups else value.squeeze(2) for name, value in values.items()}
    if given and scores:
        drawn = few.apply(lambda module: drawn_scores(module, given, is_fitted).float(), seed=seed)
        for group, turn in enumerate(turns.unbind(2)):
            own = given[-1].cpu() == group if has_groups else slice(None)
            for chain, part in zip(drawn, turn.float(), strict=True):
                chain[:, own] = chain[:, own] @ part
        values["scores"] = drawn
    first = next((item for item in data if item is not None), None)
    return Posterior(values, info=_labels(posterior, values, first) | {"rotation": rotation})

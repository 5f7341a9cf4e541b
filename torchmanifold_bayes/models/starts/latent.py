"""The start of the models with explicit scores."""

import math
import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...tables import column_label
from ..intake.moments import column_moments
from ..likelihoods.direct import steadied
from ..likelihoods.families import NegativeBinomial, Ordinal
from ..likelihoods.low_rank import outer_rows
from ..likelihoods.row_scores import Cells, Linear, Working, condition, laplace, linearize
from ..likelihoods.slots import Columns
from .expansion import Regression
from .spectrum import separated

_LOGIT_WIDENING = 0.346
"""A logistic curve averaged over a normal of variance v is nearly one that is wider by √(1 + this × v)."""
_LOG_DISPERSIONS, _DISPERSION_PERIOD = (-6.0, 3.0, 13), 11
"""A grid from nearly Poisson to nearly all zeros. It costs as much as several steps, so it is searched this seldom."""


def _matching_gaps(columns: Columns, cells: Cells, weights: Tensor) -> Tensor:
    """The gaps between cuts that give the ordinal columns' levels their observed shares."""
    parts, variances = [], weights.square().sum(1)
    for family, _, own in columns.blocks:
        if isinstance(family, Ordinal):
            hits = cells.values[:, own, None] == torch.arange(family.levels, device=weights.device)
            counts = ((hits * cells.mask[:, own, None]).sum(0) + 0.5).cumsum(1)
            gaps = (counts[:, :-1] / counts[:, -1:]).logit().diff()
            parts.append((gaps * (1 + _LOGIT_WIDENING * variances[own, None]).sqrt()).flatten())
    return columns.merge_gaps(parts)


def _laws(columns: Columns, cells: Cells, weights: Tensor, dispersion: Tensor) -> Columns:
    known = (
        columns.given(_matching_gaps(columns, cells, weights), cells.values)
        if columns.gap_owners
        else columns
    )
    return known.dispersed(dispersion, cells.values)


def _likeliest_dispersion(columns: Columns, cells: Cells, eta: Tensor, sd: Tensor) -> Tensor:
    """On a grid, for η ~ N(eta, sd²), and under a LogNormal(log 0.5, 1.5) prior."""
    counts, mask, eta, sd = (
        part[:, list(columns.dispersed_slots)] for part in (cells.values, cells.mask, eta, sd)
    )
    logs = torch.linspace(*_LOG_DISPERSIONS, dtype=eta.dtype, device=eta.device)
    laws = (NegativeBinomial().given(log.exp().view(1), counts) for log in logs)
    losses = torch.stack(
        [(mask * (law.cumulant(eta + sd) + law.cumulant(eta - sd))).sum(0) / 2 for law in laws]
    )
    return (logs @ (-losses - ((logs.unsqueeze(1) - math.log(0.5)) / 1.5).square() / 2).softmax(0)).exp()


class Fit(NamedTuple):
    """`working` leaves in what the covariates explain, and `slopes` are for standardised ones."""

    linear: Linear
    working: Working
    dispersion: Tensor
    slopes: Tensor


def fit_linear(
    columns: Columns, cells: Cells, rank: int, design: Tensor | None = None, steps: int = 60
) -> Fit:
    """A variational EM fit, which gives the start and the stand-in that the sampler's coordinates use."""
    counts, design = cells.mask.sum(0).clamp_min(1), cells.values[:, :0] if design is None else design
    average = cells.values.sum(0) / counts
    eta = columns.each("link", torch.lerp(average, cells.values, 0.5 * cells.mask))
    mean = columns.each("link", average) - (cells.offset * cells.mask).sum(0) / counts
    dispersion, slopes = (
        mean.new_ones(len(columns.dispersed_slots)) / 2,
        mean.new_zeros(len(mean), design.shape[1]),
    )
    working = linearize(_laws(columns, cells, torch.zeros_like(mean).unsqueeze(1), dispersion), cells, eta)
    _, values, right = torch.linalg.svd(2 * (eta - cells.offset - mean) * cells.mask, full_matrices=False)
    linear = Linear(
        right[:rank].mT * (values[:rank] / len(eta) ** 0.5).clamp_min(0.1) / 2, mean, torch.ones_like(mean)
    )
    gaussian = torch.zeros_like(mean, dtype=torch.bool)
    gaussian[columns.gaussian_slots] = True
    for step in range(1, steps + 1):
        effects = design @ slopes.mT if design.shape[1] else 0.0
        scores, root = condition(linear, working._replace(pull=working.pull - working.weight * effects))
        covariance = torch.cholesky_inverse(root)
        variance = (covariance.flatten(-2) @ outer_rows(linear.weights).mT).clamp_min(0)
        eta, sd = (
            eta + (linear.eta(scores, cells) + effects - eta).clamp(-1.5, 1.5),
            variance.sqrt().clamp_max(2),
        )
        if columns.dispersed_slots and step % _DISPERSION_PERIOD == 0:
            dispersion = _likeliest_dispersion(columns, cells, eta, sd)
        fresh = linearize(_laws(columns, cells, linear.weights, dispersion), cells, eta, sd)
        working = Working(*(torch.lerp(old, new, 0.7) for old, new in zip(working, fresh, strict=True)))
        fit = Regression.of(
            torch.cat([scores, design], 1), pad(covariance, (0, design.shape[1]) * 2), *working, ridge=0.2
        )
        noise = (cells.mask * ((cells.values - eta).square() + variance)).sum(0) / counts
        weights, rest = fit.expanded_beside(rank)
        linear, slopes = (
            Linear(weights, rest[:, -1], torch.where(gaussian, 1 / noise.clamp_min(0.02), 1)),
            rest[:, :-1],
        )
    return Fit(linear, working, dispersion, slopes)


_of_the_start: weakref.WeakKeyDictionary[Any, tuple[list[Tensor], Fit]] = weakref.WeakKeyDictionary()
"""A route needs the fit that the start has just made. Kept on the model, it would be copied and pickled with it."""


def _inputs(cells: Cells, design: Tensor | None) -> list[Tensor]:
    return [*cells, *([] if design is None else [design])]


def fit_again(model: Any, cells: Cells, design: Tensor | None) -> Fit:
    """`fit_linear`, which is not repeated if the model's start made it of the same data."""
    (inputs, fit), given = _of_the_start.pop(model, ([], None)), _inputs(cells, design)
    is_same = len(inputs) == len(given) and all(
        a.device == b.device and a.equal(b) for a, b in zip(inputs, given, strict=True)
    )
    return fit if fit is not None and is_same else fit_linear(model.layout, cells, model.rank, design)


def learn_columns(model: Any, table: Tensor) -> None:
    """Refuse a table that cannot be fitted, and set the units of its Gaussian columns."""
    if model.rank >= len(table):
        raise ValueError(
            f"rank={model.rank} is too large: with {len(table)} rows the limit is {len(table) - 1}."
        )
    names = model._names_with_response()
    _, center, spread = column_moments(table, names)
    columns = [model.layout.owners[slot] for slot in model.layout.gaussian_slots]
    for column in columns:
        if spread[column] == 0:
            raise ValueError(f"X is constant in {column_label(names, column)}; drop that column.")
    model._name_dependencies(table, names, columns)
    model.center[columns], model.spread[columns] = (
        center[columns].to(model.center),
        spread[columns].to(model.center),
    )


def start_latent(
    model: Any, table: Tensor, offset: Tensor | None = None, covariates: Tensor | None = None
) -> None:
    learn_columns(model, table)
    cells = model._cells(table.double(), offset)
    design = None if covariates is None else model._standardized_covariates(covariates)
    linear, _, dispersion, slopes = fit = fit_linear(model.layout, cells, model.rank, design)
    _of_the_start[model] = _inputs(cells, design), fit
    if design is not None:
        model.set_start(coefficients=slopes / model.covariate_spread)
    if model.layout.dispersed_slots:
        model.set_start(dispersion=dispersion)
    if "typical_dispersion" in model._names:
        model.set_start(typical_dispersion=dispersion.log().mean().exp())
    frame, scales, turn = torch.linalg.svd(linear.weights[: model.n_slots], full_matrices=False)
    model.set_start(loadings=frame, scales=separated(scales, 0.3), mean=linear.mean[: model.n_slots])
    if len(linear.mean) > model.n_slots:
        model.set_start(
            coefficients=linear.weights[model.n_slots :] @ turn.mT, intercept=linear.mean[model.n_slots :]
        )
    if model.layout.gaussian_slots:
        model.set_start(noise=linear.precision[model.layout.gaussian_slots].rsqrt())
    if model.layout.gap_owners:
        model.set_start(cut_gaps=_matching_gaps(model.layout, cells, linear.weights))
    cells = model._cells(table, offset)
    cells = cells if covariates is None else model._shifted(model._own_values(table), cells, covariates)
    model.scores.data = laplace(model._laws(cells), model._single(table), cells)[0].to(model.center)


def start_direct(model: Any, cells: Cells) -> None:
    """The units of the columns on which a response is regressed."""
    slots = steadied(model.layout, cells)[:, : model.n_slots]
    center = slots.nanmean(0).nan_to_num(0.0)
    spread = (slots - center).square().nanmean(0).sqrt()
    model.direct_center.copy_(center)
    model.direct_spread.copy_(spread.where(spread > 0, 1.0))

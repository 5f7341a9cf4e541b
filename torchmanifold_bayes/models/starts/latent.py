"""The start of the models with explicit scores."""

from typing import Any

import torch
from torch import Tensor

from ...tables import column_label
from ..intake.moments import column_moments
from ..likelihoods.direct import steadied
from ..likelihoods.families import Ordinal
from ..likelihoods.low_rank import outer_rows
from ..likelihoods.row_scores import Cells, Linear, Working, condition, laplace, linearize
from ..likelihoods.slots import Columns
from .expansion import Regression
from .spectrum import separated

_LOGIT_WIDENING = 0.346
"""A logistic curve averaged over a normal of variance v is nearly one that is wider by √(1 + this × v)."""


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


def _with_cuts(columns: Columns, cells: Cells, weights: Tensor) -> Columns:
    return (
        columns.given(_matching_gaps(columns, cells, weights), cells.values)
        if columns.gap_owners
        else columns
    )


def fit_linear(columns: Columns, cells: Cells, rank: int, steps: int = 60) -> tuple[Linear, Working]:
    """A variational EM fit, which gives the start and the stand-in that the sampler's coordinates use."""
    counts = cells.mask.sum(0).clamp_min(1)
    average = cells.values.sum(0) / counts
    eta = columns.each("link", torch.lerp(average, cells.values, 0.5 * cells.mask))
    mean = columns.each("link", average) - (cells.offset * cells.mask).sum(0) / counts
    working = linearize(_with_cuts(columns, cells, torch.zeros_like(mean).unsqueeze(1)), cells, eta)
    _, values, right = torch.linalg.svd(2 * (eta - cells.offset - mean) * cells.mask, full_matrices=False)
    linear = Linear(
        right[:rank].mT * (values[:rank] / len(eta) ** 0.5).clamp_min(0.1) / 2, mean, torch.ones_like(mean)
    )
    gaussian = torch.zeros_like(mean, dtype=torch.bool)
    gaussian[columns.gaussian_slots] = True
    for _ in range(steps):
        scores, root = condition(linear, working)
        covariance = torch.cholesky_inverse(root).flatten(-2)
        variance = (covariance @ outer_rows(linear.weights).mT).clamp_min(0)
        eta = eta + (linear.eta(scores, cells) - eta).clamp(-1.5, 1.5)
        fresh = linearize(
            _with_cuts(columns, cells, linear.weights), cells, eta, variance.sqrt().clamp_max(2)
        )
        working = Working(*(torch.lerp(old, new, 0.7) for old, new in zip(working, fresh, strict=True)))
        fit = Regression.of(scores, covariance.unflatten(-1, (rank, rank)), *working, ridge=0.2)
        noise = (cells.mask * ((cells.values - eta).square() + variance)).sum(0) / counts
        linear = Linear(*fit.expanded(), torch.where(gaussian, 1 / noise.clamp_min(0.02), 1))
    return linear, working


def start_latent(model: Any, table: Tensor, offset: Tensor | None = None) -> None:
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
    cells = model._cells(table.double(), offset)
    linear, _ = fit_linear(model.layout, cells, model.rank)
    frame, scales, turn = torch.linalg.svd(linear.weights[: model.n_slots], full_matrices=False)
    model.set_start(loadings=frame, scales=separated(scales, 0.3), mean=linear.mean[: model.n_slots])
    if len(linear.mean) > model.n_slots:
        model.set_start(
            coefficients=linear.weights[model.n_slots :] @ turn.mT, intercept=linear.mean[model.n_slots :]
        )
    if columns:
        model.set_start(noise=linear.precision[model.layout.gaussian_slots].rsqrt())
    if model.layout.gap_owners:
        model.set_start(cut_gaps=_matching_gaps(model.layout, cells, linear.weights))
    cells = model._cells(table, offset)
    model.scores.data = laplace(model._laws(cells), model._single(table), cells)[0].to(model.center)


def start_direct(model: Any, cells: Cells) -> None:
    """The units of the columns on which a response is regressed."""
    slots = steadied(model.layout, cells)[:, : model.n_slots]
    center = slots.nanmean(0).nan_to_num(0.0)
    spread = (slots - center).square().nanmean(0).sqrt()
    model.direct_center.copy_(center)
    model.direct_spread.copy_(spread.where(spread > 0, 1.0))

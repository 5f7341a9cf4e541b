"""Starts for the models of several groups or views."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from ... import geometry
from ..._random import normal
from ...parameters.batched import Values
from ..priors.frames import TYPICAL_DISPERSION
from .gaussian import fit_gaussian, group_means
from .spectrum import principal_axes, separated


def start_groups(model: Any, X: Tensor, groups: Tensor) -> None:
    model.require_rank(model.rank, len(X))
    model.learn_units(X)
    tables = [X[groups == group].double() for group in range(model.n_groups)]
    means = group_means(X, groups, model.n_groups, model.center)
    pooled = fit_gaussian(X - means[groups], model.rank)
    center = principal_axes(pooled.weights, 0.0)[0]
    enough = 3 * model.rank + 3
    fits = [
        fit_gaussian(t, model.rank) if len(t) > enough and not t.isnan().all(0).any() else pooled
        for t in tables
    ]
    frames, scales = principal_axes(
        torch.stack([fit.weights for fit in fits]), 0.1 * pooled.variance[0].sqrt()
    )
    noise = torch.stack([fit.variance[0] for fit in fits]).maximum(1e-4 * pooled.variance[0]).sqrt()
    model.set_start(scales=scales, noise=noise, mean=means, dispersion=means.new_tensor(TYPICAL_DISPERSION))
    model.frame_prior.start(model, frames, center)


def _views(model: Any, *data: Tensor) -> tuple[Tensor, Sequence[Tensor], list[Any], list[Tensor]]:
    """The groups' means; and for each view its deviations, its own fit, and a basis of its leading scores."""
    table, groups = model.summarize_data(*data)
    means = group_means(table, groups, model.n_groups, model.center)
    views = (table - means[groups]).nan_to_num(0.0).split(model.widths, 1)
    fits = [fit_gaussian(view, model.rank + own) for view, own in zip(views, model.private, strict=True)]
    bases = [geometry.orthonormalize(view @ fit.weights) for view, fit in zip(views, fits, strict=True)]
    return means, views, fits, bases


def _given_common(model: Any, views: Sequence[Tensor], fits: list[Any], common: Tensor) -> Values:
    """The frames and scales that go with orthonormal shared scores `(rows, rank)`."""
    common, start = common @ torch.linalg.svd(views[0].mT @ common, full_matrices=False)[2].mT, {}
    for v, (view, fit, own) in enumerate(zip(views, fits, model.private, strict=True)):
        weights, floor = view.mT @ common / len(view) ** 0.5, 0.1 * fit.variance[0].sqrt()
        frame, scales = geometry.polar(weights), weights.norm(dim=0)
        start[f"loadings_{v}"] = frame
        start[f"scales_{v}"] = scales.clamp_min(floor) if v else separated(scales, floor)
        if own:
            rest = fit_gaussian(view - common @ (common.mT @ view), own).weights
            start[f"private_loadings_{v}"], start[f"private_scales_{v}"] = principal_axes(rest, floor)
        start |= model.grouping.view_start(v, frame)
    return start


def start_cca(model: Any, *data: Tensor) -> None:
    table = model.summarize_data(*data)[0]
    model.require_rank(model.rank + max(model.private), len(table))
    model.learn_units(table)
    means, views, fits, bases = _views(model, *data)
    common = torch.linalg.svd(torch.cat(bases, 1), full_matrices=False)[0][:, : model.rank]
    model.set_start(**_given_common(model, views, fits, common))
    model.set_start(
        noise=torch.stack([fit.variance[0].sqrt() for fit in fits]), mean=means.reshape(model.mean.shape)
    )


def dispersed_cca(model: Any, data: Sequence[Tensor], count: int, generator: Generator) -> Values:
    """The model's own start, and others whose shared scores are random mixtures of the views' leading ones."""
    _, views, fits, bases = _views(model, *data)
    own, joined = model.batched_values(views[0]), torch.cat(bases, 1)
    commons = geometry.orthonormalize(
        joined @ normal(joined, generator, (count - 1, joined.shape[1], model.rank))
    )
    starts = [_given_common(model, views, fits, common) for common in commons]
    return {
        name: torch.cat([own[name], *(start[name].to(own[name]).expand_as(own[name]) for start in starts)])
        for name in starts[0]
    }

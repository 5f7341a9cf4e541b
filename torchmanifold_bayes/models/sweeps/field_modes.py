"""The Gibbs blocks of the Karhunen-Loève expansion."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from ... import geometry, native
from ..._checks import require_count
from ..._random import Seed, accepts, as_generator, choose, gamma
from ...distributions.bingham import draw_low_rank_column, extend_ordered
from ...parameters.batched import Values
from ...parameters.constrain import assign
from ...parameters.copies import copy_module
from ...parameters.manifolds import axes_parameter
from ...posterior import Posterior
from ...posterior.symmetries import ColumnSigns
from ..likelihoods.fields import (
    all_modes,
    bingham_root,
    bingham_spectrum,
    law_with_gaps,
    leading_axes,
    short_field_root,
)
from ..likelihoods.low_rank import LowRankGaussian, Observed
from ..starts.fields import filling_law
from .eigenbasis import Eigenbasis

_SWEEPS = 3
"""Sweeps of rotations for each draw of the noise: they cost less than the change of basis around them."""


def _by_rotations(basis: Eigenbasis, frame: Tensor, noise: Tensor, generator: Generator) -> Tensor:
    """The modes' update by PPCA's compiled sweep, in which all columns now have the same weight."""
    from ...native.sweeps.rotations import sweep_frames

    weights = noise.double().pow(-2).unsqueeze(1).expand(-1, frame.shape[2])
    frames = basis.encode(frame.double(), generator)
    return basis.decode(
        sweep_frames(frames, basis.values, weights, basis.power, _SWEEPS, generator), generator
    )


def _by_columns(
    model: Any,
    root: Tensor,
    gram: Tensor,
    frame: Tensor,
    noise: Tensor,
    generator: Generator,
    log_rest: Callable[[Tensor], Tensor] | None = None,
) -> Tensor:
    """With `log_rest`, the part of the frames' log density that is not Bingham's, each column is only a proposal."""
    frame, weight = frame.double(), 0.5 / noise.double().square()
    if model.ordered:
        return extend_ordered(root, weight, frame[..., :0], frame.shape[-1], generator, gram)
    frame = geometry.orthonormalize(frame)
    for _ in range(frame.shape[-1]):
        old, others = frame.roll(-1, -1), frame[..., 1:]
        frame = torch.cat([others, draw_low_rank_column(root, weight, others, generator, gram)], -1)
        if log_rest is not None:
            frame = choose(accepts(log_rest(frame) - log_rest(old), generator), frame, old)
    return frame


def _outside(modes: Tensor, centred: Tensor) -> Tensor:
    """The sum of squares that the modes leave."""
    return (centred.square().sum((-2, -1)) - (modes.mT @ centred.mT).square().sum((1, 2))).clamp_min(0)


def _draw_noise(
    model: Any, modes: Tensor, rows: int, cells: int, squares: Tensor, generator: Generator
) -> Tensor:
    squares = squares + model.smoothness * rows * modes.diff(dim=-2).square().sum((1, 2))
    return model._noise_prior().given(cells, squares).draw(squares, generator).rsqrt()


def _of_complete_rows(model: Any, X: Tensor, rotates: bool) -> dict[str, Any]:
    centred, cells = (X - model.center).double(), len(X) * (model.n_features - model.rank)
    if rotates:
        basis = Eigenbasis(*bingham_spectrum(model, centred), model.rank - model.n_known)

        @native.single_threaded_torch()
        def draw_modes(values: Values, generator: Generator) -> Tensor:
            return _by_rotations(basis, values["loadings"], values["noise"], generator)
    else:
        root = bingham_root(model, centred)
        gram = root.mT @ root

        def draw_modes(values: Values, generator: Generator) -> Tensor:
            return _by_columns(model, root, gram, values["loadings"], values["noise"], generator)

    @native.single_threaded_torch()
    def draw_noise(values: Values, generator: Generator) -> Tensor:
        modes = all_modes(model.known, values["loadings"].double())
        return _draw_noise(model, modes, len(X), cells, _outside(modes, centred), generator)

    return {"loadings": draw_modes, "noise": draw_noise}


def _with_gaps(model: Any, X: Tensor) -> dict[str, Any]:
    """Each block first draws what it needs of the rows with gaps: their coefficients, or the gaps themselves."""
    is_partial, field = X.isnan().any(1), short_field_root(model)
    partial, whole = X[is_partial].double(), (X[~is_partial] - model.center).double()
    seen = Observed.of(partial)
    cells = len(whole) * (model.n_features - model.rank) + int((~partial.isnan()).sum())

    def draw_modes(values: Values, generator: Generator) -> Tensor:
        noise = values["noise"].double()
        law = law_with_gaps(model, field, all_modes(model.known, values["loadings"].double()), noise)
        completed = law.complete(partial, True, generator) - model.center

        def of_coefficients(frame: Tensor) -> Tensor:
            modes = all_modes(model.known, frame)
            weights = modes.mT @ law_with_gaps(model, field, modes, noise).weights
            inside = LowRankGaussian(weights, law.variance[:, : model.rank], torch.zeros_like(weights[:, 0]))
            return inside.log_prob(Observed(completed @ modes, None)).sum(1)

        root = bingham_root(model, torch.cat([completed, whole.expand(len(noise), -1, -1)], 1))
        return _by_columns(model, root, root.mT @ root, values["loadings"], noise, generator, of_coefficients)

    def draw_noise(values: Values, generator: Generator) -> Tensor:
        modes = all_modes(model.known, values["loadings"].double())
        law = law_with_gaps(model, field, modes, values["noise"].double())
        residuals = (partial - law.reconstruct(law.draw_scores(seen, generator))).nan_to_num(0.0)
        squares = residuals.square().sum((1, 2)) + _outside(modes, whole)
        return _draw_noise(model, modes, len(X), cells, squares, generator)

    return {"loadings": draw_modes, "noise": draw_noise}


def _by_bootstrap(model: Any, X: Tensor) -> Callable[[Values, Generator], Values]:
    """The leading axes of the rows under Dirichlet weights, and the residual that they leave."""
    X, rows, count = X.double(), len(X), model.rank - model.n_known
    law = filling_law(X, model.rank) if X.isnan().any() else None
    # The mean and the modes use up rows, as they do in a variance's degrees of freedom.
    concentration = X.new_tensor(max(rows - model.rank - 1, 1) / rows)

    def draw(values: Values, generator: Generator) -> Values:
        chains = len(values["noise"])
        batch = law and LowRankGaussian(*(part.expand(chains, *part.shape) for part in law))
        table = batch.complete(X, True, generator) if batch else X
        weights = gamma(concentration.expand(chains, rows, 1), generator)
        weights = weights / weights.sum(1, keepdim=True)
        centred = (table - (weights * table).sum(1, keepdim=True)) * (rows * weights).sqrt()
        frame = leading_axes(model, centred, count)
        outside = _outside(all_modes(model.known, frame), centred) + 2 * model._noise_prior().rate
        return {"loadings": frame, "noise": (outside / (rows * (model.n_features - model.rank))).sqrt()}

    return draw


@native.single_threaded_torch()
def mode_conditionals(model: Any, X: Tensor, rotates: bool) -> dict[Any, Any]:
    free = tuple(name for name in ("loadings", "noise") if model.is_inferred(name))
    if model.correlated:
        return {free: _by_bootstrap(model, X)}
    blocks = _with_gaps(model, X) if X.isnan().any() else _of_complete_rows(model, X, rotates)
    return {name: blocks[name] for name in free}


def with_more_modes(posterior: Posterior, count: int, seed: Seed) -> Posterior:
    old = posterior.module
    if not getattr(old, "ordered", False) or old.correlated:
        raise ValueError("posterior must come from a KarhunenLoeve with ordered=True and correlated=False.")
    new, root = copy_module(old), bingham_root(old, old.realisations - old.center)
    new.rank = old.require_rank(old.rank + require_count("count", count))
    noise = posterior.apply(lambda module: module.noise).to(root)
    generator, frames = as_generator(seed, root.device), posterior["loadings"]
    chains = [
        extend_ordered(root, 0.5 / sd.square(), frame.to(root), count, generator)
        for frame, sd in zip(frames, noise, strict=True)
    ]
    values = {name: posterior[name].clone() for name in posterior.info["parameters"]} | {
        "loadings": torch.stack(chains).to(frames)
    }
    ColumnSigns("loadings").align(values)
    new.loadings = axes_parameter(*values["loadings"].shape[2:])
    assign(new.to(old.center), "loadings", values["loadings"][0, 0])
    return Posterior(values, posterior.stats, posterior.info, new).with_derived()

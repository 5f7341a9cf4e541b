"""The Gibbs blocks of the Karhunen-Loève expansion."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor

from ... import geometry, native
from ..._checks import require_count
from ..._random import Seed, as_generator
from ...distributions.bingham import draw_low_rank_column, extend_ordered
from ...parameters.constrain import assign, stored_tensor
from ...parameters.copies import copy_module
from ...parameters.hooks import Values
from ...parameters.manifolds import axes_parameter
from ...posterior import Posterior
from ...posterior.symmetries import ColumnSigns
from ..likelihoods.fields import all_modes, bingham_root
from .eigenbasis import Eigenbasis

_SWEEPS = 3
"""Sweeps of rotations for each draw of the noise: they cost less than the change of basis around them."""


def _by_rotations(root: Tensor, rank: int) -> Callable[[Values, Generator], Tensor]:
    """The modes' update by PPCA's compiled sweep, in which all columns now have the same weight."""
    from ...native.rotations import sweep_frames

    vectors, singular, _ = torch.linalg.svd(root, full_matrices=False)
    basis = Eigenbasis(singular.square(), vectors, rank)

    @native.single_threaded_torch()
    def draw(values: Values, generator: Generator) -> Tensor:
        weights = values["noise"].double().pow(-2).unsqueeze(1).expand(-1, rank)
        frames = basis.encode(values["loadings"].double(), generator)
        return basis.decode(
            sweep_frames(frames, basis.values, weights, basis.power, _SWEEPS, generator), generator
        )

    return draw


@native.single_threaded_torch()
def mode_conditionals(model: Any, X: Tensor) -> dict[str, Any]:
    root, centred = bingham_root(model, X), (X - model.center).double()
    gram, total = root.mT @ root, centred.square().sum()
    prior_of_noise = model._noise_prior()

    def draw_modes(values: Values, generator: Generator) -> Tensor:
        frame, weight = values["loadings"].double(), 0.5 / values["noise"].double().square()
        if model.ordered:
            return extend_ordered(root, weight, frame[..., :0], frame.shape[-1], generator, gram)
        frame = geometry.orthonormalize(frame)
        for _ in range(frame.shape[-1]):
            frame = torch.cat(
                [frame[..., 1:], draw_low_rank_column(root, weight, frame[..., 1:], generator, gram)], -1
            )
        return frame

    @native.single_threaded_torch()
    def draw_noise(values: Values, generator: Generator) -> Tensor:
        modes = all_modes(model.known, values["loadings"].double())
        roughness = model.smoothness * len(X) * modes.diff(dim=-2).square().sum((1, 2))
        outside = (total - (modes.mT @ centred.mT).square().sum((1, 2))).clamp_min(0) + roughness
        return (
            prior_of_noise.given(len(X) * (model.n_features - model.rank), outside)
            .draw(outside, generator)
            .rsqrt()
        )

    blocks: dict[str, Any] = {"loadings": draw_modes, "noise": draw_noise}
    if native.serves(X) and not model.ordered:
        blocks["loadings"] = _by_rotations(root, model.rank - model.n_known)
    return {name: block for name, block in blocks.items() if stored_tensor(model, name).requires_grad}


def with_more_modes(posterior: Posterior, count: int, seed: Seed) -> Posterior:
    old = posterior.module
    if not getattr(old, "ordered", False):
        raise ValueError("posterior must come from a KarhunenLoeve with ordered=True.")
    new, root = copy_module(old), bingham_root(old, old.realisations)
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

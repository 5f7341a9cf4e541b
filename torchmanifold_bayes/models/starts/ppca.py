"""PPCA's start, which for a complete table is its maximum-likelihood fit."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ... import native
from ..._checks import warn
from ...parameters.constrain import stored_tensor
from .gaussian import fit_gaussian
from .spectrum import spectrum

SPECTRA = WeakTensorKeyDictionary()
"""Hands a table's spectrum from `initialize` to the density. On the module, it would be copied and saved."""


@native.single_threaded_torch()
def start_ppca(model: Any, X: Tensor) -> None:
    model.require_rank(model.rank, len(X))
    if (model.learn_units(X) == len(X)).all():
        SPECTRA[X] = spectrum(X)
    fit = fit_gaussian(X, model.rank, known=SPECTRA.get(X))
    noise, strengths = fit.variance[0].sqrt(), torch.linalg.svdvals(fit.weights)
    resolution = max(1e-6, 10 * torch.finfo(X.dtype).eps) * strengths[0]
    exact = noise <= resolution and model.is_inferred("noise")
    if exact:
        noise = 0.01 * strengths[strengths > resolution].min()
        fit = fit._replace(variance=noise.square().expand_as(fit.variance))
        warn(
            f"rank={model.rank} fits X exactly, which leaves nothing to estimate the noise from; it is fixed at "
            f"{float(noise):.3g}, 1% of the smallest scale. Lower rank to infer it.",
        )
    model._start_from(fit, noise, len(X))
    if exact:
        stored_tensor(model, "noise").requires_grad_(False)

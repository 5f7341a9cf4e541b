"""Randomised quantile residuals, which are standard normal in any family that holds."""

import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import pad

from .families import Binomial, Categorical, Family, Gaussian, NegativeBinomial, Ordinal, Poisson
from .row_scores import Cells
from .slots import Columns

_EDGE = 1e-15
"""A probability cannot be told from one any closer."""


def _at_most(family: Family, eta: Tensor, values: Tensor) -> Tensor:
    """The distribution function, on the CPU since torch has no incomplete beta function."""
    if isinstance(family, Categorical):
        sums = pad(family.logits(eta).softmax(-1).cumsum(-1), (1, 0))
        return sums.gather(2, values.long().unsqueeze(2) + 1).squeeze(2)
    if isinstance(family, Ordinal):
        ends = pad(
            pad(family.points[0] if family.points.ndim > 2 else family.points, (1, 0), value=-torch.inf),
            (0, 1),
            value=torch.inf,
        )
        return (ends.cpu()[torch.arange(len(ends), device="cpu"), values.long() + 1] - eta).sigmoid()
    counts = values.clamp_min(0).numpy()
    if isinstance(family, Binomial):
        found = special.bdtr(counts, family.trials, eta.sigmoid().numpy())
    elif isinstance(family, NegativeBinomial):
        dispersion = family.dispersion.cpu().double()
        found = special.betainc(
            1 / dispersion.numpy(), counts + 1, (-eta - dispersion.log()).sigmoid().numpy()
        )
    else:
        found = special.pdtr(counts, eta.exp().numpy())
    return torch.from_numpy(found) * (values >= 0)


def quantile_residuals(laws: Columns, eta: Tensor, precision: Tensor, cells: Cells) -> tuple[Tensor, Tensor]:
    """Those of each column, and a count's chance of being zero; both `(rows, columns)`, with NaN where there is none."""
    residuals, zeros = torch.full(
        (2, len(eta), laws.owners[-1] + 1), torch.nan, dtype=torch.float64, device="cpu"
    )
    parts = (laws.split(part.detach().cpu().double()) for part in (eta, precision, cells.values, cells.mask))
    for (family, columns, _), own, sharpness, values, mask in zip(laws.blocks, *parts, strict=True):
        if isinstance(family, Categorical):
            codes = torch.arange(1.0, family.width + 1, dtype=own.dtype, device="cpu")
            values, mask = values.unflatten(1, (-1, family.width)) @ codes, mask[:, :: family.width]
        if isinstance(family, Gaussian):
            found = (values - own) * sharpness.sqrt()
        else:
            between = torch.lerp(
                _at_most(family, own, values - 1), _at_most(family, own, values), torch.rand_like(values)
            )
            found = torch.special.ndtri(between.clamp(_EDGE, 1 - _EDGE))
        residuals[:, columns] = found.where(mask > 0, torch.nan)
        if isinstance(family, Poisson) or getattr(family, "trials", 1) > 1:
            zeros[:, columns] = _at_most(family, own, torch.zeros_like(values)).where(mask > 0, torch.nan)
    return residuals, zeros

"""The log likelihood of binary, count or ordinal cells whose natural parameter has low rank, and its slopes."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ...recording import fused
from ..likelihoods.families import Binomial, Poisson

_FLOAT32_TAIL = 8.0
"""erfc underflows in float32 soon after this."""


class CellSums(NamedTuple):
    value: Tensor
    """`(chain,)`, up to a constant; zero if it is not needed."""
    by_left: Tensor
    by_right: Tensor


def _probit(eta: Tensor, values: Tensor, mask: Tensor, need_value: bool) -> tuple[Tensor | None, Tensor]:
    factor = (mask - 2 * values) * 0.5**0.5
    scaled = eta.mul_(factor) if need_value else eta.mul_(factor).clamp_(-_FLOAT32_TAIL, _FLOAT32_TAIL)
    tails = torch.special.erfc(scaled)
    slope = scaled.square_().neg_().exp_().div_(tails).mul_(factor * (-2 / math.sqrt(math.pi)))
    return tails.log_().sum((1, 2)) if need_value else None, slope


@fused
def cell_sums(
    left: Tensor, right: Tensor, *cells: Tensor, link: str, trials: int = 1, need_value: bool = True
) -> CellSums:
    """For η = left rightᵀ + offset, from `(chain, rows, k)` and `(chain, columns, k)`. `cells` are a `Cells`.

    `link` is "probit", "logit" or "poisson".
    """
    values, mask, offset = cells
    eta = left @ right.mT
    eta = eta.add_(offset) if offset.ndim else eta
    if link == "probit":
        value, slope = _probit(eta, values, mask, need_value)
    else:
        family = Poisson() if link == "poisson" else Binomial(trials)
        terms = values * eta - mask * family.cumulant(eta) if need_value else None
        value = None if terms is None else terms.sum((1, 2), dtype=torch.float64)
        slope = torch.addcmul(values, mask, family.mean(eta), value=-1)
    value = eta.new_zeros(len(eta)) if value is None else value
    return CellSums(value.double(), (right.mT @ slope.mT).mT, (left.mT @ slope).mT)


@fused
def level_sums(
    left: Tensor, right: Tensor, cuts: Tensor, *cells: Tensor, need_value: bool = True
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The same of ordinal cells, and then the slopes in the `cuts` `(chain, columns, levels − 1)`.

    A level says that η's draw passed the cut below it and not the one above. The value has only those two terms.
    """
    levels, mask, offset = cells
    eta, columns = left @ right.mT + offset, torch.arange(cuts.shape[1], device=cuts.device)
    ends = pad(pad(cuts, (1, 0), value=-math.inf), (0, 1), value=math.inf)
    below, above = ends[:, columns, levels.long()] - eta, eta - ends[:, columns, levels.long() + 1]
    value = eta.new_zeros(len(eta), dtype=torch.float64)
    if need_value:
        value = -(mask * (softplus(below) + softplus(above))).sum((1, 2), dtype=torch.float64)
    below, above = mask * below.sigmoid(), mask * above.sigmoid()
    is_at = (levels.unsqueeze(2) == torch.arange(cuts.shape[2] + 1, device=cuts.device)).to(eta.dtype)
    up, down = (torch.einsum("crd,rdl->cdl", part, is_at) for part in (above, below))
    return value, (below - above) @ right, (below - above).mT @ left, up[..., :-1] - down[..., 1:]


@fused
def dispersed_sums(
    left: Tensor, right: Tensor, sizes: Tensor, *cells: Tensor, need_value: bool = True
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The same of yη − (y + r) log(1 + exp η), and then the slopes in the columns' `sizes` r, `(chain, columns)`."""
    counts, mask, offset = cells
    eta, trials = left @ right.mT + offset, counts + sizes.unsqueeze(1)
    slope, excess = counts - mask * trials * eta.sigmoid(), mask * softplus(eta)
    value = eta.new_zeros(len(eta), dtype=torch.float64)
    if need_value:
        value = (counts * eta - trials * excess).sum((1, 2), dtype=torch.float64)
    return value, slope @ right, slope.mT @ left, -excess.sum(1)

"""The part of a response that the columns predict directly, beside their scores."""

import math

import torch
from torch import Tensor

from ...parameters.batched import Values
from .families import Poisson
from .row_scores import Cells
from .slots import Columns

_TAIL = 2.0
"""sinh of twice a normal has a horseshoe's shape: most weights are near zero, and a few are a hundred times those."""
_TAIL_SD = math.sqrt(math.expm1(2 * _TAIL**2) / 2)


def steadied(layout: Columns, cells: Cells) -> Tensor:
    """The slots `(rows, slots)` with NaN where missing. Counts are replaced by their roots, whose variance is even."""
    parts = zip(layout.blocks, layout.split(cells.values), strict=True)
    slots = layout.merge([part.sqrt() if isinstance(block[0], Poisson) else part for block, part in parts])
    return slots.masked_fill(cells.mask == 0, torch.nan)


def _unit(values: Values) -> Tensor:
    return values["direct_scale"][..., None, None] / (_TAIL_SD * math.sqrt(values["direct"].shape[-1]))


def direct_weights(values: Values) -> Tensor:
    """`(..., outputs, slots)`, whose squares are expected to sum to the square of `direct_scale`."""
    return _unit(values) * (_TAIL * values["direct"]).sinh()


def direct_slopes(values: Values, by_weights: Tensor) -> Values:
    """From the slopes in `direct_weights` to those in its parameters."""
    return {
        "direct": by_weights * (_TAIL * _unit(values)) * (_TAIL * values["direct"]).cosh(),
        "direct_scale": (by_weights * direct_weights(values)).sum((-2, -1)) / values["direct_scale"],
    }

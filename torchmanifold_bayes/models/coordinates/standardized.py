"""Factor analysis in coordinates that even out its columns."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...parameters.batched import Values
from ..priors.frames import log_svd_jacobian
from .base import Decoded
from .noncentered_rows import NoncenteredRows

_TIE_WIDTH = 1.5
"""Scales count as nearly tied within this many 1/√rows, which is about the posterior sd of their log ratio."""


def _log_gaps(scales: Tensor) -> Tensor:
    return (scales[:, :-1] / scales[:, 1:]).log()


def _with_gaps(scales: Tensor, gaps: Tensor) -> Tensor:
    """Scales with the same product, and these log ratios of neighbours."""
    logs = pad((_log_gaps(scales) - gaps).cumsum(1), (1, 0))
    return scales * (logs - logs.mean(1, keepdim=True)).exp()


def _axes(weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The SVD, with signs that do not depend on who computes it."""
    frame, scales, turn = torch.linalg.svd(weights.nan_to_num(0.0, 0.0, 0.0), full_matrices=False)
    signs = 1 - 2 * (turn.sum(2, keepdim=True) < 0).to(turn.dtype)
    return frame * signs.mT, scales, turn * signs


class Standardized:
    """`loadings` and `scales` stand for the SVD of the weights in the units of `NoncenteredRows`.

    A frame flow has no scale per row, so it would crawl on a frame whose rows differ by orders of magnitude. As a
    density of the weights, the prior has a pole wherever two scales tie. So near-ties are first pulled apart: a log
    ratio x here stands for x²/√(x² + c²), whose slope cancels the pole.
    """

    def __init__(self, model: Any, rows: int) -> None:
        self.rows, self.width = NoncenteredRows(model, rows), _TIE_WIDTH / math.sqrt(rows)

    def encode(self, values: Values) -> Values:
        squares = _log_gaps(values["scales"]).square()
        gaps = (squares / 2 + (squares * (squares / 4 + self.width**2)).sqrt()).sqrt()
        weights = values["loadings"] * _with_gaps(values["scales"], gaps).unsqueeze(1)
        frame, scales, _ = _axes(self.rows.encode(weights))
        return values | {"loadings": frame, "scales": scales}

    def decode(self, values: Values) -> Decoded:
        weights, staged = self.rows.decode(values["loadings"] * values["scales"].unsqueeze(1))
        _, parted, turn = _axes(weights)
        gaps, d = _log_gaps(parted), weights.shape[1]
        reach = (gaps.square() + self.width**2).sqrt()
        scales = _with_gaps(parted, gaps.square() / reach)
        closing = (gaps * (reach.square() + self.width**2) / reach**3).log().sum(1)
        change = log_svd_jacobian(values["scales"], d) - log_svd_jacobian(parted, d) + closing + staged
        # Unlike the SVD's own frame, this one keeps the digits of the rows in small units.
        return Decoded(
            values | {"loadings": weights @ turn.mT / parted.unsqueeze(1), "scales": scales}, change
        )

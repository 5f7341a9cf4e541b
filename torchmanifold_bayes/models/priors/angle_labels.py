"""One labelling of the columns, for a frame whose prior is on its Givens angles."""

from typing import Any

import torch
from torch import Generator, Tensor

from ... import geometry
from ...geometry.givens import half_range_frames
from ...parameters.batched import Values
from ...posterior.symmetries import Move, Symmetry, best_matching

_REFERENCE_DRAWS, _REFERENCE_ROUNDS = 100, 6
_PIECE_NUMBERS = 2**19


def matched_columns(frames: Tensor, reference: Tensor) -> tuple[Tensor, Tensor]:
    """`frames` `(batch, d, k)` with their columns in the order that is nearest to `reference`, and that order."""
    order = best_matching(-(reference.mT @ frames).square())
    return frames.take_along_dim(order.unsqueeze(1), 2), order


class ColumnLabels(Symmetry):
    """The likelihood ignores the columns' order, and the prior prefers one only by the accident of its chart.

    So columns of like scale change places now and then. Each draw is given the order that is nearest to the others',
    which changes nothing that the covariance determines.
    """

    names = ("stretched", "scales", "global_scale")

    def __init__(self, model: Any) -> None:
        self.prior, self.shape = model.frame_prior, (model.n_features, model.rank)
        self.start = model.frame().detach()[model.order].cpu()

    def generators(self, point: Values, generator: Generator) -> list[Move]:
        return []

    def deciders(self, values: Values, fixed: Values) -> list[str]:
        return self._members(values)

    def _frames(self, values: Values) -> Tensor:
        return half_range_frames(self.prior.angles(values), *self.shape)

    def align(self, values: Values, fixed: Values | None = None) -> None:
        if not {"stretched", "scales"} <= set(values):
            return
        draws = {name: ((fixed or {}) | values)[name] for name in self.names}
        step = max(1, draws["scales"].shape[1] // _REFERENCE_DRAWS)
        sample = self._frames({name: value[:, ::step].flatten(0, 1) for name, value in draws.items()})
        reference = self.start.to(sample)
        for _ in range(_REFERENCE_ROUNDS):
            sample = matched_columns(sample, reference)[0]
            reference = geometry.polar((sample * (sample * reference).sum(1, keepdim=True).sign()).mean(0))
        size = max(1, _PIECE_NUMBERS // reference.numel())
        for chain in zip(*draws.values(), strict=True):
            for stretched, scales, scale in zip(*(part.split(size) for part in chain), strict=True):
                frames, order = matched_columns(
                    self._frames({"stretched": stretched, "global_scale": scale}), reference
                )
                moved = (order != torch.arange(order.shape[1], device=order.device)).any(1)
                angles = geometry.frame_to_givens(frames[moved].double(), half_range=True)
                stretched[moved] = self.prior.stretched(angles, scale[moved].unsqueeze(1)).to(stretched.dtype)
                scales.copy_(scales.gather(1, order))

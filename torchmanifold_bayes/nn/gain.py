"""A weight that is an orthonormal frame with a learned scale for each output."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from ..geometry import polar
from ..parameters.constrain import assign

_LEAST_GAIN = 1e-3
"""Of the largest. A gain is positive, and one that started at almost zero would never recover."""


def part_names(leaf: str) -> tuple[str, str]:
    """Of a weight's frame and gain: "weight_hh_l0" has "frame_hh_l0" and "gain_hh_l0"."""
    stem = leaf if "weight" in leaf else f"{leaf}_weight"
    return stem.replace("weight", "frame"), stem.replace("weight", "gain")


@torch.no_grad()
def frame_and_gain(weight: Tensor, blocks: int = 1) -> tuple[Tensor, Tensor]:
    """A frame near the weight, and the gains that give each row its former length."""
    rows = weight.flatten(1).to(torch.promote_types(weight.dtype, torch.float32))
    lengths = rows.norm(dim=1, keepdim=True)
    lengths = torch.where(lengths.max() > 0, lengths.maximum(_LEAST_GAIN * lengths.max()), _LEAST_GAIN)
    gain = torch.ones_like(lengths)
    # The second round sees the rows without their gains.
    for _ in range(2):
        frame = polar((rows / gain).unflatten(0, (blocks, -1))).flatten(0, 1)
        gain = lengths / frame.norm(dim=1, keepdim=True).clamp_min(_LEAST_GAIN)
    return frame.reshape(weight.shape).to(weight.dtype).contiguous(), gain[:, 0].to(weight.dtype)


class Gain(nn.Module):
    """It stores nothing: frame and gain are its owner's parameters, which inference finds under their own names."""

    owner: nn.Module
    blocks = 1

    def __init__(self, owner: nn.Module, leaf: str, blocks: int = 1) -> None:
        super().__init__()
        # Set like this, the owner does not become a child of its own child.
        vars(self)["owner"], self.names, self.blocks = owner, part_names(leaf), blocks

    def forward(self) -> Tensor:
        frame, gain = getattr(self.owner, self.names[0]), getattr(self.owner, self.names[1])
        return frame * gain.reshape(-1, *[1] * (frame.ndim - 1))

    def right_inverse(self, weight: Tensor) -> tuple[()]:
        for name, value in zip(self.names, frame_and_gain(weight, self.blocks), strict=True):
            assign(self.owner, name, value)
        return ()


def has_gain(owner: Any, leaf: str) -> bool:
    is_mapped = owner is not None and parametrize.is_parametrized(owner, leaf)
    return is_mapped and isinstance(owner.parametrizations[leaf][0], Gain)

"""One momentum for all blocks, under a dense metric. It sees correlation among a frame's rows, and between parameters.

A frame X is turned by the rotation that Δ X₀ᵀ − X₀ Δᵀ generates, where X₀ is a fixed anchor and Δ is linear in the
momentum. Any fixed rotation keeps the uniform measure, so no Jacobian arises; docs/mathematics.md has the derivation.
"""

import torch
from torch import Tensor

from ....geometry.frames import identity, inverses, newton_schulz
from ....parameters.density import Block, Position
from ..base import Stateful
from .flows import Parts


def _turned(frame: Tensor, anchor: Tensor, move: Tensor) -> Tensor:
    """By the Cayley transform, through the Woodbury identity."""
    anchor = anchor.expand_as(move)
    left, right = torch.cat([move, anchor], -1), torch.cat([anchor, -move], -1).mT
    core = identity(left.shape[-1], frame) - right @ left / 2
    return frame + left @ (inverses(core) @ (right @ frame))


class JointFlow(Stateful):
    """It has the methods of a `Flow`, for a whole position.

    `anchors` has one entry for each block. The momentum times `root` is every block's Δ, or velocity, side by side.
    """

    saved = ("anchors", "root")
    has_own_scales = False

    def __init__(self, blocks: list[Block], anchors: list[Tensor], root: Tensor) -> None:
        self.are_frames, self.anchors, self.root = [block.is_frame for block in blocks], anchors, root

    def _moves(self, vector: Tensor) -> Position:
        parts = (vector @ self.root).split([anchor.numel() for anchor in self.anchors], 1)
        return [part.reshape(-1, *anchor.shape) for part, anchor in zip(parts, self.anchors, strict=True)]

    def pulled(self, position: Position, gradient: Position) -> Tensor:
        """The log density's slope in those entries."""
        slopes = [
            g @ (x.mT @ anchor) - x @ (g.mT @ anchor) if is_frame else g
            for is_frame, x, g, anchor in zip(self.are_frames, position, gradient, self.anchors, strict=True)
        ]
        return torch.cat([slope.flatten(1) for slope in slopes], 1)

    def momentum(self, position: Position, noise: Position) -> Parts:
        return [torch.cat([part.flatten(1) for part in noise], 1)[:, : len(self.root)]]

    def inner(self, first: Parts, second: Parts) -> Tensor:
        return torch.linalg.vecdot(first[0], second[0])

    def stride(self, step: Tensor) -> Parts:
        return [step.unsqueeze(1)]

    def velocity(self, position: Position, momentum: Parts) -> Position:
        return [
            move @ (anchor.mT @ x) - anchor @ (move.mT @ x) if is_frame else move
            for is_frame, x, move, anchor in zip(
                self.are_frames, position, self._moves(momentum[0]), self.anchors, strict=True
            )
        ]

    def kick(
        self, position: Position, gradient: Position, momentum: Parts, stride: Parts, share: float
    ) -> Parts:
        return [
            torch.addcmul(momentum[0], self.pulled(position, gradient) @ self.root.mT, stride[0], value=share)
        ]

    def drift(self, position: Position, momentum: Parts, stride: Parts) -> tuple[Position, Parts]:
        each = zip(self.are_frames, position, self._moves(momentum[0] * stride[0]), self.anchors, strict=True)
        return [
            _turned(x, anchor, move) if is_frame else x + move for is_frame, x, move, anchor in each
        ], momentum

    def reproject(self, position: Position, momentum: Parts) -> tuple[Position, Parts]:
        return [
            newton_schulz(x) if is_frame else x for is_frame, x in zip(self.are_frames, position, strict=True)
        ], momentum

"""A dense metric over all blocks: fitting a `JointFlow` to draws and gradients, and judging how well a window mixed."""

import torch
from torch import Tensor

from ....geometry.frames import identity, polar
from ....parameters.density import Block, Position
from ...covariance import balanced_root
from ..dynamics.integrator import State
from ..dynamics.joint_flow import JointFlow
from .settings import CHEES, JOINT


def _facing(block: Block, frames: Tensor, anchor: Tensor) -> Tensor:
    """In the anchor's basis or with its signs, neither of which the flow can see."""
    if block.manifold.is_subspace:
        return frames @ (frames.mT @ anchor)
    return frames * (frames * anchor).sum(-2, keepdim=True).sign()


def _anchor(block: Block, points: Tensor) -> Tensor:
    if not block.is_frame:
        return points.mean(0)
    return polar(_facing(block, points, polar(_facing(block, points, points[0]).mean(0))).mean(0))


def _tangents(block: Block, anchor: Tensor) -> Tensor:
    """Orthogonal rows `(dimension, size)`: for a frame, the Δs that move one entry outwards or turn two columns."""
    if not block.is_frame:
        return identity(anchor.numel(), anchor)
    (n, k), bases = anchor.shape[-2:], []
    first, second = torch.triu_indices(k, k, k if block.manifold.is_subspace else 1, device=anchor.device)
    eye = identity(k, anchor)
    turns = eye[first].unsqueeze(2) * eye[second].unsqueeze(1)
    for frame in anchor.reshape(-1, n, k):
        outside = torch.linalg.qr(frame, mode="complete").Q[:, k:]
        bases.append(
            torch.cat([torch.kron(outside.mT.contiguous(), eye), (frame @ (turns - turns.mT) / 2).flatten(1)])
        )
    return torch.block_diag(*bases)


class JointMetric:
    """Its anchors are the means of the first window's draws. A window is a list of states."""

    def __init__(self, blocks: list[Block], window: list[State]) -> None:
        self.blocks, self.dtype, self.is_fitted = blocks, window[0].position[0].dtype, False
        anchors = [
            _anchor(*pair) for pair in zip(blocks, self._stacked([s.position for s in window]), strict=True)
        ]
        self.wide = JointFlow(blocks, anchors, torch.block_diag(*map(_tangents, blocks, anchors)))
        """In float64."""
        pairs = zip(blocks, anchors, strict=True)
        # A frame is bounded, so even a flat direction has the precision of the uniform law.
        self.bounds = torch.cat(
            [a.new_full((a.numel(),), a.shape[-2] if b.is_frame else 0) for b, a in pairs]
        )

    @staticmethod
    def _stacked(positions: list[Position]) -> Position:
        return [torch.cat(points).double() for points in zip(*positions, strict=True)]

    def _moves(self, window: list[State]) -> Tensor:
        """`(draw, size)`: to first order and but for a constant, the Δ that leads from the anchors to each draw."""
        moves = []
        for block, points, anchor in zip(
            self.blocks, self._stacked([s.position for s in window]), self.wide.anchors, strict=True
        ):
            if block.is_frame:
                points = _facing(block, points, anchor)
                points = points - anchor @ (anchor.mT @ points) / 2
            moves.append(points.flatten(1))
        return torch.cat(moves, 1)

    def fit(self, window: list[State]) -> list[Tensor]:
        """In the coordinates that the last fit whitens, and shrunk towards those. Returns the root, then the anchors."""
        root, position = self.wide.root, self._stacked([state.position for state in window])
        gradient = self._stacked([state.gradient for state in window])
        whitened = torch.linalg.solve(root @ root.mT, root @ self._moves(window).mT)
        draws = torch.atleast_2d(whitened.cov())
        forces = (
            torch.atleast_2d((root @ self.wide.pulled(position, gradient).mT).cov())
            + root * self.bounds @ root.mT
        )
        if not self.is_fitted:
            scales = (draws.diagonal() / forces.diagonal()).pow(0.25).unsqueeze(1)
            root, draws, forces = root * scales, draws / (scales * scales.mT), forces * (scales * scales.mT)
        typical = (draws.diagonal() * forces.diagonal()).sqrt().median() * len(root) / whitened.shape[1]
        ridge = (
            typical * (JOINT.later_ridge if self.is_fitted else JOINT.first_ridge) * identity(len(root), root)
        )
        self.wide.root, self.is_fitted = balanced_root(draws + ridge, forces + ridge) @ root, True
        if not self.wide.root.isfinite().all():
            raise torch.linalg.LinAlgError("A direction has no spread, or no force.")
        return [tensor.to(self.dtype) for tensor in (self.wide.root, *self.wide.anchors)]

    def worths(self, *windows: list[State]) -> list[float]:
        """For each, the effective draws that a transition yields of its slowest entries, by their mean squared jumps."""
        statistics = [
            torch.cat([self._moves(w), torch.cat([s.log_prob for s in w]).unsqueeze(1)], 1).unflatten(
                0, (len(w), -1)
            )
            for w in windows
        ]
        variance, worths = torch.cat(statistics).var((0, 1)), []
        for each in statistics:
            jumps = (each.diff(dim=0).square().mean((0, 1)) / variance).nan_to_num(CHEES.independent_jump)
            jump = float(jumps.sort().values[: JOINT.slowest].mean().clamp_max(CHEES.independent_jump))
            worths.append(jump / (CHEES.largest_jump - jump))
        return worths

"""The dynamics of one block of a position. Momenta are whitened; docs/mathematics.md has the derivation."""

import math

import torch
from torch import Tensor

from ....geometry.frames import identity, inverses, newton_schulz
from ....geometry.stiefel import canonical_flow, euclidean_flow
from ....parameters.batched import per_chain_sum
from ....parameters.density import Block
from ..base import Stateful

Parts = list[Tensor]
# First guesses err on the small side, where a step is merely slow; probes of the curvature then correct them.
_FIRST_FREE_SCALE, _FIRST_SHARE_OF_CEILING = 0.1, 0.3


class Flow(Stateful):
    """A momentum is a list of tensors, and a stride is the matching list of scales times the step size."""

    saved: tuple[str, ...] = ("scales",)
    has_own_scales = False
    """Whether the scales start with a chain dimension."""
    scales: Parts
    ceilings: Parts

    def momentum(self, point: Tensor, noise: Tensor) -> Parts:
        """A draw of the momentum, from standard normal `noise` of the point's shape."""
        return [noise]

    def inner(self, first: Parts, second: Parts) -> Tensor:
        return torch.linalg.vecdot(first[0], second[0])

    def stride(self, step: Tensor) -> Parts:
        return [self.scales[0] * step.unsqueeze(1)]

    def force(self, point: Tensor, gradient: Tensor) -> Parts:
        """The rate of change of the momentum."""
        return [gradient * self.scales[0]]

    def velocity(self, point: Tensor, momentum: Parts) -> Tensor:
        return momentum[0] * self.scales[0]

    def kick(self, point: Tensor, gradient: Tensor, momentum: Parts, stride: Parts, share: float) -> Parts:
        return [torch.addcmul(momentum[0], gradient, stride[0], value=share)]

    def drift(self, point: Tensor, momentum: Parts, stride: Parts) -> tuple[Tensor, Parts]:
        return torch.addcmul(point, momentum[0], stride[0]), momentum

    def reproject(self, point: Tensor, momentum: Parts) -> tuple[Tensor, Parts]:
        """Remove the rounding error that has built up in the constraints."""
        return point, momentum

    def mean_squares(self, force: Parts) -> Parts:
        """Squared forces, averaged over the directions that share a scale."""
        return [force[0].square()]

    def log_volume(self, logs: Parts) -> Tensor:
        """`(chain,)`: the sum over all directions of the logs of their scales, which have a chain dimension."""
        return logs[0].sum(1)

    def rescale(self, factors: Parts) -> None:
        self.scales = [
            torch.minimum(s * f, c) for s, f, c in zip(self.scales, factors, self.ceilings, strict=True)
        ]


class DiagonalFlow(Flow):
    def __init__(self, block: Block, point: Tensor) -> None:
        # Beyond one unit of a log or an angle, a chart is too far from linear for curvature to mean much.
        limits = [point.new_full((s.start.numel(),), 1.0 if s.chart else math.inf) for s in block.sites]
        self.ceilings = [torch.cat(limits)]
        self.scales = [torch.full_like(point[0], _FIRST_FREE_SCALE)]


class DenseFlow(DiagonalFlow):
    """The velocity is (momentum @ mixing) * scales."""

    saved = ("scales", "mixing")

    def __init__(self, block: Block, point: Tensor) -> None:
        super().__init__(block, point)
        self.mixing = identity(point.shape[1], point)

    def force(self, point: Tensor, gradient: Tensor) -> Parts:
        return [(gradient * self.scales[0]) @ self.mixing.mT]

    def velocity(self, point: Tensor, momentum: Parts) -> Tensor:
        return (momentum[0] @ self.mixing) * self.scales[0]

    def kick(self, point: Tensor, gradient: Tensor, momentum: Parts, stride: Parts, share: float) -> Parts:
        return [torch.addmm(momentum[0], gradient * stride[0], self.mixing.mT, alpha=share)]

    def drift(self, point: Tensor, momentum: Parts, stride: Parts) -> tuple[Tensor, Parts]:
        return torch.addcmul(point, momentum[0].mm(self.mixing), stride[0]), momentum


def _add_product(base: Tensor, left: Tensor, right: Tensor, alpha: float = 1.0) -> Tensor:
    if left.ndim == 3:
        return torch.baddbmm(base, left, right, alpha=alpha)
    return torch.add(base, left @ right, alpha=alpha)


class FrameFlow(Flow):
    """The momentum is [B, A] and the scales are [D, S]. Without rotation inside the span, A and S are absent."""

    has_own_scales = True

    def __init__(self, block: Block, point: Tensor, path: str) -> None:
        *lead, self.n, self.k = point.shape
        self.path = path
        self.spins = not block.manifold.is_subspace and self.k > 1
        # A subspace's basis is arbitrary, and the embedded flow has one metric: neither may weigh columns.
        self.uniform = block.manifold.is_subspace or path == "embedded"
        self.eye = identity(self.k, point)
        self.times = torch.bmm if point.ndim == 3 else torch.matmul
        self.ceilings = [point.new_full((*lead, 1, 1 if self.uniform else self.k), self.n**-0.5)]
        if self.spins:
            ceiling = point.new_ones(*lead, self.k, self.k)
            self.ceilings.append(self.ceilings[0] * 0.5**0.5 if self.uniform else ceiling)
        self.scales = [_FIRST_SHARE_OF_CEILING * ceiling for ceiling in self.ceilings]

    def _split(self, point: Tensor, vector: Tensor) -> Parts:
        inside = self.times(point.mT, vector)
        outward = _add_product(vector, point, inside, -1) if self.n > self.k else torch.zeros_like(vector)
        return [outward, inside - inside.mT] if self.spins else [outward]

    def momentum(self, point: Tensor, noise: Tensor) -> Parts:
        # The parts of one normal matrix inside and outside the span are independent.
        parts = self._split(point, noise)
        return [parts[0], parts[1] * 0.5**0.5] if self.spins else parts

    def inner(self, first: Parts, second: Parts) -> Tensor:
        total = per_chain_sum(first[0] * second[0])
        return torch.add(total, per_chain_sum(first[1] * second[1]), alpha=0.5) if self.spins else total

    def stride(self, step: Tensor) -> Parts:
        half = step.reshape(-1, *[1] * (self.scales[0].ndim - 1)) / 2
        return [scale * half for scale in self.scales]

    def force(self, point: Tensor, gradient: Tensor) -> Parts:
        return [part * scale for part, scale in zip(self._split(point, gradient), self.scales, strict=True)]

    def velocity(self, point: Tensor, momentum: Parts) -> Tensor:
        outward = momentum[0] * self.scales[0]
        return _add_product(outward, point, momentum[1] * self.scales[1]) if self.spins else outward

    def kick(self, point: Tensor, gradient: Tensor, momentum: Parts, stride: Parts, share: float) -> Parts:
        parts = zip(momentum, self._split(point, gradient), stride, strict=True)
        return [torch.addcmul(old, push, half, value=2 * share) for old, push, half in parts]

    def drift(self, point: Tensor, momentum: Parts, stride: Parts) -> tuple[Tensor, Parts]:
        outward = momentum[0]
        half = outward * stride[0]
        if self.path != "cayley":
            spin = 2 * momentum[1] * stride[1] if self.spins else torch.zeros_like(point[..., : self.k, :])
            flow = canonical_flow if self.path == "exact" else euclidean_flow
            point, carried = flow(point, spin, 2 * half)
            return point, [carried / (2 * stride[0]), *momentum[1:]]
        core = torch.addcmul(self.eye, momentum[1], stride[1], value=-1) if self.spins else self.eye
        core = _add_product(core, half.mT, half)
        middle = (point + half) / core if self.k == 1 else self.times(point + half, inverses(core))
        outward = _add_product(outward, middle, self.times(half.mT, outward), -2)
        return torch.lerp(point, middle, 2.0), [outward, *momentum[1:]]

    def reproject(self, point: Tensor, momentum: Parts) -> tuple[Tensor, Parts]:
        point = newton_schulz(point)
        return point, [_add_product(momentum[0], point, self.times(point.mT, momentum[0]), -1), *momentum[1:]]

    def log_volume(self, logs: Parts) -> Tensor:
        total = (self.n - self.k) * per_chain_sum(logs[0] * self.eye.diagonal())
        return total + per_chain_sum(logs[1] * (1 - self.eye)) / 2 if self.spins else total

    def mean_squares(self, force: Parts) -> Parts:
        squares = [force[0].square().sum(-2, keepdim=True) / max(self.n - self.k, 1)]
        squares += [part.square() for part in force[1:]]
        if not self.uniform:
            return squares
        # One scale must suit the stiffest direction, so weigh each direction by its own stiffness.
        flat = torch.cat([part.flatten(-2) for part in squares], -1)
        return [flat.square().mean(-1).sqrt()[..., None, None]] * len(squares)


def make_flow(block: Block, point: Tensor, path: str) -> Flow:
    if block.is_frame:
        return FrameFlow(block, point, path)
    return (DenseFlow if block.is_dense else DiagonalFlow)(block, point)

"""The No-U-Turn sampler, batched over chains."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...._checks import require_count
from ...._random import accepts, choose, signs
from ..adaptation.warmup import Warmup
from ..base import Context, Stats
from ..dynamics.integrator import DIVERGENCE, Hamiltonian, Momentum, State
from .hamiltonian import HamiltonianKernel, HamiltonianSampler

_FIRST_DEPTH, _ADDED_DEPTH = 5, 8
"""Deep trees are wasted while the scales are still poor, so their limit grows through warm-up."""


@dataclass(frozen=True)
class NUTS(HamiltonianKernel):
    """Multinomial NUTS on the flows and warm-up of `GeodesicHMC`.

    The chains double their trajectories together, and those that have turned wait for the rest. That costs
    a host synchronisation per doubling, and gradients that `GeodesicHMC` would not waste.

    >>> kernel = NUTS(max_depth=8)
    """

    max_depth: int = 9

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("max_depth", self.max_depth)

    def start(self, context: Context) -> "NUTSSampler":
        return NUTSSampler(self, context)


class _Tip(NamedTuple):
    state: State
    momentum: Momentum

    def where(self, mask: Tensor, other: "_Tip") -> "_Tip":
        pairs = zip(self.momentum, other.momentum, strict=True)
        momentum = [[choose(mask, a, b) for a, b in zip(*pair, strict=True)] for pair in pairs]
        return _Tip(self.state.where(mask, other.state), momentum)


class _Tree(NamedTuple):
    first: Momentum
    last: _Tip
    total: Momentum
    draw: State
    log_weight: Tensor
    valid: Tensor


def _add(first: Momentum, second: Momentum) -> Momentum:
    return [[a + b for a, b in zip(*pair, strict=True)] for pair in zip(first, second, strict=True)]


class _Trajectory:
    def __init__(self, system: Hamiltonian, energy: Tensor, log_prob: Tensor, generator: Generator) -> None:
        self.log_prob, self.wall = log_prob, torch.zeros_like(energy, dtype=torch.bool)
        self.system, self.energy, self.generator = system, energy, generator
        self.acceptance, self.steps = torch.zeros_like(energy), torch.zeros_like(energy, dtype=torch.int32)
        self.divergent = torch.zeros_like(energy, dtype=torch.bool)

    def goes_on(self, total: Momentum, first: Momentum, last: Momentum) -> Tensor:
        return (self.system.inner(total, first) > 0) & (self.system.inner(total, last) > 0)

    def build(self, tip: _Tip, strides: Momentum, depth: int, active: Tensor) -> _Tree:
        if depth == 0:
            tip = _Tip(*self.system.integrate(*tip, strides, 1))
            gain, wall = self.system.judge(self.energy, *tip, self.log_prob)
            valid = gain > -DIVERGENCE
            self.acceptance = self.acceptance + active * gain.clamp_max(0).exp()
            self.steps, self.divergent = self.steps + active, self.divergent | (active & ~valid & ~wall)
            self.wall = self.wall | (active & wall)
            return _Tree(tip.momentum, tip, tip.momentum, tip.state, gain, active & valid)
        near = self.build(tip, strides, depth - 1, active)
        far = self.build(near.last, strides, depth - 1, near.valid)
        log_weight, total = torch.logaddexp(near.log_weight, far.log_weight), _add(near.total, far.total)
        draw = far.draw.where(accepts(far.log_weight - log_weight, self.generator), near.draw)
        valid = far.valid & self.goes_on(total, near.first, far.last.momentum)
        return _Tree(near.first, far.last, total, draw, log_weight, valid)


def nuts_transition(
    system: Hamiltonian, state: State, step: Tensor, max_depth: int, generator: Generator
) -> tuple[State, Stats]:
    total = system.momentum(state.position, generator)
    path = _Trajectory(system, system.energy(state, total), state.log_prob, generator)
    left = right = _Tip(state, total)
    log_weight, active = torch.zeros_like(path.energy), ~path.divergent
    for depth in range(max_depth):
        direction = signs(step, generator)
        forward = direction > 0
        tree = path.build(right.where(forward, left), system.strides(direction * step), depth, active)
        state = tree.draw.where(tree.valid & accepts(tree.log_weight - log_weight, generator), state)
        right = tree.last.where(forward & tree.valid, right)
        left = tree.last.where(~forward & tree.valid, left)
        log_weight, total = torch.logaddexp(log_weight, tree.log_weight), _add(total, tree.total)
        active = tree.valid & path.goes_on(total, left.momentum, right.momentum)
        if not active.any():
            break
    stats = {"acceptance": path.acceptance / path.steps, "divergent": path.divergent, "energy": path.energy}
    return state, stats | {"steps": path.steps, "step_size": step, "wall": path.wall}


class _DepthWarmup(Warmup):
    sampler: "NUTSSampler"

    def explore(self, iteration: int, total: int) -> Stats:
        return self.sampler.finish(self.sampler.transition(_FIRST_DEPTH + _ADDED_DEPTH * iteration // total))


class NUTSSampler(HamiltonianSampler):
    def __init__(self, kernel: NUTS, context: Context) -> None:
        super().__init__(kernel, context)
        self.max_depth = kernel.max_depth
        self.warmup = _DepthWarmup(self)

    def transition(self, depth: int | None = None) -> Stats:
        step = torch.full_like(self.state.log_prob, self.step_size.value, dtype=self.state.position[0].dtype)
        depth = min(self.max_depth, depth or self.max_depth)
        self.state, stats = nuts_transition(self.system, self.state, step, depth, self.generator)
        return stats

"""Geodesic stochastic-gradient HMC."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from ...._checks import require_count, require_positive
from ...._random import choose
from ....parameters.batched import Values, per_chain_sum
from ...batches import Minibatches
from ..base import Context, Kernel, Sampler, Stats
from ..dynamics.flows import make_flow
from ..dynamics.integrator import Hamiltonian

_FIRST_SHRINKAGE = 0.1
"""With no Metropolis test to reject a wild step, the scales start smaller than HMC's."""
_INFLATION, _LONGEST_STEP = 0.05, 0.1
"""The default step inflates variances by this share through gradient noise, and is short enough to add no more."""
_RUNAWAY, _RUNAWAY_FLOOR = 10.0, 100.0
"""A squared momentum of this many times the dimension, and this much more, is an unstable integrator's."""
_ADAPTING_SHARE = 0.8
"""The end of warm-up lets the chains settle under the final scales."""
_DAMPING, _LARGEST_CUT, _LARGEST_RISE = 0.15, 0.3, 1.5
"""A power of a half would correct a scale at once, but would follow the minibatches' noise too."""


@dataclass(frozen=True)
class SGHMC(Kernel):
    """Underdamped Langevin dynamics on minibatch gradients, with frames moved by the Cayley flow.

    One step is p ← p + ε ∇̂, half a drift, p ← e^(−γε) p + √(1 − e^(−2γε)) ξ, and half a drift. There is no
    Metropolis test, so the draws are biased: gradient noise inflates variances by about εN/(2γB), for N rows
    in batches of B. Warm-up sets one scale per parameter so that the minibatch force has variance near N/B.

    The density must come as a prior and a per-row likelihood. Pass the rows as data with `batch_size`, or
    pass a `DataLoader` as the only data.

    Args:
        step_size: ε. The default makes the inflation about 5%, and is at most 0.1. A chain that runs away
            after warm-up goes back to its last draw, which counts as divergent, and halves its step.
        friction: γ.
        steps: the number of steps between draws.

    >>> kernel = SGHMC(batch_size=64)
    """

    step_size: float | None = None
    friction: float = 1.0
    steps: int = 20
    batch_size: int = 128
    loader: Iterable[Any] | None = field(default=None, repr=False)

    uses_batched_density = False
    most_default_chains = 4

    def __post_init__(self) -> None:
        require_positive("step_size", 1.0 if self.step_size is None else self.step_size)
        require_positive("friction", self.friction)
        require_count("steps", self.steps)
        require_count("batch_size", self.batch_size)

    def start(self, context: Context) -> "SGHMCSampler":
        return SGHMCSampler(self, context)

    def with_loader(self, loader: Any) -> "SGHMC":
        return replace(self, loader=loader)


class SGHMCSampler(Sampler):
    saved = ("position", "momentum", "flows", "step_shares")

    def __init__(self, kernel: SGHMC, context: Context) -> None:
        self.kernel, self.generator, self.pool = kernel, context.generator, context.pool
        self.density = density = context.density
        self.batches = Minibatches(density.target, kernel.batch_size, kernel.loader, self.generator, "SGHMC")
        # The data change at every step.
        density.rows, density.recordable = self.batches.rows, False
        density.data = self.batches.draw()
        self.position = density.start()
        density.require_finite(self.position)
        self.flows = [
            make_flow(b, point, "cayley") for b, point in zip(density.blocks, self.position, strict=True)
        ]
        shrinkage = _FIRST_SHRINKAGE * min(1.0, density.target.temperature)
        for flow in self.flows:
            flow.scales = [shrinkage * scale for scale in flow.scales]
        self.system = Hamiltonian(density, self.flows)
        self.momentum = self.system.momentum(self.position, self.generator)
        self.noise = self.batches.rows / self.batches.size
        self.dimension = sum(point[0].numel() for point in self.position)
        self.step_shares = self.position[0].new_ones(density.chains)
        self.step_size = kernel.step_size or min(_LONGEST_STEP, 2 * _INFLATION * kernel.friction / self.noise)

    def _run(self, adapting: bool) -> Stats:
        system, position, momentum = self.system, self.position, self.momentum
        step = self.step_size * self.step_shares
        kept = math.exp(-self.kernel.friction * self.step_size)
        strides, squares = system.strides(step / 2), []
        for _ in range(self.kernel.steps):
            self.density.data = self.batches.draw()
            state = system.at(position)
            if adapting:
                terms = zip(self.flows, position, state.gradient, strict=True)
                squares.append([flow.mean_squares(flow.force(x, g)) for flow, x, g in terms])
            position, momentum = system.kick_and_drift(position, state.gradient, momentum, strides, 2)
            momentum = [
                [
                    torch.add(kept * old, new, alpha=math.sqrt(1 - kept**2))
                    for old, new in zip(*pair, strict=True)
                ]
                for pair in zip(momentum, system.momentum(position, self.generator), strict=True)
            ]
            position, momentum = system.reproject(*system.drift(position, momentum, strides))
        is_sound = torch.stack([per_chain_sum(point) for point in position]).sum(0).isfinite()
        if not adapting:
            # Before that, a chain may gain speed by falling from a poor start.
            is_sound &= system.inner(momentum, momentum) < _RUNAWAY * self.dimension + _RUNAWAY_FLOOR
            self.step_shares = torch.where(is_sound, self.step_shares, self.step_shares / 2)
        self.position = [choose(is_sound, new, old) for new, old in zip(position, self.position, strict=True)]
        self.momentum = [
            [choose(is_sound, part, torch.zeros_like(part)) for part in parts] for parts in momentum
        ]
        for flow, history in zip(self.flows, zip(*squares, strict=True), strict=False):
            means = [self.pool.mean(torch.cat(part).nanmean(0)) for part in zip(*history, strict=True)]
            factors = [
                (mean / self.noise).pow(-_DAMPING).clamp(_LARGEST_CUT, _LARGEST_RISE) for mean in means
            ]
            flow.rescale([factor.nan_to_num(_LARGEST_CUT) for factor in factors])
        return {"log_prob": state.log_prob, "divergent": ~is_sound}

    def adapt(self, iteration: int, total: int) -> Stats:
        return self._run(iteration < _ADAPTING_SHARE * total)

    def step(self) -> Stats:
        return self._run(False)

    def values(self) -> Values:
        return self.density.values(self.position)

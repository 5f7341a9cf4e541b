"""The warm-up of the Hamiltonian kernels. It runs a sampler's transitions, and sets what they read."""

import math
from typing import TYPE_CHECKING, Any

import torch

from ..base import Stateful, Stats
from ..dynamics.integrator import State
from .mass_matrix import Window, probe_curvature
from .mode_mass import log_masses
from .robbins_monro import Tuned

if TYPE_CHECKING:
    from ..kernels.hamiltonian import HamiltonianSampler

FIRST_PROBES = 25
"""Each probe rescales by up to thirtyfold, so these span any units that a float can hold."""
_LATER_PROBES = 4
_MOST_SETTLING_ROUNDS = 60
_SETTLING_STEPS = (3, 6, 4, 5)
"""Short, since the scales are still poor, and unequal, so that no direction resonates."""
_SETTLING_ACCEPTANCE, _SETTLING_GAIN = 0.75, 1.5
"""A rejection cuts a chain's step to a third, and an acceptance raises it by half."""
_LEAST_SETTLED_ACCEPTANCE = 0.1
"""Below this the density has stopped rising only because the chains are not moving."""
_CALM_ROUNDS = 2
_WINDOW_ENDS = (0.08, 0.2, 0.4, 0.72)
"""Shares of warm-up. Windows grow as the scales improve, and the rest is left for the step size."""
_DIVERGENCE_PENALTY = 30.0
"""A rare divergence hardly moves the mean acceptance, yet it is the clearest sign of too long a step."""
_LARGEST_CUT, _LONGEST_STEP = 0.6, 2.0
"""One transition may about halve the step; beyond two units, leapfrog is unstable on a whitened Gaussian."""
_LEADING_SHARE, _STRAGGLER_GAP, _STRAGGLER_SDS = 1 / 8, 25.0, 6.0
"""A straggler lies below the leading chains by the gap plus this many sds of a Gaussian's log density.
Its mode's log mass must lie as far below theirs, which leaves room for the error of that estimate."""
_TRIAL_STEPS = (1.0, 0.3, 0.1, 0.03, 0.01, 1e-3)
"""Shares of the step size. A chain that can take none of them is stuck."""


class Warmup(Stateful):
    """Settling, then windows that learn the scales while the step size follows the acceptance."""

    saved: tuple[str, ...] = ("windows", "restarts")

    def __init__(self, sampler: "HamiltonianSampler") -> None:
        self.sampler, self.pool = sampler, sampler.pool
        self.windows = [Window(flow, sampler.pool) for flow in sampler.flows]
        self.log_prob_sd = math.sqrt(sampler.dimension / 2)
        self.restarts: list[dict[str, Any]] = []
        self.learns_step = sampler.settings.step_size is None

    def probe(self, rounds: int) -> None:
        sampler = self.sampler
        probe_curvature(sampler.system, sampler.state, sampler.generator, self.pool, rounds)

    def prepare(self) -> None:
        """Take short trajectories, each chain with its own step size, until the density stops rising."""
        sampler, calm = self.sampler, 0
        step = sampler.jittered_step()
        for index in range(_MOST_SETTLING_ROUNDS):
            self.probe(_LATER_PROBES if index else FIRST_PROBES)
            before = sampler.state.log_prob
            for steps in _SETTLING_STEPS:
                sampler.state, stats, _, _ = sampler.system.transition(
                    sampler.state, step, steps, sampler.generator
                )
                factor = (_SETTLING_GAIN * (stats["acceptance"] - _SETTLING_ACCEPTANCE)).exp()
                step = (step * factor.to(step.dtype)).clamp_max(1.0)
            rise, accepted = self.pool.mean(
                torch.stack([(sampler.state.log_prob - before).median(), stats["acceptance"].mean()])
            )
            calm = calm + 1 if rise < self.log_prob_sd and accepted > _LEAST_SETTLED_ACCEPTANCE else 0
            if calm >= min(index + 1, _CALM_ROUNDS):
                break
        if self.learns_step:
            sampler.step_size = Tuned(min(sampler.step_size.value, float(self.pool.mean(step.median()))))

    def explore(self, iteration: int, total: int) -> Stats:
        """One transition; a kernel with more to learn, or effort to save, does it here."""
        return self.sampler.step()

    def step(self, iteration: int, total: int) -> Stats:
        sampler, stats = self.sampler, self.explore(iteration, total)
        ends = [round(share * total) for share in _WINDOW_ENDS]
        if self.learns_step:
            score = stats["acceptance"] - _DIVERGENCE_PENALTY * stats["divergent"]
            signal = float(self.pool.mean(score.mean())) - sampler.settings.target_accept
            sampler.step_size.push(max(signal, -_LARGEST_CUT), highest=_LONGEST_STEP)
        if iteration < ends[-1]:
            for window, point, gradient in zip(
                self.windows, sampler.state.position, sampler.state.gradient, strict=True
            ):
                window.add(point, gradient)
        if iteration + 1 in ends:
            for window in self.windows:
                window.apply()
            sampler.step_size.restart()
            if iteration + 1 < ends[-1] and not sampler.is_block:
                self._restart_stragglers(iteration)
        if iteration + 1 == total:
            sampler.step_size.freeze()
        return stats

    def _can_move(self) -> torch.Tensor:
        sampler, step = self.sampler, self.sampler.jittered_step()
        trials = (
            sampler.system.transition(sampler.state, step * share, 1, sampler.generator)
            for share in _TRIAL_STEPS
        )
        return (
            torch.stack([trial.stats["acceptance"] for trial in trials]).amax(0) > _LEAST_SETTLED_ACCEPTANCE
        )

    def _restart_stragglers(self, iteration: int) -> None:
        """Move chains that are stuck, or whose mode has no mass to speak of. A low density alone may be a broad mode."""
        sampler, state = self.sampler, self.sampler.state
        margin, place = (
            _STRAGGLER_GAP + _STRAGGLER_SDS * self.log_prob_sd,
            int(len(state.log_prob) * _LEADING_SHARE),
        )
        order = state.log_prob.argsort(descending=True)
        is_low = state.log_prob < state.log_prob[order[place]] - margin
        if not is_low.any():
            return
        least, most = log_masses(sampler.system, state, sampler.generator)
        leading = least.nan_to_num(-math.inf, -math.inf, -math.inf).sort(descending=True).values[place]
        leaves = is_low & (most < leading - margin)
        if (is_low & most.isnan()).any():
            leaves |= is_low & most.isnan() & ~self._can_move()
        index, staying = torch.arange(len(order), device=order.device), order[~is_low[order]]
        donors = torch.where(leaves, staying[index % len(staying)], index)
        for chain in leaves.nonzero()[:, 0].tolist():
            gap = float(leading - most[chain])
            cause = (
                {"reason": "stuck"} if math.isnan(gap) else {"reason": "negligible mass", "log_mass_gap": gap}
            )
            self.restarts.append(
                {"iteration": iteration, "chain": chain, "donor": int(donors[chain]), **cause}
            )
        self.sampler.state = State(
            [x[donors] for x in state.position], state.log_prob[donors], [g[donors] for g in state.gradient]
        )
        for flow in self.sampler.flows:
            if flow.has_own_scales:
                flow.scales = [scale[donors] for scale in flow.scales]

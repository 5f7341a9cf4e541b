"""The warm-up of the Hamiltonian kernels. It runs a sampler's transitions, and sets what they read."""

import math
from typing import Any, Protocol

import torch
from torch import Generator, Tensor

from ....parameters.density import Block, Density
from ...distributed import Pool
from ..base import Stateful, Stats
from ..dynamics.integrator import Hamiltonian, State
from .mass_matrix import Window, probe_curvature
from .mode_mass import log_masses
from .robbins_monro import Tuned
from .settings import RESTARTS, SETTLING, STEP_SIZE, WINDOWS
from .walls import Room


class Tunable(Protocol):
    """What warm-up reads of a sampler. It replaces `state` and `step_size`, and rescales the system's flows."""

    system: Hamiltonian
    state: State
    step_size: Tuned
    generator: Generator
    pool: Pool
    settings: Any
    dimension: int
    is_block: bool

    def step(self) -> Stats: ...

    def jittered_step(self) -> Tensor: ...


def _pace(density: Density, block: Block) -> float:
    whitened = density.custom.whitened if density.custom else ()
    sizes = [site.start.numel() * (site.name in whitened) for site in block.sites]
    is_most = all(sizes) and 2 * sum(sizes) > sum(site.start.numel() for site in density.sites)
    return WINDOWS.whitened_pace if is_most and sum(sizes) >= WINDOWS.many_whitened else 1.0


class Warmup(Stateful):
    """Settling, then windows that learn the scales while the step size follows the acceptance."""

    saved: tuple[str, ...] = ("windows", "restarts", "has_walls", "room")

    def __init__(self, sampler: Tunable) -> None:
        self.sampler, self.pool, density = sampler, sampler.pool, sampler.system.density
        self.windows = [
            Window(flow, sampler.pool, _pace(density, block))
            for flow, block in zip(sampler.system.flows, density.blocks, strict=True)
        ]
        self.log_prob_sd = math.sqrt(sampler.dimension / 2)
        self.restarts: list[dict[str, Any]] = []
        self.has_walls, self.room = False, Room(sampler.pool)
        self._read: tuple[Tensor | None, list[float]] = None, []
        self.learns_step = sampler.settings.step_size is None

    def probe(self, rounds: int) -> None:
        sampler = self.sampler
        probe_curvature(sampler.system, sampler.state, sampler.generator, self.pool, rounds)

    def prepare(self) -> None:
        """Take short trajectories, each chain with its own step size, until the density stops rising."""
        sampler, calm = self.sampler, 0
        step = sampler.jittered_step()
        for index in range(SETTLING.most_rounds):
            self.probe(SETTLING.later_probes if index else SETTLING.first_probes)
            before = sampler.state.log_prob
            for steps in SETTLING.steps:
                sampler.state, stats, _, _ = sampler.system.transition(
                    sampler.state, step, steps, sampler.generator
                )
                factor = (SETTLING.gain * (stats["acceptance"] - SETTLING.acceptance)).exp()
                step = (step * factor.to(step.dtype)).clamp_max(1.0)
            rise, accepted = self.pool.mean(
                torch.stack([(sampler.state.log_prob - before).median(), stats["acceptance"].mean()])
            ).tolist()
            calm = calm + 1 if rise < self.log_prob_sd and accepted > SETTLING.least_acceptance else 0
            if calm >= min(index + 1, SETTLING.calm_rounds):
                break
        if self.learns_step:
            sampler.step_size = Tuned(min(sampler.step_size.value, float(self.pool.mean(step.median()))))

    def explore(self, iteration: int, total: int) -> Stats:
        """One transition; a kernel with more to learn, or effort to save, does it here."""
        return self.sampler.step()

    def read_with_outcomes(self, stats: Stats, others: Tensor) -> list[float]:
        """Each read makes the host wait for a device, so a transition's outcomes come along, and are kept."""
        outcomes = [stats[name] for name in ("acceptance", "divergent", "wall") if name in stats]
        numbers = torch.cat([self.pool.mean(torch.stack(outcomes).mean(1)), others]).tolist()
        self._read = stats["acceptance"], numbers[: len(outcomes)]
        return numbers[len(outcomes) :]

    def outcomes(self, stats: Stats) -> list[float]:
        """The mean acceptance, and the shares of the chains that diverged and that met a wall."""
        if self._read[0] is not stats["acceptance"]:
            self.read_with_outcomes(stats, stats["acceptance"][:0])
        return self._read[1]

    def tune_step(self, stats: Stats) -> None:
        accepted, divergent, *rest = self.outcomes(stats)
        score, walls = accepted - STEP_SIZE.divergence_penalty * divergent, sum(rest)
        self.has_walls |= walls > 0
        if self.learns_step:
            self.push_step(score - self.sampler.settings.target_accept, walls)

    def push_step(self, signal: float, walls: float) -> None:
        """`walls` is the share of the chains that met one."""
        self.sampler.step_size.push(max(signal, -STEP_SIZE.largest_cut), highest=STEP_SIZE.longest)

    def step(self, iteration: int, total: int) -> Stats:
        sampler, stats = self.sampler, self.explore(iteration, total)
        ends = [round(share * total) for share in WINDOWS.ends]
        self.tune_step(stats)
        if iteration < ends[-1]:
            for window, point, gradient in zip(
                self.windows, sampler.state.position, sampler.state.gradient, strict=True
            ):
                window.add(point, gradient)
            if self.has_walls:
                self.room.add(sampler.state.position)
        if iteration + 1 in ends:
            for window in self.windows:
                window.apply()
            self.room.limit(sampler.system.flows)
            sampler.step_size.restart()
            if iteration + 1 < ends[-1] and not sampler.is_block:
                self.restart_stragglers(iteration)
        if iteration + 1 == total:
            sampler.step_size.freeze()
        return stats

    def _can_move(self) -> torch.Tensor:
        sampler, step = self.sampler, self.sampler.jittered_step()
        trials = (
            sampler.system.transition(sampler.state, step * share, 1, sampler.generator)
            for share in RESTARTS.trial_steps
        )
        return (
            torch.stack([trial.stats["acceptance"] for trial in trials]).amax(0) > SETTLING.least_acceptance
        )

    def restart_stragglers(self, iteration: int) -> None:
        """Move chains that are stuck, or whose mode has no mass to speak of. A low density alone may be a broad mode."""
        sampler, state = self.sampler, self.sampler.state
        margin = RESTARTS.gap + RESTARTS.sds * self.log_prob_sd
        order = state.log_prob.argsort(descending=True)
        is_low = state.log_prob < state.log_prob.max() - margin
        if not is_low.any():
            return
        least, most = log_masses(sampler.system, state, sampler.generator)
        leading = least.nan_to_num(-math.inf, -math.inf, -math.inf).max()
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
        for flow in sampler.system.flows:
            if flow.has_own_scales:
                flow.scales = [scale[donors] for scale in flow.scales]

"""What the Hamiltonian kernels share: the start, the warm-up schedule and the move across O(n)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._checks import require_choice, require_fraction, require_positive
from ..._random import accepts, uniform
from ...parameters.density import Density
from ...parameters.hooks import Values
from .base import Context, Kernel, Sampler, Stats
from .flows import make_flow
from .integrator import DIVERGENCE, Hamiltonian, Momentum, State
from .metric import Window, probe_curvature
from .tuning import Tuned

_WINDOW_ENDS = (0.08, 0.2, 0.4, 0.72)
_MAX_SETTLING_ROUNDS = 60


@dataclass(frozen=True)
class HamiltonianKernel(Kernel):
    flow: str = "cayley"
    target_accept: float = 0.8
    step_size: float | None = None

    def __post_init__(self) -> None:
        require_choice("flow", self.flow, ("cayley", "exact", "embedded"))
        require_fraction("target_accept", self.target_accept)
        if self.step_size is not None:
            require_positive("step_size", self.step_size)


def hmc_transition(
    system: Hamiltonian, state: State, step: Tensor, steps: int, generator: torch.Generator
) -> tuple[State, Stats, State, Momentum]:
    """One Metropolis-corrected trajectory. Also returns its end, accepted or not, for adaptation."""
    momentum = system.momentum(state.position, generator)
    energy = system.energy(state, momentum)
    end, momentum = system.integrate(state, momentum, system.strides(step), steps)
    gain = (energy - system.energy(end, momentum)).nan_to_num(-math.inf, -math.inf, -math.inf)
    accepted = accepts(gain, generator)
    stats = {
        "acceptance": gain.clamp_max(0).exp(),
        "divergent": gain < -DIVERGENCE,
        "energy": torch.where(accepted, energy - gain, energy),
    }
    return end.where(accepted, state), stats, end, momentum


class HamiltonianSampler(Sampler):
    saved: tuple[str, ...] = ("state", "flows", "windows", "step_size")

    def __init__(self, kernel: HamiltonianKernel, context: Context) -> None:
        self.generator, self.pool = context.generator, context.pool
        self.settings = kernel
        density = context.density
        position = density.start()
        density.require_finite(position)
        self.flows = [
            make_flow(b, point, kernel.flow) for b, point in zip(density.blocks, position, strict=True)
        ]
        self.system = Hamiltonian(density, self.flows)
        self.state = self.system.at(position)
        self.windows = [Window(flow, self.pool) for flow in self.flows]
        self.dimension = sum(point[0].numel() for point in position)
        self.step_size = Tuned(kernel.step_size or min(0.8, 1.3 * self.dimension**-0.25))
        self.square_frames = density.square_frames
        self.is_block = False

    def transition(self, adapting: bool) -> Stats:
        raise NotImplementedError

    def values(self) -> Values:
        return self.system.density.values(self.state.position)

    def condition(self, density: Density) -> None:
        self.system.density, self.is_block = density, True
        self.state = self.system.at(self.state.position)

    def jittered_step(self) -> Tensor:
        """A step size per chain. A rare short one frees a chain from a place of high curvature."""
        draw = uniform(self.state.position[0], self.generator, self.state.log_prob.shape)
        return (1.2 - 0.35 * draw - 0.6 * draw**16) * self.step_size.value

    def prepare(self) -> None:
        """Take short trajectories, each chain with its own step size, until the density stops rising."""
        step = self.jittered_step()
        noise, calm = math.sqrt(self.dimension / 2), 0
        for index in range(_MAX_SETTLING_ROUNDS):
            probe_curvature(self.system, self.state, self.generator, self.pool, 4 if index else 25)
            before = self.state.log_prob
            for steps in (3, 6, 4, 5):
                self.state, stats, _, _ = hmc_transition(self.system, self.state, step, steps, self.generator)
                step = (step * (1.5 * (stats["acceptance"] - 0.75)).exp().to(step.dtype)).clamp_max(1.0)
            rise, accepted = self.pool.mean(
                torch.stack([(self.state.log_prob - before).median(), stats["acceptance"].mean()])
            )
            calm = calm + 1 if rise < noise and accepted > 0.1 else 0
            if calm > min(index, 2) or calm == 2:
                break
        if self.settings.step_size is None:
            self.step_size = Tuned(min(self.step_size.value, float(self.pool.mean(step.median()))))

    def _restart_stragglers(self) -> None:
        """Move chains that sit in a far lower mode to where the better chains are."""
        state = self.state
        order = state.log_prob.argsort(descending=True)
        keeps = state.log_prob > state.log_prob[order[len(order) // 8]] - 25 - 6 * math.sqrt(
            self.dimension / 2
        )
        if self.is_block or keeps.all():
            return
        index = torch.arange(len(order), device=order.device)
        donors = torch.where(keeps, index, order[index % keeps.sum()])
        self.state = State(
            [x[donors] for x in state.position], state.log_prob[donors], [g[donors] for g in state.gradient]
        )
        for flow, block in zip(self.flows, self.system.density.blocks, strict=True):
            if block.is_frame:
                flow.scales = [scale[donors] for scale in flow.scales]

    def _reflect(self) -> None:
        for index in self.square_frames:
            proposal = self.system.at(self.system.density.reflect(self.state.position, index, self.generator))
            self.state = proposal.where(
                accepts(proposal.log_prob - self.state.log_prob, self.generator), self.state
            )

    def step(self, adapting: bool = False) -> Stats:
        stats = self.transition(adapting)
        self._reflect()
        return stats | {"log_prob": self.state.log_prob}

    def adapt(self, iteration: int, total: int) -> Stats:
        stats = self.step(adapting=True)
        ends = [round(share * total) for share in _WINDOW_ENDS]
        if self.settings.step_size is None:
            # A rare divergence hardly moves the mean acceptance, yet it is the clearest sign of too long a step.
            score = stats["acceptance"] - 30.0 * stats["divergent"]
            signal = float(self.pool.mean(score.mean())) - self.settings.target_accept
            self.step_size.push(max(signal, -0.6), highest=2.0)
        if iteration < ends[-1]:
            for window, point, gradient in zip(
                self.windows, self.state.position, self.state.gradient, strict=True
            ):
                window.add(point, gradient)
        if iteration + 1 in ends:
            for window in self.windows:
                window.apply()
            self.step_size.restart()
            if iteration + 1 < ends[-1]:
                self._restart_stragglers()
        if iteration + 1 == total:
            self.step_size.freeze()
        return stats

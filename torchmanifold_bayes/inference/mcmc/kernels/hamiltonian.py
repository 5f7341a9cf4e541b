"""What the Hamiltonian kernels share: the start, the choice of integrator and the move across O(n)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .... import native
from ...._checks import require_choice, require_fraction, require_positive
from ...._random import uniform
from ....parameters.batched import Values
from ....parameters.density import Density
from ....recording import cuda_graphs
from ..adaptation.robbins_monro import Tuned
from ..adaptation.settings import STEP_SIZE
from ..adaptation.warmup import Warmup
from ..base import Context, Kernel, Move, Sampler, Stats
from ..dynamics.captured import CapturedHamiltonian
from ..dynamics.flows import make_flow
from ..dynamics.integrator import LEAPFROG, Hamiltonian, Kicks, State, jittered, metropolis
from ..dynamics.torch_compile import compile_system

_AUDIT_SLACK, _AUDIT_ROUNDINGS = 0.01, 1e3
"""A log density that is off by less than the slack, or by rounding, changes no decision that matters."""


@dataclass(frozen=True)
class HamiltonianKernel(Kernel):
    flow: str = "cayley"
    target_accept: float = 0.8
    step_size: float | None = None

    uses_torch_compile = True

    def __post_init__(self) -> None:
        require_choice("flow", self.flow, ("cayley", "exact", "embedded"))
        require_fraction("target_accept", self.target_accept)
        if self.step_size is not None:
            require_positive("step_size", self.step_size)


class HamiltonianSampler(Sampler):
    """Its transitions read `flows` and `step_size`; only `warmup` changes those."""

    saved: tuple[str, ...] = ("state", "flows", "step_size", "warmup")
    warmup: Warmup
    can_jump = True

    def __init__(self, kernel: HamiltonianKernel, context: Context) -> None:
        self.generator, self.pool = context.generator, context.pool
        self.settings = kernel
        density = context.density
        position = density.start()
        self.flows = [
            make_flow(b, point, kernel.flow) for b, point in zip(density.blocks, position, strict=True)
        ]
        self.dimension = sum(point[0].numel() for point in position)
        self.system = Hamiltonian(density, self.flows, self._kicks(density))
        if native.serves(position[0]) and not (context.torch_compile or cuda_graphs.serves(position[0])):
            from ..dynamics.compiled import fastest

            self.system, self.state = fastest(self.system, position, kernel.flow, context.programs)
        else:
            self.state = State(position, *density.require_finite(position))
            if context.torch_compile:
                compile_system(self.system)
            elif cuda_graphs.serves(position[0]):
                self.system = CapturedHamiltonian(density, self.flows, self.system.kicks)
        if density.combine is not None:
            self.refresh()
        first_step = min(STEP_SIZE.largest_first, STEP_SIZE.first_factor * self.dimension**-0.25)
        self.step_size = Tuned(kernel.step_size or first_step)
        self.square_frames = density.square_frames
        self.is_block = False

    def _kicks(self, density: Density) -> Kicks:
        return LEAPFROG

    @property
    def is_compiled(self) -> bool:  # type: ignore[override]
        return self.system.is_compiled

    @property
    def evaluation(self) -> str:
        return "replayed" if self.system.density.is_replayed and not self.is_compiled else super().evaluation

    @property
    def called_out(self) -> Sequence[str]:
        return self.system.called_out if self.is_compiled else ()

    @property
    def graphs(self) -> str | None:
        return self.system.graphs

    @property
    def restarts(self) -> list[dict[str, Any]]:
        return self.warmup.restarts

    def restart_stragglers(self, iteration: int) -> None:
        if not self.is_block:
            self.warmup.restart_stragglers(iteration)

    def transition(self) -> Stats:
        raise NotImplementedError

    def values(self) -> Values:
        return self.system.density.values(self.state.position)

    def refresh(self) -> None:
        self.state = self.system.at(self.state.position)

    def knows_state(self) -> bool:
        saved = self.state.log_prob
        self.refresh()
        return self._is_close(saved)

    def _is_close(self, log_prob: Tensor) -> bool:
        rounding = _AUDIT_ROUNDINGS * torch.finfo(self.state.position[0].dtype).eps
        return torch.allclose(
            self.state.log_prob, log_prob.to(self.state.log_prob), rounding, _AUDIT_SLACK, True
        )

    def jump(self, move: Move) -> None:
        density, position = self.system.density, self.state.position
        assert density.custom is not None
        values = density.values(position)
        own, accepted = move(density.custom.decode(density.fixed | values, self.generator), self.generator)
        position = density.moved(density.split(position), values, density.custom.encode(density.fixed | own))
        self.state = self.system.at(position).where(accepted, self.state)

    def condition(self, density: Density) -> None:
        self.system, self.is_block = self.system.given(density), True
        self.refresh()

    def audit(self) -> bool:
        density = self.system.density
        # Ranks that share the rows must all evaluate, whichever of them replay.
        if self.evaluation == "plain" and density.combine is None:
            return True
        if self._is_close(density.plain_value(self.state.position)):
            return True
        density.stop_replaying("it changed after it was recorded")
        self.system = self.system.given(density)
        self.refresh()
        return False

    def jittered_step(self) -> Tensor:
        return jittered(
            self.step_size.value, uniform(self.state.position[0], self.generator, self.state.log_prob.shape)
        )

    def finish(self, stats: Stats) -> Stats:
        """What follows every transition: a square frame may cross to its other determinant."""
        for index, shape in self.square_frames.items():
            position, log_prob, _ = self.state
            draws = uniform(position[0], self.generator, (len(log_prob), *shape))
            proposal = self.system.at(self.system.density.reflect(position, draws, index))
            self.state = metropolis(self.state, proposal, uniform(log_prob, self.generator))
        return stats | {"log_prob": self.state.log_prob}

    def step(self) -> Stats:
        return self.finish(self.transition())

    def prepare(self) -> None:
        self.warmup.prepare()

    def adapt(self, iteration: int, total: int) -> Stats:
        return self.warmup.step(iteration, total)

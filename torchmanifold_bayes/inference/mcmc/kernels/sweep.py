"""The kernel that runs a density's own exact sweep."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .... import native
from ....parameters.batched import Sweep, Values
from ..adaptation.settings import SWEEPS
from ..adaptation.sweep_count import SweepCount
from ..base import Context, Kernel, Sampler, Stats, block_size


@dataclass(frozen=True)
class ExactSweep(Kernel):
    """The kernel of a route that has a `sweep`."""

    shares_rows = uses_torch_compile = True
    most_default_chains = 4

    def start(self, context: Context) -> "SweepSampler":
        assert context.route.sweep is not None
        return SweepSampler(context.route.sweep(context.density.custom), context)

    def default_warmup(self, chains: int) -> int:
        return SWEEPS.warmup


def _without_turn(frames: Tensor, spare: int) -> Tensor:
    """The spare rows' rotation wanders slowly and means nothing, so only their column norms are kept."""
    return torch.cat([frames[:, :, :-spare], frames[:, :, -spare:].norm(dim=2, keepdim=True)], 2)


class SweepSampler(Sampler):
    saved = ("state", "warmup")
    is_compiled = spaces_draws = True

    def __init__(self, sweep: Sweep, context: Context) -> None:
        self.sweep, self.density, self.generator = sweep, context.density, context.generator
        self.draws_apart = sweep.is_self_contained
        with native.single_threaded_torch():
            position = self.density.start()
        self.density.require_finite(position)
        self.current = self.density.values(position)
        self.state = sweep.start(self.density.fixed | self.current)
        self.warmup = SweepCount(context.pool, sweep.least_sweeps, sweep.most_sweeps)

    def _draws(self, count: int, sweeps: int) -> tuple[Values, Stats]:
        drawn, stats = self.sweep.run(self.state, count, sweeps, self.generator)
        self.density.evaluations[0] += count * sweeps
        values = {name: drawn[name].to(value.dtype) for name, value in self.current.items()}
        self.current = {name: value[:, -1] for name, value in values.items()}
        log_prob = stats["log_prob"]
        return values, {
            "acceptance": torch.ones_like(log_prob),
            "divergent": torch.zeros_like(log_prob, dtype=torch.bool),
            "wall": torch.zeros_like(log_prob, dtype=torch.bool),
            "energy": -log_prob,
            "step_size": stats["step_size"],
            "steps": torch.full_like(log_prob, sweeps, dtype=torch.int32),
            "log_prob": log_prob,
        }

    def advance(self, thin: int, limit: int) -> tuple[Values, Stats]:
        sweeps = thin * self.warmup.sweeps
        return self._draws(block_size(sweeps * self.sweep.cycles * self.density.chains, limit), sweeps)

    def step(self) -> Stats:
        return {name: value[:, 0] for name, value in self._draws(1, self.warmup.sweeps)[1].items()}

    def adapt(self, iteration: int, total: int) -> Stats:
        ends_stage = (iteration + 1) * SWEEPS.stages // total > iteration * SWEEPS.stages // total
        count = iteration % SWEEPS.block + 1
        if count < SWEEPS.block and not ends_stage:
            return {}
        values, stats = self._draws(count, self.warmup.sweeps)
        spare = self.density.custom.spare_rows if self.density.custom else {}
        self.warmup.add(values | {name: _without_turn(values[name], rows) for name, rows in spare.items()})
        self.sweep.adapt(self.state, ends_stage)
        if ends_stage:
            self.warmup.apply()
        return {name: value[:, -1] for name, value in stats.items()}

    def values(self) -> Values:
        return self.current

"""The kernel that runs a density's own exact sweep."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .... import native
from ....parameters.hooks import Sweep, Values
from ...distributed import Pool
from ..base import Context, Kernel, Sampler, Stateful, Stats, block_size

_WARMUP = 90
"""Exact updates need no tuning, only time to leave the mode; slow chains get more sweeps in each iteration."""
_STAGES, _SHORTEST_STAGE = 3, 10
_WANTED_CORRELATION = 0.45
"""Storing and judging a draw costs more than a sweep, so sweeps are added until draws are this loosely tied."""
_LARGEST_CORRELATION = 0.9
"""A stage is too short to measure a higher correlation."""


@dataclass(frozen=True)
class ExactSweep(Kernel):
    """The default where a `BatchedDensity` has a `sweep`."""

    shares_rows = uses_torch_compile = True
    most_default_chains = 4

    def start(self, context: Context) -> "SweepSampler":
        density = context.density
        assert density.custom is not None
        sweep = density.custom.sweep([site.name for site in density.sites])
        assert sweep is not None
        return SweepSampler(sweep, context)

    def default_warmup(self, chains: int) -> int:
        return _WARMUP


def _without_turn(frames: Tensor, spare: int) -> Tensor:
    """The spare rows' rotation wanders slowly and means nothing, so only their column norms are kept."""
    return torch.cat([frames[:, :-spare], frames[:, -spare:].norm(dim=1, keepdim=True)], 1)


class SweepCount(Stateful):
    """The warm-up of a sweep: how many to take between draws, from the correlation of successive ones."""

    saved = ("sweeps", "count", "origin", "last", "sums")

    def __init__(self, pool: Pool, least: int, most: int) -> None:
        self.pool, self.most, self.sweeps, self.count = pool, most, least, 0
        self.origin: Tensor | None = None
        self.last: Tensor | None = None
        self.sums: Tensor | None = None

    def add(self, values: Values) -> None:
        # Signs may be redrawn at every sweep, so only sizes tell of slow mixing.
        sizes = torch.cat([value.reshape(len(value), -1).abs().double() for value in values.values()], 1)
        if self.origin is None or self.last is None:
            self.origin = sizes.mean(0)
        else:
            centred = sizes - self.origin
            terms = torch.stack([centred, centred.square(), (sizes - self.last).square()]).mean(1)
            self.sums, self.count = terms if self.sums is None else self.sums + terms, self.count + 1
        self.last = sizes

    def apply(self) -> None:
        if self.sums is not None and self.last is not None and self.count >= _SHORTEST_STAGE:
            mean, square, jump = self.sums / self.count
            correlations = (1 - jump / (2 * (square - mean.square()))).nan_to_num(0.0, 0.0, 0.0)
            # The largest of many estimates is high by chance, by about this much.
            chance = math.sqrt(2 * math.log(len(mean)) / (self.count * len(self.last)))
            worst = float(self.pool.mean(correlations.max()))
            worst = min(worst - chance * (1 - worst**2), _LARGEST_CORRELATION)
            if worst > _WANTED_CORRELATION:
                factor = math.log(_WANTED_CORRELATION) / math.log(worst)
                self.sweeps = min(math.ceil(self.sweeps * factor), self.most)
        self.count, self.origin, self.sums = 0, None, None


class SweepSampler(Sampler):
    saved = ("state", "warmup")
    is_compiled = spaces_draws = True

    def __init__(self, sweep: Sweep, context: Context) -> None:
        self.sweep, self.density, self.generator = sweep, context.density, context.generator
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
        stats, spare = self.step(), self.density.custom.spare_rows if self.density.custom else {}
        self.warmup.add(
            self.current | {name: _without_turn(self.current[name], rows) for name, rows in spare.items()}
        )
        ends_stage = (iteration + 1) * _STAGES // total > iteration * _STAGES // total
        self.sweep.adapt(self.state, ends_stage)
        if ends_stage:
            self.warmup.apply()
        return stats

    def values(self) -> Values:
        return self.current

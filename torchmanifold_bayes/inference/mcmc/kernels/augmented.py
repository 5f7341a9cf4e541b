"""Data augmentation: HMC on a completed table, whose gaps are drawn afresh between trajectories."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ....native.interpreter.calls import Call
from ....native.interpreter.fastest import fastest_call
from ....parameters.batched import DataAugmentation, Values
from ..base import Context, Sampler, Stats, block_size, combined
from .hmc import GeodesicHMC, HMCSampler


def _concatenated(blocks: Sequence[Values]) -> Values:
    return {name: torch.cat([block[name] for block in blocks], 1) for name in blocks[0]}


@dataclass(frozen=True)
class ImputingHMC(GeodesicHMC):
    """The kernel of a route that has an `augmentation`."""

    most_default_chains = 4

    def start(self, context: Context) -> "AugmentedSampler":
        return AugmentedSampler(self, context)


class AugmentedSampler(HMCSampler):
    """Drawing the gaps gives the marginal density for free, so the values reported are those before the draw."""

    saved = (*HMCSampler.saved, "held")

    def __init__(self, kernel: GeodesicHMC, context: Context) -> None:
        self.density = density = context.density
        assert isinstance(density.custom, DataAugmentation)
        self.augmentation, self.reported = density.custom, density.start()
        self.draw = Call(self._drawn, self.augmentation.noise_size)
        density.held = self._gaps(self.draw(*self.reported, generator=context.generator))
        super().__init__(kernel, context)
        self.is_block = True
        if density.is_replayed:
            self.draw = fastest_call(self._drawn, self.reported, self.augmentation.noise_size)

    @property
    def held(self) -> Values:
        return self.density.held

    @held.setter
    def held(self, values: Values) -> None:
        self.density.held = values
        self.system = self.system.given(self.density)

    def _drawn(self, noise: Tensor, *position: Tensor) -> list[Tensor]:
        """The marginal log density, the new position and the gaps."""
        density, raws = self.density, self.density.split(list(position))
        values = density.fixed_for(len(noise)) | density.values(list(position))
        moved, held, log_prob = self.augmentation.draw(values, noise)
        self.names = list(held)
        return [log_prob + density.measure(raws), *density.moved(raws, values, moved), *held.values()]

    def _gaps(self, drawn: list[Tensor]) -> Values:
        return dict(zip(self.names, drawn[-len(self.names) :], strict=True))

    def _redraw(self) -> Stats:
        self.reported = self.state.position
        log_prob, *drawn = self.draw(*self.reported, generator=self.generator)
        self.held = self._gaps(drawn)
        self.state = self.system.at(drawn[: len(self.reported)])
        return {"log_prob": log_prob}

    def adapt(self, iteration: int, total: int) -> Stats:
        if iteration % self.augmentation.trajectories == 0:
            self._redraw()
        return super().adapt(iteration, total)

    def step(self) -> Stats:
        marginal, step = self._redraw(), super().step
        return combined([step() for _ in range(self.augmentation.trajectories)]) | marginal

    def values(self) -> Values:
        return self.density.values(self.reported)

    def advance(self, thin: int, limit: int) -> tuple[Values, Stats]:
        """Decoding and storing compiled draws one by one would take a quarter of the time."""
        if not self.is_compiled:
            return Sampler.advance(self, thin, limit)
        system: Any = self.system
        trajectory = system.cycles(round(min(self.mean_steps, self.kernel.max_steps)))
        count = block_size(thin * (self.draw.cycles + self.augmentation.trajectories * trajectory), limit)
        values, stats = zip(*(Sampler.advance(self, thin, 1) for _ in range(count)), strict=True)
        return _concatenated(values), _concatenated(stats)

    def audit(self) -> bool:
        if not (holds := super().audit()):
            self.draw = Call(self._drawn, self.augmentation.noise_size)
        return holds

"""`SubspaceMixture`'s exact sweep in compiled code, many times for each draw."""

from typing import Any

import torch
from torch import Generator
from torch.nn.functional import pad

from ... import native
from ..._random import normal
from ...geometry.frames import orthonormalize
from ...parameters.batched import Values
from .mixture_steps import MixtureSweep, active_columns

MOST_FEATURES = 64
"""The compiled sweep holds a whole basis, at a cubic cost. Beyond this, torch's aimed births are also the better."""
_CYCLES_PER_DRAW, _MOST_SWEEPS = 2.5e6, 100
"""Labels mix slowly, so a chain's sweeps may cost a few times what unpacking and storing its draw does."""
_BESIDE_JUMPS = 4
"""Passing between modes is then the slowest part, so there are this many times fewer."""


class CompiledMixtureSweep(MixtureSweep):
    sweeper: Any = None
    jumps: Any = None

    def _make_sweeper(self, width: int, count: int) -> Any:
        from ...native.sweeps.mixtures import Sweeper

        prior, shape = self.prior, (count, self.table.shape[1])
        means = torch.stack([prior.center.expand(shape), prior.mean_sd.expand(shape)], 1)
        others = torch.stack([part.expand(count) for part in (*prior.noise, prior.counts)], 1)
        return Sweeper(self.table, self.allowed, means, others, width, self.free_dimensions)

    def unpacked(self, values: Values, generator: Generator) -> Any:
        """As the compiled routines hold a state, with each frame filled out to a basis."""
        from ...native.sweeps.mixtures import Mixture

        state, dimensions = self.read(values), values["dimensions"]
        *_, count, d, width = state.frames.shape
        self.sweeper = self.sweeper or self._make_sweeper(width, count)
        frames, ratios = pad(state.frames, (0, d - width)), state.noise.unsqueeze(-1) / state.variances
        axes = orthonormalize(
            frames.where(active_columns(dimensions, d).unsqueeze(-2), normal(frames, generator))
        )
        ratios = pad(ratios.clamp_max(1 - 1e-15), (0, d - width)).masked_fill(
            ~active_columns(dimensions, d), 1
        )
        return Mixture(state.weights, state.means, axes.mT, ratios, 1 / state.noise, dimensions)

    @native.single_threaded_torch()
    def __call__(self, values: Values, generator: Generator) -> Values:
        state, width = self.unpacked(values, generator), values["scales"].shape[-1]
        weights, means, axes, ratios, precision, dimensions = self.sweeper(
            state,
            max(
                1,
                min(
                    _MOST_SWEEPS,
                    round(_CYCLES_PER_DRAW / (_BESIDE_JUMPS if self.jumps else 1) / self.sweeper.cycles),
                ),
            ),
            generator,
            self.jumps,
        )
        return self.write(
            weights, means, axes.mT[..., :width], ratios[..., :width], precision, dimensions, generator
        )

"""`SubspaceMixture`'s exact sweep in compiled code, many times for each draw."""

from typing import Any

import torch
from torch import Generator
from torch.nn.functional import pad

from ... import native
from ...geometry.frames import orthonormalize
from ...parameters.batched import Values
from .mixture_steps import MixtureSweep, active_columns

MOST_FEATURES = 64
"""The compiled sweep holds a whole basis, at a cubic cost. Beyond this, torch's aimed births are also the better."""
_CYCLES_PER_DRAW, _MOST_SWEEPS = 2.5e6, 100
"""Labels mix slowly, so a chain's sweeps may cost a few times what unpacking and storing its draw does."""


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
        from ...native.runtime.streams import normals
        from ...native.sweeps.mixtures import Mixture

        dimensions, (*_, count, d, width) = values["dimensions"], values["loadings"].shape
        self.sweeper = self.sweeper or self._make_sweeper(width, count)
        active, precisions = active_columns(dimensions, d), values["noise"].double().pow(-2)
        rows, scales = (
            pad(values["loadings"].double(), (0, d - width)).mT,
            pad(values["scales"].double(), (0, d - width)),
        )
        axes = orthonormalize(rows.where(active.unsqueeze(-1), normals(rows.shape, generator)).mT).mT
        ratios = (1 + scales.square() * precisions.unsqueeze(-1)).reciprocal().clamp_max(1 - 1e-15)
        means = values["mean"] - self.origin
        return Mixture(
            values["weights"].double(), means, axes, ratios.where(active, 1.0), precisions, dimensions
        )

    @property
    def sweeps(self) -> int:
        return max(1, min(_MOST_SWEEPS, round(_CYCLES_PER_DRAW / self.sweeper.cycles)))

    @native.single_threaded_torch()
    def __call__(self, values: Values, generator: Generator) -> Values:
        state, width = self.unpacked(values, generator), values["scales"].shape[-1]
        weights, means, axes, ratios, precision, dimensions = self.sweeper(
            state, self.sweeps, generator, self.jumps
        )
        return self.write(
            weights, means, axes.mT[..., :width], ratios[..., :width], precision, dimensions, generator
        )

"""Jumps between a posterior's modes: a linear map from one to another, made good by annealing.

docs/mathematics.md has the acceptance ratio.
"""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...._random import accepts, categorical, choose
from ....native.interpreter.fastest import fastest_call
from ....parameters.batched import Flattened, Values, value_and_slopes
from ...annealing import anneal
from .regions import Regions
from .settings import JUMPS


class Modes(NamedTuple):
    """Mode m is about `centres[m] + axes[m] @ z` for standard normal z, in the coordinates of `anchors[m]`.

    `directions` and `places` are those of its `Regions`, in the coordinates of the `common` anchor.
    """

    common: Tensor
    directions: Tensor
    places: Tensor
    anchors: Tensor
    centres: Tensor
    axes: Tensor
    log_odds: Tensor
    """Of proposing each mode."""


class Slopes:
    """A flat density and its force, of vectors with their anchors; compiled if `is_recordable`."""

    def __init__(self, flat: Flattened, vectors: Tensor, anchors: Tensor, is_recordable: bool) -> None:
        def value(vectors: Tensor, anchors: Tensor) -> list[Tensor]:
            return [flat.log_prob(vectors, anchors)]

        def force(vectors: Tensor, anchors: Tensor) -> list[Tensor]:
            return value_and_slopes(lambda leaves: flat.smoothed(leaves[0], anchors), [vectors])[1:]

        self.flat, self.batch = flat, len(vectors)
        self.value, self.force = (
            fastest_call(f, [vectors, anchors]) if is_recordable else f for f in (value, force)
        )


class ModeJump:
    """A Metropolis-Hastings move for all chains, made every `period` draws. `slopes` takes two vectors for each."""

    def __init__(self, slopes: Slopes, modes: Modes, steps: int, period: int) -> None:
        self.slopes, self.flat, self.modes = slopes, slopes.flat, modes
        self.steps, self.period = steps, period
        self.regions = Regions(modes.directions, modes.places)
        bases, roots = torch.linalg.qr(modes.axes)
        self.inverses = torch.linalg.solve_triangular(roots, bases.mT, upper=True)
        self.log_volumes = roots.diagonal(dim1=1, dim2=2).abs().log().sum(1)
        # Any force is valid, so its products may be rough; they are bound by the speed of memory.
        self.inward = modes.axes.flatten(0, 1).float()
        self.outward = self.inward.mT.contiguous()
        others = modes.log_odds.expand(len(bases), -1).clone().fill_diagonal_(-math.inf)
        self.log_choices = others.log_softmax(1)

    def region(self, values: Values) -> Tensor:
        return self.regions.of(self.flat.flatten(values, self.modes.common))

    @staticmethod
    def _of_own_mode(matrices: Tensor, vectors: Tensor, modes: Tensor) -> Tensor:
        """Multiplying by every mode's matrix is cheaper than copying one for each chain."""
        return (vectors @ matrices.mT).take_along_dim(modes[None, :, None], 0)[0]

    def _anneal(self, white: Tensor, ends: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Under a force that passes from that of the first of the modes `ends` to the second's."""
        (count, size, _), chains = self.modes.axes.shape, len(white)
        centres, anchors = self.modes.centres[ends], self.modes.anchors[ends].flatten(0, 1)
        places = ends.mT.unsqueeze(2).expand(-1, -1, size)

        def force(white: Tensor, share: float) -> Tensor:
            offsets = (white.float() @ self.outward).view(chains, count, size).gather(1, places)
            vectors = (centres + offsets.transpose(0, 1)).flatten(0, 1)
            first, second = self.slopes.force(vectors, anchors)[0].float().chunk(2)
            forces = torch.stack([(1 - share) * first, share * second], 1).nan_to_num(0.0, 0.0, 0.0)
            return (
                forces.new_zeros(chains, count, size).scatter_(1, places, forces).flatten(1) @ self.inward
                + white
            )

        return anneal(white, force, self.steps, generator)

    def propose(self, values: Values, generator: Generator) -> tuple[Values, Tensor]:
        """The model's own values in another mode, and the log of the acceptance ratio."""
        modes, flat, here = self.modes, self.flat, self.region(values)
        there = categorical(self.log_choices[here], generator)
        start = flat.flatten(values, modes.anchors[here])
        white = self._of_own_mode(self.inverses, start - modes.centres[here], here)
        white, gain = self._anneal(white, torch.stack([here, there]), generator)
        end = modes.centres[there] + self._of_own_mode(modes.axes, white, there)
        both = torch.cat([here, there])
        (log_prob,) = self.slopes.value(torch.cat([start, end]), modes.anchors[both])
        choices = self.log_choices[both, torch.cat([there, here])]
        before, after = (log_prob + self.log_volumes[both] + choices).chunk(2)
        moved = flat.unflatten(choose(after.isfinite(), end, start))
        returns = (flat.flatten(moved, modes.anchors[there]) - end).abs().amax(1) < JUMPS.round_trip
        is_reversible = returns & (self.region(moved) == there) & after.isfinite()
        return moved, torch.where(is_reversible, after - before - gain, -math.inf)

    def __call__(self, values: Values, generator: Generator) -> tuple[Values, Tensor]:
        """The proposal, and which chains take it."""
        moved, log_ratio = self.propose(values, generator)
        return {name: moved[name].to(values[name].dtype) for name in moved}, accepts(log_ratio, generator)

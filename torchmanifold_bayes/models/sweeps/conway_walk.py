"""The sampler of St. Thomas et al.: a random walk on the Conway sphere under a tempered loss."""

import math

import torch
from torch import Generator, Tensor

from ..._random import accepts, choose, normal
from ...distributions.base import unit
from ...geometry.conway import conway_embed, conway_nearest
from ...geometry.frames import identity
from ...inference.mcmc.base import Stateful
from ...parameters.batched import Values
from ..starts.components import Components
from .mixture_steps import MixtureSweep, Residuals, active_columns, draw_ratios

_TUNING_PERIOD = 10


class ConwayWalk(MixtureSweep, Stateful):
    """The subspaces have the Gibbs posterior exp(−ψ Σ rows min_k (squared residual + dimension)).

    In the first half of warm-up, ψ moves on a log grid until 10% to 90% of unit steps are accepted. In the
    second, the step is tuned to 25% to 45%. Both are then frozen. The other parameters get conjugate updates.
    """

    saved = ("temperature", "step", "accepted")
    temperature, step, accepted = 1.0, 1.0, 0.0

    def _subspaces(self, directions: Tensor, width: int) -> tuple[Tensor, Tensor]:
        m = self.table.shape[1]
        basis, dimensions = conway_nearest(
            conway_embed(identity(m, directions)) / 2 + math.sqrt(m) / 2 * directions, rule="trace"
        )
        return basis[..., :width], dimensions

    def _costs(self, state: Components, frames: Tensor) -> Tensor:
        coordinates, squares = state._replace(frames=frames).deviations(self.table)
        return (squares - coordinates.square().sum(-2)).masked_fill(~self.allowed, torch.inf)

    def __call__(self, values: Values, generator: Generator) -> Values:
        state, dimensions = self.read(values), values["dimensions"]
        m, width = state.frames.shape[-2:]
        directions = values.get("_directions")
        if directions is None:
            directions = unit(conway_embed(state.frames) - conway_embed(identity(m, self.table)) / 2)
        # A walk on the unnormalised point would have no stationary length.
        proposed = unit(
            directions + self.step * normal(directions, generator) / math.sqrt(directions.shape[-1])
        )
        frames, sizes = self._subspaces(proposed, width)
        old, new = (
            (self._costs(state, f) + d.unsqueeze(-1)).amin(1).sum(-1)
            for f, d in ((state.frames, dimensions), (frames, sizes))
        )
        moves = accepts(self.temperature * (old - new), generator) & (sizes <= width).all(-1)
        self.accepted += float(moves.double().mean()) / _TUNING_PERIOD
        frames, dimensions = choose(moves, frames, state.frames), choose(moves, sizes, dimensions)
        members = self._members(self._costs(state, frames).argmin(1))
        active = active_columns(dimensions, width)
        ratios = state.noise.unsqueeze(-1) / state.variances
        rows = Residuals(
            self.table,
            members,
            self._draw_means(self.table, members, frames, ratios, 1 / state.noise, generator),
        )
        counts, scatter = members.sum(-1), rows.scatter(frames)
        leftover = (rows.total() - scatter.sum(-1)).clamp_min(0)
        precision = self.prior.noise.given(counts * (m - dimensions), leftover).draw(counts, generator)
        rate = precision.unsqueeze(-1) * (self.prior.noise.rate.unsqueeze(-1) + scatter / 2)
        ratios = draw_ratios(
            ratios, (self.prior.noise.shape + counts / 2).unsqueeze(-1), rate, 0, generator
        ).masked_fill(~active, 1)
        weights = self._draw_weights(members, generator)
        drawn = self.write(weights, rows.means, frames, ratios, precision, dimensions, generator)
        return drawn | {"_directions": choose(moves, proposed, directions)}

    def tune(self, iteration: int, total: int) -> None:
        if (iteration + 1) % _TUNING_PERIOD:
            return
        rate, self.accepted = self.accepted, 0.0
        if iteration < total / 2:
            self.temperature *= 0.3 if rate < 0.1 else 2.0 if rate > 0.9 else 1.0
        else:
            self.step = min(4.0, self.step * (0.7 if rate < 0.25 else 1.3 if rate > 0.45 else 1.0))

"""An exact Gibbs sweep for `SubspaceMixture`, batched over chains and components. docs/mathematics.md derives it.

Inside a sweep, a column is described by its `ratio` ρ = noise² / (noise² + scale²), and unused columns are zero.
"""

import math

import torch
from torch import Generator, Tensor

from ..._random import accepts, categorical, normal, uniform
from ...distributions.base import outside, unit
from ...distributions.von_mises_fisher import draw_column
from ...parameters.batched import Values
from ..likelihoods.low_rank import Observed
from ..starts.components import Components
from .mixture_steps import MixturePrior, MixtureSweep, Residuals, active_columns, draw_ratios, log_ratio_prior

_POWER_STEPS = 6


class BirthAndDeath(MixtureSweep):
    def __init__(self, table: Tensor, allowed: Tensor, prior: MixturePrior, free_dimensions: bool) -> None:
        super().__init__(table, allowed, prior, free_dimensions)
        self.partial = table.isnan().any(1).nonzero()[:, 0]
        self.seen = Observed.of(self.table[self.partial])

    def _draw_rows(self, state: Components, generator: Generator) -> tuple[Tensor, Tensor]:
        """The labels `(chain, rows)` with the gaps integrated out, and then the table with its gaps drawn."""
        joint = state.log_joint(self.table)
        if len(self.partial):
            law = state.law()
            joint[..., self.partial] = state.weights.log().unsqueeze(-1) + law.log_prob(self.seen)
        labels = categorical(joint.masked_fill(~self.allowed, -torch.inf).mT, generator)
        if not len(self.partial):
            return labels, self.table
        completed = law.complete(self.table[self.partial], True, generator)
        own = completed.take_along_dim(labels[:, None, self.partial, None], 1)[:, 0]
        return labels, self.table.expand(len(labels), -1, -1).index_copy(1, self.partial, own)

    def __call__(self, values: Values, generator: Generator) -> Values:
        state, dimensions = self.read(values), values["dimensions"]
        labels, table = self._draw_rows(state, generator)
        members = self._members(labels)
        frames, ratios, precision = state.frames, state.noise.unsqueeze(-1) / state.variances, 1 / state.noise
        rows = Residuals(
            table, members, self._draw_means(table, members, frames, ratios, precision, generator)
        )
        sizes, total = members.sum(-1), rows.total()
        frames, ratios = self._shuffled(frames, ratios, dimensions, generator)
        frames = self._draw_columns(
            rows, frames, precision.unsqueeze(-1) * (1 - ratios), dimensions, generator
        )
        frames = self._turn_pairs(rows, frames, precision.unsqueeze(-1) * (1 - ratios), dimensions, generator)
        scatter, active = rows.scatter(frames), active_columns(dimensions, ratios.shape[-1])
        for _ in range(2):
            rate = (precision.unsqueeze(-1) * scatter / 2).clamp_min(1e-300)
            ratios = draw_ratios(ratios, (sizes.unsqueeze(-1) + 1) / 2, rate, 2, generator).masked_fill(
                ~active, 1
            )
            leftover = (total - ((1 - ratios) * scatter).sum(-1)).clamp_min(0)
            precision = self.prior.noise.given(sizes * self.table.shape[1], leftover).draw(sizes, generator)
        for _ in range(2 * self.free_dimensions):
            frames, ratios = self._shuffled(frames, ratios, dimensions, generator)
            frames, ratios, dimensions = self._birth_or_death(
                rows, total, frames, ratios, precision, dimensions, generator
            )
        weights = self._draw_weights(members, generator)
        return self.write(weights, rows.means, frames, ratios, precision, dimensions, generator)

    @staticmethod
    def _shuffled(
        frames: Tensor, ratios: Tensor, dimensions: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """The columns are exchangeable, and the moves below are valid only if their order is random."""
        order = (uniform(ratios, generator) + ~active_columns(dimensions, ratios.shape[-1])).argsort(-1)
        return frames.take_along_dim(order.unsqueeze(-2), -1), ratios.gather(-1, order)

    def _draw_columns(
        self, rows: Residuals, frames: Tensor, gains: Tensor, dimensions: Tensor, generator: Generator
    ) -> Tensor:
        """Each column is Bingham, exp(gain ‖Ru‖²/2); a Gaussian auxiliary variable makes it von Mises-Fisher."""
        projected, root = rows.times(frames), gains.sqrt().unsqueeze(-1)
        # Rows belong to one component each, so the components can share their noise.
        noise = normal(projected[:, :1], generator) * rows.members.unsqueeze(-2)
        fields, frames = rows.back(root * (root * projected + noise)), frames.clone()
        room = (frames.shape[-2] - dimensions + 1).clamp_max(frames.shape[-2])
        for j in range(int(dimensions.max())):
            frames[..., j] = 0
            frames[..., j] = draw_column(fields[..., j : j + 1], frames, room, generator)[..., 0] * (
                j < dimensions
            ).unsqueeze(-1)
        return frames

    @staticmethod
    def _turn_pairs(
        rows: Residuals, frames: Tensor, gains: Tensor, dimensions: Tensor, generator: Generator
    ) -> Tensor:
        """Twice the angle by which two columns turn within their plane is von Mises."""
        end = frames.shape[-1] // 2 * 2
        if not end:
            return frames
        projected, first, second = rows.times(frames), slice(0, end, 2), slice(1, end, 2)
        a, b = projected[..., first, :], projected[..., second, :]
        contrast = torch.stack([(a.square() - b.square()).sum(-1) / 2, (a * b).sum(-1)], -1)
        field = (gains[..., first] - gains[..., second]).unsqueeze(-1) / 2 * contrast
        cos, sin = draw_column(field.unsqueeze(-1), None, 2, generator)[..., 0].unbind(-1)
        angle = (torch.atan2(sin, cos) / 2 * active_columns(dimensions, end)[..., second]).unsqueeze(-2)
        u, v = frames[..., first], frames[..., second]
        turned = torch.stack([angle.cos() * u + angle.sin() * v, angle.cos() * v - angle.sin() * u], -1)
        return torch.cat([turned.flatten(-2), frames[..., end:]], -1)

    def _birth_or_death(
        self,
        rows: Residuals,
        total: Tensor,
        frames: Tensor,
        ratios: Tensor,
        precision: Tensor,
        dimensions: Tensor,
        generator: Generator,
    ) -> tuple[Tensor, Tensor, Tensor]:
        width, sizes = ratios.shape[-1], rows.members.sum(-1)
        birth = uniform(precision, generator) < 0.5
        smaller = dimensions - 1 + birth.long()
        slot = torch.arange(width, device=frames.device) == smaller.unsqueeze(-1)
        others = frames * ~slot.unsqueeze(-2)
        proposal = ColumnProposal(
            rows, total, others, (frames.shape[-2] - smaller).clamp(2, frames.shape[-2]), precision, generator
        )
        new_column, new_ratio = proposal.draw(generator)
        column = torch.where(
            birth[..., None, None], new_column, (frames * slot.unsqueeze(-2)).sum(-1, keepdim=True)
        )
        ratio = torch.where(birth, new_ratio, (ratios * slot).sum(-1)).clamp(1e-300, 1 - 1e-15)
        likelihood = (sizes * ratio.log() + precision * (1 - ratio) * rows.scatter(column)[..., 0]) / 2
        log_odds = likelihood + log_ratio_prior(ratio) - proposal.log_prob(column, ratio)
        moves = (
            accepts(torch.where(birth, log_odds, -log_odds), generator) & (smaller >= 0) & (smaller < width)
        )
        changed = slot & moves.unsqueeze(-1)
        frames = torch.where(changed.unsqueeze(-2), column * birth[..., None, None], frames)
        return (
            frames,
            torch.where(changed, torch.where(birth, ratio, 1).unsqueeze(-1), ratios),
            dimensions + moves * (2 * birth.long() - 1),
        )


class ColumnProposal:
    """Half the time, an angular central Gaussian around the residual's leading direction, with a matching ratio.

    Otherwise a uniform direction with a ratio near one, which is what the death of a weak column must reverse.
    """

    def __init__(
        self,
        rows: Residuals,
        total: Tensor,
        others: Tensor,
        room: Tensor,
        precision: Tensor,
        generator: Generator,
    ) -> None:
        self.others, self.room, sizes = others, room.to(others.dtype), rows.members.sum(-1)
        axis = unit(outside(others, normal(others[..., :1], generator)), -2)
        for _ in range(_POWER_STEPS):
            axis = unit(
                outside(others, precision[..., None, None] * rows.back(rows.times(axis)) + 1e-3 * axis), -2
            )
        self.axis, leading = axis, precision * rows.scatter(axis)[..., 0]
        average = precision * (total - rows.scatter(others).sum(-1)) / self.room
        ratio = ((sizes + 1) / leading).clamp(1e-12, 0.95)
        self.stretch = 1 + (1 - ratio) * (leading - average).clamp_min(0)
        self.logit, self.logit_sd = ratio.logit(), ((2 / (sizes + 1)).sqrt() / (1 - ratio)).clamp_max(1.5)
        self.power = (1 + sizes).sqrt() / 2

    def draw(self, generator: Generator) -> tuple[Tensor, Tensor]:
        aimed = uniform(self.logit, generator) < 0.5
        noise = outside(self.others, normal(self.axis, generator))
        extra = (self.stretch.sqrt() - 1) * aimed
        near = torch.sigmoid(self.logit + self.logit_sd * normal(self.logit, generator))
        ratio = torch.where(aimed, near, uniform(self.logit, generator) ** (1 / self.power))
        return unit(noise + extra[..., None, None] * self.axis @ (self.axis.mT @ noise), -2), ratio

    def log_prob(self, column: Tensor, ratio: Tensor) -> Tensor:
        """Relative to the uniform law of the column."""
        across = outside(self.axis, column).square().sum((-2, -1))
        direction = -0.5 * self.stretch.log() - self.room / 2 * (across + (1 - across) / self.stretch).log()
        size = (
            -0.5 * ((ratio.logit() - self.logit) / self.logit_sd).square()
            - (self.logit_sd * math.sqrt(2 * math.pi) * ratio * (1 - ratio)).log()
        )
        return torch.logaddexp(
            direction + size, self.power.log() + (self.power - 1) * ratio.log()
        ) - math.log(2)

"""What the two samplers of `SubspaceMixture` share."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.distributions import Dirichlet

from ..._random import gamma, normal, uniform
from ...geometry.frames import orthonormalize
from ...parameters.batched import Values, per_chain_sum
from .. import priors as prior
from ..likelihoods.low_rank import Observed
from ..priors import Priors
from ..priors.precision import PrecisionGamma
from ..priors.terms import independent_log_prior
from ..starts.components import Components


class MixturePrior(NamedTuple):
    center: Tensor
    mean_sd: Tensor
    noise: PrecisionGamma
    counts: Tensor

    def independent(self) -> Priors:
        return {"mean": prior.normal(self.center, self.mean_sd), "weights": Dirichlet(self.counts, False)}

    def joint_log_prob(self, values: Values) -> Tensor:
        """Of the noise and the scales. Those of unused columns get a prior that only keeps them proper."""
        scales, sd = values["scales"], values["noise"].unsqueeze(-1)
        total = sd.square() + scales.square()
        used = log_ratio_prior(sd.square() / total) + (2 * scales * sd.square() / total.square()).log()
        unused = prior.log_normal(self.mean_sd.max(), 1.0).log_prob(scales)
        own = torch.where(active_columns(values["dimensions"], scales.shape[-1]), used, unused)
        return per_chain_sum(own) + per_chain_sum(self.noise.log_prob(values["noise"]))


def active_columns(dimensions: Tensor, width: int) -> Tensor:
    return torch.arange(width, device=dimensions.device) < dimensions.unsqueeze(-1)


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    """For `rows` `(chain, K, ·, ·)`, and a matrix that the chains share or one for each."""
    return (rows.flatten(1, 2) @ matrix).unflatten(1, rows.shape[1:3])


class Residuals(NamedTuple):
    """Each component's rows minus its mean, R, as an operator: `members` is 0/1 `(chain, K, rows)`.

    A `table` whose gaps were drawn has a chain dimension.
    """

    table: Tensor
    members: Tensor
    means: Tensor

    def times(self, frames: Tensor) -> Tensor:
        """(R @ frames)ᵀ, `(chain, K, columns, rows)`."""
        projected = _times(frames.mT, self.table.mT) - frames.mT @ self.means.unsqueeze(-1)
        return projected * self.members.unsqueeze(-2)

    def back(self, weights: Tensor) -> Tensor:
        """Rᵀ @ weightsᵀ, for weights that are zero outside the members."""
        return (_times(weights, self.table) - weights.sum(-1, keepdim=True) * self.means.unsqueeze(-2)).mT

    def scatter(self, frames: Tensor) -> Tensor:
        return self.times(frames).square().sum(-1)

    def total(self) -> Tensor:
        sizes, sums = self.members.sum(-1, keepdim=True), self.members @ self.table
        squares = self.members @ self.table.square().sum(-1, keepdim=True)
        return squares[..., 0] - (self.means * (2 * sums - sizes * self.means)).sum(-1)


def log_ratio_prior(ratio: Tensor) -> Tensor:
    """√ρ is Beta(1, 3), which gives little weight to columns too weak for any data to confirm or refute."""
    return math.log(1.5) + 2 * (-ratio.sqrt()).log1p() - 0.5 * ratio.log()


def draw_ratios(old: Tensor, shape: Tensor, rate: Tensor, power: int, generator: Generator) -> Tensor:
    """A Markov step for Gamma(shape, rate) × (1 − √ρ)^power on (0, 1).

    It proposes a truncated gamma draw if one of 8 tries fits, then a slice step for when none does.
    """

    def decide(current: Tensor, proposal: Tensor) -> Tensor:
        odds = ((1 - proposal.sqrt()) / (1 - current.sqrt())) ** power
        return torch.where(uniform(old, generator) < odds, proposal, current)

    tries = gamma(shape.expand(8, *old.shape), generator) / rate
    fits, first = (tries < 1).max(0)
    ratios = decide(old, torch.where(fits, tries.gather(0, first.unsqueeze(0))[0], old))
    ceiling = (ratios - uniform(old, generator).log() / rate).clamp_max(1)
    return decide(ratios, ceiling * uniform(old, generator) ** (1 / shape))


class MixtureSweep:
    """What the two samplers share. The table is centred and held in float64."""

    def __init__(self, table: Tensor, allowed: Tensor, prior: MixturePrior, free_dimensions: bool) -> None:
        self.origin = table.double().nanmean(0)
        self.table, self.allowed, self.free_dimensions = table - self.origin, allowed, free_dimensions
        self.prior = MixturePrior(
            prior.center - self.origin,
            prior.mean_sd.double(),
            PrecisionGamma(*(part.double() for part in prior.noise)),
            prior.counts.double(),
        )

    @property
    def sweeps(self) -> int:
        """For each draw."""
        return 1

    def read(self, values: Values) -> Components:
        active = active_columns(values["dimensions"], values["scales"].shape[-1])
        noise = values["noise"].double().square()
        variances = noise.unsqueeze(-1) + values["scales"].double().square() * active
        frames = orthonormalize(values["loadings"].double()) * active.unsqueeze(-2)
        return Components(values["weights"].double(), values["mean"] - self.origin, frames, variances, noise)

    def log_prob(self, values: Values) -> Tensor:
        """The posterior that the updates are for."""
        state = self.read(values)
        joint = state.weights.log().unsqueeze(-1) + state.law().log_prob(Observed.of(self.table))
        priors = independent_log_prior(values | {"mean": state.means}, self.prior.independent())
        return (
            joint.masked_fill(~self.allowed, -torch.inf).logsumexp(1).sum(1)
            + priors
            + self.prior.joint_log_prob(values)
        )

    def _members(self, labels: Tensor) -> Tensor:
        return torch.nn.functional.one_hot(labels, len(self.allowed)).mT.to(self.table.dtype)

    def _draw_means(
        self,
        table: Tensor,
        members: Tensor,
        frames: Tensor,
        ratios: Tensor,
        precision: Tensor,
        generator: Generator,
    ) -> Tensor:
        """The precision is the prior's diagonal plus the rows', of low rank: solve it for a perturbed pull."""
        sizes, vague = members.sum(-1, keepdim=True), self.prior.mean_sd.pow(-2)
        precision, sums = precision.unsqueeze(-1), members @ table
        white = normal(sums, generator) * (sizes * precision).sqrt()

        def within(vector: Tensor) -> Tensor:
            return (vector.unsqueeze(-2) @ frames)[..., 0, :]

        def along(coordinates: Tensor) -> Tensor:
            return (frames @ coordinates.unsqueeze(-1))[..., 0]

        pull = (
            precision * (sums - along((1 - ratios) * within(sums)))
            + white
            - along((1 - ratios.sqrt()) * within(white))
        )
        pull = pull + vague * self.prior.center + vague.sqrt() * normal(sums, generator)
        # Woodbury's identity, arranged so that a tiny ratio is not lost in a difference.
        diagonal, gain = sizes * precision + vague, (1 - ratios).sqrt()
        scaled = frames * gain.unsqueeze(-2)
        core = torch.diag_embed(ratios) + scaled.mT @ (scaled * (vague / diagonal).unsqueeze(-1))
        inside = torch.linalg.solve_ex(core, (gain * within(pull / diagonal)).unsqueeze(-1)).result[..., 0]
        return (pull + sizes * precision * along(gain * inside)) / diagonal

    def _draw_weights(self, members: Tensor, generator: Generator) -> Tensor:
        weights = gamma(self.prior.counts + members.sum(-1), generator)
        return weights / weights.sum(-1, keepdim=True)

    def write(
        self,
        weights: Tensor,
        means: Tensor,
        frames: Tensor,
        ratios: Tensor,
        precision: Tensor,
        dimensions: Tensor,
        generator: Generator,
    ) -> Values:
        """Sort the columns by scale, and fill the unused ones from their priors so that the frame is whole."""
        active = active_columns(dimensions, ratios.shape[-1])
        ratios, order = ratios.clamp(1e-30, 1 - 1e-12).masked_fill(~active, 2).sort(-1)
        frames = orthonormalize(
            torch.where(
                active.unsqueeze(-2),
                frames.take_along_dim(order.unsqueeze(-2), -1),
                normal(frames, generator),
            )
        )
        scales = torch.where(
            active,
            ((1 / ratios - 1) / precision.unsqueeze(-1)).sqrt(),
            self.prior.mean_sd.max() * normal(ratios, generator).exp(),
        )
        values = {
            "loadings": frames,
            "scales": scales,
            "noise": precision.rsqrt(),
            "mean": means + self.origin,
        }
        return values | {"weights": weights, "dimensions": dimensions}

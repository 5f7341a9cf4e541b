"""The Gibbs sweep of the spherical topic model, on sparse documents."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from ..._random import accepts, choose, gamma, normal, uniform
from ...distributions.base import unit
from ...distributions.matrix import langevin_sweep
from ...distributions.von_mises_fisher import log_scaled_normalizer
from ...geometry.frames import newton_schulz
from ...parameters.hooks import Values
from ..likelihoods.documents import project
from ..priors import Priors

_IDLE_ALPHA = 0.02


def _log_gamma_draw(shape: Tensor, generator: Generator) -> Tensor:
    """The log of a gamma draw, which itself would underflow for a tiny shape."""
    return gamma(shape + 1, generator).log() + uniform(shape, generator).clamp_min(1e-300).log() / shape


def _walk(
    value: Tensor, log_density: Callable[[Tensor], Tensor], step: float, generator: Generator
) -> Tensor:
    """A few Metropolis steps on the log of a positive value, entry by entry."""
    current = log_density(value) + value.log()
    for size in (step, 4 * step, step, 0.3 * step):
        proposal = value * (size * normal(value, generator)).exp()
        density = log_density(proposal) + proposal.log()
        moves = accepts(density - current, generator)
        value, current = torch.where(moves, proposal, value), torch.where(moves, density, current)
    return value


class TopicSweep:
    """A document's proportions are independent Gamma(alpha) masses, normalised. Their logs are hidden state."""

    def __init__(self, documents: Tensor, by_word: Tensor, priors: Priors) -> None:
        self.documents, self.by_word, self.priors = documents, by_word, priors
        # An empty document has no direction, so it says nothing about the concentration.
        self.count = int((documents.crow_indices().diff() > 0).sum())

    def _log_prior(self, name: str, value: Tensor) -> Tensor | float:
        prior = self.priors[name]
        return 0.0 if prior is None else prior.log_prob(value)

    def _stretch_idle_topics(
        self, logs: Tensor, fields: Tensor, alpha: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """Scale the smallest alphas and their log masses together; given the masses, they could hardly move."""
        idle = alpha.mT.unsqueeze(-1) < _IDLE_ALPHA

        def density(logs: Tensor, alpha: Tensor) -> Tensor:
            own = (alpha.mT.unsqueeze(-1) * logs - logs.exp() + unit(logs.softmax(0), 0) * fields).sum((0, 2))
            return own + (self._log_prior("alpha", alpha) - logs.shape[-1] * alpha.lgamma()).sum(1)

        current = density(logs, alpha)
        for _ in range(3):
            # A move that would change which topics are idle could not be reversed, so it is refused.
            change = 0.4 * normal(alpha, generator) * idle[..., 0].mT
            change = change * (uniform(alpha, generator) < 2 / idle.sum(0))
            moved_logs, moved_alpha = logs * (-change).exp().mT.unsqueeze(-1), alpha * change.exp()
            proposed = density(moved_logs, moved_alpha)
            same = ((moved_alpha < _IDLE_ALPHA) == idle[..., 0].mT).all(1)
            moves = accepts(proposed - current + (1 - logs.shape[-1]) * change.sum(1), generator) & same
            logs, alpha = torch.where(moves.unsqueeze(1), moved_logs, logs), choose(moves, moved_alpha, alpha)
            current = torch.where(moves, proposed, current)
        return logs, alpha

    @staticmethod
    def _draw_masses(logs: Tensor, fields: Tensor, alpha: Tensor, generator: Generator) -> Tensor:
        """Metropolis steps on one topic at a time, for all documents: `logs` and `fields` are `(topic, chain, N)`."""
        # The total mass is independent of the proportions, and has a gamma law of its own.
        total = _log_gamma_draw(alpha.sum(0).expand_as(logs[0]), generator)
        logs = logs - logs.logsumexp(0)
        for j, (field, shape) in enumerate(zip(fields, alpha, strict=True)):
            masses = logs.exp()
            masses[j] = 0
            pull, square = (masses * fields).sum(0), masses.square().sum(0)

            def fit(
                log_mass: Tensor, field: Tensor = field, pull: Tensor = pull, square: Tensor = square
            ) -> Tensor:
                mass = log_mass.clamp_max(300).exp()
                return (pull + mass * field) / (square + mass.square()).sqrt()

            own = logs[j]
            fresh = _log_gamma_draw(shape.expand_as(own), generator) - total
            own = torch.where(accepts(fit(fresh) - fit(own), generator), fresh, own)
            for size in (0.15, 1.0):
                moved = own + size * normal(own, generator)
                prior = shape * (moved - own) - (moved + total).exp() + (own + total).exp()
                own = torch.where(accepts(fit(moved) - fit(own) + prior, generator), moved, own)
            logs[j] = own
        return logs + total

    def __call__(self, values: Values, generator: Generator) -> Values:
        topics, kappa, alpha = values["topics"], values["concentration"].double(), values["alpha"].double()
        loads = project(self.documents, topics).double().permute(2, 0, 1).contiguous()
        logs = values.get("_log_masses")
        if logs is None:
            logs = (loads - 1.5 * topics.shape[1] ** -0.5).clamp_min(1e-8).log()
        logs = self._draw_masses(logs, kappa.unsqueeze(1) * loads, alpha.mT.unsqueeze(-1), generator)
        if (alpha < _IDLE_ALPHA).any():
            logs, alpha = self._stretch_idle_topics(logs, kappa.unsqueeze(1) * loads, alpha, generator)
        sums, size = logs.sum(-1).mT, logs.shape[-1]
        alpha = _walk(
            alpha,
            lambda a: a * sums - size * a.lgamma() + self._log_prior("alpha", a),
            2 / size**0.5,
            generator,
        )
        directions = unit(logs.softmax(0), 0)
        gap, words = self.count - (directions * loads).sum((0, 2)), topics.shape[1]

        def kappa_density(k: Tensor) -> Tensor:
            return (
                -k * gap - self.count * log_scaled_normalizer(k, words) + self._log_prior("concentration", k)
            )

        kappa = _walk(kappa, kappa_density, 6 / (self.count * words) ** 0.5, generator)
        field = project(self.by_word, (kappa[:, None, None] * directions.permute(1, 2, 0)).to(topics.dtype))
        topics = newton_schulz(langevin_sweep(topics, field, generator))
        return {"topics": topics, "concentration": kappa, "alpha": alpha, "_log_masses": logs}

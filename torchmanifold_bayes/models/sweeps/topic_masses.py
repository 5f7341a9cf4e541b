"""The Gibbs sweep of the spherical topic model, on sparse documents."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from ... import native
from ..._random import accepts, gamma, normal, uniform
from ...distributions.base import unit
from ...distributions.matrix import langevin_sweep
from ...distributions.von_mises_fisher import log_scaled_normalizer
from ...geometry.frames import newton_schulz
from ...parameters.batched import Values
from ..likelihoods.documents import project
from ..priors import Priors

_FLOOR = -5.0
"""A mass whose log is below this hardly turns its document, so it may stretch with its alpha."""
_STRETCH = 1.5
"""Over the root of the number of masses above the floor, about how well they fix the log of their alpha."""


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


def _fit_of_one(logs: Tensor, fields: Tensor, j: int) -> Callable[[Tensor], Tensor]:
    """Each document's log likelihood `(chain, document)`, as a function of its j-th log mass."""
    others = logs.clone()
    others[:, j] = -1e300
    largest = others.amax(1)
    masses = (others - largest.unsqueeze(1)).exp() * (logs.shape[1] > 1)
    pull, square = (masses * fields).sum(1), masses.square().sum(1)

    def fit(log_mass: Tensor) -> Tensor:
        mass = (log_mass - largest).clamp_max(300).exp()
        return (pull + mass * fields[:, j]) / (square + mass.square()).sqrt()

    return fit


def move_masses(
    logs: Tensor, fields: Tensor, moves: Tensor, floor: float, generator: Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """One topic at a time, for all `(chain, topic, document)`. Returns the log masses, their directions, and alpha.

    `moves` `(chain, topic, 3)` holds alpha, a proposal, and the log ratio that the masses must exceed for it to be taken.
    """
    logs, alpha = logs.clone(), moves[..., 0].clone()
    for j, (old, new, level) in enumerate(moves.permute(1, 2, 0).unsqueeze(3)):
        own, fit = logs[:, j], _fit_of_one(logs, fields, j)
        moved = torch.where(own < floor, floor + (own - floor) * old / new, own)
        gains = (
            (new - old) * own.clamp_min(floor) + (own < floor) * (old / new).log() - moved.exp() + own.exp()
        )
        is_taken = (gains + fit(moved) - fit(own)).sum(1, keepdim=True) > level
        logs[:, j], alpha[:, j] = moved.where(is_taken, own), new.where(is_taken, old)[:, 0]
    # The total mass is independent of the proportions, and has a gamma law of its own.
    total = _log_gamma_draw(alpha.sum(1, keepdim=True).expand_as(logs[:, 0]), generator)
    logs = logs + (total - logs.logsumexp(1)).unsqueeze(1)
    for j, shape in enumerate(alpha.mT.unsqueeze(2)):
        own, fit = logs[:, j], _fit_of_one(logs, fields, j)
        fresh = _log_gamma_draw(shape.expand_as(own), generator)
        own = torch.where(accepts(fit(fresh) - fit(own), generator), fresh, own)
        for size in (0.15, 1.0):
            moved = own + size * normal(own, generator)
            prior = shape * (moved - own) - moved.exp() + own.exp()
            own = torch.where(accepts(fit(moved) - fit(own) + prior, generator), moved, own)
        logs[:, j] = own
    return logs, unit(logs.softmax(1), 1), alpha


class TopicSweep:
    """A document's proportions are independent Gamma(alpha) masses, normalised. Their logs are hidden state."""

    def __init__(self, documents: Tensor, by_word: Tensor, priors: Priors) -> None:
        self.documents, self.by_word, self.priors = documents, by_word, priors
        # An empty document has no direction, so it says nothing about the concentration.
        self.count = int((documents.crow_indices().diff() > 0).sum())

    def _log_prior(self, name: str, value: Tensor) -> Tensor | float:
        prior = self.priors[name]
        return 0.0 if prior is None else prior.log_prob(value)

    def _stretches(self, logs: Tensor, alpha: Tensor, generator: Generator) -> Tensor:
        """Given its masses a small alpha could hardly move, so it is proposed together with those below the floor."""
        change = _STRETCH * normal(alpha, generator) / (1 + (logs >= _FLOOR).sum(2)).sqrt()
        both = torch.stack([alpha, alpha * change.exp()])
        before, after = self._log_prior("alpha", both) - logs.shape[2] * both.lgamma()
        return torch.stack([*both, uniform(alpha, generator).log() - (after - before + change)], 2)

    def __call__(self, values: Values, generator: Generator) -> Values:
        topics, kappa, alpha = values["topics"], values["concentration"].double(), values["alpha"].double()
        turn: Callable[[Tensor, Tensor, Generator], Tensor] = langevin_sweep
        move = move_masses
        if native.serves(topics):
            from ...native.sweeps import langevin, proportions

            move, turn = proportions.move_masses, langevin.langevin_sweep
        loads = project(self.documents, topics).mT.double().contiguous()
        if "_log_masses" in values:
            logs = values["_log_masses"].transpose(0, 1)
        else:
            above_noise = (loads - 1.5 * topics.shape[1] ** -0.5) * (
                alpha / alpha.amax(1, keepdim=True)
            ).unsqueeze(2)
            logs = torch.where(above_noise > 0, above_noise.log(), _FLOOR - 1 / alpha.unsqueeze(2))
        stretches = self._stretches(logs, alpha, generator)
        logs, directions, alpha = move(logs, kappa[:, None, None] * loads, stretches, _FLOOR, generator)
        sums, size = logs.sum(2), logs.shape[2]
        alpha = _walk(
            alpha,
            lambda a: a * sums - size * a.lgamma() + self._log_prior("alpha", a),
            2 / size**0.5,
            generator,
        )
        gap, words = self.count - (directions * loads).sum((1, 2)), topics.shape[1]

        def kappa_density(k: Tensor) -> Tensor:
            return (
                -k * gap - self.count * log_scaled_normalizer(k, words) + self._log_prior("concentration", k)
            )

        kappa = _walk(kappa, kappa_density, 6 / (self.count * words) ** 0.5, generator)
        field = project(self.by_word, (kappa[:, None, None] * directions.mT).to(topics.dtype))
        topics = newton_schulz(turn(topics, field, generator))
        return {"topics": topics, "concentration": kappa, "alpha": alpha, "_log_masses": logs.transpose(0, 1)}

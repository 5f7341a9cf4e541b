"""The modes of a `SubspaceMixture`: short chains from dispersed seeds, and an estimate of the mass that each has found."""

import math
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ...parameters.batched import Values
from ..likelihoods.low_rank import Observed
from ..starts.components import Components, fits_from
from ..starts.mixtures import regrouped_components, seeded_components, standing_out
from ..starts.regrouping import by_partition, shifted_borders
from .mixture_steps import MixturePrior, MixtureSweep, active_columns, log_ratio_prior

_STAGES = ((10, 8), (5, 15), (0, 40))
"""Draws to settle, and draws to judge by. The worse half is dropped after each stage, with what is clearly negligible."""
_FEWEST = 4
"""Modes that go on to the next stage, if so many may matter."""
_MARGIN, _EARLY_MARGIN = 12.0, 40.0
"""In log mass: a weight of a thousandth, with the estimate's error; and as far as a chain may yet rise."""
_WEIGHED_DRAWS, _BATCH = 500, 16
"""The mean of this many is within the approximation's own error."""
ROUGH_ERROR = 2.5
"""Of the difference of two modes' `log_mass`, beside annealing on real tables."""


def _divergence(state: Components, dimensions: Tensor, prior: MixturePrior, rows: int) -> Tensor:
    """Roughly the posterior's KL divergence from the prior `(chain,)`, from the curvature at one draw of each chain."""
    d, width = state.frames.shape[-2:]
    sizes, noise = rows * state.weights.unsqueeze(-1), state.noise.unsqueeze(-1)
    active, ratios = active_columns(dimensions, width), (noise / state.variances).clamp_max(1 - 1e-9)
    variances = pad(state.variances - noise, (0, d - width)) + noise
    means = (sizes * prior.mean_sd.square().mean() / variances).log1p() - 1
    means = means + ((state.means - prior.center) / prior.mean_sd).square()
    own, others = state.variances.unsqueeze(-1), variances.unsqueeze(-2)
    room = torch.arange(d - 1, d - 1 - width, -1, device=sizes.device).unsqueeze(-1)
    turns = (sizes.unsqueeze(-1) * (own - others).square() / (own * others * room)).log1p().triu(1)
    strengths = ((sizes + 2) / (4 * math.pi * math.e)).log() / 2 - log_ratio_prior(ratios) - ratios.log()
    orders = (dimensions + 1.0).lgamma() + math.log(2) * dimensions
    columns = (turns.sum((-2, -1)) / 2 + (strengths * active).sum(-1) - orders).clamp_min(0)
    spread = (sizes[..., 0] * (d - dimensions) / 2).log1p() / 2
    rest = spread - prior.noise.log_prob(state.noise.sqrt()) - state.noise.log() / 2
    rest = rest - (prior.counts - 0.5) * state.weights.log()
    return (means.sum(-1) / 2 + columns + rest).sum(-1)


def gappy(sweep: MixtureSweep) -> Observed | None:
    return Observed.of(sweep.table) if sweep.table.isnan().any() else None


def judged(sweep: MixtureSweep, values: Values, seen: Observed | None) -> tuple[Tensor, Tensor]:
    """One draw's estimate of the log mass, which is the mean log likelihood less the divergence; and its labels' odds."""
    state = sweep.read(values)
    log_weights = state.weights.log().unsqueeze(-1)
    joint = state.log_joint(sweep.table) if seen is None else log_weights + state.law().log_prob(seen)
    divergence = _divergence(state, values["dimensions"], sweep.prior, len(sweep.table))
    return (joint.logsumexp(1).sum(1) - divergence).nan_to_num(-torch.inf), joint.softmax(1)


def log_mass(sweep: MixtureSweep, draws: Values) -> Tensor:
    """Of the mode that these `(draw, ...)` are from, up to a constant."""
    seen, count = gappy(sweep), len(draws["noise"])
    chosen = torch.arange(0, count, math.ceil(count / _WEIGHED_DRAWS), device=sweep.table.device)
    batches = ({name: value[rows] for name, value in draws.items()} for rows in chosen.split(_BATCH))
    return torch.cat([judged(sweep, batch, seen)[0] for batch in batches]).mean()


def _with_fits(
    sweep: MixtureSweep, values: Values, fits: Components, dimensions: Tensor, generator: Generator
) -> Values:
    ratios = fits.noise.unsqueeze(-1) / fits.variances
    more = sweep.write(fits.weights, fits.means, fits.frames, ratios, 1 / fits.noise, dimensions, generator)
    return {name: torch.cat([values[name].to(value), value]) for name, value in more.items()}


def find_modes(sweep: Any, own: Values, count: int, generator: Generator) -> Values:
    """One draw from each distinct mode that may matter, heaviest first. `own` is one of the starts."""
    components, width = own["scales"].shape[1:]
    likeliest = regrouped_components(sweep.table, components, width, generator)
    # Where EM can judge, its few fits and the leader's neighbours do more than half of the random seeds would.
    count = count if likeliest is None else count // 2 + 1
    fits = seeded_components(sweep.table, components, width, count - 1, generator)
    dimensions = own["dimensions"].expand(count - 1, -1)
    dimensions = dimensions.clamp_max(1) if sweep.free_dimensions else dimensions
    if likeliest is not None:
        found = (
            standing_out(likeliest, len(sweep.table) * likeliest.weights + 1)
            if sweep.free_dimensions
            else own["dimensions"]
        )
        fits = Components(*map(torch.cat, zip(fits, likeliest, strict=True)))
        dimensions = torch.cat([dimensions, found.expand(len(likeliest.noise), -1)])
    values, seen = _with_fits(sweep, own, fits, dimensions, generator), gappy(sweep)
    for stage, (settling, judging) in enumerate(_STAGES, 1):
        masses = shares = sweep.table.new_zeros(())
        for index in range(settling + judging):
            values = sweep(values, generator)
            if index >= settling:
                mass, share = judged(sweep, values, seen)
                masses, shares = masses + mass / judging, shares + share / judging
        groups = by_partition(shares, masses.argsort(descending=True).tolist())
        masses = torch.stack([masses[group].mean() for group in groups])
        is_last = stage == len(_STAGES)
        most = len(groups) if is_last else max(count >> stage, _FEWEST)
        best = masses.argsort(descending=True)[:most]
        best = best[masses[best] >= masses.max() - (_MARGIN if is_last else _EARLY_MARGIN)]
        chosen = [groups[index][0] for index in best]
        values = {name: value[chosen] for name, value in values.items()}
        if stage == 1 and likeliest is not None:
            members = shifted_borders(shares[chosen[0]]) + 1e-6
            fits = fits_from(sweep.table, members, width, 1, sweep.allowed, generator)[0]
            values = _with_fits(
                sweep, values, fits, values["dimensions"][:1].expand(len(members), -1), generator
            )
        elif len(best) == 1:
            break
    return values

"""The modes of a `SubspaceMixture`: short chains from dispersed seeds, and an estimate of the mass that each has found."""

import math
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ...parameters.batched import Values
from ...posterior.symmetries import best_matching
from ..likelihoods.low_rank import Observed
from ..starts.components import Components
from ..starts.mixtures import regrouped_components, seeded_components, standing_out
from ..starts.regrouping import by_partition
from .compiled_mixture import CompiledMixtureSweep
from .mixture_steps import MixturePrior, MixtureSweep, active_columns, log_ratio_prior

_STAGES = ((10, 8), (5, 15), (0, 40))
"""Draws to settle, and draws to judge by. The worse half is dropped after each stage, with what is clearly negligible."""
_MARGIN, _EARLY_MARGIN = 10.0, 40.0
"""In log mass: a weight of a thousandth, with the estimate's error; and as far as a chain may yet rise."""
_WEIGHED_DRAWS, _BATCH = 500, 16
"""The mean of this many is within the approximation's own error."""
ROUGH_ERROR = 2.5
"""Of the difference of two modes' `log_mass`, beside annealing on real tables."""
_GROUPING_DRAWS, _MOST_JUMPS, _MOST_MOVED = 30, 3, 32
"""Draws to average a mode's labels over. Each jump about doubles their cost, and one of more rows seldom succeeds."""
_TRIAL_DRAWS, _LEAST_FLOW = 60, 0.04
"""Successes in a draw, there and back together. With fewer, chains would cross too seldom to weigh the two modes."""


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


def _gappy(sweep: MixtureSweep) -> Observed | None:
    return Observed.of(sweep.table) if sweep.table.isnan().any() else None


def _judged(sweep: MixtureSweep, values: Values, seen: Observed | None) -> tuple[Tensor, Tensor]:
    """One draw's estimate of the log mass, which is the mean log likelihood less the divergence; and its labels' odds."""
    state = sweep.read(values)
    log_weights = state.weights.log().unsqueeze(-1)
    joint = state.log_joint(sweep.table) if seen is None else log_weights + state.law().log_prob(seen)
    divergence = _divergence(state, values["dimensions"], sweep.prior, len(sweep.table))
    return (joint.logsumexp(1).sum(1) - divergence).nan_to_num(-torch.inf), joint.softmax(1)


def log_mass(sweep: MixtureSweep, draws: Values) -> Tensor:
    """Of the mode that these `(draw, ...)` are from, up to a constant."""
    seen, count = _gappy(sweep), len(draws["noise"])
    chosen = torch.arange(0, count, math.ceil(count / _WEIGHED_DRAWS), device=sweep.table.device)
    batches = ({name: value[rows] for name, value in draws.items()} for rows in chosen.split(_BATCH))
    return torch.cat([_judged(sweep, batch, seen)[0] for batch in batches]).mean()


def find_modes(sweep: Any, own: Values, count: int, generator: Generator) -> Values:
    """One draw from each distinct mode that may matter, heaviest first. `own` is one of the starts."""
    components, width = own["scales"].shape[1:]
    likeliest = regrouped_components(sweep.table, components, width, generator)
    # Where EM can judge, its few fits do more than half of the random seeds would.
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
    ratios = fits.noise.unsqueeze(-1) / fits.variances
    seeds = sweep.write(fits.weights, fits.means, fits.frames, ratios, 1 / fits.noise, dimensions, generator)
    values = {name: torch.cat([own[name].to(value), value]) for name, value in seeds.items()}
    seen = _gappy(sweep)
    for stage, (settling, judging) in enumerate(_STAGES, 1):
        masses = shares = sweep.table.new_zeros(())
        for index in range(settling + judging):
            values = sweep(values, generator)
            if index >= settling:
                mass, share = _judged(sweep, values, seen)
                masses, shares = masses + mass / judging, shares + share / judging
        groups = by_partition(shares, masses.argsort(descending=True).tolist())
        masses = torch.stack([masses[group].mean() for group in groups])
        is_last = stage == len(_STAGES)
        most = len(groups) if is_last else max(count >> stage, 2)
        best = masses.argsort(descending=True)[:most]
        best = best[masses[best] >= masses.max() - (_MARGIN if is_last else _EARLY_MARGIN)]
        values = {name: value[[groups[index][0] for index in best]] for name, value in values.items()}
        if len(best) == 1:
            break
    return values


def with_jumps(sweep: CompiledMixtureSweep, modes: Values, generator: Generator) -> CompiledMixtureSweep:
    """The sweep, with jumps between the first of these `(mode, ...)` and those that a trial shows them to reach."""
    from ...native.sweeps.mixture_jumps import Jumps

    shares, seen = sweep.table.new_zeros(()), _gappy(sweep)
    for _ in range(_GROUPING_DRAWS):
        modes = sweep(modes, generator)
        shares = shares + _judged(sweep, modes, seen)[1]
    labels = shares.take_along_dim(best_matching(-shares[0] @ shares.mT).unsqueeze(2), 1).argmax(1)
    moved = (labels != labels[0]).sum(1)
    near = labels[(moved > 1) & (moved <= _MOST_MOVED)][:_MOST_JUMPS]
    if not len(near):
        return sweep
    trial = sweep.jumps = Jumps(sweep.sweeper, torch.cat([labels[:1], near]).numpy())
    trial.chances, flows = [], torch.zeros(len(near), device="cpu")
    for _ in range(_TRIAL_DRAWS):
        modes = sweep(modes, generator)
    for index, chance in sorted(trial.chances):
        flows[index] += chance / _TRIAL_DRAWS
    near = near[flows >= _LEAST_FLOW]
    sweep.jumps = Jumps(sweep.sweeper, torch.cat([labels[:1], near]).numpy()) if len(near) else None
    return sweep

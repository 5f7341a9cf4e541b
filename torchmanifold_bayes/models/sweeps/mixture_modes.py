"""The modes of a `SubspaceMixture`: short chains from dispersed seeds, and an estimate of the mass that each has found."""

import math
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..._random import choose
from ...parameters.batched import Values
from ..likelihoods.low_rank import Observed
from ..starts.components import Components, fits_from
from ..starts.mixtures import regrouped_components, seeded_components, standing_out
from ..starts.regrouping import by_partition, can_judge, regrouped, shifted_borders
from .mixture_steps import MixturePrior, MixtureSweep, active_columns, log_ratio_prior


class _Stage(NamedTuple):
    """Draws to settle, draws to judge by, and how far below the leader's log mass a mode is dropped."""

    settling: int
    judging: int
    margin: float


_FIRST, _MIDDLE, _LAST = _Stage(10, 8, 40.0), _Stage(5, 15, 40.0), _Stage(0, 40, 12.0)
"""The early margin is as far as a chain may yet rise. The last is a weight of a thousandth, with the estimate's error."""
_FEWEST = 4
"""Modes that go on to the next stage, if so many may matter."""
_AGREED = 1 / 3
"""If fewer of the first chains reach the leader, the modes are many, and EM's wider search is worth its cost."""
_MOST_ROUNDS, _PATIENCE = 6, 2
"""Of trying neighbours: the leader's, and when it keeps its lead, the runner-up's. They end when it has kept it twice."""
_FITTING = 20
"""Steps of EM for a neighbour, where a draw has a single sweep and would settle too slowly."""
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


def _averaged(sweep: Any, values: Values, count: int, generator: Generator) -> tuple[Tensor, Tensor, Values]:
    """Each chain's mean log mass and shares, and a draw near that mean. Its last may have strayed to a side branch."""
    seen, usual = gappy(sweep), sweep(values, generator)
    values, (masses, shares) = usual, judged(sweep, usual, seen)
    nearest = shares
    for index in range(2, count + 1):
        values = sweep(values, generator)
        mass, share = judged(sweep, values, seen)
        masses, shares = masses + mass, shares.lerp(share, 1 / index)
        is_nearer = (share - shares).abs().sum((1, 2)) < (nearest - shares).abs().sum((1, 2)) + 1
        usual = {name: choose(is_nearer, value, usual[name]) for name, value in values.items()}
        nearest = choose(is_nearer, share, nearest)
    return masses / count, shares, usual


def _cull(
    sweep: Any, values: Values, stage: _Stage, most: int, generator: Generator
) -> tuple[Values, Tensor, list[int]]:
    """A draw from each of the heaviest modes that these chains reach; their shares, and the leader's chains."""
    for _ in range(stage.settling):
        values = sweep(values, generator)
    masses, shares, values = _averaged(sweep, values, stage.judging, generator)
    groups = by_partition(shares, masses.argsort(descending=True).tolist())
    masses = torch.stack([masses[group].mean() for group in groups])
    best = masses.argsort(descending=True)[:most]
    kept = [groups[index] for index in best[masses[best] >= masses.max() - stage.margin]]
    chosen = [group[0] for group in kept]
    return {name: value[chosen] for name, value in values.items()}, shares[chosen], kept[0]


def _with_neighbours(
    sweep: MixtureSweep, values: Values, shares: Tensor, at: int, generator: Generator
) -> Values:
    """Of chain `at`, among those with these `shares`: with a border shifted, or with two components merged and one split."""
    own, width = {name: value[at : at + 1] for name, value in values.items()}, values["scales"].shape[-1]
    # A component that takes over another's rows would lose them before it had grown their axes.
    dimensions = own["dimensions"].amax() if sweep.free_dimensions else own["dimensions"]
    joint = sweep.read(own).log_joint(sweep.table)[0]
    members = torch.cat([shifted_borders(shares[at]), regrouped(sweep.table, joint, generator)]) + 1e-6
    fits = fits_from(sweep.table, members, width, max(_FITTING // sweep.sweeps, 1), sweep.allowed, generator)[
        0
    ]
    return _with_fits(sweep, values, fits, dimensions.expand(len(members), len(joint)), generator)


def _with_likeliest(sweep: MixtureSweep, values: Values, generator: Generator) -> Values:
    """With the best few fits that EM finds."""
    fits = regrouped_components(sweep.table, len(sweep.allowed), values["scales"].shape[-1], generator)
    sizes, given = len(sweep.table) * fits.weights + 1, values["dimensions"][:1].expand_as(fits.noise)
    return _with_fits(
        sweep, values, fits, standing_out(fits, sizes) if sweep.free_dimensions else given, generator
    )


def find_modes(sweep: Any, own: Values, count: int, generator: Generator) -> Values:
    """One draw from each distinct mode that may matter, heaviest first. `own` is one of the starts."""
    components, width = own["scales"].shape[1:]
    regroups = can_judge(sweep.table, components)
    # The leader's neighbours do more than half of the random seeds would.
    count = count // 2 + 1 if regroups else count
    fits = seeded_components(sweep.table, components, width, count - 1, generator)
    dimensions = own["dimensions"].expand(count - 1, -1)
    values = _with_fits(
        sweep, own, fits, dimensions.clamp_max(1) if sweep.free_dimensions else dimensions, generator
    )
    values, shares, leaders = _cull(sweep, values, _FIRST, max(count // 2, _FEWEST), generator)
    if regroups and len(leaders) < _AGREED * count:
        values = _with_likeliest(sweep, values, generator)
    most, stays = max(count // 4, _FEWEST), 0
    for _ in range(_MOST_ROUNDS if regroups else len(values["noise"]) > 1):
        values = (
            _with_neighbours(sweep, values, shares, stays % len(shares), generator) if regroups else values
        )
        values, shares, leaders = _cull(sweep, values, _MIDDLE, most, generator)
        if (stays := (stays + 1) * (0 in leaders)) == _PATIENCE:
            break
    return _cull(sweep, values, _LAST, most, generator)[0] if len(values["noise"]) > 1 else values

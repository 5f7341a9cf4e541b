"""From the draws of a run that mixes slowly to jumps between its modes."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from ....geometry import polar
from ....parameters.batched import Flattened, Values
from ....parameters.density import Density
from ...covariance import balanced_root
from ...distributed import Pool
from .proposal import ModeJump, Modes, Slopes
from .regions import Regions, find_regions, slowest_passage
from .settings import JUMPS


def _select(values: Values, rows: Any) -> Values:
    return {name: value[rows] for name, value in values.items()}


def _anchor(flat: Flattened, values: Values, anchor: Tensor) -> Tensor:
    for _ in range(JUMPS.aligning_rounds):
        anchor = flat.flatten(values, anchor).mean(0)
    return anchor


def _forces(slopes: Slopes, vectors: Tensor, anchor: Tensor) -> Tensor:
    forces = [slopes.force(batch, anchor.expand_as(batch))[0] for batch in vectors.split(slopes.batch)]
    return torch.cat(forces).nan_to_num(0.0, 0.0, 0.0)


def _axes(scatters: Tensor, counts: Tensor, bases: list[Tensor]) -> Tensor:
    """From the scatters `(mode, 2, size, size)` of draws and of forces; each mode's columns match the first's."""
    pooled, size = scatters.sum(0) / counts.sum(), scatters.shape[2]
    variances = pooled.diagonal(dim1=1, dim2=2)
    pooled = torch.lerp(pooled, variances.diag_embed(), size / (size + counts.sum()))
    roots = [
        basis @ balanced_root(*(basis.mT @ (own + JUMPS.pooled_draws * pooled) @ basis)).mT
        for own, basis in zip(scatters, bases, strict=True)
    ]
    return torch.stack([root @ polar(root.mT @ (variances[1, :, None] * roots[0])) for root in roots])


def fit_modes(slopes: Slopes, values: Values, common: Tensor, regions: Regions) -> Modes:
    """A Gaussian for the draws `(draw, ...)` in each region that has any."""
    flat, anchors, centres, scatters = slopes.flat, [], [], []
    labels = regions.of(flat.flatten(values, common))
    visited, counts = labels.unique(return_counts=True)
    for label in visited:
        own = _select(values, labels == label)
        anchors.append(_anchor(flat, own, common))
        vectors = flat.flatten(own, anchors[-1])
        centres.append(vectors.mean(0))
        pair = torch.stack([vectors, _forces(slopes, vectors, anchors[-1])])
        pair = pair - pair.mean(1, keepdim=True)
        scatters.append(pair.mT @ pair)
    counts = counts.to(common.dtype)
    axes = _axes(torch.stack(scatters), counts, [flat.tangents(anchor) for anchor in anchors])
    # The counts are only rough weights, so the odds lie halfway between them and even ones.
    return Modes(
        common,
        regions.directions,
        regions.places[visited],
        torch.stack(anchors),
        torch.stack(centres),
        axes,
        counts.log() / 2,
    )


def make_slopes(density: Density, flat: Flattened, anchor: Tensor) -> Slopes:
    anchors = anchor.expand(2 * density.chains, -1).contiguous()
    return Slopes(flat, anchors.clone(), anchors, density.is_replayed)


def _rate(jumps: ModeJump, values: Values, generator: Generator) -> Tensor:
    """Independent answers to "which region?" for each jump. A rare region needs few acceptances, and gets more trials."""
    chains, labels = jumps.slopes.batch // 2, jumps.region(values)
    shares = labels.bincount().double() / len(labels)
    weights = shares[labels].sqrt()
    rows = torch.multinomial(
        1 / weights, math.ceil(JUMPS.trials / chains) * chains, True, generator=generator
    )
    ratios = torch.cat([jumps.propose(_select(values, batch), generator)[1] for batch in rows.split(chains)])
    acceptance = ratios.clamp_max(0).exp().nan_to_num(0.0) @ weights[rows] / weights[rows].sum()
    return acceptance / (2 - 2 * shares @ shares).clamp(JUMPS.least_rate, 1)


def _cheapest(
    slopes: Slopes, modes: Modes, trials: Values, steps_per_draw: float, generator: Generator, pool: Pool
) -> tuple[ModeJump, float]:
    """The best length of annealing, and roughly how many leapfrog steps each passage then costs."""
    jumps, options = ModeJump(slopes, modes, 0, 0), []
    for steps in JUMPS.annealing_steps:
        jumps.steps = steps
        rate = float(pool.mean(_rate(jumps, trials, generator)))
        options.append((JUMPS.step_cost * steps / rate if rate > JUMPS.least_rate else math.inf, steps))
        if rate > JUMPS.good_rate:
            break
    cost, jumps.steps = min(options)
    jumps.period = math.ceil(JUMPS.step_cost / 2 * jumps.steps / steps_per_draw)
    return jumps, cost


def learn_jumps(
    density: Density, flat: Flattened, draws: Values, steps_per_draw: float, generator: Generator, pool: Pool
) -> ModeJump | None:
    """From the model's own values `(chain, draw, ...)`. None, unless there are modes that jumps would join sooner."""
    chains, length = next(iter(draws.values())).shape[:2]
    stride = math.ceil(chains * length / JUMPS.most_draws)
    if length // stride < 2 * JUMPS.stretch:
        return None
    values = {name: v[:, ::stride].flatten(0, 1).to(density.target.device) for name, v in draws.items()}
    common = _anchor(flat, values, flat.flatten(_select(values, slice(1)), None)[0])
    vectors = flat.flatten(values, common).unflatten(0, (chains, -1))
    regions = find_regions(vectors)
    passage = stride * steps_per_draw * slowest_passage(regions.of(vectors))
    if passage < JUMPS.step_cost * JUMPS.annealing_steps[0] / JUMPS.good_rate:
        return None
    is_trial = torch.arange(vectors.shape[:2].numel(), device=vectors.device) % JUMPS.trial_spacing == 0
    slopes = make_slopes(density, flat, common)
    modes = fit_modes(slopes, _select(values, ~is_trial), common, regions)
    jumps, cost = _cheapest(slopes, modes, _select(values, is_trial), steps_per_draw, generator, pool)
    return jumps if cost < passage else None

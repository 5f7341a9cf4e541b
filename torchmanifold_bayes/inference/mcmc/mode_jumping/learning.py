"""From the draws of a run that mixes slowly to jumps between its modes."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from ....geometry import polar
from ....parameters.density import Density
from ....parameters.hooks import Flattened, Values
from ...distributed import Pool
from ..adaptation.mass_matrix import balanced_covariance, matrix_power
from .proposal import Jumps, Modes, Slopes
from .regions import STRETCH, Regions, find_regions, slowest_passage

LARGEST_SIZE = 1500
"""Each mode has a dense matrix, whose products would by now cost more than the density."""
_MOST_DRAWS = 16_000
"""More would hardly improve the modes' shapes, and only take memory."""
_ALIGNING_ROUNDS = 3
_POOLED_DRAWS = 300
"""A mode's shape is shrunk towards that of all modes together, which counts for this many draws."""
_ANNEALING_STEPS, _GOOD_RATE, _LEAST_RATE = (20, 40, 80), 0.15, 0.05
"""The first to reach a good rate is taken; fewer steps join only the nearest modes. Below the least, a rate is luck."""
_TRIALS, _TRIAL_SPACING = 96, 8
"""Jumps are tried from every eighth draw. Those are left out of the shapes, which would flatter them."""
_STEP_COST = 8
"""In leapfrog steps: two gradients and their products, and as much again for the draws between jumps."""


def _select(values: Values, rows: Any) -> Values:
    return {name: value[rows] for name, value in values.items()}


def _anchor(flat: Flattened, values: Values, anchor: Tensor) -> Tensor:
    for _ in range(_ALIGNING_ROUNDS):
        anchor = flat.flatten(values, anchor).mean(0)
    return anchor


def _forces(slopes: Slopes, vectors: Tensor, anchor: Tensor, generator: Generator) -> Tensor:
    rows = torch.arange(len(vectors) + -len(vectors) % slopes.batch, device=vectors.device) % len(vectors)
    anchors = anchor.expand(slopes.batch, -1)
    forces = [slopes.force(generator, batch, anchors)[0] for batch in vectors[rows].split(slopes.batch)]
    return torch.cat(forces)[: len(vectors)].nan_to_num(0.0, 0.0, 0.0)


def _axes(scatters: Tensor, counts: Tensor, bases: list[Tensor]) -> Tensor:
    """From the scatters `(mode, 2, size, size)` of draws and of forces; each mode's columns match the first's."""
    pooled, size = scatters.sum(0) / counts.sum(), scatters.shape[2]
    variances = pooled.diagonal(dim1=1, dim2=2)
    pooled = torch.lerp(pooled, variances.diag_embed(), size / (size + counts.sum()))
    roots = [
        basis @ matrix_power(balanced_covariance(*(basis.mT @ (own + _POOLED_DRAWS * pooled) @ basis)), 0.5)
        for own, basis in zip(scatters, bases, strict=True)
    ]
    return torch.stack([root @ polar(root.mT @ (variances[1, :, None] * roots[0])) for root in roots])


def fit_modes(
    slopes: Slopes, values: Values, common: Tensor, regions: Regions, generator: Generator
) -> Modes:
    """A Gaussian for the draws `(draw, ...)` in each region that has any."""
    flat, anchors, centres, scatters = slopes.flat, [], [], []
    labels = regions.of(flat.flatten(values, common))
    visited, counts = labels.unique(return_counts=True)
    for label in visited:
        own = _select(values, labels == label)
        anchors.append(_anchor(flat, own, common))
        vectors = flat.flatten(own, anchors[-1])
        centres.append(vectors.mean(0))
        pair = torch.stack([vectors, _forces(slopes, vectors, anchors[-1], generator)])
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


def _rate(jumps: Jumps, values: Values, generator: Generator) -> Tensor:
    """Independent answers to "which region?" for each jump. A rare region needs few acceptances, and gets more trials."""
    chains, labels = jumps.slopes.batch // 2, jumps.region(values)
    shares = labels.bincount().double() / len(labels)
    weights = shares[labels].sqrt()
    rows = torch.multinomial(1 / weights, math.ceil(_TRIALS / chains) * chains, True, generator=generator)
    ratios = torch.cat([jumps.propose(_select(values, batch), generator)[1] for batch in rows.split(chains)])
    acceptance = ratios.clamp_max(0).exp().nan_to_num(0.0) @ weights[rows] / weights[rows].sum()
    return acceptance / (2 - 2 * shares @ shares).clamp(_LEAST_RATE, 1)


def _cheapest(
    slopes: Slopes, modes: Modes, trials: Values, steps_per_draw: float, generator: Generator, pool: Pool
) -> tuple[Jumps, float]:
    """The best length of annealing, and roughly how many leapfrog steps each passage then costs."""
    jumps, options = Jumps(slopes, modes, 0, 0), []
    for steps in _ANNEALING_STEPS:
        jumps.steps = steps
        rate = float(pool.mean(_rate(jumps, trials, generator)))
        options.append((_STEP_COST * steps / rate if rate > _LEAST_RATE else math.inf, steps))
        if rate > _GOOD_RATE:
            break
    cost, jumps.steps = min(options)
    jumps.period = math.ceil(_STEP_COST / 2 * jumps.steps / steps_per_draw)
    return jumps, cost


def learn_jumps(
    density: Density, flat: Flattened, draws: Values, steps_per_draw: float, generator: Generator, pool: Pool
) -> Jumps | None:
    """From the model's own values `(chain, draw, ...)`. None, unless there are modes that jumps would join sooner."""
    chains, length = next(iter(draws.values())).shape[:2]
    stride = math.ceil(chains * length / _MOST_DRAWS)
    if length // stride < 2 * STRETCH:
        return None
    values = {name: v[:, ::stride].flatten(0, 1).to(density.target.device) for name, v in draws.items()}
    common = _anchor(flat, values, flat.flatten(_select(values, slice(1)), None)[0])
    vectors = flat.flatten(values, common).unflatten(0, (chains, -1))
    regions = find_regions(vectors)
    passage = stride * steps_per_draw * slowest_passage(regions.of(vectors))
    if passage < _STEP_COST * _ANNEALING_STEPS[0] / _GOOD_RATE:
        return None
    is_trial = torch.arange(vectors.shape[:2].numel(), device=vectors.device) % _TRIAL_SPACING == 0
    slopes = make_slopes(density, flat, common)
    modes = fit_modes(slopes, _select(values, ~is_trial), common, regions, generator)
    jumps, cost = _cheapest(slopes, modes, _select(values, is_trial), steps_per_draw, generator, pool)
    return jumps if cost < passage else None

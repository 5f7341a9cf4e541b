"""The search for a mixture's best modes: many seeds, and then splits and merges of the best few fits."""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from ..._random import categorical, normal
from ...posterior.symmetries import best_matching
from .components import STARTS, Components, fits_from, log_likelihoods, seed_shares

SEEDS, _SEARCH_NUMBERS = 48, 2**23
"""The best mode of a real table may draw only a few starts in a hundred. A long table gets fewer, to bound memory."""
_LEAST_ROWS, _ENOUGH_ROWS = 2, 20
"""For each column and component. With fewer, the likeliest fit is the one that fits most noise; more add only cost."""
_FEWEST_SEARCHED, _CLOSING_STEPS = 2000, 20
"""A table is thinned to no fewer rows than this, and then the whole of it judges the winners against the first fit."""
_SEARCH_STEPS, _REGROUPED_STEPS = 80, 40
"""Enough for the cullings to leave a few fits, and for those to settle. A regrouped fit begins nearer its end."""
_REGROUPINGS, _MOST_ROUNDS, _LEAST_GAIN = 18, 8, 2e-4
"""Fits are regrouped until a few rounds in a row add less than this, for each cell, to the best few log likelihoods."""
_BEAM = 4
"""The best mode is often one regrouping away from a runner-up, and not from the leader. A runner-up may also be
the broader, and hold the mass."""
_BORDERS, _SHIFTS = 4, (0.3, 0.45, 0.6)
"""The closest borders between components are shifted by these shares of a component's rows. Those that went too far
soon come back, so a generous shift finds a small block more often than a small one does."""
_SAME_ROWS, _SAME_SHARE = 2, 0.02
"""Two fits are one if they disagree on no more rows than this, or this share of them."""
_FLOAT32_NOISE = 1e-3
"""Of the table's mean square. Above it, float32 leaves a residual four digits, and halves the search's time."""


def by_partition(shares: Tensor, order: list[int]) -> list[list[int]]:
    """The fits in groups, by their responsibilities `(fit, K, rows)`. Groups and their members keep this order."""
    groups: list[list[int]] = []
    for index in order:
        leaders = shares[[group[0] for group in groups]]
        cost = torch.cdist(leaders, shares[index].expand_as(leaders))
        moved = ((leaders - shares[index][best_matching(cost)]).abs().amax(1) > 0.5).sum(1)
        if groups and moved.min() <= max(_SAME_ROWS, _SAME_SHARE * shares.shape[2]):
            groups[int(moved.argmin())].append(index)
        else:
            groups.append([index])
    return groups


def _leaders(fits: Components, table: Tensor, most: int) -> Components:
    """The likeliest distinct fits, in order."""
    joints = fits.log_joint(table)
    scores, order = log_likelihoods(joints).sort(descending=True)
    groups = by_partition(joints.softmax(1), order[: max(1, int(scores.isfinite().sum()))].tolist())
    return Components(*(part[[group[0] for group in groups[:most]]] for part in fits))


def regrouped(table: Tensor, joint: Tensor, generator: Generator | None) -> Tensor:
    """Shares `(regrouping, K, rows)` in which one component has given up its rows, and has taken half of another's."""
    tries = torch.arange(_REGROUPINGS, device=table.device)
    count = len(joint)
    freed = one_hot(tries % count, count).bool().unsqueeze(2)
    shares = joint.masked_fill(freed, -torch.inf).softmax(1)
    split = categorical(shares.sum(2).log(), generator)
    own = shares[tries, split]
    # Rows are split along a direction in which they vary, by the size of their residuals, or by nearness to one.
    mixing = normal(own, generator) * own
    direction = (mixing - own * mixing.sum(1, keepdim=True) / own.sum(1, keepdim=True)) @ table
    near = torch.cdist(table[categorical(own.log(), generator)], table)
    scores = torch.stack([direction @ table.mT, -joint[split], near])[tries // count % 3, tries]
    ordered, order = scores.sort(1)
    is_past = own.gather(1, order).cumsum(1) > own.sum(1, keepdim=True) / 2
    taken = own * (scores < ordered.gather(1, is_past.byte().argmax(1, keepdim=True)))
    return shares + (freed.to(own.dtype) - one_hot(split, count).unsqueeze(2)) * taken.unsqueeze(1)


def shifted_borders(shares: Tensor) -> Tensor:
    """Memberships `(shift, K, rows)` in which a component has lost to a neighbour those of its rows that lie nearest it.

    `shares` `(K, rows)` are a fit's. A block of such rows may hold each other on either side, which makes two modes.
    """
    count, labels = len(shares), shares.argmax(0)
    members = one_hot(labels, count).mT.bool()
    is_own = ~members.unsqueeze(1) | members.unsqueeze(0)
    nearness, order = shares.expand(count, -1, -1).masked_fill(is_own, -1).flatten(0, 1).sort(descending=True)
    pairs = nearness[:, 1].argsort(descending=True)[: min(_BORDERS, count * (count - 1))]
    sizes = members.sum(1)[pairs // count, None, None] * shares.new_tensor(_SHIFTS).unsqueeze(1)
    moves = order[pairs].argsort().unsqueeze(1) < sizes
    return one_hot(torch.where(moves, (pairs % count)[:, None, None], labels).flatten(0, 1), count).mT.to(
        shares
    )


def _search(
    table: Tensor, shares: Tensor, rank: int, seeds: int, effort: int, generator: Generator | None
) -> Components:
    beam, patience = _BEAM * max(effort, 1), 1 + effort
    allowed, scores = torch.ones_like(shares, dtype=torch.bool), [-math.inf] * patience
    seedings = min(max(_SEARCH_NUMBERS // (2 * STARTS * shares.numel() * rank), 1), math.ceil(seeds / STARTS))
    blurred = normal(table, generator, (seedings * STARTS // 2, *shares.shape)).softmax(1)
    seeded = (seed_shares(table, len(shares), generator) for _ in range(seedings))
    candidates, found = torch.cat([shares.unsqueeze(0), blurred, *seeded]), list[Components]()
    while True:
        steps = _REGROUPED_STEPS if found else _SEARCH_STEPS
        found.append(fits_from(table, candidates, rank, steps, allowed, generator, True)[0])
        fits = _leaders(Components(*map(torch.cat, zip(*found, strict=True))), table, beam)
        joints = fits.log_joint(table)
        scores.append(float(log_likelihoods(joints).mean()))
        if (
            not effort
            or len(found) > _MOST_ROUNDS
            or scores[-1] < scores[-1 - patience] + _LEAST_GAIN * table.numel()
        ):
            return fits
        candidates = torch.cat([regrouped(table, joint, generator) for joint in joints])


def can_judge(table: Tensor, count: int) -> bool:
    """Whether the likelihood tells a better fit from a worse. That of a table with filled gaps does not."""
    return count > 1 and len(table) >= _LEAST_ROWS * count * table.shape[1] and not table.isnan().any()


def searched(
    table: Tensor,
    shares: Tensor,
    rank: int,
    generator: Generator | None,
    seeds: int = SEEDS,
    effort: int = 0,
) -> Components:
    """The few best fits `(fit, K)` at the full rank, in order: from `shares`, from new seeds, or by regrouping.

    `effort` sets how many fits are regrouped, and for how long. With zero, none are.
    """
    allowed = torch.ones_like(shares, dtype=torch.bool)
    own = fits_from(table, shares.unsqueeze(0), rank, _CLOSING_STEPS, allowed, generator)[0]
    dtype = torch.float32 if own.noise.min() > _FLOAT32_NOISE * table.square().mean() else table.dtype
    most = max(_FEWEST_SEARCHED, _ENOUGH_ROWS * len(shares) * table.shape[1])
    unit = table.square().mean().sqrt()
    rows, scaled = normal(table[:, 0], generator).argsort()[:most], (table / unit).to(dtype)
    fits = _search(scaled[rows], shares[:, rows].to(dtype), rank, seeds, effort, generator)
    found = fits_from(
        table, fits.log_joint(scaled).softmax(1).to(table), rank, _CLOSING_STEPS, allowed, generator
    )[0]
    return _leaders(Components(*map(torch.cat, zip(own, found, strict=True))), table, _BEAM * max(effort, 1))

"""The search for a mixture's best mode: many seeds, and then splits and merges of the winner."""

import math

import torch
from torch import Generator, Tensor
from torch.nn.functional import one_hot

from ..._random import categorical, normal
from .components import STARTS, Components, best_fit, log_likelihoods, seed_shares

_MOST_SEEDINGS, _SEARCH_NUMBERS = 8, 2**23
"""The best mode of a real table may draw only a few starts in a hundred. A long table gets fewer, to bound memory."""
_LEAST_ROWS, _ENOUGH_ROWS = 2, 20
"""For each column and component. With fewer, the likeliest fit is the one that fits most noise; more add only cost."""
_FEWEST_SEARCHED, _CLOSING_STEPS = 2000, 20
"""A table is thinned to no fewer rows than this, and then the whole of it judges the winner against the first fit."""
_SEARCH_STEPS = 80
"""Enough for the cullings to leave a few fits, and for those to settle."""
_REGROUPINGS, _MOST_ROUNDS, _PATIENCE, _LEAST_GAIN = 24, 8, 2, 2.0
"""The best fit is regrouped until this many rounds in a row add less than this to its log likelihood."""


def _regrouped(table: Tensor, fit: Components, generator: Generator | None) -> Tensor:
    """Shares `(regrouping, K, rows)` in which one component has given up its rows, and has taken half of another's."""
    joint, tries = fit.log_joint(table), torch.arange(_REGROUPINGS, device=table.device)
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


def _search(table: Tensor, shares: Tensor, rank: int, generator: Generator | None) -> Components:
    allowed, scores = torch.ones_like(shares, dtype=torch.bool), [-math.inf] * _PATIENCE
    seedings = min(max(_SEARCH_NUMBERS // (2 * STARTS * shares.numel() * rank), 1), _MOST_SEEDINGS)
    blurred = normal(table, generator, (seedings * STARTS // 2, *shares.shape)).softmax(1)
    others = torch.cat([blurred, *(seed_shares(table, len(shares), generator) for _ in range(seedings))])
    for _ in range(_MOST_ROUNDS):
        candidates = torch.cat([shares.unsqueeze(0), others])
        fit, shares = best_fit(table, candidates, rank, _SEARCH_STEPS, allowed, generator, True)
        scores.append(float(log_likelihoods(fit.log_joint(table))))
        if scores[-1] < scores[-1 - _PATIENCE] + _LEAST_GAIN:
            break
        others = _regrouped(table, fit, generator)
    return fit


def can_judge(table: Tensor, count: int) -> bool:
    """Whether the likelihood tells a better fit from a worse. That of a table with filled gaps does not."""
    return count > 1 and len(table) >= _LEAST_ROWS * count * table.shape[1] and not table.isnan().any()


def searched(table: Tensor, shares: Tensor, rank: int, generator: Generator | None) -> Tensor:
    """The responsibilities of the best fit at the full rank: from `shares`, from new seeds, or by regrouping."""
    most = max(_FEWEST_SEARCHED, _ENOUGH_ROWS * len(shares) * table.shape[1])
    rows = normal(table[:, 0], generator).argsort()[:most]
    found = _search(table[rows], shares[:, rows], rank, generator).log_joint(table).softmax(0)
    allowed = torch.ones_like(shares, dtype=torch.bool)
    return best_fit(table, torch.stack([shares, found]), rank, _CLOSING_STEPS, allowed, generator)[1]

"""Which modes of a `SubspaceMixture` its chains can jump between, and how often they should try."""

import math
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from torch import Generator, Tensor

from ...parameters.batched import Values
from ...posterior.symmetries import best_matching
from .compiled_mixture import CompiledMixtureSweep
from .mixture_modes import gappy, judged

_GROUPING_CHAINS, _GROUPING_DRAWS = 4, 10
"""To average a mode's labels over. One long chain would more often leave it."""
_TRIES, _TRIAL_CYCLES = (25, 80), 4e8
"""Each way, as many as this cost allows. The most give a chance of success to within a quarter."""
_TRIAL_STARTS = 10
"""A chain may drift out of its mode, so the trial begins afresh this often."""
_SAME_ROWS = 1
"""Two modes whose likeliest labels differ in no more rows are one."""
_OUTLYING = 2.0
"""In median distances. A mode's side branch moves many rows at once, which their separate shares would not describe."""
_MOST_JUMPS, _MOST_MOVED = 3, 64
"""A jump's cost grows with its rows, and beyond this many their labels can seldom be guessed together."""
_MOST_SHARE = 1 / 3
"""Groupings that differ in more of the rows are other clusterings, which a reader needs apart in `posterior.modes()`."""
_LEAST_CHANCE, _BEST_CHANCE = 0.02, 0.2
"""A smaller estimate of a try's success may rest on one lucky pair, and a larger one is not to be hoped for."""
_STRETCHES, _LONGEST = (1, 4, 16), 3e7
"""Of a short path that seldom succeeds, up to this cost. A few rows that lie far from a component need a long one."""
_LEAST_FLOW, _FLOW = 0.04, 0.75
"""Successes in a draw, there and back together. With fewer than the first, chains would cross too seldom to weigh the
two modes. The second makes a draw's mode nearly independent of the last one's."""
_ROUNDS, _MOST_CYCLES = 8, 1.2e8
"""Tries in a draw, and what those of a chain may cost, which is some tens of plain draws."""
_GRID = 200
"""Log weights that are tried."""


def _shares(sweep: CompiledMixtureSweep, modes: Values, generator: Generator) -> tuple[Tensor, Values]:
    """The labels' probabilities `(mode, K, rows)` under the first mode's names, and usual draws `(draw, mode, ...)`."""
    seen, count = gappy(sweep), len(modes["noise"])
    modes = {name: torch.cat([value] * _GROUPING_CHAINS) for name, value in modes.items()}
    draws = [modes := sweep(modes, generator) for _ in range(_GROUPING_DRAWS)]
    each = torch.cat([judged(sweep, draw, seen)[1] for draw in draws]).unflatten(0, (-1, count))
    distances = (each - each.median(0).values).abs().sum((2, 3))
    is_usual = distances <= _OUTLYING * distances.median(0).values + 1
    shares = torch.einsum("dm,dmkn->mkn", is_usual / is_usual.sum(0, dtype=each.dtype), each)
    chosen = torch.multinomial(is_usual.mT.to(each), _TRIAL_STARTS, generator=generator).mT
    at = chosen, torch.arange(count, device="cpu")
    usual = {name: torch.cat([draw[name] for draw in draws]).unflatten(0, (-1, count))[at] for name in modes}
    return shares.take_along_dim(best_matching(-shares[0] @ shares.mT).unsqueeze(2), 1), usual


def _tree(labels: Tensor) -> tuple[list[int], list[int], dict[int, int]]:
    """Prim's, by the rows that differ: the modes in it, their parents' places, and the place of each copy's original."""
    distances = (labels.unsqueeze(1) != labels).sum(2).tolist()
    modes, parents, copies, left = [0], [0], {}, set(range(1, len(labels)))
    while left:
        moved, mode, place = min(
            (distances[own][other], other, at) for at, own in enumerate(modes) for other in left
        )
        left.remove(mode)
        if moved <= _SAME_ROWS:
            copies[mode] = place
        elif moved <= min(_MOST_MOVED, _MOST_SHARE * labels.shape[1]) and len(modes) <= _MOST_JUMPS:
            modes, parents = [*modes, mode], [*parents, place]
    return modes, parents, copies


def _balance(there: np.ndarray, back: np.ndarray) -> tuple[float, float]:
    """From the log odds of tries each way: the log weight at which both succeed equally often, and that chance."""
    there, back = there[~np.isnan(there)], back[~np.isnan(back)]
    if not (np.isfinite(there).any() and np.isfinite(back).any()):
        return 0.0, 0.0
    ends = np.concatenate([there[np.isfinite(there)], -back[np.isfinite(back)]])
    logs = np.linspace(ends.min(), ends.max(), _GRID)[:, None]
    chances = np.minimum(*(np.exp(odds.clip(max=0)).mean(1) for odds in (there - logs, back + logs)))
    return float(logs[chances.argmax(), 0]), float(chances.max())


def _trial(
    sweep: CompiledMixtureSweep, jumps: Any, starts: Values, is_tried: np.ndarray, generator: Generator
) -> np.ndarray:
    """The `_balance` `(grouping, 2)` of each with its parent."""
    odds = np.full((_TRIES[1], len(is_tried), 2), np.nan)
    jumps.rates = (is_tried * (_TRIAL_CYCLES / jumps.cycles).clip(*_TRIES))[:, None] / _TRIES[1]
    for at, records in enumerate(np.split(odds, _TRIAL_STARTS)):
        state = sweep.unpacked({name: value[at] for name, value in starts.items()}, generator)
        for jumps.record in records:
            state = sweep.sweeper(state, math.ceil(sweep.sweeps / _ROUNDS), generator, jumps)
    jumps.record = None
    return np.array([_balance(*each) for each in odds.transpose(1, 2, 0)])


def _tune(sweep: CompiledMixtureSweep, jumps: Any, starts: Values, generator: Generator) -> list[int]:
    """Sets the jumps' lengths and rates, and returns the groupings that they reach from the first."""
    parents, rounds = jumps.sources[:, 0], min(_ROUNDS, sweep.sweeps)
    balances, is_tried = np.zeros((len(parents), 2)), np.arange(len(parents)) > 0
    for stretch in _STRETCHES:
        jumps.stretches[is_tried] = stretch
        tries = (_MOST_CYCLES / jumps.cycles).clip(max=rounds)
        is_tried &= tries * _BEST_CHANCE >= _LEAST_FLOW if stretch == 1 else jumps.cycles <= _LONGEST
        if is_tried.any():
            balances[is_tried] = _trial(sweep, jumps, starts, is_tried, generator)[is_tried]
        works = balances[:, 1] >= np.maximum(_LEAST_CHANCE, _LEAST_FLOW / tries)
        # With no chance at all, the labels are at fault, and a longer path would not help.
        is_tried &= ~works & (balances[:, 1] > 0)
    reached, jumps.rounds, jumps.rates = [0], rounds, np.zeros((len(parents), 2))
    for at in np.flatnonzero(works):
        if parents[at] in reached:
            log, chance = balances[at]
            reached.append(int(at))
            jumps.rates[at] = softmax([log, 0.0]) * min(tries[at], _FLOW / chance) / rounds
    return reached


def join(sweep: CompiledMixtureSweep, modes: Values, generator: Generator) -> list[int]:
    """Gives the sweep jumps between the first of these `(mode, ...)` and those that a trial reaches, which it returns."""
    from ...native.sweeps.mixture_jumps import Jumps

    shares, usual = _shares(sweep, modes, generator)
    (near, parents, copies), reached = _tree(shares.argmax(1)), [0]
    if len(near) > 1:
        jumps = Jumps(sweep.sweeper, shares[near].numpy(), parents)
        reached = _tune(sweep, jumps, {name: value[:, near] for name, value in usual.items()}, generator)
        sweep.jumps = jumps if len(reached) > 1 else None
    return [near[at] for at in reached[1:]] + [mode for mode, at in copies.items() if at in reached]

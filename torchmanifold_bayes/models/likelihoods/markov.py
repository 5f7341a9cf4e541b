"""Hidden Markov recursions as products of matrices, in O(log T) steps."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from ..._random import categorical

Reduce = Callable[[Tensor, int], Tensor]


def step_matrices(initial: Tensor, transition: Tensor, emission: Tensor, starts: Tensor) -> Tensor:
    """`(chain, time, from, to)`, from log probabilities `(chain, S)`, `(chain, S, S)` and `(chain, time, S)`.

    Where `starts` is true a sequence begins, and every row is the initial distribution.
    """
    moves = torch.where(starts[:, None, None], initial[:, None, None, :], transition.unsqueeze(1))
    return moves + emission.unsqueeze(-2)


def _product(first: Tensor, second: Tensor, reduce: Reduce) -> Tensor:
    return reduce(first.unsqueeze(-1) + second.unsqueeze(-3), -2)


def filtered(steps: Tensor, reduce: Reduce = torch.logsumexp) -> Tensor:
    """`(chain, time, S)`: the log probability of each state with the series so far, or with `amax` its best path's.

    The odd times are those of a series of half the length, and each even one takes one more step.
    """
    first, length = steps[:, :1, 0], steps.shape[1]
    if length == 1:
        return first
    odd = filtered(_product(steps[:, : length - 1 : 2], steps[:, 1::2], reduce), reduce)
    even = torch.cat([first, reduce(odd[:, : (length - 1) // 2, :, None] + steps[:, 2::2], -2)], 1)
    return torch.cat([torch.stack([even[:, : length // 2], odd], 2).flatten(1, 2), even[:, length // 2 :]], 1)


def scaled_evidence(initial: Tensor, transition: Tensor, emission: Tensor, starts: Tensor) -> Tensor:
    """The series' log probability, from plain ones, of which each time's greatest in `emission` `(chain, S, time)` is one.

    If no move is impossible, every step mixes the states, so an entry that underflows beside its matrix's total
    could never have mattered.
    """
    moves = torch.where(starts, initial[:, None, :, None], transition.unsqueeze(3))
    steps, logs = moves * emission.unsqueeze(1), []
    while (length := steps.shape[3]) > 1:
        pairs = (steps[..., : length - 1 : 2].unsqueeze(3) * steps[..., 1::2].unsqueeze(1)).sum(2)
        totals = pairs.detach().sum((1, 2), keepdim=True)
        logs.append(totals.log().sum((1, 2, 3)))
        steps = torch.cat([pairs * totals.reciprocal(), steps[..., length - length % 2 :]], 3)
    return sum(logs, steps[:, 0].sum((1, 2)).log())


def state_scores(steps: Tensor, reduce: Reduce) -> Tensor:
    """`(chain, time, S)`: over the paths through each state, the log sum (logsumexp) or the best (amax)."""
    backward = torch.cat([torch.zeros_like(steps[:, :1]), steps[:, 1:].flip(1).mT], 1)
    return filtered(steps, reduce) + filtered(backward, reduce).flip(1)


def draw_states(initial: Tensor, transition: Tensor, length: int, generator: Generator | None) -> Tensor:
    """A path `(length,)`: draw a successor for every state and time, then compose these maps by doubling."""
    first = categorical(initial.log(), generator).expand(1, len(initial))
    maps, reach = torch.cat([first, categorical(transition.expand(length - 1, -1, -1).log(), generator)]), 1
    while reach < length:
        maps, reach = torch.cat([maps[:reach], maps[reach:].gather(1, maps[:-reach])]), 2 * reach
    return maps[:, 0]

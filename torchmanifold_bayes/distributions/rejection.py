"""A batched rejection loop."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from .._checks import has_values
from .._random import accepts

_MOST_TRIES = 2**19
_ROUND_NUMBERS = 2**21


def rejection_sample(
    propose: Callable[[Tensor, int], tuple[Tensor, Tensor]],
    size: int,
    like: Tensor,
    generator: Generator | None,
    tries: int = 4,
) -> Tensor:
    """`size` draws. `propose(index, tries)` gives candidates `(tries, len(index), ...)` and log acceptance ratios."""
    waiting = torch.arange(size, device=like.device)
    result, spent = None, 0
    tries = tries if size < 1024 else 1
    while spent < _MOST_TRIES:
        candidates, log_ratio = propose(waiting, tries)
        # NaN parameters would never be accepted; let them through as NaN draws instead.
        found, first = (accepts(log_ratio, generator) | log_ratio.isnan()).max(0)
        chosen = candidates[first, torch.arange(len(waiting), device=like.device)]
        result = chosen if result is None else result.index_copy(0, waiting, chosen)
        if not has_values(found) or found.all():
            return result
        waiting, spent = waiting[~found], spent + tries
        tries = max(1, min(4 * tries, _ROUND_NUMBERS // (len(waiting) * chosen[0].numel())))
    raise RuntimeError(f"No exact draw was accepted in {spent} tries; use sample_chain instead.")

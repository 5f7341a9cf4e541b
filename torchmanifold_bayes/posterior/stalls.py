"""Stretches in which a chain stood still. Ranks hide one that lies far out, so R-hat and ESS can miss it."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from torch import Tensor

_SHORTEST = 10
_BEYOND_CHANCE = 2.0
"""A stall is this many times the longest run of repeats that the chains' own rate of rejection would give."""
_HARMLESS = 0.1
"""The share of a variance that one point may supply. That is 5% of an sd, about its error at an ESS of 400."""
_MOST_ENTRIES = 200


class Stall(NamedTuple):
    """`harm` is above one if it matters, and falls as a run grows."""

    harm: float = 0.0
    name: str = ""
    chain: int = 0
    length: int = 0


def _stall_in(name: str, draws: Tensor) -> Stall:
    """For `(chain, draw, entries)`."""
    draws = draws[..., :: math.ceil(draws.shape[2] / _MOST_ENTRIES)]
    # One entry rules out most draws, at a fraction of the cost.
    is_repeat = draws[:, 1:, -1] == draws[:, :-1, -1]
    chains, places = is_repeat.nonzero(as_tuple=True)
    is_repeat[chains, places] = (draws[chains, places + 1] == draws[chains, places]).all(1)
    rate, total = float(is_repeat.double().mean()), is_repeat.numel()
    if not 0 < rate < 1:
        return Stall()
    repeats = is_repeat.cumsum(1)
    lengths = 1 + repeats - repeats.masked_fill(is_repeat, 0).cummax(1).values
    chain, end = divmod(int(lengths.argmax()), lengths.shape[1])
    length = int(lengths[chain, end])
    if length < max(_SHORTEST, _BEYOND_CHANCE * math.log(total) / -math.log(rate)):
        return Stall()
    moving = draws[:, 1:][~is_repeat].double()
    squares = ((draws[chain, end] - moving.mean(0)) / moving.std(0)).square().nan_to_num(0.0, 0.0)
    # At the centre it takes its share from the variance, and elsewhere it adds to it.
    return Stall(length / total * float((squares - 1).abs().max()) / _HARMLESS, name, chain, length)


def worst_stall(values: Mapping[str, Tensor]) -> Stall:
    """Of draws `(chain, draw, ...)`. Whole numbers repeat by nature, and are left to the ESS."""
    flat = {
        name: v.reshape(*v.shape[:2], -1) for name, v in values.items() if v.is_floating_point() and v.numel()
    }
    return max((_stall_in(name, draws) for name, draws in flat.items()), default=Stall())

"""Metropolis jumps between groupings of a mixture's rows, which moves of one row at a time take a million sweeps to cross.

The rows on which two groupings differ swap their labels, while the components follow by annealing (Nilmeier, Crooks,
Minh and Chodera, 2011). The swap undoes itself, and the weights are integrated out.
"""

import math
from typing import NamedTuple

import numpy as np

from . import mixture_paths
from .mixture_paths import Path, schedule, step_cycles
from .mixtures import Sweeper

_STEPS, _CYCLES = 150, 1e7
"""About one in seven such jumps of ten rows succeeds. Where one costs more than a few draws do, it is tried less often."""
_FROM_LEADER = 0.2
"""Chains are mostly in the leading grouping, and most jumps out of it must fail, so fewer are tried."""
_FITTING = 2 / 3
"""A jump is tried only if this share of its rows have the labels of one end."""


def _names(grouping: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """The label that stands for each of the grouping's, the largest overlaps first."""
    overlaps = np.bincount(grouping * count + labels, minlength=count * count).reshape(count, count)
    names = np.zeros(count, np.int64)
    for _ in range(count):
        group, label = divmod(int(overlaps.argmax()), count)
        names[group], overlaps[group], overlaps[:, label] = label, -1, -1
    return names


class _Difference(NamedTuple):
    """The rows on which a grouping agrees with the leader, the others, and its labels for those."""

    stays: np.ndarray
    moves: np.ndarray
    labels: np.ndarray


class Jumps:
    """Between the first of `groupings` `(grouping, rows)` and each other. They must name their groups alike.

    While `chances` is a list, no jump is made, and each adds its grouping's index and its chance of success.
    """

    chances: list[tuple[int, float]] | None = None

    def __init__(self, sweeper: Sweeper, groupings: np.ndarray) -> None:
        self.sweeper, self.leader = sweeper, groupings[0]
        pairs = zip(groupings[1:], groupings[1:] != self.leader, strict=True)
        self.others = [_Difference(np.flatnonzero(~d), np.flatnonzero(d), own[d]) for own, d in pairs]
        self.counts = sweeper.constants[4][:, 2]
        self.rate = min(1.0, _CYCLES / (2 * _STEPS * step_cycles(sweeper)))
        mixture_paths.load()

    def _proposal(self, other: _Difference, labels: np.ndarray) -> tuple[np.ndarray, bool] | None:
        """The new labels of the rows that differ, and whether they lead back to the leader."""
        stays, moves = other.stays, other.moves
        # Only rows that stay may name the groups, or the jump back would name them otherwise.
        names = _names(self.leader[stays], labels[stays], len(self.counts))
        own, here, there = labels[moves], names[self.leader[moves]], names[other.labels]
        at_leader, at_other = np.count_nonzero(own == here), np.count_nonzero(own == there)
        if max(at_leader, at_other) < _FITTING * len(moves):
            return None
        return np.where(own == here, there, np.where(own == there, here, own)), bool(at_other > at_leader)

    def __call__(
        self,
        stream: np.ndarray,
        table: np.ndarray,
        labels: np.ndarray,
        moments: np.ndarray,
        state: list[np.ndarray],
        stop: np.ndarray,
    ) -> None:
        random, kinds = np.random.default_rng(stream), np.arange(len(self.counts))[:, None]
        for index, other in enumerate(self.others):
            if (proposal := self._proposal(other, labels)) is None:
                continue
            new, is_back = proposal
            if random.random() >= self.rate * (1 if is_back else _FROM_LEADER):
                continue
            rows = np.vstack([table[:, other.moves], np.ones(len(new))])
            gains = (new == kinds).astype(float) - (labels[other.moves] == kinds)
            changes = np.einsum("kn,in,jn->kij", gains, rows, rows)
            trial, odds = [part.copy() for part in state], math.log(_FROM_LEADER) * (1 if is_back else -1)
            for k in np.flatnonzero(gains.any(1)):
                size = self.counts[k] + moments[k, -1, -1]
                odds += math.lgamma(size + changes[k, -1, -1]) - math.lgamma(size)
                shares = schedule(_STEPS, gains[k].max() > 0, gains[k].min() < 0)
                path = Path(int(k), moments[k], changes[k], shares, is_back)
                odds += path.follow(self.sweeper, stream, trial, 0, stop)
            if self.chances is not None:
                self.chances.append((index, math.exp(min(odds, 0.0))))
            elif -random.exponential() < odds:
                labels[other.moves], moments = new, moments + changes
                trial[0] = random.dirichlet(self.counts + moments[:, -1, -1])
                for part, value in zip(state, trial, strict=True):
                    part[:] = value

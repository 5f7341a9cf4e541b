"""What the horseshoe's sweep learns in warm-up."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ... import geometry
from ...native.sweeps.horseshoe import FIRST_PAIR, Chains, Tuning
from ...posterior.symmetries import best_matching
from ..priors.angle_labels import matched_columns

_LOG_BRACKET, _WIDEST_TURN = 4.0, 1.25
"""Some sds of the logs of τ and the slab when the angles say little; and a turn that keeps two columns' order."""
_STEPS_PER_BRACKET = 9.0
"""In root mean squares. A narrower bracket often cuts the slice short, and a wider one needs a second vector of tries."""
_FREE_BARRIER, _BARRIER_PER_FOLD, _FEWEST_JUMPS = 2.0, 3.0, 0.03
"""A pair jumps in every sweep if warm-up saw a jump succeed, or nearly so. Others still try, since their barriers move."""
_PASSABLE = 12.0
"""A barrier in log density that was never lower in a stage of warm-up is not crossed in a run. A lower one may be crossed so
seldom that R-hat shows it."""
_LATENESS_COST = 0.5
"""For each place and unit of log scale, against squared overlaps with the start. An angle also turns the later columns, so a
strong one there pins it. This decides only for columns that have left the start."""
_SHORTEST_STAGE = 3
"""In blocks of iterations."""


def resolutions(angles: Tensor, deviations: Tensor, rows: int, d: int) -> Tensor:
    """The likelihood's sd in each angle, averaged over the chains.

    An angle moves its column by the length that the column's later rotations leave to it.
    """
    k = deviations.shape[1] - 1
    column, row = geometry.givens_pairs(d, k).T
    logs = angles.new_zeros(len(angles), k, d + 1)
    logs[:, column, row] = angles.cos().log()
    lengths = logs.flip(2).cumsum(2).flip(2)[:, column, row + 1].exp()
    precisions = (lengths * deviations[:, column] / deviations[:, k:]).square().mean(0) * rows
    # However little the data say, an angle's range is bounded.
    return (precisions + 1).rsqrt()


def exchangeable(lowest: Tensor) -> Tensor:
    """The pairs that a path over passable barriers joins."""
    joined = (lowest < _PASSABLE) | (lowest.mT < _PASSABLE)
    for middle in range(len(joined)):
        joined = joined | (joined[:, middle, None] & joined[middle])
    return joined


class Seen(NamedTuple):
    """What warm-up has gathered: its finished stages, and this one's iterations with their mean squared steps added up."""

    stages: Tensor
    iterations: Tensor
    squared_steps: Tensor


class AngleTuner:
    """The first stage also carries the chains from the start to the posterior, in whichever order of the columns they
    happen on. So they are then given one order, and only later stages say which columns may change places.
    """

    def __init__(self, reference: Tensor, rows: int) -> None:
        self.reference, self.rows = reference, rows
        self.widest = reference.new_full((FIRST_PAIR + reference.shape[1] ** 2,), _WIDEST_TURN)
        self.widest[:FIRST_PAIR] = _LOG_BRACKET

    def _resolutions(self, chains: Chains) -> Tensor:
        return resolutions(2 * chains.tangents.atan(), chains.deviations, self.rows, len(self.reference))

    def start(self, tangents: Tensor, deviations: Tensor, shrinkage: Tensor) -> tuple[Chains, Tuning, Seen]:
        count, k = len(tangents), self.reference.shape[1]
        steps, ones = tangents.new_zeros(count, len(self.widest)), tangents.new_ones(k, k)
        chains = Chains(tangents, deviations, shrinkage, tangents.new_full((count, k, k), math.inf), steps)
        tuning = Tuning(self._resolutions(chains), self.widest.clone(), ones, _PASSABLE * ones)
        return chains, tuning, Seen(ones.new_zeros(()), ones.new_zeros(()), torch.zeros_like(self.widest))

    def _give_one_order(self, chains: Chains) -> None:
        """One that is near the start, with much stronger columns first."""
        frames = geometry.givens_to_frame(2 * chains.tangents.atan(), *self.reference.shape)
        lateness = torch.arange(frames.shape[2]).unsqueeze(1) * chains.deviations[0, :-1].log()
        first = best_matching(_LATENESS_COST * lateness - (self.reference.mT @ frames[:1]).square())[0]
        frames, order = matched_columns(frames, frames[0, :, first])
        chains.tangents.copy_((geometry.frame_to_givens(frames, half_range=True) / 2).tan())
        chains.deviations[:, :-1] = chains.deviations.gather(1, order)

    def adapt(self, chains: Chains, tuning: Tuning, seen: Seen, ends_stage: bool) -> None:
        seen.iterations.add_(1)
        seen.squared_steps.add_(chains.steps.square().mean(0))
        if not ends_stage or seen.iterations < _SHORTEST_STAGE:
            return
        if seen.stages == 0:
            self._give_one_order(chains)
            chains.barriers.fill_(math.inf)
        else:
            lowest = chains.barriers.amin(0)
            tuning.passable.copy_(torch.where(exchangeable(lowest), math.inf, -math.inf))
            tuning.jumps.copy_(((_FREE_BARRIER - lowest) / _BARRIER_PER_FOLD).exp().clamp(_FEWEST_JUMPS, 1))
        tuning.resolutions.copy_(self._resolutions(chains))
        steps = (seen.squared_steps / seen.iterations).sqrt()
        tuning.brackets.copy_(self.widest.minimum(_STEPS_PER_BRACKET * steps))
        seen.stages.add_(1)
        seen.iterations.zero_()
        seen.squared_steps.zero_()

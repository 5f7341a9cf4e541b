"""What the horseshoe's sweep learns in warm-up."""

import math

import torch
from torch import Tensor

from ... import geometry
from ...native.horseshoe import Tuning
from ...posterior.symmetries import best_matching

_MOST_VISITS = 2.0
"""For one pair in one sweep. More would try the same angles again."""
_LEAST_CORRELATION, _LARGEST_CORRELATION = 0.01, 0.95
"""A stage of warm-up is too short to measure one beyond these."""
_PASSABLE = 12.0
"""A barrier in log density that was never lower in a stage of warm-up is not crossed in a run. A lower one may be crossed so
seldom that R-hat shows it."""
_SHORTEST_STAGE = 10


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


def turns_from(reference: Tensor, frames: Tensor) -> Tensor:
    """`(chain, k, k)`: a measure of each pair's turn that neither signs nor the two's order change."""
    overlaps = reference.mT @ frames
    turns = (overlaps * overlaps.diagonal(dim1=1, dim2=2).unsqueeze(1)).abs()
    return turns + turns.mT


def visit_factors(sums: Tensor) -> Tensor:
    """From the sums of 1, the turn, its square and its squared change.

    A pair gains visits if its autocorrelation time is over one draw, and over half the slowest pair's.
    """
    _, mean, square, jump = sums / sums[0]
    correlations = (1 - jump / (2 * (square - mean.square()))).nan_to_num(0.0, 0.0, 0.0).triu(1)
    times = -1 / correlations.clamp(_LEAST_CORRELATION, _LARGEST_CORRELATION).log()
    return times / (times.max() / 2).clamp_min(1)


def exchangeable(lowest: Tensor) -> Tensor:
    """The pairs that a path over passable barriers joins."""
    joined = (lowest < _PASSABLE) | (lowest.mT < _PASSABLE)
    for middle in range(len(joined)):
        joined = joined | (joined[:, middle, None] & joined[middle])
    return joined


class AngleTuner:
    """Its state is the `Tuning`, the last turns, their sums in this stage of warm-up, and the lowest barriers met.

    The first stage also carries the chains from the start to the posterior, in whichever order of the columns they happen
    on. So they are then given one order, and only later stages say which columns may change places. Until then the
    lowest barriers are NaN.
    """

    def __init__(self, reference: Tensor, rows: int) -> None:
        self.reference, self.rows = reference, rows

    def _frames(self, tangents: Tensor) -> Tensor:
        return geometry.givens_to_frame(2 * tangents.atan(), *self.reference.shape)

    def _resolutions(self, tangents: Tensor, deviations: Tensor) -> Tensor:
        return resolutions(2 * tangents.atan(), deviations, self.rows, len(self.reference))

    def start(self, tangents: Tensor, deviations: Tensor) -> list[Tensor]:
        turns = turns_from(self.reference, self._frames(tangents))
        ones = torch.ones_like(turns[0])
        tuning = Tuning(self._resolutions(tangents, deviations), ones, _PASSABLE * ones)
        return [*tuning, turns, turns.new_zeros(4, *ones.shape), math.nan * ones]

    def _give_one_order(self, tangents: Tensor, deviations: Tensor) -> None:
        """The first chain's that is nearest to the start."""
        frames = self._frames(tangents)
        first = frames[0, :, best_matching(-(self.reference.mT @ frames[:1]).square())[0]]
        order = best_matching(-(first.mT @ frames).square())
        angles = geometry.frame_to_givens(frames.take_along_dim(order.unsqueeze(1), 2), half_range=True)
        tangents.copy_((angles / 2).tan())
        deviations[:, :-1] = deviations.gather(1, order)

    def adapt(self, state: list[Tensor], chains: list[Tensor], ends_stage: bool) -> None:
        tuning, (last, sums, lowest), (tangents, deviations, _, barriers) = (
            Tuning(*state[:3]),
            state[3:],
            chains,
        )
        turns = turns_from(self.reference, self._frames(tangents))
        sums += torch.stack([torch.ones_like(turns), turns, turns.square(), (turns - last).square()]).sum(1)
        last.copy_(turns)
        lowest.copy_(lowest.minimum(barriers.amin(0)))
        if not ends_stage or sums[0, 0, 0] < _SHORTEST_STAGE * len(turns):
            return
        if lowest.isnan().all():
            self._give_one_order(tangents, deviations)
            last.copy_(turns_from(self.reference, self._frames(tangents)))
            lowest.fill_(math.inf)
        else:
            tuning.passable.copy_(torch.where(exchangeable(lowest), math.inf, 0.0))
        tuning.resolutions.copy_(self._resolutions(tangents, deviations))
        tuning.visits.mul_(visit_factors(sums)).clamp_(max=_MOST_VISITS)
        sums.zero_()

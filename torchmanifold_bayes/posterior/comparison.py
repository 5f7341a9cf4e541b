"""Whether two groups have the same subspace."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import geometry
from .._checks import require_fraction
from .summary import quantiles


@dataclass(frozen=True)
class SubspaceComparison:
    """Draws of the principal angles `(draws, k)` and the projection distance `(draws,)` between two subspaces.

    `observed` is the distance between the two mean subspaces, and `null` holds draws of what it would be if
    the groups shared one subspace. `p_value` is the share of `null` above `observed`.
    """

    angles: Tensor
    distances: Tensor
    observed: float
    null: Tensor
    threshold: float
    p_value: float
    differ: bool


def compare_subspaces(first: Tensor, second: Tensor, *, level: float = 0.95) -> SubspaceComparison:
    """Compare draws `(chain, draw, n, k)` of two subspaces from independent posteriors.

    Two such posteriors are always some distance apart, so the distance between their means is judged against
    the posterior errors alone: each group's draws are carried to a common centre and paired. This is a
    large-sample test with a false-alarm rate near 1 − `level`. It does not apply to groups that a
    hierarchical prior has already shrunk together.

    >>> first, second = (tmb.geometry.polar(torch.eye(5, 2) + 0.1 * torch.randn(2, 99, 5, 2)) for _ in range(2))
    >>> p_value = compare_subspaces(first, second).p_value
    """
    require_fraction("level", level)
    if first.ndim != 4 or first.shape[2:] != second.shape[2:]:
        raise ValueError(
            f"first and second must be (chain, draw, n, k) with one n and k, "
            f"not {tuple(first.shape)} and {tuple(second.shape)}."
        )
    first, second = first.flatten(0, 1), second.flatten(0, 1)
    count = min(len(first), len(second), 4000)
    first, second = (frames[torch.linspace(0, len(frames) - 1, count).long()] for frames in (first, second))
    # Reversal unpairs runs that shared a seed.
    second = second.flip(0)
    own, other = geometry.projection_mean(first), geometry.projection_mean(second)
    other = other @ geometry.polar(other.mT @ own)
    # The smallest rotation that takes the second mean to the first.
    both = own + other
    carried = (
        second - both @ torch.linalg.solve(other.mT @ both, both.mT @ second) + 2 * own @ (other.mT @ second)
    )
    null, observed = geometry.projection_distance(first, carried), geometry.projection_distance(own, other)
    p_value = (1 + int((null >= observed).sum())) / (1 + count)
    angles, distances = geometry.principal_angles(first, second), geometry.projection_distance(first, second)
    threshold = float(quantiles(null, [level])[0])
    return SubspaceComparison(
        angles, distances, float(observed), null, threshold, p_value, p_value < 1 - level
    )

"""From the log masses of modes to their weights, with intervals."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .laplace import BOUND_ERRORS, STANDARD_ERRORS, Mass


class Weights(NamedTuple):
    """Each is `(mode,)`. The limits are of a 95% interval, which lies inside 0 to 1 since it is made on the log odds."""

    estimates: Tensor
    lower: Tensor
    upper: Tensor

    @property
    def errors(self) -> Tensor:
        return (self.upper - self.lower) / (2 * STANDARD_ERRORS)


def weights_of(masses: Sequence[Mass]) -> Weights:
    logs, errors, is_bounded = torch.tensor(masses, dtype=torch.float64, device="cpu").mT
    slack, errors = BOUND_ERRORS * errors * is_bounded, errors * (1 - is_bounded)
    others = logs.new_zeros(len(logs), len(logs)).fill_diagonal_(-torch.inf)
    # Another mode counts as much as it could hold, so that a light but uncertain one widens the interval.
    shares = (others + logs + slack + STANDARD_ERRORS * errors).softmax(1)
    reach = STANDARD_ERRORS * (errors.square() + (shares * errors).square().sum(1)).sqrt()
    limits = (
        (logs + sign * (slack + reach) - (others + logs - sign * slack).logsumexp(1)).sigmoid()
        for sign in (-1, 1)
    )
    return Weights(logs.softmax(0), *limits)

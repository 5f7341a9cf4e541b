"""What a sweep of a spiked covariance alternates with if its table has gaps: draws of the mean and of those."""

import math
from typing import Any

import torch
from torch import Generator, Tensor

from ...native.interpreter.fastest import fastest_call
from ...native.sweeps import spiked
from ..likelihoods.low_rank import LowRankGaussian
from .spiked_mean import draw_mean


def given_the_mean(constants: spiked.Spiked) -> spiked.Spiked:
    """No row's worth of freedom is then spent on it."""
    return constants._replace(rows=constants.rows + 1, vagueness=math.inf)


class DrawnGaps:
    """Its state is the mean and the completed table's two moments. `deviations` are the scales and, last, the noise."""

    def __init__(self, completed: Any, vagueness: float | None) -> None:
        self.completed = completed
        self.vagueness = vagueness
        self.rows = completed.rows
        d = len(completed.center)
        self.cycles = self.rows * d * d / 4

    def _completion(self, noise: Tensor, *parts: Tensor) -> list[Tensor]:
        gaussian, noises = LowRankGaussian(*parts), noise.split(self.completed.sizes, 1)
        sums, _, likelihood = self.completed.draw_scores(gaussian, noises[0])
        return [*self.completed.draw_moments(gaussian, sums.scores, noises[1]), likelihood]

    @staticmethod
    def _gaussian(frames: Tensor, deviations: Tensor, mean: Tensor) -> list[Tensor]:
        parts = frames * deviations[:, None, :-1], deviations[:, -1:].square().expand_as(mean), mean
        return [part.unsqueeze(1) for part in parts]

    def start(self, frames: Tensor, deviations: Tensor, mean: Tensor) -> list[Tensor]:
        gaussian = self._gaussian(frames, deviations, mean)
        self.complete = fastest_call(self._completion, gaussian, self.completed.noise_size)
        return [mean, *self.complete(*gaussian, generator=Generator("cpu").manual_seed(0))[:2]]

    def scatter(self, state: list[Tensor]) -> Tensor:
        """About the mean, `(chain, d, d)`."""
        mean, first, second = state
        offset = mean - self.completed.center
        shifted = offset.unsqueeze(2) * (first - self.rows / 2 * offset).unsqueeze(1)
        return second - shifted - shifted.mT

    def _with_new_mean(
        self, frames: Tensor, deviations: Tensor, state: list[Tensor], generator: Generator
    ) -> list[Tensor]:
        average = self.completed.center + state[1] / self.rows
        offset = average - self.completed.marginal.model.center
        scales, noise = torch.tensor_split(deviations, [-1], 1)
        mean = average + draw_mean(frames, scales, noise[:, 0], self.rows, self.vagueness, generator, offset)
        return self._gaussian(frames, deviations, mean)

    def draw(
        self, frames: Tensor, deviations: Tensor, state: list[Tensor], generator: Generator
    ) -> tuple[list[Tensor], Tensor]:
        """The next state, and the log likelihood with the gaps integrated out."""
        gaussian = self._with_new_mean(frames, deviations, state, generator)
        *moments, likelihood = self.complete(*gaussian, generator=generator)
        return [gaussian[2][:, 0], *moments], likelihood

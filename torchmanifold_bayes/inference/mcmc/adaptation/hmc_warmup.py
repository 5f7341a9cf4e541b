"""What HMC's warm-up adds to NUTS's: the trajectory length, and the choice of a metric."""

import contextlib
import copy
import functools
import math
from typing import Any

import torch

from ....parameters.density import Block
from ..base import Stats
from ..dynamics.integrator import State
from .chees import ChEES
from .joint_metric import JointMetric
from .robbins_monro import Tuned
from .settings import CHEES, JOINT, STEP_SIZE, WALLS
from .warmup import Warmup


class LengthWarmup(Warmup):
    saved = (*Warmup.saved, "criterion")
    sampler: Any

    def __init__(self, sampler: Any, least_draws: int | None) -> None:
        super().__init__(sampler)
        self.criterion, self.least_draws = ChEES(self.pool), least_draws

    def explore(self, iteration: int, total: int) -> Stats:
        limit = math.ceil(CHEES.first_step_limit * 2 ** (CHEES.doublings * iteration / total))
        stats = self._tune_length(min(self.sampler.kernel.max_steps, limit))
        if iteration + 1 == total:
            self.sampler.length.freeze()
        return stats

    def _tune_length(self, limit: int) -> Stats:
        """Through one transition of at most so many steps."""
        sampler = self.sampler
        start, mean_steps = sampler.state.position, sampler.mean_steps
        made = sampler.trajectory(limit)
        if sampler.kernel.trajectory_length is None:
            read = functools.partial(self.read_with_outcomes, made.stats)
            change = self.criterion.adapt(sampler.system, start, made, mean_steps, read)
            if self.has_walls and (walls := self.outcomes(made.stats)[2]):
                # ChEES does not see that a longer trajectory is likelier to be lost.
                change = min(change, WALLS.share - walls)
            longest = max(CHEES.first_length, limit * sampler.step_size.value / CHEES.longest_jitter)
            sampler.length.push(
                change * (sampler.count > CHEES.unheeded_transitions),
                lowest=WALLS.shortest if self.has_walls else CHEES.shortest,
                highest=longest,
            )
        return sampler.finish(made.stats)

    def push_step(self, signal: float, walls: float) -> None:
        """A wall says that a trajectory went too far, and nothing of the integrator's error."""
        sampler = self.sampler
        signal = max(signal + walls * sampler.settings.target_accept, -STEP_SIZE.largest_cut)
        longest = min(STEP_SIZE.longest, sampler.length.value if self.has_walls else math.inf)
        sampler.step_size.push(signal, highest=longest)

    def step(self, iteration: int, total: int) -> Stats:
        stats = super().step(iteration, total)
        if (
            iteration + 1 == total >= JOINT.shortest_warmup
            and self._is_worth_a_trial()
            and not self._will_be_brief()
        ):
            self._choose_metric(JOINT.least_gain)
        return stats

    @property
    def _size(self) -> int:
        return self.sampler.dimension

    def _relative_cost(self) -> float:
        """Of a step under the dense metric, which adds two products with its root. In torch they count for nothing."""
        cycles = self.sampler.system.step_cycles()
        return 1 + (JOINT.cycles_per_entry * self._size**2 / cycles if cycles else 0)

    def _will_be_brief(self) -> bool:
        """The least draws would do if they were independent, and ChEES knows how far they are from that."""
        sampler, pace = self.sampler, max(self.criterion.pace, CHEES.least_jump)
        if self.least_draws is None or not sampler.is_compiled:
            return False
        draws = self.least_draws * max(CHEES.largest_jump / pace - 1, 1)
        transitions = draws / (len(sampler.state.log_prob) * self.pool.size)
        return transitions * sampler.system.cycles(round(sampler.mean_steps)) < JOINT.least_cycles

    def _is_worth_a_trial(self) -> bool:
        sampler, kernel, density = self.sampler, self.sampler.kernel, self.sampler.system.density
        is_free = kernel.flow == "cayley" and kernel.step_size is None and kernel.trajectory_length is None
        blocks: list[Block] = density.blocks
        return (
            is_free
            and not (sampler.is_block or density.compiled or (density.custom and density.custom.spare_rows))
            and any(block.is_frame for block in blocks)
            and self._size <= JOINT.largest
            and sampler.mean_steps > JOINT.fewest_steps * self._relative_cost()
        )

    def _window(self, length: int, limit: int | None) -> list[State]:
        """With a limit on the steps, it also tunes them."""
        sampler, states = self.sampler, []
        stretch = JOINT.draws_per_entry * self._size / (JOINT.first_window * len(sampler.state.log_prob))
        for _ in range(round(length * min(max(stretch, 1), JOINT.longest_stretch))):
            sampler.step() if limit is None else self.tune_step(self._tune_length(limit))
            states.append(sampler.state)
        return states

    def _agreed(self, number: float) -> float:
        return float(self.pool.mean(self.sampler.state.log_prob.new_tensor(number)))

    def _fits(self, metric: JointMetric, window: list[State]) -> bool:
        """On every rank."""
        has_failed = True
        with contextlib.suppress(torch.linalg.LinAlgError):
            self.sampler.joint, has_failed = metric.fit(window), False
        return not self._agreed(has_failed)

    def _dense_wins(self, least_gain: float) -> bool:
        sampler, cost, old_steps = self.sampler, self._relative_cost(), self.sampler.mean_steps
        first = last = self._window(JOINT.first_window, None)
        metric = JointMetric(sampler.system.density.blocks, first)
        sampler.step_size, sampler.length = Tuned(JOINT.first_step), Tuned(JOINT.first_length)
        self.criterion = ChEES(self.pool)
        for length in JOINT.windows:
            if not self._fits(metric, last):
                return False
            sampler.step_size.restart()
            last = self._window(
                length, min(sampler.kernel.max_steps, math.ceil(CHEES.longest_jitter * old_steps))
            )
            if sampler.mean_steps * cost * least_gain > JOINT.hopeless * old_steps:
                return False
        sampler.step_size.freeze()
        sampler.length.freeze()
        old, new = map(self._agreed, metric.worths(first, last))
        new_cost, old_cost = sampler.mean_steps * cost + CHEES.overhead, old_steps + CHEES.overhead
        return new / new_cost > least_gain * old / old_cost

    def _choose_metric(self, least_gain: float) -> bool:
        """Try one dense metric over all blocks, and keep it if it yields so many times the effective draws for its cost."""
        sampler = self.sampler
        before = copy.copy(sampler.step_size), copy.copy(sampler.length), self.criterion
        if not (wins := self._dense_wins(least_gain)):
            sampler.joint, (sampler.step_size, sampler.length, self.criterion) = None, before
        return wins

    def retries_dense_metric(self) -> bool:
        """For a run that the blocks' own metrics have failed. If they stay, its chains go on from where they were."""
        sampler, state = self.sampler, self.sampler.state
        if sampler.system.is_joint or not self._is_worth_a_trial():
            return False
        if not (wins := self._choose_metric(JOINT.least_late_gain)):
            sampler.state = state
        return wins

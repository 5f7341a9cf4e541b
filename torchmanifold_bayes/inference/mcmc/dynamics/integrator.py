"""The leapfrog integrator over all blocks of a position, and the transition that it makes."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Generator, Tensor

from ...._random import choose, normal, uniform
from ....parameters.density import Density, Position
from ..base import Stats
from .flows import Parts
from .joint_flow import JointFlow

Momentum = list[Parts]
T = TypeVar("T")
DIVERGENCE = 1000.0
"""An energy error this large means that the integrator has blown up; Stan draws the line at the same place."""
REPROJECTION_PERIOD = 16
"""Steps between corrections of a frame, few enough to keep float32 orthonormal."""
# A step size is jittered from 0.85 to 1.2 times its mean, which breaks resonances. A rare draw is much shorter,
# which frees a chain from a place of high curvature.
_LONGEST_STEP, _STEP_RANGE, _RARE_SHORTENING, _RARITY = 1.2, 0.35, 0.6, 16


class Kicks(NamedTuple):
    """Shares of a step for the kicks between equal drifts. If the odd and even ones differ, steps come in pairs."""

    end: float
    odd: float
    even: float

    @property
    def stages(self) -> int:
        return 1 if self.odd == self.even else 2

    def between(self, steps: int, step: Callable[[float], list[T]], reproject: T) -> list[T]:
        """The stages of a trajectory between its first drift and its last gradient, for torch and compiled code alike.

        `step` gives those of a gradient, a kick of that share and a drift.
        """
        stages: list[T] = []
        for drifts in range(1, steps):
            stages += step(self.odd if drifts % 2 else self.even) + [reproject] * (
                drifts % REPROJECTION_PERIOD == 0
            )
        return [*stages, reproject]

    def whole(self, steps: int) -> int:
        """The next count whose kicks read the same backwards, as reversibility needs."""
        return steps + steps % self.stages


LEAPFROG = Kicks(0.5, 1.0, 1.0)
TWO_STAGE, FINE_TWO_STAGE = (Kicks(end, 2 - 2 * end, 2 * end) for end in (0.42356, 0.395))
"""The first is Blanes, Casas and Sanz-Serna's (2014): a far smaller energy error than leapfrog's, within a shorter stable
range. The second has none on a whitened Gaussian at a step of 0.5, and so does better where steps must be that short."""


def jittered(step_size: Tensor | float, draw: Tensor) -> Tensor:
    """A step size for each of the uniform draws."""
    return (_LONGEST_STEP - _STEP_RANGE * draw - _RARE_SHORTENING * draw**_RARITY) * step_size


class State(NamedTuple):
    position: Position
    log_prob: Tensor
    gradient: Position

    def where(self, mask: Tensor, other: "State") -> "State":
        """This state for the chains in `mask`, and `other` for the rest."""
        return State(
            [choose(mask, a, b) for a, b in zip(self.position, other.position, strict=True)],
            torch.where(mask, self.log_prob, other.log_prob),
            [choose(mask, a, b) for a, b in zip(self.gradient, other.gradient, strict=True)],
        )


def metropolis(state: State, proposal: State, coin: Tensor) -> State:
    """For a symmetric proposal and a uniform `coin`."""
    return proposal.where(coin.log() < proposal.log_prob - state.log_prob, state)


class Transition(NamedTuple):
    """Warm-up learns from the `end` of the trajectory and its `momentum`, whether or not that was accepted."""

    state: State
    stats: Stats
    end: Position
    momentum: Momentum


class Hamiltonian:
    """A density with one flow per block, or with one `JointFlow`. No method changes its arguments."""

    is_compiled = False
    """Whether whole trajectories, the density included, run in compiled code."""
    called_out: Sequence[str] = ()
    """The operations for which that code calls torch."""

    @property
    def graphs(self) -> str | None:
        """On CUDA, whether its steps are replayed as graphs, or why not."""
        return None

    def __init__(self, density: Density, flows: list[Any], kicks: Kicks = LEAPFROG) -> None:
        self.density, self.flows, self.kicks = density, flows, kicks
        self.is_joint = isinstance(flows[0], JointFlow)
        self.inner_step: Callable[..., Any] = self._inner_step

    def _shares(self, position: Position) -> list[Any]:
        """What each flow gets of a position, or of a gradient."""
        return [position] if self.is_joint else position

    def _whole(self, shares: list[Any]) -> Position:
        return shares[0] if self.is_joint else shares

    def at(self, position: Position) -> State:
        self.density.evaluations[0] += 1
        return State(position, *self.density(position))

    def given(self, density: Density) -> "Hamiltonian":
        """The system for the same parameters under other values of `held`. It replaces this one."""
        self.density = density
        return self

    def with_flows(self, flows: list[Any], state: State, path: str) -> "Hamiltonian":
        """Another system for the same density, evaluated in the same way."""
        return Hamiltonian(self.density, flows, self.kicks)

    def step_cycles(self) -> float | None:
        """Roughly what a leapfrog step costs, which is known only of compiled code."""
        return None

    def momentum_from(self, position: Position, noise: Position) -> Momentum:
        return [
            flow.momentum(x, z)
            for flow, x, z in zip(self.flows, self._shares(position), self._shares(noise), strict=True)
        ]

    def momentum(self, position: Position, generator: Generator) -> Momentum:
        return self.momentum_from(position, [normal(point, generator) for point in position])

    def inner(self, first: Momentum, second: Momentum) -> Tensor:
        terms = [flow.inner(a, b) for flow, a, b in zip(self.flows, first, second, strict=True)]
        return sum(terms[1:], terms[0])

    def energy(self, state: State, momentum: Momentum) -> Tensor:
        return 0.5 * self.inner(momentum, momentum) - state.log_prob

    def velocity(self, position: Position, momentum: Momentum) -> Position:
        each = zip(self.flows, self._shares(position), momentum, strict=True)
        return self._whole([flow.velocity(x, p) for flow, x, p in each])

    def strides(self, step: Tensor) -> Momentum:
        return [flow.stride(step) for flow in self.flows]

    def kick(
        self, position: Position, gradient: Position, momentum: Momentum, strides: Momentum, share: float
    ) -> Momentum:
        return [
            f.kick(x, g, p, s, share)
            for f, x, g, p, s in zip(
                self.flows, self._shares(position), self._shares(gradient), momentum, strides, strict=True
            )
        ]

    def drift(self, position: Position, momentum: Momentum, strides: Momentum) -> tuple[Position, Momentum]:
        moved = [
            f.drift(x, p, s)
            for f, x, p, s in zip(self.flows, self._shares(position), momentum, strides, strict=True)
        ]
        return self._whole([pair[0] for pair in moved]), [pair[1] for pair in moved]

    def kick_and_drift(
        self,
        position: Position,
        gradient: Position,
        momentum: Momentum,
        strides: Momentum,
        share: float = 1.0,
    ) -> tuple[Position, Momentum]:
        return self.drift(position, self.kick(position, gradient, momentum, strides, share), strides)

    def reproject(self, position: Position, momentum: Momentum) -> tuple[Position, Momentum]:
        moved = [
            flow.reproject(x, p)
            for flow, x, p in zip(self.flows, self._shares(position), momentum, strict=True)
        ]
        return self._whole([pair[0] for pair in moved]), [pair[1] for pair in moved]

    def _inner_step(
        self, position: Position, momentum: Momentum, strides: Momentum, share: float
    ) -> tuple[Position, Momentum]:
        return self.kick_and_drift(
            position, self.density(position, need_value=False)[1], momentum, strides, share
        )

    def integrate(
        self, state: State, momentum: Momentum, strides: Momentum, steps: int
    ) -> tuple[State, Momentum]:
        """Steps of one gradient each. The density's value is computed only at the end."""
        kicks, steps = self.kicks, self.kicks.whole(steps)

        def step(share: float) -> list[Callable[..., Any]]:
            return [functools.partial(self.inner_step, strides=strides, share=share)]

        with torch.inference_mode(self.density.closed_form and not self.density.compiled), torch.no_grad():
            position, momentum = self.kick_and_drift(
                state.position, state.gradient, momentum, strides, kicks.end
            )
            for stage in kicks.between(steps, step, self.reproject):
                position, momentum = stage(position, momentum)
            self.density.evaluations[0] += steps - 1
            end = self.at(position)
            return end, self.kick(position, end.gradient, momentum, strides, kicks.end)

    def judge(
        self, energy: Tensor, end: State, momentum: Momentum, log_prob: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The fall in energy since a start at `log_prob`, and whether the end lies beyond a wall.

        A trajectory that blew up may also end at −inf, but not with a moderate momentum.
        """
        kinetic = 0.5 * self.inner(momentum, momentum)
        gain = (energy - kinetic + end.log_prob).nan_to_num(-math.inf, -math.inf, -math.inf)
        return gain, (end.log_prob == -math.inf) & (kinetic < energy + log_prob + DIVERGENCE)

    def decide(
        self, state: State, energy: Tensor, end: State, momentum: Momentum, coin: Tensor
    ) -> tuple[State, Stats]:
        """The Metropolis test of a trajectory that began with `energy`, against a uniform `coin`."""
        gain, wall = self.judge(energy, end, momentum, state.log_prob)
        accepted = coin.log() < gain
        stats = {
            "acceptance": gain.clamp_max(0).exp(),
            "divergent": (gain < -DIVERGENCE) & ~wall,
            "wall": wall,
            "energy": torch.where(accepted, energy - gain, energy),
        }
        return end.where(accepted, state), stats

    def transition(self, state: State, step: Tensor, steps: int, generator: Generator) -> Transition:
        """One Metropolis-corrected trajectory."""
        momentum = self.momentum(state.position, generator)
        energy = self.energy(state, momentum)
        end, momentum = self.integrate(state, momentum, self.strides(step), steps)
        state, stats = self.decide(state, energy, end, momentum, uniform(energy, generator))
        return Transition(state, stats, end.position, momentum)

"""The leapfrog integrator over all blocks of a position."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from ..._random import choose
from ...parameters.density import Density, Position
from .flows import Flow, Parts

Momentum = list[Parts]
DIVERGENCE = 1000.0
_POLISH_PERIOD = 16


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


class Hamiltonian:
    """A density with one flow per block. No method changes its arguments."""

    def __init__(self, density: Density, flows: list[Flow]) -> None:
        self.density, self.flows = density, flows
        self.inner_step: Callable[..., Any] = self._inner_step

    def at(self, position: Position) -> State:
        self.density.evaluations[0] += 1
        return State(position, *self.density(position))

    def momentum(self, position: Position, generator: Generator) -> Momentum:
        return [flow.momentum(point, generator) for flow, point in zip(self.flows, position, strict=True)]

    def inner(self, first: Momentum, second: Momentum) -> Tensor:
        terms = [flow.inner(a, b) for flow, a, b in zip(self.flows, first, second, strict=True)]
        return sum(terms[1:], terms[0])

    def energy(self, state: State, momentum: Momentum) -> Tensor:
        return 0.5 * self.inner(momentum, momentum) - state.log_prob

    def strides(self, step: Tensor) -> Momentum:
        return [flow.stride(step) for flow in self.flows]

    def kick(
        self, position: Position, gradient: Position, momentum: Momentum, strides: Momentum, share: float
    ) -> Momentum:
        return [
            f.kick(x, g, p, s, share)
            for f, x, g, p, s in zip(self.flows, position, gradient, momentum, strides, strict=True)
        ]

    def drift(self, position: Position, momentum: Momentum, strides: Momentum) -> tuple[Position, Momentum]:
        moved = [f.drift(x, p, s) for f, x, p, s in zip(self.flows, position, momentum, strides, strict=True)]
        return [pair[0] for pair in moved], [pair[1] for pair in moved]

    def polish(self, position: Position, momentum: Momentum) -> tuple[Position, Momentum]:
        moved = [flow.polish(x, p) for flow, x, p in zip(self.flows, position, momentum, strict=True)]
        return [pair[0] for pair in moved], [pair[1] for pair in moved]

    def _inner_step(
        self, position: Position, momentum: Momentum, strides: Momentum
    ) -> tuple[Position, Momentum]:
        gradient = self.density(position, need_value=False)[1]
        return self.drift(position, self.kick(position, gradient, momentum, strides, 1.0), strides)

    def integrate(
        self, state: State, momentum: Momentum, strides: Momentum, steps: int
    ) -> tuple[State, Momentum]:
        """Leapfrog steps, with adjacent half kicks merged and the density's value computed only at the end."""
        with torch.inference_mode(self.density.closed_form and not self.density.compiled), torch.no_grad():
            momentum = self.kick(state.position, state.gradient, momentum, strides, 0.5)
            position, momentum = self.drift(state.position, momentum, strides)
            for index in range(1, steps):
                position, momentum = self.inner_step(position, momentum, strides)
                if index % _POLISH_PERIOD == 0:
                    position, momentum = self.polish(position, momentum)
            self.density.evaluations[0] += steps - 1
            position, momentum = self.polish(position, momentum)
            end = self.at(position)
            return end, self.kick(position, end.gradient, momentum, strides, 0.5)

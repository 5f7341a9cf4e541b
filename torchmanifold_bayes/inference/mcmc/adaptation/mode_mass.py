"""The log mass of the mode that each chain is in, by Laplace's approximation at the chain's own position."""

import torch
from torch import Generator, Tensor
from torch.nn.functional import normalize

from ....parameters.local import rescaling
from ...lanczos import RESOLVED, laplace_terms, spectrum
from ..dynamics.flows import FrameFlow
from ..dynamics.integrator import Hamiltonian, Momentum, State
from .settings import RESTARTS


class _Curvature:
    """The negative Hessian at each chain, on flat vectors `(chain, size)` in units of that chain's own scales."""

    def __init__(self, system: Hamiltonian, state: State, generator: Generator) -> None:
        self.system, self.state, self.generator = system, state, generator
        self.like = system.momentum(state.position, generator)
        self.factors = [
            [torch.ones_like(s) for s in f.mean_squares(p)]
            for f, p in zip(system.flows, self.like, strict=True)
        ]
        for _ in range(RESTARTS.rounds):
            changes = [self._parts(self.times(self.noise())) for _ in range(RESTARTS.round_probes)]
            for index, flow in enumerate(system.flows):
                squares = zip(*(flow.mean_squares(change[index]) for change in changes), strict=True)
                self.factors[index] = [
                    factor * rescaling(torch.stack(square).nanmean(0))
                    for factor, square in zip(self.factors[index], squares, strict=True)
                ]

    def _flat(self, momentum: Momentum) -> Tensor:
        """A frame's second part is skew, so each of its directions stands twice."""
        return torch.cat(
            [part.flatten(1) * 0.5 ** (i / 2) for parts in momentum for i, part in enumerate(parts)], 1
        )

    def _parts(self, vector: Tensor) -> Momentum:
        pieces = iter(vector.split([part[0].numel() for parts in self.like for part in parts], 1))
        return [
            [next(pieces).reshape(p.shape) * 2 ** (i / 2) for i, p in enumerate(parts)] for parts in self.like
        ]

    def _scaled(self, momentum: Momentum) -> Momentum:
        return [
            [p * f for p, f in zip(*pair, strict=True)] for pair in zip(momentum, self.factors, strict=True)
        ]

    def noise(self) -> Tensor:
        return self._flat(self.system.momentum(self.state.position, self.generator))

    def force(self, state: State) -> Tensor:
        flows = self.system.flows
        forces = [flow.force(x, g) for flow, x, g in zip(flows, state.position, state.gradient, strict=True)]
        return self._flat(self._scaled(self.system.reproject(self.state.position, forces)[1]))

    def times(self, vector: Tensor) -> Tensor:
        system, step = self.system, RESTARTS.step / vector.abs().amax(1).clamp_min(RESTARTS.exhausted)
        momentum = self._scaled(self._parts(vector))
        back, ahead = (
            self.force(system.at(system.drift(self.state.position, momentum, system.strides(sign * step))[0]))
            for sign in (-1, 1)
        )
        # A frame is bounded, so even a flat direction has only so much room.
        walls = [
            [
                p * f * (s / c).square() * isinstance(flow, FrameFlow)
                for p, f, s, c in zip(*own, flow.scales, flow.ceilings, strict=True)
            ]
            for flow, *own in zip(system.flows, momentum, self.factors, strict=True)
        ]
        return (back - ahead) / (2 * step.unsqueeze(1)) + self._flat(walls)

    def log_volume(self) -> tuple[Tensor, Tensor]:
        """Of the unit cube, and the number of its dimensions."""
        volumes, counts = [], []
        for flow, factors in zip(self.system.flows, self.factors, strict=True):
            logs = [(factor * scale).log() for factor, scale in zip(factors, flow.scales, strict=True)]
            volumes.append(flow.log_volume(logs))
            counts.append(flow.log_volume([torch.ones_like(log) for log in logs]))
        return torch.stack(volumes).sum(0).double(), torch.stack(counts).sum(0).double()


def log_masses(system: Hamiltonian, state: State, generator: Generator) -> tuple[Tensor, Tensor]:
    """A low and a high estimate `(chain,)`, up to one constant. NaN for a chain with no finite density around it."""
    curvature = _Curvature(system, state, generator)
    volume, size = curvature.log_volume()
    steps = max(1, min(int(size[0]), RESTARTS.lanczos_steps))
    probes = [normalize(curvature.noise()) * size.sqrt().unsqueeze(1) for _ in range(RESTARTS.lanczos_probes)]

    def times(vectors: Tensor) -> Tensor:
        return curvature.times(vectors.to(state.position[0].dtype)).double()

    spectra = [
        spectrum(times, first.double(), steps, RESTARTS.exhausted)
        for first in (curvature.force(state), *probes)
    ]
    nodes, weights = map(torch.stack, zip(*spectra, strict=True))
    estimates = []
    for floor, sign, pick in ((RESOLVED, -1, torch.minimum), (RESTARTS.flattest, 1, torch.maximum)):
        rise, width, error = laplace_terms(nodes, weights, floor)
        # The peak lies half the dimension above a typical draw, but a chain may not have reached a typical place.
        estimates.append(
            state.log_prob + pick(rise, size / 2) + volume + width + sign * RESTARTS.standard_errors * error
        )
    return estimates[0], estimates[1]

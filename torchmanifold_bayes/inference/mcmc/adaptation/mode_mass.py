"""The log mass of the mode that each chain is in, by Laplace's approximation at the chain's own position."""

import torch
from torch import Generator, Tensor

from ....parameters.local import rescaling
from ..dynamics.flows import FrameFlow
from ..dynamics.integrator import Hamiltonian, Momentum, State

_STEP = 0.3
"""Curvature is measured over this share of a mode's width, so that kinks and rounding count for little."""
_ROUNDS, _ROUND_PROBES = 12, 4
"""Of the search for each chain's own scales. A round changes one at most tenfold."""
_LANCZOS_STEPS, _LANCZOS_PROBES = 40, 3
_EXHAUSTED = 1e-4
"""A Lanczos residual this short is the error of the differences: the probe has no directions left."""
_RESOLVED, _FLATTEST = 1e-2, 1e-8
"""Curvatures below the first are poorly measured. One estimate takes them as that, the other as low as the second."""
_STANDARD_ERRORS = 2


class _Curvature:
    """The negative Hessian at each chain, on flat vectors `(chain, size)` in units of that chain's own scales."""

    def __init__(self, system: Hamiltonian, state: State, generator: Generator) -> None:
        self.system, self.state, self.generator = system, state, generator
        self.like = system.momentum(state.position, generator)
        self.factors = [
            [torch.ones_like(s) for s in f.mean_squares(p)]
            for f, p in zip(system.flows, self.like, strict=True)
        ]
        for _ in range(_ROUNDS):
            changes = [self._parts(self.times(self.noise())) for _ in range(_ROUND_PROBES)]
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
        return self._flat(self._scaled(self.system.polish(self.state.position, forces)[1]))

    def times(self, vector: Tensor) -> Tensor:
        system, step = self.system, _STEP / vector.abs().amax(1).clamp_min(_EXHAUSTED)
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

    def spectrum(self, vector: Tensor, steps: int) -> tuple[Tensor, Tensor]:
        """Lanczos' quadrature of the curvatures' sizes as `vector` sees them: nodes and weights `(chain, steps)`."""
        basis = torch.nn.functional.normalize(vector).unsqueeze(1)
        band = vector.new_zeros(len(vector), steps + 1, steps + 1, dtype=torch.float64)
        for index in range(steps):
            image = self.times(basis[:, index])
            band[:, index, index] = (image * basis[:, index]).sum(1)
            for _ in range(2):
                image = image - (basis.mT @ (basis @ image.unsqueeze(2)))[..., 0]
            length = image.norm(dim=1, keepdim=True)
            band[:, index + 1, index] = length[:, 0]
            basis = torch.cat(
                [basis, (image / length.masked_fill(length < _EXHAUSTED, torch.inf)).unsqueeze(1)], 1
            )
        nodes, vectors = torch.linalg.eigh(band[:, :steps, :steps].nan_to_num(0.0, 0.0, 0.0))
        return nodes.abs(), vectors[:, 0].square().masked_fill(
            ~band.isfinite().all((1, 2)).unsqueeze(1), torch.nan
        )


def log_masses(system: Hamiltonian, state: State, generator: Generator) -> tuple[Tensor, Tensor]:
    """A low and a high estimate `(chain,)`, up to one constant. NaN for a chain with no finite density around it."""
    curvature = _Curvature(system, state, generator)
    volume, size = curvature.log_volume()
    steps = max(1, min(int(size[0]), _LANCZOS_STEPS))
    force = curvature.force(state)
    nodes, weights = curvature.spectrum(force, steps)
    # The peak lies half the dimension above a typical draw, but a chain may not have reached a typical place.
    climb = (weights / nodes.clamp_min(_RESOLVED)).sum(1) * force.square().sum(1) / 2
    spectra = [curvature.spectrum(curvature.noise(), steps) for _ in range(_LANCZOS_PROBES)]
    estimates = []
    for floor, sign, pick in ((_RESOLVED, -1, torch.minimum), (_FLATTEST, 1, torch.maximum)):
        widths = torch.stack([-size / 2 * (w * n.clamp_min(floor).log()).sum(1) for n, w in spectra])
        error = _STANDARD_ERRORS * widths.std(0) / _LANCZOS_PROBES**0.5
        estimates.append(state.log_prob + pick(climb, size / 2) + volume + widths.mean(0) + sign * error)
    return estimates[0], estimates[1]

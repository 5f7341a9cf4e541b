"""Learning the scales of the flows: from curvature probes at first, then from windows of draws."""

import torch
from torch import Generator, Tensor

from ...._random import choose
from ....geometry.frames import identity, polar
from ....parameters.local import rescaling
from ...covariance import balanced_root
from ...distributed import Pool
from ..base import Stateful
from ..dynamics.flows import DenseFlow, Flow, FrameFlow, Parts
from ..dynamics.integrator import Hamiltonian, State
from .settings import SETTLING, WALLS, WINDOWS
from .walls import is_outside


def probe_curvature(system: Hamiltonian, state: State, generator: Generator, pool: Pool, rounds: int) -> None:
    """Rescale until a unit move changes the force by about one. Unlike draws, this works far from the mode."""
    chains = len(state.log_prob)
    repeats = -(-SETTLING.least_probes // (chains * pool.size))
    step = state.position[0].new_full((chains,), SETTLING.probe_step)
    before_growth = None
    for _ in range(rounds):
        probes = []
        for _ in range(repeats):
            momentum = system.momentum(state.position, generator)
            probes.append(system.at(system.drift(state.position, momentum, system.strides(step))[0]))
        outside = torch.stack([is_outside(probe) for probe in probes])
        probed, changes = [flow.scales for flow in system.flows], []
        for index, flow in enumerate(system.flows):
            before = flow.force(state.position[index], state.gradient[index])
            squares = []
            for probe, is_lost in zip(probes, outside, strict=True):
                slope = probe.gradient[index]
                after = flow.force(
                    probe.position[index], choose(is_lost, torch.full_like(slope, torch.nan), slope)
                )
                squares.append(
                    flow.mean_squares(
                        [(a - b) / SETTLING.probe_step for a, b in zip(after, before, strict=True)]
                    )
                )
            old = flow.scales
            flow.rescale(
                [rescaling(pool.mean(torch.cat(part).nanmean(0))) for part in zip(*squares, strict=True)]
            )
            changes += [(a / b).log().abs().max() for a, b in zip(flow.scales, old, strict=True)]
        summary = pool.mean(outside.to(step.dtype).mean()), torch.stack(changes).nan_to_num(0.0).max()
        share_outside, change = torch.stack(summary).tolist()
        if before_growth and share_outside > WALLS.share:
            # Walls show no curvature, so the growth that reached them is taken back.
            for flow, own, earlier in zip(system.flows, probed, before_growth, strict=True):
                flow.scales = [*map(torch.minimum, own, earlier)]
            return
        if change < SETTLING.settled_change:
            return
        before_growth = probed


class Window(Stateful):
    """Running sums for one block, so that memory does not grow with the length of warm-up."""

    saved = ("count", "sums", "origin")

    def __init__(self, flow: Flow, pool: Pool, pace: float = 1.0) -> None:
        """A free block's scales are set to `pace` times its sds."""
        self.flow, self.pool, self.pace = flow, pool, pace
        self.count = 0
        self.sums: Parts = []
        self.origin: Tensor | None = None

    def add(self, point: Tensor, gradient: Tensor) -> None:
        flow = self.flow
        if isinstance(flow, FrameFlow):
            terms = flow.mean_squares(flow.force(point, gradient))
        else:
            self.origin = point if self.origin is None else self.origin
            pair = torch.stack([(point - self.origin) / flow.scales[0], gradient * flow.scales[0]]).double()
            terms = [pair, pair.mT @ pair if isinstance(flow, DenseFlow) else pair.square().sum(1)]
        self.sums = [a + b for a, b in zip(self.sums, terms, strict=True)] if self.count else terms
        self.count += 1

    def apply(self) -> None:
        if self.count >= WINDOWS.shortest:
            (self._update_frame if isinstance(self.flow, FrameFlow) else self._update_free)()
        self.count, self.sums, self.origin = 0, [], None

    def _update_frame(self) -> None:
        """Pool the chains, except where they differ by more than noise, as when they order columns differently."""
        flow, scales = self.flow, []
        for total, scale, ceiling in zip(self.sums, flow.scales, flow.ceilings, strict=True):
            precision = (total / self.count / scale.square()).nan_to_num(0.0) + ceiling.pow(-2)
            logs = precision.log()
            spread = self.pool.mean((logs - self.pool.mean(logs.mean(0))).square().mean(0))
            own = (1 - WINDOWS.noise_in_log_precision / self.count / spread).clamp(0, 1)
            scales.append(torch.lerp(self.pool.mean(precision.mean(0)).log(), logs, own).mul(-0.5).exp())
        flow.scales = scales

    def _update_free(self) -> None:
        """Solve Σ Cov(gradient) Σ = Cov(draws), with each chain centred on its own mean."""
        flow, (first, second) = self.flow, self.sums
        dense = isinstance(flow, DenseFlow)
        centred = second - (first.mT @ first if dense else first.square().sum(1)) / self.count
        covariance = self.pool.mean(centred / (first.shape[1] * (self.count - 1)))
        size = first.shape[1] * (self.count - 1) * self.pool.size
        if not covariance.isfinite().all():
            return
        draws, forces = covariance.diagonal(dim1=1, dim2=2) if dense else covariance
        ratio = (
            (draws / forces)
            .pow(0.25)
            .nan_to_num(1.0)
            .clamp(1 / WINDOWS.largest_rescaling, WINDOWS.largest_rescaling)
        )
        ratio = (self.pace * ratio).pow(size / (size + WINDOWS.prior_draws))
        flow.scales = [flow.scales[0] * ratio.to(flow.scales[0].dtype)]
        if isinstance(flow, DenseFlow):
            outer = ratio[:, None] * ratio
            flow.mixing = self._mixing(flow.mixing, covariance[0] / outer, covariance[1] * outer, size)

    @staticmethod
    def _mixing(old: Tensor, draws: Tensor, forces: Tensor, size: int) -> Tensor:
        """Estimated in the coordinates that the old matrix whitens, and shrunk towards them."""
        root = old.double() / old.double().norm(dim=0)
        inverse = torch.linalg.inv(root)
        draws, forces = inverse.mT @ draws @ inverse, root @ forces @ root.mT
        typical = (draws.diagonal() * forces.diagonal()).sqrt().median().clamp_min(WINDOWS.least_typical)
        if typical.isnan():
            # Chains that never moved leave variances of rounding error, which may be negative.
            return old
        ridge = typical * (len(old) / size + WINDOWS.least_ridge) * identity(len(old), root)
        balanced = balanced_root(draws + ridge, forces + ridge)
        # The symmetric root turns the old axes least.
        return (polar(balanced).mT @ balanced @ root).to(old.dtype)

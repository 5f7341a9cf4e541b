"""Flat coordinates around a point, in which optimisers and Gaussian guides can treat frames as vectors."""

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Generator, Tensor, nn

from .._random import normal
from ..geometry.frames import from_basis, to_basis
from ..geometry.manifolds import Frames
from .basis import store_basis, stored_basis
from .batched import Values, per_chain_sum
from .sites import Site, with_manifold


class Patch(nn.Module):
    """One site's coordinates: offsets for a free site, a chart centred on the anchor for a frame."""

    anchor: Tensor

    def __init__(self, site: Site) -> None:
        super().__init__()
        self.name, self.manifold, self.chart = site.name, site.manifold, site.chart
        self.register_buffer("anchor", site.start.clone())
        self.size = self.manifold.dimension(self.anchor.shape)
        self.move_to(self.anchor)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(with_manifold(state))

    def move_to(self, raw: Tensor) -> None:
        self.anchor = raw.detach().clone()
        if not self.manifold.is_flat:
            store_basis(self, self.anchor)

    def raw(self, offsets: Tensor) -> tuple[Tensor, Tensor | None]:
        if not isinstance(self.manifold, Frames):
            return self.anchor + offsets.reshape(-1, *self.anchor.shape), None
        *lead, n, k = self.anchor.shape
        offsets = offsets.reshape(len(offsets), *lead, self.manifold.dimension((n, k)))
        frame, log_volume = self.manifold.chart(offsets, n, k)
        return from_basis(stored_basis(self), frame), log_volume

    def offsets(self, raw: Tensor) -> Tensor:
        if not isinstance(self.manifold, Frames):
            return (raw - self.anchor).reshape(len(raw), -1)
        return self.manifold.coordinates(to_basis(stored_basis(self), raw)).flatten(1)


_Patch = Patch
"""The name in guides that the first release pickled."""


class LocalCoordinates(nn.Module):
    """A one-to-one map from `(batch, size)` vectors to the values of some sites; zero is the anchor."""

    unit: Tensor

    def __init__(self, sites: list[Site]) -> None:
        super().__init__()
        self.patches: list[Patch] = nn.ModuleList(Patch(site.as_frame()) for site in sites)  # type: ignore[assignment]
        self.sizes = [patch.size for patch in self.patches]
        self.register_buffer("unit", sites[0].start.new_full((sum(self.sizes),), 0.1))

    def forward(self, point: Tensor, mode: bool = False, centring: bool = False) -> tuple[Values, Tensor]:
        """The values, and the log measure to add to their density; with `mode`, only the charts' priors.

        `centring` leaves out the terms that depend on the anchor, which a search for an anchor must not see.
        """
        values, measure = {}, point.new_zeros(len(point))
        for patch, offsets in zip(self.patches, (point * self.unit).split(self.sizes, -1), strict=True):
            raw, term = patch.raw(offsets)
            values[patch.name] = raw if patch.chart is None else patch.chart(raw)
            if patch.manifold.is_flat and patch.chart is not None:
                term = patch.chart.log_prior(raw) if mode else patch.chart.log_measure(raw)
            elif mode or centring:
                term = None
            if term is not None:
                measure = measure + per_chain_sum(term)
        return values, measure if mode or centring else measure + self.unit.log().sum()

    def anchoring(self) -> dict[str, Tensor]:
        """By name, the buffers in which these coordinates differ from those around another point."""
        own = (
            patch.named_buffers(f"patches.{index}", recurse=False) for index, patch in enumerate(self.patches)
        )
        return dict(itertools.chain([("unit", self.unit)], *own))

    def offsets(self, raws: list[Tensor]) -> Tensor:
        """The vectors `(batch, size)` of the sites' own coordinates."""
        return (
            torch.cat([patch.offsets(raw) for patch, raw in zip(self.patches, raws, strict=True)], 1)
            / self.unit
        )

    def offsets_of(self, values: Values) -> Tensor:
        """The inverse of calling it."""
        pairs = ((patch.chart, values[patch.name]) for patch in self.patches)
        return self.offsets(
            [value if chart is None else chart.right_inverse(value) for chart, value in pairs]
        )

    def name_at(self, weights: Tensor) -> str:
        """The parameter whose coordinates have the most of `(size,)`."""
        totals = torch.stack([part.sum() for part in weights.split(self.sizes)])
        return self.patches[int(totals.argmax())].name

    @torch.no_grad()
    def recenter(self, point: Tensor) -> None:
        for patch, offsets in zip(self.patches, (point * self.unit).split(self.sizes), strict=True):
            patch.move_to(patch.raw(offsets[None])[0][0])

    def ceiling(self) -> Tensor:
        """Beyond one unit of a log or an angle, a chart is too far from linear for curvature to mean much."""
        limits = [
            (p.size, torch.inf if p.manifold.is_flat and p.chart is None else 1.0) for p in self.patches
        ]
        return torch.cat([self.unit.new_full((size,), limit) for size, limit in limits])

    def calibrate(self, log_prob: Callable[[Tensor], Tensor], generator: Generator, probes: int = 8) -> None:
        """Choose units in which the curvature at the anchor is near one, whatever the data's units are."""
        ceiling = self.ceiling()
        for _ in range(25):
            points = 0.3 * normal(self.unit, generator, (probes + 1, len(self.unit))).sign()
            points[0] = 0
            slopes = slopes_of(log_prob, points)
            factor = rescaling(((slopes[1:] - slopes[0]) / 0.3).square().mean(0))
            before, self.unit = self.unit, torch.minimum(self.unit * factor, ceiling)
            if (self.unit / before).log().abs().max() < 0.4:
                break


def slopes_of(log_prob: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
    with torch.enable_grad():
        try:
            return torch.autograd.grad(log_prob(points.requires_grad_()).sum(), points)[0]
        except (torch.linalg.LinAlgError, ValueError):
            return torch.full_like(points, torch.nan)


def rescaling(squared_force: Tensor) -> Tensor:
    """One step of Ruiz's equilibration, from the mean squared change of a gradient in the current units."""
    factor = squared_force.pow(-0.25).clamp(0.03, 10).nan_to_num(0.1)
    return torch.where(squared_force == 0, 1.0, factor)

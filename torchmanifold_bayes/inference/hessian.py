"""The exact curvature at an anchor, with the directions of declared rotations held still."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._checks import warn
from ..geometry.frames import identity
from ..parameters.data import row_count
from ..parameters.local import LocalCoordinates, slopes_of
from .objective import Objective

_POINTS = 32
"""Enough to hide torch's overhead, and few enough for a large density's temporaries."""
_ORBIT_ANGLE, _LEAST_ORBIT = 0.01, 1e-3
"""Far above float32's rounding; and the share of the longest orbit direction that still counts as one."""
_HELD_CURVATURE = 1e8
"""Along an orbit, which leaves the guide a density but moves no draw."""


class Whitening(NamedTuple):
    """Standard normal rows times `basis` have the Gaussian's spread. `newton` is its peak, as such a row."""

    basis: Tensor
    newton: Tensor
    holds_orbits: bool


def _slopes(objective: Objective, local: LocalCoordinates, points: Tensor) -> Tensor:
    """On all rows."""
    batches = objective.batches

    def share(points: Tensor, batch: tuple, weight: float) -> Tensor:
        values, measure = local(points)
        return weight * (objective(values, batch) + measure)

    parts = (
        [(objective.target.data, 1.0)]
        if batches is None
        else ((b, row_count(b) / batches.rows) for b in batches.epoch())
    )
    total = torch.zeros_like(points, dtype=torch.float64)
    for batch, weight in parts:
        total += slopes_of(lambda leaves: share(leaves, batch, weight), points.clone())  # noqa: B023
    return total


@torch.no_grad()
def _orbit_axes(objective: Objective, local: LocalCoordinates) -> Tensor:
    """Orthonormal columns. A subspace's own coordinates have no direction that turns its basis."""
    point = {name: value[0] for name, value in local(torch.zeros_like(local.unit)[None])[0].items()}
    turning = {patch.name for patch in local.patches if not patch.manifold.is_subspace}

    def offsets(angle: float) -> list[Tensor]:
        moves = (m for s in objective.symmetries if turning & set(s.names) for m in s.turns(point, angle))
        return [
            local.offsets_of({name: value[None] for name, value in (point | move(point)).items()})
            for move in moves
        ]

    if not (ahead := offsets(_ORBIT_ANGLE)):
        return local.unit.new_zeros(len(local.unit), 0).double()
    directions = torch.cat(ahead).double() - torch.cat(offsets(-_ORBIT_ANGLE))
    axes, lengths, _ = torch.linalg.svd(directions.mT, full_matrices=False)
    return axes[:, lengths > _LEAST_ORBIT * lengths[0]]


def whitening(objective: Objective, local: LocalCoordinates, tick: Callable[[], None]) -> Whitening:
    """By central differences of the gradient, since a closed form has no second derivative. `local` is calibrated."""
    eye, rows = identity(len(local.unit), local.unit), []
    # This step balances the rounding against the curvature's own change.
    step = torch.finfo(eye.dtype).eps ** 0.25
    for part in eye.split(_POINTS // 2):
        behind, ahead = _slopes(objective, local, step * torch.cat([-part, part])).chunk(2)
        rows.append((behind - ahead) / (2 * step))
        tick()
    hessian = torch.cat(rows)
    if not (is_finite := hessian.isfinite().all(1)).all():
        raise ValueError(
            f"The density is not finite on all sides of {local.name_at(~is_finite)}'s mode. Constrain it with "
            "tmb.constrain, or use tmb.sample."
        )
    orbits = _orbit_axes(objective, local)
    for _ in range(2):
        hessian = (hessian - hessian @ orbits @ orbits.mT).mT
    curvatures, axes = torch.linalg.eigh((hessian + hessian.mT) / 2 + _HELD_CURVATURE * orbits @ orbits.mT)
    least = (local.unit / local.ceiling()).double().square() @ axes.square()
    if (is_flat := curvatures < step**2 * 10).any():
        warn(
            f"The density is flat or rising in {int(is_flat.sum())} directions, mostly of "
            f"{local.name_at(axes[:, is_flat].square().sum(1))}, along which the Gaussian's spread means nothing. Raise "
            "steps, give it a prior, declare a symmetry in symmetries(), or for a network use curvature='kronecker'."
        )
    basis = (axes * torch.where(is_flat, curvatures.abs().clamp_min(1), curvatures.maximum(least)).rsqrt()).mT
    return Whitening(basis, basis @ _slopes(objective, local, 0 * eye[:1])[0], orbits.shape[1] > 0)

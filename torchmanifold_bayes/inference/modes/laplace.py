"""Laplace's approximation to the mass around a peak."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor
from torch.linalg import vecdot

from ..._random import signs
from ...geometry.frames import identity
from ..krylov import krylov
from .landscape import Function, Landscape, with_slopes

LARGEST_DENSE = 2000
"""Beyond this many dimensions, a Hessian or covariance costs more than sampling."""
BOUND_ERRORS = math.sqrt(2)
"""A little under the √3 of a uniform law between the bounds, so that their error errs on the large side."""
_PROBES, _LANCZOS_STEPS = 6, 20
"""They give a log mass to within a few units in a thousand dimensions, which is enough to drop most peaks."""
_DIFFERENCE = 0.05
"""In units of the curvature: short enough to be linear, and long beside float32's rounding."""
_FLATTEST, _RESOLVED = 1e-6, 1e-2
"""Curvatures below the second are too poorly measured to say how much further a peak would rise."""


class Mass(NamedTuple):
    """If `is_bounded`, all that is known is that the log mass lies within `BOUND_ERRORS` errors of `log`."""

    log: float
    error: float
    is_bounded: bool = False


def is_below(mass: Mass, other: Mass, gap: float) -> bool:
    """Whether one log mass is less than another by more than `gap`, at the worse bounds and two standard errors."""
    slack = BOUND_ERRORS * sum(each.error for each in (mass, other) if each.is_bounded)
    error = math.hypot(*(each.error for each in (mass, other) if not each.is_bounded))
    return mass.log + slack + 2 * error < other.log - gap


def _lanczos(bend: Function, firsts: Tensor) -> tuple[Tensor, Tensor]:
    """For each of `(probe, size)`, the nodes and weights of a quadrature over the spectrum, as that vector sees it."""
    _, nodes, vectors = krylov(bend, firsts, _LANCZOS_STEPS)
    return nodes, vectors[:, 0].square() * firsts.square().sum(1, keepdim=True)


def _spectra(bend: Function, slope: Tensor, is_dense: bool, generator: Generator) -> tuple[Tensor, Tensor]:
    """Curvatures and their weights: first as the slope sees them, and then for each estimate of their counts."""
    if not is_dense:
        return _lanczos(bend, torch.cat([slope[None], signs(slope.expand(_PROBES, -1), generator)]))
    hessian = bend(identity(len(slope), slope))
    curvatures, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
    return curvatures.expand(2, -1), torch.stack([(slope @ axes).square(), torch.ones_like(slope)])


def laplace_mass(landscape: Landscape, vector: Tensor, is_quick: bool) -> Mass:
    """The error is that of estimating the Hessian's determinant from probes, which is done if it is quicker or needed."""
    local, density = landscape.around(vector)
    local.calibrate(density, landscape.generator)
    size = len(local.unit)
    (value,), (slope,) = with_slopes(density, torch.zeros_like(local.unit)[None])

    def bend(directions: Tensor) -> Tensor:
        return (slope - with_slopes(density, _DIFFERENCE * directions.to(slope))[1]).double() / _DIFFERENCE

    is_dense = size <= (2 * _PROBES * _LANCZOS_STEPS if is_quick else LARGEST_DENSE)
    curvatures, weights = _spectra(bend, slope.double(), is_dense, landscape.generator)
    rise = (weights[0] / curvatures[0].abs().clamp_min(_RESOLVED)).sum().clamp_max(size)
    halves = vecdot(weights[1:], curvatures[1:].abs().clamp_min(_FLATTEST).log()) / 2
    return Mass(
        float(value + rise / 2 - halves.mean()), 0.0 if is_dense else float(halves.std()) / math.sqrt(_PROBES)
    )

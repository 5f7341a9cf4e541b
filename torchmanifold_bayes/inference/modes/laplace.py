"""Laplace's approximation to the mass around a peak."""

import math
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ..._random import signs
from ...geometry.frames import identity
from ..lanczos import laplace_terms, spectrum
from .landscape import Function, Landscape, with_slopes
from .settings import PEAKS

LARGEST_DENSE = 2000
"""Beyond this many dimensions, a Hessian or covariance costs more than sampling."""
BOUND_ERRORS = math.sqrt(2)
"""A little under the √3 of a uniform law between the bounds, so that their error errs on the large side."""
STANDARD_ERRORS = 2.0
"""Of a 95% interval."""


class Mass(NamedTuple):
    """If `is_bounded`, all that is known is that the log mass lies within `BOUND_ERRORS` errors of `log`."""

    log: float
    error: float
    is_bounded: bool = False


def is_below(mass: Mass, other: Mass, gap: float) -> bool:
    """Whether one log mass is less than another by more than `gap`, at the worse bounds and two standard errors."""
    slack = BOUND_ERRORS * sum(each.error for each in (mass, other) if each.is_bounded)
    error = math.hypot(*(each.error for each in (mass, other) if not each.is_bounded))
    return mass.log + slack + STANDARD_ERRORS * error < other.log - gap


def _spectra(bend: Function, slope: Tensor, is_dense: bool, generator: Generator) -> tuple[Tensor, Tensor]:
    """Curvatures and their weights: first as the slope sees them, and then for each estimate of their counts."""
    if not is_dense:
        return spectrum(
            bend,
            torch.cat([slope[None], signs(slope.expand(PEAKS.probes, -1), generator)]),
            PEAKS.lanczos_steps,
        )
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
        return (
            slope - with_slopes(density, PEAKS.difference * directions.to(slope))[1]
        ).double() / PEAKS.difference

    is_dense = size <= (2 * PEAKS.probes * PEAKS.lanczos_steps if is_quick else LARGEST_DENSE)
    rise, width, error = laplace_terms(
        *_spectra(bend, slope.double(), is_dense, landscape.generator), PEAKS.flattest
    )
    return Mass(float(value + rise.clamp_max(size / 2) + width), float(error))

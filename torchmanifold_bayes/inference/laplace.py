"""`fit_laplace`: a Gaussian in the tangent space at the mode."""

import functools
from typing import Any

import torch
from torch import Generator, nn

from .._checks import require_choice, require_count, warn
from .._random import Seed, as_generator
from ..parameters.local import LocalCoordinates
from ..parameters.target import LogProb, inference_device
from .blocks import MOST_SWEEPS, BlockGuide, Climb, takes_blocks
from .gauss_newton import GaussNewton, kronecker_axes
from .guide import Guide
from .hessian import whitening
from .map import ascend
from .modes.search import start_at_best
from .objective import Objective
from .progress import Progress

_LARGEST_SMALL, _LARGEST_EXACT = 1000, 5000
"""Coordinates. Up to the first, an exact Hessian takes seconds; at the second, its matrices take about a gigabyte."""
_STEPS, _TOLERANCE = 2000, 0.01
"""A rise this small in log density moves the mode by a seventh of an sd."""


@torch.inference_mode(False)
def fit_laplace(
    module: nn.Module,
    *data: Any,
    curvature: str = "auto",
    temperature: float = 1.0,
    steps: int | None = None,
    batch_size: int | None = None,
    seed: Seed = None,
    progress: bool = True,
    log_prob: LogProb = None,
    initialize: bool = True,
    starts: int | None = None,
) -> Guide:
    """Approximate the posterior by the Gaussian that has its mode and curvature. The module is left as it was.

    The coordinates are those of `fit_vi`, so every draw keeps its constraints, and the mode is that of the density
    in them. Directions in which a declared `Rotation` turns are held still, and draws are aligned as usual. Predict from a
    network with the guide's `linearized`.

    Args:
        curvature: "exact" is the whole Hessian, for up to 5,000 coordinates. "kronecker" is a network's Gauss-Newton
            matrix, with each weight's rows and columns correlated and the weights independent; it needs a prior
            and a per-row likelihood. "blocks" is for `ExponentialFamilyPCA` of counts or binary cells: every row and every
            column gets a Gaussian of its own. "auto" takes those for a network of over 1,000 coordinates, and for a table of
            over 5,000.
        steps: the most steps towards the mode. With 0, the Gaussian is centred on a module that you have trained.
        batch_size: rows per step, and per probe of the curvature. A `DataLoader` as the only data sets it too.
        starts: search from this many dispersed starts, and approximate the heaviest mode. By default there is one.
        temperature, seed, log_prob, initialize: as in `sample`.

    >>> X = torch.randn(99, 1) * 5 + torch.randn(99, 5)
    >>> posterior = tmb.fit_laplace(tmb.models.PPCA(5, 1), X, progress=False).sample(1000)
    """
    require_choice("curvature", curvature, ("auto", "exact", "kronecker", "blocks"))
    limit = _STEPS if steps is None else require_count("steps", steps, 0)
    generator = as_generator(seed, inference_device(module))
    given = {
        "temperature": temperature != 1,
        "batch_size": batch_size is not None,
        "starts": (starts or 1) != 1,
    }
    if curvature in ("auto", "blocks") and takes_blocks(
        module, data, log_prob, _LARGEST_EXACT, curvature == "blocks", **given
    ):
        with Progress(progress, "fit_laplace", limit := MOST_SWEEPS if steps is None else limit) as bar:
            climb = Climb(module, data, generator, initialize, limit, bar)
        return _reported(BlockGuide(climb, generator), limit)
    objective = Objective.of(
        module, data, log_prob, generator, initialize, batch_size, temperature=temperature
    )
    start_at_best(objective, starts, generator)
    local = objective.coordinates()
    with Progress(progress, "fit_laplace", limit) as bar, torch.enable_grad():
        size = len(local.unit)
        if curvature == "auto":
            is_network = size > _LARGEST_SMALL and GaussNewton(objective, local, generator).output is not None
            curvature, local = "kronecker" if is_network else "exact", objective.coordinates()
        if curvature == "exact" and size > _LARGEST_EXACT:
            raise ValueError(
                f"An exact Hessian of {size} coordinates is too large. Use fit_vi; or for a network, pass log_prob="
                "(prior_fn, likelihood_fn) and curvature='kronecker'."
            )
        density = functools.partial(objective.at, local, centring=True)
        has_settled = (
            not limit or ascend(objective, local, density, generator, limit, _TOLERANCE, bar).converged
        )
        bar.reach("curvature", 0, 0)
        if curvature == "exact":
            guide = _exact(objective, local, generator, limit > 0, bar)
        else:
            axes = kronecker_axes(objective, local, generator, bar.update, "curvature='kronecker'")
            guide = Guide(objective, local, "kronecker", 1, generator, axes)
    guide.method, guide.converged = "laplace", guide.converged or has_settled
    guide.log_scale.data.zero_()
    if guide.is_checkable:
        guide.check()
    return _reported(guide, limit)


def _reported(guide: Guide, limit: int) -> Guide:
    if not guide.converged:
        warn(f"fit_laplace had not reached the mode after {limit} steps; raise steps.")
    return guide


def _exact(
    objective: Objective, local: LocalCoordinates, generator: Generator, moves: bool, bar: Progress
) -> Guide:
    local.calibrate(functools.partial(objective.at, local, batch=objective.next_batch()), generator)
    basis, newton, holds_orbits = whitening(objective, local, bar.update)
    guide = Guide(objective, local, "full_rank", 1, generator)
    guide.basis.copy_(basis)
    guide.log_volume.copy_(torch.linalg.slogdet(basis).logabsdet)
    guide.is_checkable = guide.is_checkable and not holds_orbits
    # Within about an sd, the density is as quadratic as the approximation assumes anyway.
    if moves and newton.norm() < 1:
        guide.location.data.copy_(newton)
        guide.converged = True
    return guide

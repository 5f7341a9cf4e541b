"""A mode's mass from its draws, by Bennett's acceptance ratio between them and a Gaussian of known mass."""

import functools
import math
from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from ..._random import normal
from ...geometry.frames import identity
from ...parameters.batched import Values
from ...parameters.frame_charts import FrameChart
from ...posterior.diagnostics import statistic
from ...posterior.symmetries import Rotation
from ..annealing import anneal
from ..covariance import balanced_root
from .landscape import Function, Landscape, with_slopes
from .laplace import BOUND_ERRORS, LARGEST_DENSE, STANDARD_ERRORS, Mass
from .settings import WEIGHING

UNKNOWN = Mass(math.nan, math.inf)
_TAIL = 0.025
"""The chance that a bound fails."""


def can_weigh(landscape: Landscape, draws: Values) -> bool:
    """The draws must fill their coordinates. Those that a rotation aligned do not, nor those of a chart with spare ones."""
    subspaces = {(site.name,) for site in landscape.sites if site.manifold.is_subspace}
    return (
        set(draws) == {site.name for site in landscape.sites}
        and len(draws[landscape.sites[0].name]) >= WEIGHING.fewest_draws
        and not any(site.is_flat and isinstance(site.chart, FrameChart) for site in landscape.sites)
        and all(s.names in subspaces for s in landscape.symmetries if isinstance(s, Rotation))
    )


def _typical(offsets: Tensor) -> Tensor:
    """Without the draws far out in a chart, as where two columns change places. A few would ruin a covariance."""
    deviations = (offsets - offsets.median(0).values).abs()
    reach = (deviations / deviations.median(0).values).nan_to_num(0.0, 0.0).amax(1)
    return offsets[reach <= reach.median().clamp_min(WEIGHING.outlying)]


def _root(offsets: Tensor, forces: Tensor) -> Tensor:
    """The `balanced_root` of these draws, as a matrix or a diagonal."""
    count, size = offsets.shape
    unit = (offsets.std(0) / forces.std(0)).sqrt().nan_to_num(1.0, 1.0)
    if size > LARGEST_DENSE:
        return unit
    ridge = (size / count) ** 2 * identity(size, unit)
    spread, stiffness = (
        part.mT.cov().reshape(size, size) + ridge for part in (offsets / unit, forces * unit)
    )
    return balanced_root(spread, stiffness) * unit


def _works(
    excess: Function, force: Function, white: Tensor, is_forward: Tensor, steps: int, generator: Generator
) -> Tensor:
    """The log weights of Langevin paths from a standard normal to it times exp(`excess`); the others run back.

    The slope of `force` steers them, and need not be exact.
    """
    first, gain = with_slopes(excess, white)[0], -white.square().sum(1) / 2
    if not steps:
        return first

    def steer(white: Tensor, share: float) -> Tensor:
        return ((~is_forward).to(white.dtype) - share).abs().unsqueeze(1) * with_slopes(force, white)[1]

    white, kinetic = anneal(white, steer, steps, generator)
    gain = gain + kinetic + white.square().sum(1) / 2
    works = torch.where(is_forward, with_slopes(excess, white)[0] - gain, first + gain)
    return works.where(~works.isnan(), torch.where(is_forward, -torch.inf, torch.inf))


def _lower_bound(works: Tensor) -> float:
    """On log E exp(w): by Jensen's inequality, or by Markov's, which a few wild paths cannot spoil."""
    by_jensen = works.mean() - STANDARD_ERRORS * works.std() / math.sqrt(len(works))
    by_markov = works.logsumexp(0) + math.log(_TAIL / len(works))
    return float(by_markov.fmax(by_jensen))


def _between(forward: Tensor, backward: Tensor) -> Mass:
    """The log weights bound the log mass from either side, even if no path could have gone the other way."""
    low, high = _lower_bound(forward), -_lower_bound(-backward)
    reach = (high - low) / 2
    return Mass(low + reach, reach / BOUND_ERRORS, True) if 0 < reach < math.inf else UNKNOWN


def bennett(forward: Tensor, backward: Tensor) -> Mass:
    """The log mass at which as many paths would be accepted each way. The backward ones begin at correlated draws."""
    finite = torch.cat([forward, backward])
    finite = finite[finite.isfinite()]
    if not len(finite):
        return UNKNOWN
    low, high = float(finite.min()) - 1, float(finite.max()) + 1
    for _ in range(WEIGHING.bisections):
        middle = (low + high) / 2
        there, back = (forward - middle).sigmoid(), (middle - backward).sigmoid()
        low, high = (middle, high) if there.sum() > back.sum() else (low, middle)
    effective = (
        statistic("ess", back[None, :, None], method="mean").nan_to_num(len(back)).clamp_max(len(back))
    )
    variance = float(there.var() / len(there) + back.var() / float(effective))
    if there.sum() > WEIGHING.least_overlap:
        return Mass(middle, math.sqrt(variance) / float(there.mean()))
    return _between(forward, backward)


def log_masses(landscape: Landscape, draws: Values) -> Iterator[Mass]:
    """Ever costlier estimates from aligned draws `(draw, ...)`, half of which shape the Gaussian."""
    points = landscape.points(draws)
    local, density = landscape.around(landscape.join(points).mean(0))
    rough = functools.partial(density, need_value=False)
    shaping, held = local.offsets(points).double().chunk(2)
    if not (shaping.isfinite().all() and held.isfinite().all()):
        return
    shaping = _typical(shaping)
    centre = shaping.mean(0)
    shaping = shaping[
        :: math.ceil(len(shaping) / max(WEIGHING.least_shaping, WEIGHING.shaping_per_entry * len(centre)))
    ]
    with landscape.threads():
        forces = with_slopes(rough, shaping.to(local.unit))[1].double()
    root = _root(shaping, forces)
    is_dense = root.ndim == 2
    log_volume = torch.linalg.slogdet(root).logabsdet if is_dense else root.log().sum()
    held = torch.linalg.solve(root, held - centre, left=False) if is_dense else (held - centre) / root

    def excess(of: Function, root: Tensor, white: Tensor) -> Tensor:
        offsets = centre + (white.to(root) @ root if is_dense else white * root)
        return of(offsets.to(local.unit)) + white.square().sum(1) / 2 + log_volume

    exact, force = functools.partial(excess, density, root), functools.partial(excess, rough, root.float())
    errors: dict[int, float] = {}
    for steps, most in WEIGHING.passages:
        if WEIGHING.hopeless < errors.get(steps, 0.0) < math.inf:
            continue
        ends = held[:: math.ceil(len(held) / most)]
        white = torch.cat([normal(ends, landscape.generator), ends])
        is_forward = torch.arange(len(white), device=white.device) < len(ends)
        with landscape.threads():
            mass = bennett(*_works(exact, force, white, is_forward, steps, landscape.generator).chunk(2))
        errors[steps] = mass.error
        yield mass

"""Comparing a route with the module's own `log_prob`, by value at a few dispersed points."""

import contextlib
import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from ..._random import as_generator, signs
from ...parameters.batched import BatchedDensity, Values
from ...parameters.copies import copy_module, with_precision
from ...parameters.hooks import holders, methods_before
from ...parameters.routes import Route
from ...parameters.sites import Shadow
from ...parameters.target import Target
from .listing import Listed, listed_routes

Build = Callable[[Route], BatchedDensity | None]
"""Makes the density of a route that a fit would use."""


@dataclass(frozen=True)
class ProofSettings:
    reaches: tuple[float, ...] = (0.02, 0.3, 1.5)
    """Each gives two opposite points, in spreads from the start. The near ones keep the likelihood small enough not to
    hide a prior, and one of the far ones lies beyond any wall that is near the start."""
    slack: float = 1e-4
    double_share: float = 1e-11
    single_share: float = 1e-5
    """A difference is rounding if it is within the slack, plus this share of the log densities in float64 or float32."""
    negligible: float = 1e3
    """This far below the best point, a route may overflow."""


PROOF = ProofSettings()


def _dispersed(target: Target, route: Route, generator: Generator) -> Values:
    """An unconstrained parameter, such as a mean, may start at zero, so it also moves in the data's units and in ones."""
    table = next((d for d in target.data if isinstance(d, Tensor) and d.is_floating_point() and d.ndim), None)
    rows = table[:100] if table is not None and table.layout == torch.strided else torch.ones(1, device="cpu")
    unit = float((rows - rows.nanmean(0)).abs().nanmean().nan_to_num(0.0)) or 1.0
    values = target.start_values(count := 2 * len(PROOF.reaches))
    for site in target.unknowns:
        spread, is_bare = float(site.spread), site.is_flat and site.chart is None
        sizes = (spread, unit, max(spread, 1.0)) if is_bare else [spread] * len(PROOF.reaches)
        moves = [
            size * reach * signs(site.start, generator)
            for size, reach in zip(sizes, PROOF.reaches, strict=True)
        ]
        values[site.name] = torch.stack([site.displaced(sign * move) for move in moves for sign in (1, -1)])
    for name, states in route.states.items():
        shape = count, *target.shadow.current(name).shape
        values[name] = torch.randint(states, shape, generator=generator, device=target.device)
    return values


def _log_probs(
    target: Target, shadow: Shadow, values: Values, is_sharded: bool, by_pair: bool = False
) -> Tensor:
    """The module's own, with −inf where it refuses a point. A shard counts the prior's share of each rank."""

    def one(module: torch.nn.Module) -> Tensor:
        try:
            value = (target.evaluate_pair if by_pair else target.evaluate)(module, target.data)
            return (
                value - target.pair[0](module) * (1 - 1 / target.ranks.size) if is_sharded else value
            ).reshape(())
        except (torch.linalg.LinAlgError, ValueError):
            return torch.full((), -math.inf, dtype=target.dtype, device=target.device)

    found = shadow.looped(one, values)
    return target.total(found) if is_sharded else found


def _largest_gap(stated: Tensor, own: Tensor) -> float:
    """Between two log densities that may differ by a constant; zero if it is within rounding."""
    share = PROOF.double_share if stated.dtype == own.dtype == torch.float64 else PROOF.single_share
    stated, own = (each.double().nan_to_num(-math.inf, -math.inf, -math.inf) for each in (stated, own))
    best = int(own.argmax())
    matters = (own > own[best] - PROOF.negligible) | (stated > stated.max() - PROOF.negligible)
    gaps = ((stated - stated[best]) - (own - own[best])).abs().nan_to_num(math.inf, math.inf)
    sizes = (stated.abs() + own.abs()).nan_to_num(0.0, 0.0)
    counts = torch.where(gaps.isfinite(), gaps > PROOF.slack + share * (sizes + sizes[best]), matters)
    return float(gaps.where(counts, 0).max())


def _stated(
    route: Route, density: BatchedDensity | None, points: Values, generator: Generator
) -> tuple[Tensor, Values] | None:
    """The module's log density as the route has it, and at which of the module's values; None if it cannot say."""
    if route.log_prob is not None:
        return route.log_prob(points), points
    if density is None:
        return None
    values = points | density.encode(points)
    if not (density.restates or density.collapsed) and type(density).decode is BatchedDensity.decode:
        return density.differentiable(values), points
    own = points | density.decode(values, generator) | {name: points[name] for name in density.collapsed}
    own = {name: own[name] for name in points}
    change = density.log_change(values, own)
    return None if change is None else (density.differentiable(values) - change, own)


def _gap_to_author(target: Target, depth: int, points: Values) -> float:
    """For a route that states no density: it was written for that of its class, or of the first subclass to have one."""
    for place in range(depth, 0, -1):
        if not (names := methods_before(target.module, place)):
            break
        shadow, author = Shadow(target.module), holders(target.module)[place]
        undone = {name: inspect.getattr_static(author, name) for name in names if hasattr(author, name)}
        for name in undone:
            vars(shadow.module).pop(name, None)
        shadow.module.__class__ = type(author.__name__, (type(shadow.module),), undone)
        try:
            stated = _log_probs(target, shadow, points, False, by_pair=not hasattr(author, "log_prob"))
        except (NotImplementedError, AttributeError, TypeError):
            continue
        return _largest_gap(stated, _log_probs(target, target.shadow, points, False))
    return 0.0


def _gap(target: Target, listed: Listed, density: BatchedDensity | None, is_sharded: bool) -> float:
    generator = as_generator(0, target.device)
    points, stated = _dispersed(target, listed.route, generator), None
    # A user's density may refuse far points, or insist on the run's number of chains.
    with contextlib.suppress(RuntimeError, ValueError, LookupError):
        stated = _stated(listed.route, density, points, generator)
    if stated is None:
        return _gap_to_author(target, listed.depth, points)
    # Building a sharded route may have changed the priors' units.
    shadow = Shadow(target.module) if is_sharded else target.shadow
    try:
        return _largest_gap(stated[0], _log_probs(target, shadow, stated[1], is_sharded))
    except NotImplementedError:
        return 0.0  # The route is the module's only density.


def _stand_in(target: Target, data: tuple[object, ...]) -> Target:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        module = with_precision(copy_module(target.module), torch.float64)
        generator, restarts = as_generator(0, target.device), target.initialized and data is not target.data
        twin = Target(module, data, None, generator, restarts, as_written=target.as_written)
    twin.ranks = target.ranks
    return twin


@torch.no_grad()
def difference(
    target: Target, listed: Listed, density: BatchedDensity | None, build: Build, is_sharded: bool
) -> float:
    """The most by which a route and `log_prob` disagree, beyond a constant and rounding.

    float32 would hide a mild prior behind a large likelihood, so the comparison is made in float64 where it can be. If
    nothing has been overridden since the route was written, a large table's trial rows are enough.
    """
    is_whole = is_sharded or methods_before(target.module, listed.depth)
    data = target.data if is_whole else target.trial_data
    if data is not target.data or target.dtype != torch.float64:
        with contextlib.suppress(RuntimeError, ValueError):
            twin = _stand_in(target, data)
            same = next(
                (e for e in listed_routes(twin, is_sharded) if e.route.name == listed.route.name), None
            )
            if same is not None and not same.route.obstacle:
                return _gap(twin, same, build(same.route), is_sharded)
    return _gap(target, listed, density, is_sharded)

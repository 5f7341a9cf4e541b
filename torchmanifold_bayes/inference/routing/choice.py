"""The one place where a fit's route is chosen."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch.nn.utils.parametrize import type_before_parametrizations

from ..._checks import warn
from ...parameters.batched import BatchedDensity
from ...parameters.hooks import holders, methods_before
from ...parameters.routes import GENERAL, Route
from ...parameters.target import Target
from .listing import Listed, listed_routes
from .proof import difference


class Choice(NamedTuple):
    """`note` says why the general route replaced another."""

    route: Route = GENERAL
    density: BatchedDensity | None = None
    note: str | None = None

    @property
    def info(self) -> dict[str, Any]:
        return {"route": self.route.name} | ({"route_note": self.note} if self.note else {})


def _disagreement(target: Target, listed: Listed, gap: float) -> tuple[str, bool]:
    """A sentence, and whether an override explains it."""
    author = holders(target.module)[listed.depth]
    size = f"by {gap:.3g}" if gap < float("inf") else "in where it is finite"
    added = methods_before(target.module, listed.depth)
    names = [name for name in added if hasattr(author, name)] or added
    names = [name for name in names if name[0] != "_"] or names
    cause = (
        f", since this {type_before_parametrizations(target.module).__name__} overrides {', '.join(names)}"
        if names
        else ""
    )
    return f"The route {listed.route.name!r} differs from the module's log_prob {size}{cause}.", bool(names)


def choose_route(
    target: Target,
    name: str | None = None,
    misfit: Callable[[Route], str | None] = lambda _: None,
    *,
    insists: bool = False,
    is_sharded: bool = False,
    for_optimizers: bool = False,
) -> Choice:
    """The first route that applies and has no drawback, if it agrees with `log_prob`; else the general one.

    Args:
        name: a route to take whatever its drawback. If it cannot be taken, the error says why.
        misfit: why the caller, or its kernel, cannot use a route.
        insists: rather a route with a drawback than the general one.
    """

    def build(route: Route) -> BatchedDensity | None:
        density = route.density() if route.density else None
        return density.for_optimizers() if density and for_optimizers else density

    def proved(listed: Listed, density: BatchedDensity | None) -> Choice:
        gap = difference(target, listed, density, build, is_sharded)
        if not (gap := max(target.ranks.join([gap])) if target.ranks else gap):
            return Choice(listed.route, density)
        note, is_explained = _disagreement(target, listed, gap)
        if name is not None:
            raise ValueError(f"route={name!r} cannot apply. {note} Leave route out.")
        draws_buffers = listed.route.conditionals and _draws_buffers(target, listed.route)
        if not for_optimizers and (draws_buffers or requires_gibbs(target)):
            raise ValueError(
                f"{note} This module can be sampled only by its own sweep. Remove the override, or write "
                "conditionals(*data) for the new density."
            )
        if not is_explained:
            warn(f"{note} The general route, on log_prob itself, is used instead.")
        return Choice(note=note)

    if name == GENERAL.name:
        return Choice()
    reasons, fallback = {}, None
    for listed in listed_routes(target, is_sharded):
        route = listed.route
        reasons[route.name] = reason = route.obstacle or misfit(route)
        if reason or name not in (None, route.name):
            continue
        if route.drawback and name is None:
            fallback = fallback or listed
        elif (density := build(route)) is not None or not for_optimizers:
            return proved(listed, density)
    if name in reasons:
        raise ValueError(
            f"route={name!r} cannot apply: {reasons[name]}. Leave route out, or pass route='general'."
        )
    if name is not None:
        given = (
            "" if target.has_routes else " A temperature, or a log_prob that is passed, leaves only that one."
        )
        raise ValueError(f"route must be one of {[*reasons, GENERAL.name]}, but got {name!r}.{given}")
    if insists and fallback:
        return proved(fallback, build(fallback.route))
    if not for_optimizers and requires_gibbs(target):
        why = "".join(f" The route {route!r} cannot apply: {reason}." for route, reason in reasons.items())
        raise ValueError(
            f"This {type_before_parametrizations(target.module).__name__} can be sampled only by its own sweep.{why}"
        )
    return Choice()


def requires_gibbs(target: Target) -> bool:
    return target.uses_hooks and getattr(target.module, "requires_gibbs", False)


def _draws_buffers(target: Target, route: Route) -> bool:
    """HMC would hold those still."""
    assert route.conditionals is not None
    names = (name for key in route.conditionals() for name in ((key,) if isinstance(key, str) else key))
    return route.log_prob is None and any(name not in target.sites for name in names)

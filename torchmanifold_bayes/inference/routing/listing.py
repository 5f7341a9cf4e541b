"""A module's routes, whichever hooks it gives them by."""

from collections.abc import Iterator
from typing import NamedTuple

from ...parameters.hooks import depth_of
from ...parameters.routes import GENERAL, Route
from ...parameters.target import Target


class Listed(NamedTuple):
    """`depth` says which of the module's `holders` wrote the route."""

    route: Route
    depth: int


def _of_short_hooks(target: Target, is_sharded: bool) -> Iterator[Listed]:
    hooks, data = target.hooks, target.data
    if "conditionals" in hooks:
        drawback = None if hooks.prefers_gibbs(*data) else "prefers_gibbs() says that HMC is faster"
        route = Route("conditionals", conditionals=lambda: hooks.conditionals(*data), drawback=drawback)
        yield Listed(route, depth_of(target.module, "conditionals"))
    density = hooks.sharded_density(target.total, *data) if is_sharded else hooks.batched_density(*data)
    if density is None:
        return
    depth = depth_of(target.module, name := "sharded_density" if is_sharded else "batched_density")
    moving = [site.name for site in target.unknowns if site.name not in density.collapsed]
    if (sweep := density.sweep(moving)) is not None:
        yield Listed(Route("sweep", lambda: density, sweep=lambda _: sweep), depth)
    if (augmented := density.completion()) is not None:
        yield Listed(Route("augmented", lambda: density, augmentation=lambda _: augmented), depth)
    yield Listed(Route(name, lambda: density), depth)


def listed_routes(target: Target, is_sharded: bool = False) -> Iterator[Listed]:
    """Best first. They are listed one by one, since a module may need to work to tell whether one applies."""
    if not target.has_routes:
        return
    module, hooks = target.module, target.hooks
    name, short = ("sharded_routes", "sharded_density") if is_sharded else ("routes", "batched_density")
    depth = depth_of(module, name)
    if name not in hooks or depth_of(module, short, "conditionals", "prefers_gibbs") < depth:
        yield from _of_short_hooks(target, is_sharded)
        return
    for route in (
        hooks.sharded_routes(target.total, *target.data) if is_sharded else hooks.routes(*target.data)
    ):
        if (
            not isinstance(route, Route)
            or route.name == GENERAL.name
            or not (route.density or route.conditionals)
        ):
            raise ValueError(
                f"{name}() must give instances of tmb.Route that have a density or conditionals and are not called "
                f"'general', but gave {route!r}."
            )
        yield Listed(route, depth)

"""The routes of the models with explicit scores."""

from collections.abc import Iterator
from dataclasses import replace

from ...parameters.routes import Route, first_reason
from ..coordinates.pooled_scores import unlikeness
from ..densities.noncentered_scores import NoncenteredModel
from .coordinates import Option, routes_with


def noncentered_routes(density: NoncenteredModel, *options: Option) -> Iterator[Route]:
    import os

    u = unlikeness(density.stand_in)
    if os.environ.get("SHOW"):
        print(u.quantile(u.new_tensor([0.5, 0.9, 0.99, 1])))
    drawback = first_reason((os.environ.get("NOPOOL"), "x"))
    for route in routes_with("pooled", density.pooled(), *options):
        yield replace(route, drawback=route.drawback or drawback)
    yield from routes_with("noncentered", density, *options)

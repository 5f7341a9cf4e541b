"""The routes of the models with explicit scores."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...parameters.routes import Route, first_reason
from ..coordinates.pooled_scores import unlikeness
from ..densities.noncentered_scores import NoncenteredModel
from .coordinates import Option, routes_with

_SECONDS_PER_CELL, _BY_AUTOGRAD = 1.1e-7, 10
"""Of one transition of four chains at rank 4 and 3,000 unknowns, on one core; and the factor without a closed form."""
_LONG_WAIT = 300
"""Seconds."""


def long_wait(model: Any, rows: int, transitions: int) -> str | None:
    """A gradient's cost follows the cells and the rank, and the steps grow as the fourth root of the unknowns."""
    steps = ((rows + model.n_slots) * model.rank / 3000) ** 0.25
    seconds = transitions * _SECONDS_PER_CELL * rows * model.n_slots * (model.rank + 6) / 10 * steps
    seconds *= 1 if model._has_closed_form else _BY_AUTOGRAD
    if seconds < _LONG_WAIT or model.center.device.type != "cpu":
        return None
    wait = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
    return f"Sampling {rows:,} × {model.n_features:,} cells at rank {model.rank} is expected to take roughly {wait}."


def noncentered_routes(density: NoncenteredModel, *options: Option) -> Iterator[Route]:
    import os

    u = unlikeness(density.stand_in)
    if os.environ.get("SHOW"):
        print(u.quantile(u.new_tensor([0.5, 0.9, 0.99, 1])))
    drawback = first_reason((os.environ.get("NOPOOL"), "x"))
    for route in routes_with("pooled", density.pooled(), *options):
        yield replace(route, drawback=route.drawback or drawback)
    yield from routes_with("noncentered", density, *options)

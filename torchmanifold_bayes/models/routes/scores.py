"""The routes of the models with explicit scores."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...parameters.routes import Route, first_reason
from ..coordinates.near_ties import NearTies
from ..coordinates.pooled_scores import unlikeness
from ..densities.noncentered_scores import NoncenteredDensity
from .coordinates import Option, routes_with

_FEWEST_POOLED_CELLS, _MOST_UNLIKE = 10_000, 0.65
"""Pooling gained nothing on 3,700 cells. It won on every larger table up to an `unlikeness` of 0.5, and lost at 1.2."""
_SECONDS_PER_CELL = 1.1e-7
"""Of one transition of four chains at rank 4 and 3,000 unknowns, on one core."""
_LONG_WAIT = 300
"""Seconds."""


def long_wait(model: Any, rows: int, transitions: int) -> str | None:
    """A gradient's cost follows the cells and the rank, and the steps grow as the fourth root of the unknowns."""
    steps = ((rows + model.n_slots) * model.rank / 3000) ** 0.25
    seconds = transitions * _SECONDS_PER_CELL * rows * model.n_slots * (model.rank + 6) / 10 * steps
    if seconds < _LONG_WAIT or model.center.device.type != "cpu":
        return None
    wait = f"{seconds / 60:.0f} minutes" if seconds < 7200 else f"{seconds / 3600:.0f} hours"
    return f"Sampling {rows:,} × {model.n_features:,} cells at rank {model.rank} is expected to take roughly {wait}."


def _near_ties(density: NoncenteredDensity) -> Option:
    model, stand_in = density.model, density.stand_in
    ties = NearTies.of(stand_in.scales.to(model.center), stand_in.scale_sds().to(model.center))
    is_plain = model.is_inferred("scales") and "scales" not in model.priors
    obstacle = None if is_plain else "the scales are fixed, or have another prior"
    return Option("near-ties", ties, obstacle, None if (ties.power < 1).any() else "no two scales are close")


def noncentered_routes(density: NoncenteredDensity, *options: Option) -> Iterator[Route]:
    """The pooled ones come first. Near-ties are the last option, since the others need the model's own scales."""
    drawback = first_reason(
        (density.model.is_as_released, "the checkpoint was made before it"),
        (density.cost < _FEWEST_POOLED_CELLS, "the table is small"),
    ) or first_reason(
        (unlikeness(density.stand_in) > _MOST_UNLIKE, "the rows' scores are known too unequally well")
    )
    for route in routes_with("pooled", density.pooled(), *options, _near_ties(density)):
        yield replace(route, drawback=route.drawback or drawback)
    yield from routes_with("noncentered", density, *options)

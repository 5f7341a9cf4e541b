"""The routes of a density: one for each set of further coordinates that it may be put in."""

import functools
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from ...parameters.batched import BatchedDensity
from ...parameters.routes import Route
from ..coordinates.base import Coordinates
from ..coordinates.scaled_rows import ScaledRows
from ..densities.reparametrized import Reparametrized

_LEAST_RATIO = 3.0
"""Of the rows' largest unit to their smallest. Below it, the steps that were saved did not repay their added cost."""


class Option(NamedTuple):
    name: str
    coordinates: Coordinates
    obstacle: str | None = None
    drawback: str | None = None


def scaled_rows(model: Any, information: Tensor) -> Option:
    rows = ScaledRows(information, model.center.dtype)
    obstacle = None if model.is_free("loadings") else "the frame is fixed, or has a chart"
    is_uneven = rows.units.max() > _LEAST_RATIO * rows.units.min()
    return Option(
        "scaled-rows", rows, obstacle, None if is_uneven else "the frame's rows are about equally well known"
    )


def routes_with(name: str, density: BatchedDensity, *options: Option) -> Iterator[Route]:
    """Larger sets come first, so the default has every option that has no obstacle or drawback."""
    for flags in itertools.product((True, False), repeat=len(options)):
        taken = list(itertools.compress(options, flags))
        yield Route(
            "+".join([name, *(option.name for option in taken)]),
            functools.partial(
                functools.reduce, Reparametrized, [option.coordinates for option in taken], density
            ),
            obstacle=next((option.obstacle for option in taken if option.obstacle), None),
            drawback=next((option.drawback for option in taken if option.drawback), None),
        )

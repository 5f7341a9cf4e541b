"""Whether a fit searches for modes, and the search of the optimisers, which go on from one peak."""

import math

import torch
from torch import Generator, Tensor

from ... import native
from ..._checks import require_count, warn
from ...parameters.routes import Route
from ...parameters.target import Target
from ...posterior.diagnostics import SLIGHT_WEIGHT
from ..objective import Objective
from .landscape import Landscape
from .peaks import climb_from, find_peaks
from .settings import DEFAULT
from .starts import dispersed_starts, free_width, room_for_starts


def default_starts(target: Target, route: Route, transitions: float) -> tuple[int, str | None]:
    """How many starts a run of this length takes unasked; and if only one, why."""
    if route.has_one_mode:
        return 1, "this posterior has one mode"
    if (size := sum(site.start.numel() for site in target.unknowns)) > DEFAULT.largest:
        return 1, f"there are over {DEFAULT.largest:,} unknowns"
    if transitions < DEFAULT.shortest_run:
        return 1, "the run is too short to pay for one"
    cells = sum(item.numel() for item in target.data if isinstance(item, Tensor)) if route.augmentation else 0
    starts = (
        DEFAULT.starts
        * (1 + (size <= DEFAULT.few_unknowns))
        * DEFAULT.cheap_cells
        // max(cells, DEFAULT.cheap_cells)
    )
    if target.device.type == "cuda":
        starts = min(max(starts, free_width(target)), room_for_starts(target))
    return (
        (starts, None)
        if starts >= DEFAULT.fewest_starts
        else (1, "it would cost too much on a table this large")
    )


@torch.no_grad()
@native.single_threaded_torch()
def start_at_best(objective: Objective, starts: int | None, generator: Generator) -> None:
    """Move the target to the heaviest peak that this many starts lead to, or for a mode to the highest."""
    if starts is None or require_count("starts", starts) == 1:
        return
    if objective.batches is not None:
        raise ValueError("starts cannot be combined with batch_size or a DataLoader; leave it out.")
    target, landscape = objective.target, Landscape(objective, generator)
    landscape.merges_mirrors = True
    dispersed = dispersed_starts(target, starts, generator)
    # The optimisers hold a buffer fixed, so a start that was made for another value of it is climbed at this one.
    dispersed = {site.name: dispersed[site.name] for site in target.unknowns}
    if target.for_mode:
        ends, values = climb_from(landscape, dispersed)
        target.start_at({name: value[ends.heights.argmax()] for name, value in values.items()})
    elif peaks := find_peaks(landscape, dispersed):
        target.start_at({name: value[0] for name, value in peaks[0].values.items()})
        if rivals := sum(peak.mass.log > peaks[0].mass.log + math.log(SLIGHT_WEIGHT) for peak in peaks[1:]):
            warn(
                f"The search found {rivals} more peaks that may hold much of the mass, and a guide covers only one. "
                "tmb.sample weighs them all."
            )

"""The routes of low-rank Gaussian rows: their gaps are drawn, or integrated out."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from ...parameters.routes import Route, first_reason
from ..coordinates.base import Coordinates
from ..densities.augmented import AugmentedDensity
from ..densities.gaussian_rows import RowsDensity


@dataclass(frozen=True)
class GapCosts:
    """Cycles, measured on a Skylake Xeon. They choose a route, so only their ratios matter."""

    term: float = 0.8
    cell: float = 4
    normal: float = 60
    step: float = 5e4
    call: float = 1.5e6
    typical_steps: int = 12
    most_trajectories: int = 3
    """Trajectories get about half as long as a draw of the gaps; after a few, the parameters have forgotten their start."""
    regressed_share: float = 0.4
    """If no column lacks more than this share, an update given the scores costs more than it gains."""


COSTS = GapCosts()


def _cycles(density: RowsDensity, regresses: bool) -> tuple[float, float, float]:
    """Of a trajectory with the gaps integrated out, of a draw of the gaps, and of a trajectory given them."""
    (rows, d), k, table = density.tables[0].shape, density.rank, density.table
    missing = d - table.masks[0].sum(1)
    gaps, partial = float(table.sizes[0] @ missing), float(table.sizes[0] @ (missing > 0).double())
    per_cell = COSTS.term * 3 * k + COSTS.cell
    patterns = float(missing.minimum(d - missing).sum() + k * len(missing) / 2) * k * k
    cells, per_gap = (rows if regresses else partial) * d, 2 * COSTS.term * d + k * k + COSTS.normal
    return (
        COSTS.typical_steps * (table.values.numel() * per_cell + 2 * patterns + COSTS.step),
        COSTS.call + cells * per_cell + patterns + gaps * per_gap,
        COSTS.call + COSTS.typical_steps * (d * d * (k + 2) + COSTS.step),
    )


def _augmented(density: RowsDensity, marginal: Route, regresses: bool) -> Route:
    """Drawn cells slow the slowest direction by about 1 / (1 − share), for the share missing in the emptiest column, or
    with a regression in the whole table."""
    emptiest, whole = (
        1 - float(n) / len(density.tables[0]) for n in (density.counts.min(), density.counts.mean())
    )
    integrated, drawing, given = _cycles(density, regresses)
    trajectories = min(max(round(drawing / given / 2), 1), COSTS.most_trajectories)
    is_emptier = density.is_regression and emptiest > COSTS.regressed_share
    return replace(
        marginal,
        name=marginal.name.replace("marginalized", "regression" if regresses else "augmented"),
        augmentation=lambda chosen: AugmentedDensity(chosen, regresses, trajectories),
        obstacle=marginal.obstacle
        or first_reason(
            (density.is_complete, "the table has no gaps"),
            (
                not density.subtracts,
                "the noise is so small that a completed table's moments would lose its digits",
            ),
            (
                regresses and not density.is_regression,
                "it needs free parameters, independent priors and a uniform frame",
            ),
        ),
        drawback=marginal.drawback
        or first_reason(
            (regresses != is_emptier, "a regression pays just if some column lacks much of its cells"),
            (
                drawing + given >= integrated * (1 - (whole if regresses else emptiest)),
                "integrating the gaps out is cheaper",
            ),
        ),
    )


def row_routes(
    density: RowsDensity,
    coordinates: Callable[[], Coordinates | None] = lambda: None,
    prefix: str = "",
    obstacle: str | None = None,
    drawback: str | None = None,
) -> Iterator[Route]:
    """Their names end in "regression", "augmented" and "marginalized", after a prefix that names the coordinates."""
    marginal = Route(
        prefix + "marginalized",
        lambda: density.for_kernels(coordinates()),
        obstacle=obstacle,
        drawback=drawback,
    )
    if len(density.tables) == 1:
        yield from (_augmented(density, marginal, regresses) for regresses in (True, False))
    yield marginal

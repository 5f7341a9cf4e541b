"""Where the routines over rows with gaps find their numbers. `row_plans` puts them there."""

from typing import NamedTuple

from ..runtime.compiler import inlined


class Layout(NamedTuple):
    """The head of a plan: sizes, then places in the plan, in the shared numbers, and in the slots."""

    d: int
    k: int
    rows: int
    tile: int
    size: int
    """The padded length of a precision."""
    width: int
    """The padded length of what is summed for each column."""
    stride: int
    """The length of a row of the weights, which is padded to whole blocks if the table is taken `by_cells`."""
    by_cells: int
    """Whether it has so many gaps that visiting the observed cells beats products of whole tiles."""
    pull_plan: int
    fit_plan: int
    cross_plan: int
    seen: int
    """If `by_cells`, where each row's list of observed columns begins, and where the last one ends."""
    opening: int
    """The list that adds up all the `pairs`."""
    closing: int
    """The lists that add the `sums` over all rows to those of the columns that listed their gaps."""
    tiles: int
    """For each tile: its number of patterns, and where their lists and the columns' lists are."""
    data: int
    """Each row as its `ROW_HEAD` and its cells, with NaN in the gaps."""
    weights: int
    scaled: int
    mean: int
    sd: int
    noise: int
    drawn: int
    penalty: int
    shift: int
    squares: int
    cross: int
    sums: int
    pairs: int
    matrices: int
    terms: int
    factors: int
    column: int
    pivots: int
    centred: int
    fitted: int
    pull: int
    scores: int
    product: int


FIELDS = len(Layout._fields)
SHARE, COUNT, IS_NEW, ROW_HEAD = range(4)
"""A row's share of the mean, its pattern's size if it is the first of it, and whether it is the first in its tile."""


@inlined
def row_at(at: Layout, index: int) -> int:
    return at.data + index * (at.d + ROW_HEAD)

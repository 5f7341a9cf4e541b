"""The instructions that run `cells`: their plans, their data and their costs."""

import math
from typing import Any

import numpy as np

from ..fused.cells import FIELDS, LINKS, CellLayout
from .opcodes import Op
from .pair_plans import as_shared, doubled, in_pairs, pair_rows, unpair, unpair_rows
from .values import Value

_TILE_SLOTS = 256
"""The columns are taken in tiles of this many slots, which with their slopes fill half of the fastest cache."""
_LEAST_PIECE = 24
"""A row's piece of a tile should have about this many observed cells, to be worth its overhead."""
_CYCLES = {"probit": 45, "logit": 22, "poisson": 16, "ordinal": 35, "negative_binomial": 40}
"""Of one observed cell's function."""
_TERM_CYCLES, _TORCH_TERM_CYCLES, _TORCH_CELL_CYCLES = 2, 0.6, 10
"""For each unit of the rank; torch also pays for the cells that are not observed."""


def _add_up(
    operation: Op,
    factors: list[Value],
    seen: np.ndarray,
    data: np.ndarray,
    in_torch: float,
    link: str,
    trials: int,
) -> list[Value]:
    left, _, extras = factors
    assembler, (rows, columns), k = left.assembler, seen.shape, left.shape[1]
    results = [assembler.variable(*shape) for shape in ((), *(part.shape for part in factors))]
    slots = [
        part.addresses.flat[0]
        for part in (*factors, *results, assembler.variable(columns), assembler.variable(columns, 2))
    ]
    width = max(_TILE_SLOTS // k, round(_LEAST_PIECE * seen.size / max(seen.sum(), 1)))
    tiles = math.ceil(columns / width)
    own_rows, lists = seen.nonzero()
    pieces = lists * tiles // columns * rows + own_rows
    order, (pieces, counts) = pieces.argsort(kind="stable"), np.unique(pieces, return_counts=True)
    sizes = len(pieces), rows, columns, k, extras.addresses.size
    head = CellLayout(LINKS.index(link), trials, *sizes, assembler.shared_size, *slots)
    assembler.shared_variable(data[order])
    starts = FIELDS + 2 * len(pieces) + 1 + np.append(0, counts.cumsum())
    plan = np.concatenate([head, starts, pieces % rows, lists[order]], dtype=np.int32, casting="same_kind")
    assembler.emit(operation, results[0], 1, plan, len(lists) * (_CYCLES[link] + _TERM_CYCLES * k), in_torch)
    return results


def _sums(
    left: Value,
    right: Value,
    extras: Value,
    cells: tuple[np.ndarray, ...],
    gap: float,
    need_value: bool,
    *link: Any,
) -> list[Value]:
    """The value, and the slopes in the three factors. `gap` stands for the value of half a pair that is not observed."""
    assembler, k, seen = left.assembler, left.shape[-1], cells[1] > 0
    values, offset = np.where(seen, cells[0], gap), np.broadcast_to(cells[2], seen.shape)
    zero = assembler.constant(0.0)
    left, right = (
        part.like(np.pad(part.addresses[0], ((0, 0), (0, max(k % 2, 4 - k))), constant_values=zero.addresses))
        for part in (left, right)
    )
    in_torch = seen.size * (_TORCH_CELL_CYCLES + _TORCH_TERM_CYCLES * k)
    if need_value:
        factors, data = (
            [*map(assembler.contiguous, (left, right, extras))],
            np.stack([values[seen], offset[seen]], 1),
        )
        value, by_left, by_right, by_extras = _add_up(Op.ADD_UP_CELLS, factors, seen, data, in_torch, *link)
        return [value, by_left[:, :k], by_right[:, :k], by_extras]
    either, factors = in_pairs(seen, False).sum(2) > 0, [pair_rows(left), doubled(right), doubled(extras)]
    data = np.stack([as_shared(in_pairs(values, gap)[either]), as_shared(in_pairs(offset, 0.0)[either])], 1)
    _, by_left, by_right, by_extras = _add_up(Op.ADD_UP_PAIRS, factors, either, data, in_torch, *link)
    halves = unpair(by_right[:, :k]), unpair(by_extras)
    return [zero, unpair_rows(by_left[:, :k], len(seen)), *(both[..., 0] + both[..., 1] for both in halves)]


def cell_sums(
    left: Value, right: Value, *cells: np.ndarray, link: str, trials: int = 1, need_value: bool = True
) -> list[Value]:
    no_extras = left.assembler.constant(np.zeros(1))
    return _sums(left, right, no_extras, cells, np.nan, need_value, link, trials)[:3]


def level_sums(
    left: Value, right: Value, cuts: Value, *cells: np.ndarray, need_value: bool = True
) -> list[Value]:
    (_, columns, count), (levels, *others) = cuts.shape, cells
    # The ends of each scale are infinite cuts. A last column has only those, and takes the gaps.
    ends = left.assembler.constant(np.array([np.inf, 0.0])).addresses
    table = np.pad((-cuts[0]).apply(Op.EXP).addresses, ((0, 0), (1, 1)), constant_values=ends)
    places = levels + (count + 2) * np.arange(columns)
    *sums, by_cuts = _sums(
        left,
        right,
        cuts.like(np.append(table, ends)),
        (places, *others),
        table.size,
        need_value,
        "ordinal",
        1,
    )
    return [*sums, cuts.like(by_cuts.addresses[:-2].reshape(table.shape)[:, 1:-1])]


def dispersed_sums(
    left: Value, right: Value, sizes: Value, *cells: np.ndarray, need_value: bool = True
) -> list[Value]:
    return _sums(left, right, sizes[0], cells, np.nan, need_value, "negative_binomial", 1)

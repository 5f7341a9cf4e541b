"""The instructions that run `cells`: their plans, their data and their costs."""

import math

import numpy as np

from ..fused.cells import FIELDS, LINKS, CellLayout
from .opcodes import Op
from .pair_plans import as_shared, doubled, in_pairs, pair_rows, unpair, unpair_rows
from .values import Value

_TILE_SLOTS = 256
"""The columns are taken in tiles of this many slots, which with their slopes fill half of the fastest cache."""
_LEAST_PIECE = 24
"""A row's piece of a tile should have about this many observed cells, to be worth its overhead."""
_CYCLES = {"probit": 45, "logit": 22, "poisson": 16}
"""Of one observed cell's function."""
_TERM_CYCLES, _TORCH_TERM_CYCLES, _TORCH_CELL_CYCLES = 2, 0.6, 10
"""For each unit of the rank; torch also pays for the cells that are not observed."""


def _add_up(
    operation: Op,
    left: Value,
    right: Value,
    seen: np.ndarray,
    data: np.ndarray,
    link: str,
    trials: int,
    in_torch: float,
) -> list[Value]:
    assembler, (rows, columns), k = left.assembler, seen.shape, left.shape[1]
    results = [assembler.variable(*shape) for shape in ((), left.shape, right.shape)]
    slots = [
        part.addresses.flat[0]
        for part in (left, right, *results, assembler.variable(columns), assembler.variable(columns, 2))
    ]
    width = max(_TILE_SLOTS // k, round(_LEAST_PIECE * seen.size / max(seen.sum(), 1)))
    tiles = math.ceil(columns / width)
    own_rows, lists = seen.nonzero()
    pieces = lists * tiles // columns * rows + own_rows
    order, (pieces, counts) = pieces.argsort(kind="stable"), np.unique(pieces, return_counts=True)
    head = CellLayout(LINKS.index(link), trials, len(pieces), rows, columns, k, assembler.shared_size, *slots)
    assembler.shared_variable(data[order])
    starts = FIELDS + 2 * len(pieces) + 1 + np.append(0, counts.cumsum())
    plan = np.concatenate([head, starts, pieces % rows, lists[order]], dtype=np.int32, casting="same_kind")
    assembler.emit(operation, results[0], 1, plan, len(lists) * (_CYCLES[link] + _TERM_CYCLES * k), in_torch)
    return results


def cell_sums(
    left: Value, right: Value, *cells: np.ndarray, link: str, trials: int = 1, need_value: bool = True
) -> list[Value]:
    assembler, k, seen = left.assembler, left.shape[-1], cells[1] > 0
    values = np.where(seen, cells[0], np.nan)
    offset = np.broadcast_to(cells[2], seen.shape)
    zero = assembler.constant(0.0)
    left, right = (
        part.like(np.pad(part.addresses[0], ((0, 0), (0, -k % 4)), constant_values=zero.addresses))
        for part in (left, right)
    )
    settings = link, trials, seen.size * (_TORCH_CELL_CYCLES + _TORCH_TERM_CYCLES * k)
    if need_value:
        left, right = assembler.contiguous(left), assembler.contiguous(right)
        data = np.stack([values[seen], offset[seen]], 1)
        value, by_left, by_right = _add_up(Op.ADD_UP_CELLS, left, right, seen, data, *settings)
        return [value, by_left[:, :k], by_right[:, :k]]
    either = in_pairs(seen, False).sum(2) > 0
    data = np.stack(
        [as_shared(in_pairs(values, np.nan)[either]), as_shared(in_pairs(offset, 0.0)[either])], 1
    )
    _, by_left, by_right = _add_up(Op.ADD_UP_PAIRS, pair_rows(left), doubled(right), either, data, *settings)
    parts = unpair(by_right[:, :k])
    return [zero, unpair_rows(by_left[:, :k], len(seen)), parts[..., 0] + parts[..., 1]]

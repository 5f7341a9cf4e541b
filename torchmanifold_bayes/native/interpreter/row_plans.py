"""The instructions that run `gaussian_rows`: their plans, their data and their costs."""

import math
from typing import Any

import numpy as np

from ..fused.gaussian_rows import INVERTED_TOGETHER
from ..fused.row_layout import FIELDS, ROW_HEAD, Layout
from ..vectors.blocks import BLOCK
from ..vectors.matrices import BLOCK_ROWS
from .opcodes import Op
from .values import Value

_LARGEST_TILE = 32
"""Rows that are taken together. A block of each should fit the first cache, and a column's list should not be short."""
# Cycles for a term of a matrix product, for one of a list or a factorisation, and for a cell: here, and in torch.
_COSTS, _TORCH_COSTS = (0.8, 1.5, 4.0), (0.4, 0.6, 8.0)
_VISIT_COST, _CELL_TERMS = 1.25, 3
"""A term of an observed cell, against one of a tile's products; and what else a tile's cell costs, in such terms."""
_SLOTS = Layout._fields[Layout._fields.index("weights") :]

Lists = tuple[np.ndarray, np.ndarray]
"""As `add_listed` reads them, and where each begins."""


def _rounded_up(length: int, block: int) -> int:
    return block * math.ceil(length / block)


def _padded(length: int) -> int:
    """Whole fours, and one more cache line, so that the same block of many rows does not crowd a few cache sets."""
    return max(_rounded_up(length, 4), BLOCK) + 2


def _packed(k: int) -> np.ndarray:
    """The place of each entry of a symmetric matrix."""
    index = np.arange(k)
    larger = np.maximum.outer(index, index)
    return larger * (larger + 1) // 2 + np.minimum.outer(index, index)


def _lists(count: int, owners: np.ndarray, sources: Any, factors: Any) -> Lists:
    """From each term's list, in order, and the slots of its row and of its factor."""
    lengths = np.bincount(owners, minlength=count)
    starts, places = 2 * (lengths.cumsum() - lengths) + np.arange(count), 2 * np.arange(len(owners)) + owners
    entries = np.empty(count + 2 * len(owners), np.int32)
    entries[starts], entries[places + 1], entries[places + 2] = lengths, sources, factors
    return entries, starts


def _signs(seen: np.ndarray, subtracts: np.ndarray) -> np.ndarray:
    """Each sum over the observed entries, or where that is shorter, the sum over all of them less the gaps."""
    return seen.astype(np.int8) - subtracts.astype(np.int8)


class _Plan:
    """One instruction over one group's table."""

    def __init__(self, inputs: dict[str, Value], table: tuple[np.ndarray, ...], group: int) -> None:
        self.assembler, (self.d, self.k) = inputs["weights"].assembler, inputs["weights"].shape
        values, shares, index, masks, sizes = (part[group] for part in table)
        # A smaller group's padding follows its last pattern.
        self.rows = rows = len(index) - index[::-1].argmax()
        self.tile = _rounded_up(math.ceil(rows / math.ceil(rows / _LARGEST_TILE)), BLOCK_ROWS)
        self.tiles = math.ceil(rows / self.tile)
        self.size = _padded(_packed(self.k).max() + 1)
        self.seen, self.is_first = (masks > 0)[index[:rows]], np.diff(index[:rows], prepend=-1) > 0
        self.is_new = self.is_first | (np.arange(rows) % self.tile == 0)

        def stored() -> np.ndarray:
            numbers = np.full((self.tiles * self.tile, ROW_HEAD + self.d), np.nan)
            numbers[:, :ROW_HEAD] = 0.0
            numbers[:rows, :ROW_HEAD].T[:] = shares[:rows], sizes[index[:rows]] * self.is_first, self.is_new
            np.copyto(numbers[:rows, ROW_HEAD:], values[:rows], where=self.seen)
            return numbers

        self.stride, self.by_cells = self.k, False
        self.data = self.assembler.shared_block(values.ctypes.data, stored)
        eye = np.bincount(_packed(self.k).diagonal(), minlength=self.size)
        constants = {"signs": self.assembler.constant([1.0, -1.0]), "eye": self.assembler.constant(eye)}
        self.slots = {name: self.assembler.contiguous(value) for name, value in (inputs | constants).items()}

    def at(self, name: str) -> int:
        return int(next(self.slots[name].addresses.flat, 0))

    def visit_cells_if_faster(self) -> None:
        stride = _rounded_up(self.k, BLOCK)
        if _VISIT_COST * self.seen.mean() * (stride + 1) < self.k + _CELL_TERMS:
            self.stride, self.by_cells, zero = stride, True, self.assembler.constant(0.0).addresses
            for name in ("weights", "scaled"):
                padded = np.pad(
                    self.slots[name].addresses, ((0, 0), (0, stride - self.k)), constant_values=zero
                )
                self.slots[name] = self.assembler.contiguous(Value(self.assembler, padded))

    def allocate(self, length: int, width: int, **more: tuple[int, ...]) -> None:
        """For scores of this `length`, and sums of this `width`."""
        d, k, tile = self.d, self.k, self.tile
        self.length, self.width = length, width
        # The routines clear everything from "penalty" up to "pairs".
        sums = {
            "penalty": (),
            "shift": (d,),
            "squares": (d,),
            "cross": (d, length),
            "sums": (d + 1, self.width),
        }
        scratch = {"pairs": (d + 1, self.size), "matrices": (tile, self.size), "pivots": (tile, k)}
        scratch["column"] = (k + 1, INVERTED_TOGETHER)
        tiles = {
            "centred": (tile, d),
            "fitted": (tile, d),
            "pull": (tile, self.stride),
            "scores": (tile, length),
        }
        shapes = sums | scratch | tiles | {"product": (d, length)} | more
        self.slots |= {name: self.assembler.variable(*shape) for name, shape in shapes.items()}

    def pattern_lists(self, subtracts: bool) -> Lists:
        """The terms of each tile's precisions."""
        seen = self.seen[self.is_new]
        from_all = (seen.mean(1, keepdims=True) > 0.5) & subtracts
        signs = np.concatenate([_signs(seen, from_all), from_all, np.ones_like(from_all)], 1, dtype=np.int8)
        owners, columns = signs.nonzero()
        sources = np.append(self.at("pairs") + self.size * np.arange(self.d + 1), self.at("eye"))
        return _lists(len(seen), owners, sources[columns], self.at("signs") + (signs[owners, columns] < 0))

    def by_column(self, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The list and the row of each term, for `signs` `(rows, d + 1)`."""
        padded = np.pad(signs, ((0, self.tiles * self.tile - self.rows), (0, 0)))
        owners, within = (
            padded.reshape(self.tiles, self.tile, -1).swapaxes(1, 2).reshape(-1, self.tile).nonzero()
        )
        return owners, owners // (self.d + 1) * self.tile + within

    def column_lists(
        self, counted: np.ndarray, subtracts: bool, sources: np.ndarray, factors: np.ndarray
    ) -> tuple[Lists, Lists]:
        """The terms of the columns' sums over the `counted` rows, and the closing lists. Minus a factor follows it."""
        from_all = (self.seen[counted].mean(0) > 0.5) & subtracts
        signs = np.pad(_signs(self.seen, from_all), ((0, 0), (0, 1)), constant_values=1) * counted[:, None]
        owners, rows = self.by_column(signs)
        factors = factors[rows] + (signs[rows, owners % (self.d + 1)] < 0)
        return (
            _lists(self.tiles * (self.d + 1), owners, sources[rows], factors),
            _lists(self.d, from_all.nonzero()[0], self.at("sums") + self.d * self.width, self.at("signs")),
        )

    def emit(self, operation: Op, patterns: Lists, columns: Lists, closing: Lists, products: int) -> None:
        d, k, tile, length, at = self.d, self.k, self.tile, self.length, self.at
        opening = _lists(1, np.zeros(d, int), at("pairs") + self.size * np.arange(d), at("signs"))
        tiles = np.zeros((self.tiles, 3), int)
        seen = self.seen if self.by_cells else self.seen[:0]
        ends = np.append(0, seen.sum(1).cumsum())
        parts: list[Any] = [
            [tile, k, d, d, 1, k, 1, k, 1, at("centred"), at("scaled") if "scaled" in self.slots else 0],
            [tile, d, k, k, 1, 1, k, d, 1, at("scores"), at("weights")],
            [d, length, tile, 1, d, length, 1, length, 1, at("centred"), at("scores")],
            ends,
            opening[0],
            closing[0],
            tiles.reshape(-1),
            patterns[0],
            columns[0],
            np.broadcast_to(np.arange(d, dtype=np.int32), seen.shape)[seen],
        ]
        *places, first_pattern, first_column, first_cell, _ = np.cumsum([FIELDS, *map(len, parts)])
        ends += first_cell
        tiles[:, 0] = np.add.reduceat(self.is_new, np.arange(0, self.rows, tile))
        tiles[:, 1] = first_pattern + patterns[1][tiles[:, 0].cumsum() - tiles[:, 0]]
        tiles[:, 2] = first_column + columns[1][:: d + 1]
        slots = (at(name) if name in self.slots else 0 for name in _SLOTS)
        sizes = d, k, self.rows, tile, self.size, self.width, self.stride, self.by_cells
        head = Layout._make([*sizes, *places, self.data, *slots])
        count, cells = len(patterns[1]), self.rows * d
        listed = (len(patterns[0]) * self.size + len(columns[0]) * self.width) / 2
        here = products * cells * k, listed + count * k * self.size, cells
        there = products * cells * k, count * k * k * (2 * d + 4 * k), cells
        plan = np.concatenate([head, *parts], dtype=np.int32, casting="same_kind")
        self.assembler.emit(
            operation, self.slots["penalty"], 1, plan, np.dot(here, _COSTS), np.dot(there, _TORCH_COSTS)
        )


def row_sums(weights: Value, scaled: Value, mean: Value, *table: np.ndarray, subtracts: bool) -> list[Value]:
    groups = []
    for group in range(weights.shape[1]):
        inputs = {"weights": weights[0, group], "scaled": scaled[0, group], "mean": mean[0, group]}
        plan = _Plan(inputs, table, group)
        plan.visit_cells_if_faster()
        plan.allocate(plan.stride, plan.size, factors=(plan.tile, 2))
        rows, runs = np.arange(plan.rows), plan.is_new.cumsum()
        matrices = plan.at("matrices") + plan.size * (runs - runs[rows - rows % plan.tile])
        columns = plan.column_lists(
            plan.is_first, subtracts, matrices, plan.at("factors") + 2 * (rows % plan.tile)
        )
        plan.emit(Op.ADD_UP_ROWS, plan.pattern_lists(subtracts), *columns, products=3)
        groups.append(plan.slots | {name: plan.slots[name][:, : plan.k] for name in ("cross", "product")})
    names = "penalty", "squares", "cross", "product", "shift"
    return [weights.like(np.stack([slots[name].addresses for slots in groups])) for name in names]


def score_sums(
    weights: Value, scaled: Value, mean: Value, noise: Value, *table: np.ndarray, by_column: bool
) -> list[Value]:
    inputs = {"weights": weights[0, 0], "scaled": scaled[0, 0], "mean": mean[0, 0], "noise": noise}
    plan = _Plan(inputs, table, 0)
    packed, slots = _packed(plan.k + 1), plan.slots
    width = _padded(packed.max() + 1) * by_column
    plan.allocate(plan.k + 1, width, terms=(plan.tile, width + 1), drawn=(plan.rows, plan.k + 1))
    sources = plan.at("terms") + width * (np.arange(plan.rows) % plan.tile)
    columns = plan.column_lists(np.ones(plan.rows, bool), True, sources, np.full(plan.rows, plan.at("signs")))
    plan.emit(Op.DRAW_SCORES, plan.pattern_lists(True), *columns, products=1 + by_column)
    sums = [slots["sums"][:-1, packed], slots["cross"]] if by_column else [plan.assembler.constant(0.0)] * 2
    return [slots["penalty"], slots["drawn"], *sums]


def gap_sums(
    weights: Value, sd: Value, scores: Value, noise: Value, *table: np.ndarray, places: Any
) -> list[Value]:
    plan = _Plan({"weights": weights[0], "sd": sd, "drawn": scores, "noise": noise}, table, 0)
    width, no_terms = _padded(plan.d + 1), np.zeros(0, int)
    plan.allocate(plan.k, width, terms=(plan.tile, width))
    owners, rows = plan.by_column(np.pad(~plan.seen, ((0, 0), (0, 1))))
    sources = plan.at("terms") + width * (rows % plan.tile)
    columns = _lists(plan.tiles * (plan.d + 1), owners, sources, sources + owners % (plan.d + 1))
    patterns, closing = (_lists(count, no_terms, 0, 0) for count in (plan.is_new.sum(), 0))
    plan.emit(Op.DRAW_GAPS, patterns, columns, closing, products=1)
    return [plan.slots["sums"][: plan.d, : plan.d + 1] * 2]

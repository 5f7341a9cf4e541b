"""A table whose columns have different families, laid out as slots of one natural parameter."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from ..._checks import require_choice, require_count, warn
from ..._constants import picked
from ...tables import column_label, refuse_cells
from .families import Binomial, Categorical, Family, Gaussian, NegativeBinomial, Ordinal, Poisson

_NAMES = ("bernoulli", "binomial", "poisson", "negative_binomial", "categorical", "ordinal", "gaussian")
Spec = tuple[str, int]
_MOST_STRAYS = 2
"""So few cells of one code are as likely to be mistyped as to be its top level."""


def _per_column(name: str, value: Any, count: int) -> list[Any]:
    values: list[Any] = [value] * count if value is None or isinstance(value, str | int) else list(value)
    if len(values) != count:
        raise ValueError(f"{name} must be one value or one per column ({count}), but has {len(values)}.")
    return [item.item() if hasattr(item, "item") else item for item in values]


def column_specs(count: int, family: str | Sequence[str], trials: Any, n_categories: Any) -> list[Spec]:
    specs = []
    for name, size, categories in zip(
        _per_column("family", family, count),
        _per_column("trials", trials, count),
        _per_column("n_categories", n_categories, count),
        strict=True,
    ):
        require_choice("family", name, _NAMES)
        if name == "ordinal" and categories == 2:
            specs.append(("bernoulli", 1))
        elif name in ("categorical", "ordinal"):
            specs.append((name, require_count("n_categories", categories, 2)))
        else:
            specs.append((name, require_count("trials", size) if name == "binomial" else 1))
    return specs


def _family(name: str, size: int) -> Family:
    if name in ("bernoulli", "binomial"):
        return Binomial(size)
    if name == "ordinal":
        return Ordinal(size)
    if name == "negative_binomial":
        return NegativeBinomial()
    return Categorical(size) if name == "categorical" else Poisson() if name == "poisson" else Gaussian()


def _level_count(family: Family) -> int:
    """Zero unless its cells are codes."""
    if isinstance(family, Binomial):
        return 2 * (family.trials == 1)
    return (
        family.levels if isinstance(family, Ordinal) else isinstance(family, Categorical) * (family.width + 1)
    )


class Columns:
    """Slots follow the columns' order. Each family is applied to all its slots at once."""

    gap_owners: Sequence[int] = ()
    """The column of each gap between two cuts of an ordinal one."""
    dispersed_slots: Sequence[int] = ()
    """Those of the negative binomial columns."""

    def __init__(self, specs: list[Spec]) -> None:
        families = {spec: _family(*spec) for spec in specs}
        self.owners = [column for column, spec in enumerate(specs) for _ in range(families[spec].width)]
        self.blocks = [
            (
                family,
                [c for c, s in enumerate(specs) if s == spec],
                [i for i, c in enumerate(self.owners) if specs[c] == spec],
            )
            for spec, family in families.items()
        ]
        self.gaussian_slots = [
            slot for slot, column in enumerate(self.owners) if specs[column][0] == "gaussian"
        ]
        self.dispersed_slots = [
            slot for slot, c in enumerate(self.owners) if specs[c][0] == "negative_binomial"
        ]
        self._slot_order = _inverse([slot for _, _, slots in self.blocks for slot in slots])
        self._column_order = _inverse([column for _, columns, _ in self.blocks for column in columns])
        self.gap_owners = [
            c for c, (name, size) in enumerate(specs) if name == "ordinal" for _ in range(size - 2)
        ]
        self._gap_places = [
            [place for place, column in enumerate(self.gap_owners) if column in own]
            for family, own, _ in self.blocks
            if isinstance(family, Ordinal)
        ]

    def split(self, slots: Tensor) -> list[Tensor]:
        """The last dimension, block by block."""
        return [_take(slots, own) for _, _, own in self.blocks]

    def merge(self, parts: list[Tensor]) -> Tensor:
        return _joined(parts, self._slot_order)

    def split_gaps(self, gaps: Tensor) -> list[Tensor]:
        """One part for each ordinal block."""
        return [_take(gaps, places) for places in self._gap_places]

    def merge_gaps(self, parts: list[Tensor]) -> Tensor:
        return _joined(parts, _inverse([place for places in self._gap_places for place in places]))

    def given(self, gaps: Tensor, values: Tensor) -> "Columns":
        """With the ordinal families told their cuts and their cells."""
        known, parts = copy.copy(self), iter(self.split_gaps(gaps))
        known.blocks = [
            (family.given(next(parts), own) if isinstance(family, Ordinal) else family, columns, slots)
            for (family, columns, slots), own in zip(self.blocks, self.split(values), strict=True)
        ]
        return known

    def dispersed(self, dispersion: Tensor, values: Tensor) -> "Columns":
        """With the negative binomial family told its dispersions and its cells."""
        known = copy.copy(self)
        known.blocks = [
            (
                family.given(dispersion, own) if isinstance(family, NegativeBinomial) else family,
                columns,
                slots,
            )
            for (family, columns, slots), own in zip(self.blocks, self.split(values), strict=True)
        ]
        return known

    def cut_points(self, gaps: Tensor) -> Tensor:
        """Those of each ordinal column in turn."""
        sizes = [self.gap_owners.count(column) for column in dict.fromkeys(self.gap_owners)]
        return torch.cat([Ordinal.cuts(own) for own in gaps.split(sizes, -1)], -1)

    def lowest_codes(self, table: Tensor, names: Sequence[str] | None) -> dict[int, int]:
        """0 or 1 for each item. One that shows neither end of its range follows the others, binary items apart."""
        counts = {
            column: count
            for family, columns, _ in self.blocks
            for column in columns
            if (count := _level_count(family)) and column < table.shape[1]
        }
        if not counts or not len(table):
            return {}
        lows, highs = table.nan_to_num(torch.inf).amin(0).tolist(), table.nan_to_num(0.0).amax(0).tolist()
        shown = {c: 0 if lows[c] < 1 else 1 if highs[c] == count else None for c, count in counts.items()}
        from_zero = {counts[c] for c, code in shown.items() if code == 0}
        for column in (c for c, code in shown.items() if code == 1 and counts[c] in from_zero):
            if len(rows := (table[:, column] == counts[column]).nonzero()) <= _MOST_STRAYS:
                warn(
                    f"X has {counts[column]} in {column_label(names, column)}, row {int(rows[0])}, and no 0 there, so that "
                    "item is read as coded from 1, though others start at 0. If the cell is a slip, mend it."
                )
        usual = {
            is_binary: int({shown[c] for c in counts if (counts[c] == 2) == is_binary} - {None} == {1})
            for is_binary in (False, True)
        }
        return {c: usual[counts[c] == 2] if code is None else code for c, code in shown.items()}

    def check(self, table: Tensor, center: Tensor, names: Sequence[str] | None) -> None:
        for family, columns, _ in self.blocks:
            bad = torch.zeros_like(table, dtype=torch.bool)
            bad[:, columns] = family.invalid(table[:, columns] - center[columns])
            refuse_cells(bad, table, names, family.cure)

    def encode(self, table: Tensor) -> Tensor:
        return _joined(
            [family.encode(_take(table, columns)) for family, columns, _ in self.blocks], self._slot_order
        )

    def each(self, method: str, slots: Tensor) -> Tensor:
        """The named method of each family on its own slots."""
        return _joined(
            [getattr(family, method)(_take(slots, own)) for family, _, own in self.blocks], self._slot_order
        )

    def averaged(self, eta: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        means, curvatures = zip(
            *(family.averaged(_take(eta, own), _take(variance, own)) for family, _, own in self.blocks),
            strict=True,
        )
        return self.merge([*means]), self.merge([*curvatures])

    def of_dispersed(self, slots: Tensor) -> Tensor:
        return _take(slots, list(self.dispersed_slots))

    def draw(self, eta: Tensor, generator: Generator | None) -> Tensor:
        return _joined(
            [family.draw(_take(eta, own), generator) for family, _, own in self.blocks], self._column_order
        )

    def best_guess(self, means: Tensor) -> Tensor:
        """Slot means to one value per column: the mean, or for a categorical column the likeliest category."""
        parts = []
        for family, _, own in self.blocks:
            part = _take(means, own)
            if isinstance(family, Categorical):
                chances = part.unflatten(-1, (-1, family.width))
                part = torch.cat([1 - chances.sum(-1, keepdim=True), chances], -1).argmax(-1).to(part.dtype)
            parts.append(part)
        return _joined(parts, self._column_order)


def _inverse(order: list[int]) -> list[int]:
    return sorted(range(len(order)), key=order.__getitem__)


def _take(tensor: Tensor, index: list[int]) -> Tensor:
    """A view if the indices are a run, which they are unless families are interleaved."""
    return (
        tensor[..., index[0] : index[-1] + 1]
        if index == list(range(index[0], index[-1] + 1))
        else picked(tensor, index)
    )


def _joined(parts: list[Tensor], order: list[int]) -> Tensor:
    return parts[0] if len(parts) == 1 else _take(torch.cat(parts, -1), order)

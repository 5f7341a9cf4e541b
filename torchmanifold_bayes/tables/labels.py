"""Class labels, groups and responses: one value for each row."""

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from .reading import cells_of, opened


def as_column(item: Any, name: str) -> Any:
    """A table of one column, as that column. Anything else passes through."""
    found = opened(item, name)
    if isinstance(found, nw.DataFrame) and found.shape[1] == 1:
        return next(found.iter_columns()).to_native()
    if isinstance(item, Tensor | np.ndarray) and item.shape[1:] == (1,):
        return item[:, 0]
    return item


def _cells(labels: Any, name: str) -> list[Any]:
    labels = as_column(labels, name)
    found = opened(labels, name)
    if found is not None:
        return cells_of(found) if isinstance(found, nw.Series) else [list(row) for row in found.rows()]
    cells = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    return [cell[0] if isinstance(cell, list) and len(cell) == 1 else cell for cell in cells]


def read_labels(labels: Any, rows: int, classes: list[Any] | None, name: str) -> tuple[Tensor, list[Any]]:
    """Indices into the sorted distinct labels, or into `classes`, with −1 for a missing label."""
    cells = _cells(labels, name)
    if len(cells) != rows or any(isinstance(cell, list) for cell in cells):
        found = f"length {len(cells)}" if len(cells) != rows else "several columns"
        raise ValueError(f"{name} must hold one label for each of the {rows} rows, but has {found}.")
    present = [cell is not None and str(cell) not in ("nan", "<NA>", "NaT") for cell in cells]
    cells = [cell if isinstance(cell, int | float) else str(cell) for cell in cells]
    seen = {cell for cell, there in zip(cells, present, strict=True) if there}
    if classes is None:
        classes = sorted(seen, key=lambda cell: (isinstance(cell, str), cell))
    if seen - set(classes):
        raise ValueError(
            f"{name} holds {sorted(map(str, seen - set(classes)))[:5]}, but the model knows only {classes}."
        )
    index = {label: place for place, label in enumerate(classes)}
    return torch.tensor([index[c] if there else -1 for c, there in zip(cells, present, strict=True)]), classes

"""The one intake through which every model reads a table."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import native
from .._checks import is_cheap_to_read
from ..parameters.data import array_to_tensor, has_infinity

_CHUNK_NUMBERS = 2**22


def column_label(names: Sequence[str] | None, index: int) -> str:
    return f"column {names[index]!r}" if names else f"column {index}"


def _numeric_column(column: Any, label: str) -> np.ndarray:
    refusal = ValueError(
        f"X has text, dates or other non-numbers in {label}; drop it or encode it as numbers."
    )
    if getattr(column.dtype, "kind", "O") in "mMcSU":
        raise refusal
    if column.dtype.kind == "O" and any(isinstance(cell, str | bytes) for cell in column):
        raise refusal
    try:
        return (
            column.to_numpy(dtype=float, na_value=np.nan)
            if hasattr(column, "to_numpy")
            else column.astype(float)
        )
    except (TypeError, ValueError):
        raise refusal from None


def _from_array(array: np.ndarray, names: Sequence[str] | None) -> Tensor:
    if array.dtype.kind not in "biuf" and array.ndim == 2:
        array = np.stack([_numeric_column(c, column_label(names, j)) for j, c in enumerate(array.T)], 1)
    if array.dtype not in (np.float32, np.float64):
        try:
            array = array.astype(np.float64)
        except (TypeError, ValueError):
            raise ValueError(
                f"X must be a table of numbers, but holds {array.dtype} in shape {array.shape}."
            ) from None
    return array_to_tensor(array.filled(np.nan) if isinstance(array, np.ma.MaskedArray) else array)


def as_table(table: Any) -> tuple[Tensor, list[str] | None]:
    """A tensor with NaN for missing cells, and the column names if there are any."""
    if isinstance(table, Tensor):
        return table, None
    if hasattr(table, "toarray"):
        table = table.toarray()
    if not hasattr(table, "iloc") or table.ndim != 2:
        return _from_array(np.asanyarray(table), None), None
    numbered = list(table.columns) == list(range(table.shape[1]))
    names = None if numbered else [str(name) for name in table.columns]
    if all(isinstance(dtype, np.dtype) and dtype.kind == "f" for dtype in table.dtypes):
        return _from_array(table.to_numpy(), names), names
    columns = [_numeric_column(table.iloc[:, j], column_label(names, j)) for j in range(table.shape[1])]
    return _from_array(np.stack(columns, 1), names), names


def read_table(
    table: Any, n_features: int, expected: Sequence[str] | None = None
) -> tuple[Tensor, list[str] | None]:
    """`as_table`, checked against the model's width, with named columns put in the `expected` order."""
    values, names = as_table(table)
    if names and expected and names != list(expected):
        if sorted(names) != sorted(expected) or len(set(names)) < len(names):
            strangers = sorted(set(names) ^ set(expected))
            raise ValueError(
                f"The columns of X are not those that the model was fitted on; they differ in {strangers[:5]}."
            )
        values, names = values[:, [names.index(name) for name in expected]], list(expected)
    if values.ndim != 2 or values.shape[1] != n_features:
        transposed = values.ndim == 2 and values.shape[0] == n_features
        cure = "It looks transposed: pass X.T." if transposed else "Rows are observations; check n_features."
        raise ValueError(f"X must have shape (rows, {n_features}), but has {tuple(values.shape)}. {cure}")
    if is_cheap_to_read(values) and has_infinity(values):
        refuse_cells(values.isinf(), values, names, "Replace infinity by NaN to treat it as missing.")
    return values, names


def refuse_cells(bad: Tensor, values: Tensor, names: Sequence[str] | None, cure: str) -> None:
    if bad.any():
        row, column = bad.nonzero()[0].tolist()
        cell = float(values[row, column])
        shown = "an infinite value" if abs(cell) == torch.inf else f"{cell:g}"
        raise ValueError(f"X has {shown} in {column_label(names, column)}, row {row}. {cure}")


def row_chunks(table: Tensor) -> tuple[Tensor, ...]:
    """Pieces small enough that their float64 copies add little to the memory in use."""
    return table.split(max(1, _CHUNK_NUMBERS // table.shape[1]))


def sum_over_chunks(table: Tensor, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Σ function(chunk). On a CPU each chunk gets one thread, and the sum is in order, so rounding is fixed."""
    chunks = row_chunks(table)

    def terms(wave: Sequence[Tensor]) -> list[Tensor]:
        return native.in_threads(lambda index, _: function(wave[index]), len(wave), wave[0].numel())

    with native.single_threaded_torch():
        width = native.thread_count() if table.device.type == "cpu" else 1
        waves = (terms(chunks[first : first + width]) for first in range(0, len(chunks), width))
        return functools.reduce(torch.add, itertools.chain.from_iterable(waves))


def column_moments(table: Tensor, names: Sequence[str] | None) -> tuple[Tensor, Tensor, Tensor]:
    """Each column's count of observed cells, mean and standard deviation, in float64."""
    counts = sum_over_chunks(table, lambda chunk: (~chunk.isnan()).sum(0))
    if (counts == 0).any():
        raise ValueError(
            f"X has no observed value in {column_label(names, int(counts.argmin()))}; drop that column."
        )
    mean = sum_over_chunks(table, lambda chunk: chunk.double().nansum(0)) / counts
    squares = sum_over_chunks(table, lambda chunk: (chunk.double() - mean).square().nansum(0))
    spread = (squares / counts).sqrt()
    return counts, mean, spread * (spread > 8 * torch.finfo(torch.float64).eps * mean.abs())


def read_labels(labels: Any, rows: int, classes: list[Any] | None, name: str) -> tuple[Tensor, list[Any]]:
    """Indices into the sorted distinct labels, or into `classes`, with −1 for a missing label."""
    cells = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    if len(cells) != rows or any(isinstance(cell, list) for cell in cells):
        raise ValueError(
            f"{name} must hold one label for each of the {rows} rows, but has length {len(cells)}."
        )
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

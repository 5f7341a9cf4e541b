"""From tensors back to the caller's own kind of table."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from .matching import order_of, row_labels
from .reading import Levels, as_table, is_annotated, opened


def row_names(item: Any) -> list[Any] | None:
    """A frame's row labels, as numbers or text."""
    index = row_labels(item)
    return (
        None
        if index is None
        else [label if isinstance(label, int) else str(label) for label in index.tolist()]
    )


def _in_words(codes: np.ndarray, words: list[Any]) -> list[Any]:
    """The nearest level, for a model that took them as numbers."""
    return [words[code] for code in codes.round().clip(0, len(words) - 1).astype(int)]


def _filled_pandas(frame: Any, gaps: np.ndarray, cells: np.ndarray, levels: Levels) -> Any:
    frame = frame.copy()
    for place in np.flatnonzero(gaps.any(0)):
        column, new = frame.iloc[:, place], cells[gaps[:, place], place]
        if (words := levels.get(str(column.name))) and column.dtype.kind not in "biuf":
            own = {
                str(level): level for level in (column.cat.categories if hasattr(column, "cat") else words)
            }
            lacking = [word for word in words if word not in own]
            column = column.cat.add_categories(lacking) if lacking else column.copy()
            column.iloc[gaps[:, place].nonzero()[0]] = [own.get(word, word) for word in _in_words(new, words)]
            frame.isetitem(int(place), column)
            continue
        kind = column.dtype.kind
        is_whole = bool((new == new.round()).all()) and (kind != "b" or set(new) <= {0, 1})
        if hasattr(column, "cat"):
            column = column.copy() if set(new) <= set(column.cat.categories) else column.astype(float)
        else:
            column = column.astype("Float64") if kind in "iub" and not is_whole else column.copy()
        exact = {"b": bool, "i": int, "u": int}.get(
            column.dtype.kind, getattr(column.dtype, "numpy_dtype", float)
        )
        column.iloc[gaps[:, place].nonzero()[0]] = new.astype(
            column.dtype if column.dtype == np.float32 else exact
        )
        frame.isetitem(int(place), column)
    return frame


def _filled_frame(frame: Any, gaps: np.ndarray, cells: np.ndarray, levels: Levels) -> Any:
    columns = []
    for place in np.flatnonzero(gaps.any(0)):
        old, new = frame[frame.columns[place]], cells[:, place]
        if (words := levels.get(old.name)) and not old.dtype.is_numeric():
            series = nw.new_series(old.name, _in_words(new, words), nw.String, backend=frame.implementation)
            columns.append(series.cast(old.dtype) if old.dtype == nw.Enum else series)
            continue
        series = nw.new_series(old.name, new, backend=frame.implementation)
        fits = old.dtype.is_float() or (old.dtype.is_integer() and (new == new.round()).all())
        if fits or (old.dtype == nw.Boolean and set(new) <= {0, 1}):
            is_gap = nw.new_series("gap", gaps[:, place], backend=frame.implementation)
            series = series.cast(old.dtype).zip_with(is_gap, old)
        columns.append(series)
    return frame.with_columns(*columns).to_native()


def filled_like(
    item: Any, filled: Tensor, columns: Sequence[str] | None, levels: Levels | None = None
) -> Any:
    """A copy of the table, with its gaps taken from `filled`, whose `columns` may be in another order.

    A column keeps its type if that can hold the new values.
    """
    values, names = as_table(item, "X", levels := levels or {})
    order = order_of(columns, names) if columns and names else None
    filled = (filled if order is None else filled[:, order]).reshape(values.shape).to(values)
    whole = values.where(~values.isnan(), filled)
    if isinstance(item, Tensor):
        return whole
    if is_annotated(item):
        copied = item.copy()
        copied.X = whole.numpy()
        return copied
    if isinstance(found := opened(item, "X"), nw.DataFrame):
        cells = values.isnan().numpy(), whole.double().numpy(), levels
        return _filled_frame(found, *cells) if row_labels(item) is None else _filled_pandas(item, *cells)
    return whole.tolist() if isinstance(item, list) else whole.to(torch.device("cpu")).numpy()

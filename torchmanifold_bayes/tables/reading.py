"""From arrays and data frames of any library to tensors, with NaN for missing cells."""

import collections
import contextlib
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

from .._memory import require_memory
from .text import Column, not_numeric

Levels = dict[str, list[str]]
"""For each column of answers in words, its levels in order."""
_PIECE_ROWS = 2**14
_BYTES_PER_CELL = 24
"""A table in float64, and the two copies that any fit makes."""


class Table(NamedTuple):
    values: Tensor
    columns: list[str] | None


@dataclass(frozen=True)
class MomentsOnly:
    """Made-up rows with a given covariance. A fit unwraps the `table`, and everything else refuses it."""

    table: Table

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.table.values.shape)


def column_label(names: Sequence[str] | None, index: int) -> str:
    return f"column {names[index]!r}" if names and names[index] != str(index) else f"column {index}"


def array_to_tensor(array: np.ndarray) -> Tensor:
    """Share the array's memory where torch can, and copy it where it cannot."""
    native = array.dtype.newbyteorder("=")
    return torch.from_numpy(
        np.require(array, native, ["C_CONTIGUOUS", "WRITEABLE", "ALIGNED"]).view(np.ndarray)
    )


def has_infinity(tensor: Tensor) -> bool:
    """Without a temporary of the tensor's size, which for a large table would double the memory."""
    if not tensor.is_floating_point() or tensor.layout != torch.strided or tensor.is_meta:
        return False
    return any(bool(part.isinf().any()) for part in torch.atleast_1d(tensor).split(_PIECE_ROWS))


def refuse_cells(
    bad: Tensor, values: Tensor, names: Sequence[str] | None, cure: str, name: str = "X"
) -> None:
    if bad.any():
        row, column = bad.nonzero()[0].tolist()
        cell = float(values[row, column])
        shown = "an infinite value" if abs(cell) == torch.inf else f"{cell:g}"
        raise ValueError(f"{name} has {shown} in {column_label(names, column)}, row {row}. {cure}")


def _require_distinct(names: Sequence[Any], name: str) -> None:
    repeated = [label for label, count in collections.Counter(map(str, names)).items() if count > 1]
    if repeated:
        raise ValueError(
            f"{name} has duplicate column names: more than one column {repeated[0]!r}. Rename or drop all but one."
        )


def opened(item: Any, name: str) -> Any:
    """A narwhals frame or series, or None for anything else."""
    if isinstance(item, Tensor | np.ndarray | list | tuple):
        return None
    if nw.dependencies.is_into_dataframe(item):
        _require_distinct(getattr(item, "column_names", None) or item.columns, name)
    elif nw.dependencies.is_pandas_like_index(item):
        item = item.to_series()
    elif (arrow := nw.dependencies.get_pyarrow()) is not None:
        # Narwhals knows only the chunked forms.
        if isinstance(item, arrow.RecordBatch):
            return opened(arrow.table(item), name)
        item = arrow.chunked_array([item]) if isinstance(item, arrow.Array) else item
    found = nw.from_native(item, allow_series=True, pass_through=True)
    found = found.collect() if isinstance(found, nw.LazyFrame) else found
    return found if isinstance(found, nw.DataFrame | nw.Series) else None


def is_frame(item: Any) -> bool:
    return is_annotated(item) or isinstance(opened(item, "X"), nw.DataFrame)


def is_annotated(item: Any) -> bool:
    """Whether it is an AnnData, which is told by its attributes so that it need not be imported."""
    return all(hasattr(type(item), name) for name in ("X", "obs_names", "var_names"))


def annotated_parts(item: Any, name: str) -> tuple[Any, list[str]]:
    _require_distinct(item.var_names, name)
    if item.X is None:
        raise ValueError(f"{name} is an AnnData with no X; set its X to the layer that is to be fitted.")
    return item.X.to_memory() if hasattr(item.X, "to_memory") else item.X, [
        str(label) for label in item.var_names
    ]


def _from_cells(cells: Sequence[Any], column: Column) -> np.ndarray:
    cells = [None if cell is None or cell is np.ma.masked or str(cell) == "<NA>" else cell for cell in cells]
    if not any(isinstance(cell, str | bytes | complex | np.datetime64 | np.timedelta64) for cell in cells):
        with contextlib.suppress(TypeError, ValueError):
            return np.array([np.nan if cell is None else float(cell) for cell in cells])
    raise not_numeric(cells, column)


def cells_of(series: Any) -> list[Any]:
    """Python values, with None where one is missing."""
    return [
        None if gap else cell for cell, gap in zip(series.to_list(), series.is_null().to_list(), strict=True)
    ]


def _words_of(series: Any) -> list[str] | None:
    """The levels of an ordered category or an enum, unless they are numbers."""
    is_arrow = series.implementation.is_pyarrow() and series.dtype == nw.Categorical
    if not (series.dtype == nw.Enum or (is_arrow and nw.is_ordered_categorical(series))):
        return None
    levels = series.cat.get_categories().to_list() if is_arrow else list(series.dtype.categories)
    return (
        None if all(isinstance(level, numbers.Real) for level in levels) else [str(level) for level in levels]
    )


def levels_of(item: Any) -> Levels:
    frame = opened(item, "X")
    if not isinstance(frame, nw.DataFrame) or _is_one_block(frame):
        return {}
    return {str(column.name): words for column in frame.iter_columns() if (words := _words_of(column))}


def _from_words(cells: list[Any], words: list[str], column: Column) -> np.ndarray:
    codes = {None: np.nan} | {word: float(code) for code, word in enumerate(words)}
    cells = [cell if cell is None else str(cell) for cell in cells]
    for place in (place for place, cell in enumerate(cells) if cell not in codes):
        row = place if column.rows is None else column.rows[place]
        raise ValueError(
            f"{column.name} has {cells[place]!r} in {column.label}, row {row}, whose levels are {words}. Recode it."
        )
    return np.array([codes[cell] for cell in cells])


def _from_series(series: Any, column: Column, words: list[str] | None = None) -> np.ndarray:
    """Integers and booleans keep their type unless some are missing. A level in words becomes its place, from 0."""
    dtype = series.dtype
    if dtype.is_temporal() or dtype.is_nested():
        raise not_numeric(cells_of(series[:_PIECE_ROWS]), column)
    if (dtype.is_numeric() or dtype == nw.Boolean) and (array := series.to_numpy()).dtype.kind in "biuf":
        return array
    if not dtype.is_numeric() and (words := words or _words_of(series)):
        return _from_words(cells_of(series), words, column)
    return _from_cells(cells_of(series), column)


def _is_one_block(frame: Any) -> bool:
    """One block of NumPy numbers needs no copy, and no visit to each of what may be 20,000 columns."""
    dtypes = set(frame.to_native().dtypes) if frame.implementation.is_pandas() else ()
    return len(dtypes) == 1 and all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes)


def _from_frame(frame: Any, names: list[str], name: str, levels: Levels) -> np.ndarray:
    if _is_one_block(frame):
        return frame.to_native().to_numpy()
    rows = nw.maybe_get_index(frame)
    columns = [
        _from_series(column, Column(name, column_label(names, index), rows, names), levels.get(names[index]))
        for index, column in enumerate(frame.iter_columns())
    ]
    return np.stack(columns, 1) if columns else np.zeros((len(frame), 0))


def _require_room(shape: Sequence[int], name: str) -> None:
    what = f"{name}, made dense with its {' × '.join(f'{size:,}' for size in shape)} cells,"
    require_memory(math.prod(shape) * _BYTES_PER_CELL, what, "Keep fewer rows or columns.")


def _dense(item: Any, name: str) -> Any:
    if not hasattr(item, "toarray"):
        return item
    _require_room(item.shape, name)
    return item.toarray()


def _read(item: Any, name: str, levels: Levels | None = None) -> tuple[Any, list[str] | None]:
    """A frame, series or AnnData as an array, with its column names. Anything else passes through."""
    if is_annotated(item):
        cells, names = annotated_parts(item, name)
        return np.asarray(_dense(cells, name)), names
    found = opened(item, name)
    if found is None:
        return item, None
    if isinstance(found, nw.Series):
        return _from_series(found, Column(name, "its one column", nw.maybe_get_index(found))), None
    names = [str(label) for label in found.columns]
    return _from_frame(found, names, name, levels or {}), names


def _not_real(name: str) -> ValueError:
    return ValueError(
        f"{name} is complex, which is not supported; pass its real and imaginary parts as columns."
    )


def _from_array(array: np.ndarray, name: str) -> np.ndarray:
    if array.dtype.kind == "c":
        raise _not_real(name)
    if array.dtype.kind not in "biuf":
        if array.ndim not in (1, 2) or array.dtype.names:
            raise ValueError(
                f"{name} must be a table of numbers, but holds {array.dtype} in shape {array.shape}."
            )
        columns = [
            _from_cells(
                [c.item() if isinstance(c, np.str_) else c for c in column], Column(name, f"column {j}")
            )
            for j, column in enumerate(array.reshape(len(array), -1).T)
        ]
        array = np.stack(columns, 1).reshape(array.shape)
    if array.dtype not in (np.float32, np.float64):
        array = array.astype(np.float64)
    return array.filled(np.nan) if isinstance(array, np.ma.MaskedArray) else array


def as_table(item: Any, name: str = "X", levels: Levels | None = None) -> Table:
    """Dense real numbers, and any column names. `name` is the argument's, and `levels` replace the columns' own."""
    if isinstance(item, Table):
        return item
    if isinstance(item, MomentsOnly):
        raise ValueError(
            f"{name} comes from table_from_covariance, so it has no real rows to score, impute, plot or leave out. "
            "Pass the rows themselves."
        )
    if isinstance(item, Tensor):
        if item.is_complex():
            raise _not_real(name)
        if item.layout != torch.strided:
            _require_room(item.shape, name)
        return Table(item if item.layout == torch.strided else item.to_dense(), None)
    array, names = _read(item, name, levels)
    array = np.asanyarray(_dense(array, name))
    return Table(array_to_tensor(_from_array(array, name)), names)


def as_tensor(item: Any, name: str) -> Any:
    """For a user's module: arrays and tables become tensors, integers stay integers, and the rest passes through."""
    found = opened(item, name)
    if isinstance(found, nw.Series) and found.dtype.is_temporal():
        return found.to_numpy()
    item = _read(item, name)[0]
    item = item.to_numpy() if hasattr(item, "to_numpy") else item
    if isinstance(item, np.ma.MaskedArray):
        item = np.ma.filled(item.astype(float), np.nan)
    return array_to_tensor(item) if isinstance(item, np.ndarray) and item.dtype.kind in "biufc" else item

"""From arrays and data frames of any library to tensors, with NaN for missing cells."""

import collections
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
import torch
from torch import Tensor

_PIECE_ROWS = 2**14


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
    return isinstance(opened(item, "X"), nw.DataFrame)


def _not_numeric(name: str, label: str) -> ValueError:
    return ValueError(
        f"{name} has text, dates or other non-numbers in {label}; drop it or encode it as numbers."
    )


def _from_cells(cells: Sequence[Any], refusal: ValueError) -> np.ndarray:
    if any(isinstance(cell, str | bytes | complex | np.datetime64 | np.timedelta64) for cell in cells):
        raise refusal
    try:
        return np.array([np.nan if cell is None or str(cell) == "<NA>" else float(cell) for cell in cells])
    except (TypeError, ValueError):
        raise refusal from None


def cells_of(series: Any) -> list[Any]:
    """Python values, with None where one is missing."""
    return [
        None if gap else cell for cell, gap in zip(series.to_list(), series.is_null().to_list(), strict=True)
    ]


def _from_series(series: Any, refusal: ValueError) -> np.ndarray:
    """Integers and booleans keep their type unless some are missing."""
    dtype = series.dtype
    if dtype.is_temporal() or dtype.is_nested():
        raise refusal
    if (dtype.is_numeric() or dtype == nw.Boolean) and (array := series.to_numpy()).dtype.kind in "biuf":
        return array
    return _from_cells(cells_of(series), refusal)


def _from_frame(frame: Any, names: list[str], name: str) -> np.ndarray:
    native = frame.to_native()
    if nw.dependencies.is_pandas_dataframe(native):
        # One block of NumPy numbers needs no copy, and no visit to each of what may be 20,000 columns.
        dtypes = set(native.dtypes)
        if len(dtypes) == 1 and all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in dtypes):
            return native.to_numpy()
    columns = [
        _from_series(column, _not_numeric(name, column_label(names, index)))
        for index, column in enumerate(frame.iter_columns())
    ]
    return np.stack(columns, 1) if columns else np.zeros((len(frame), 0))


def _read(item: Any, name: str) -> tuple[Any, list[str] | None]:
    """A frame or series as an array, with its column names. Anything else passes through."""
    found = opened(item, name)
    if found is None:
        return item, None
    if isinstance(found, nw.Series):
        return _from_series(found, _not_numeric(name, "its one column")), None
    names = [str(label) for label in found.columns]
    return _from_frame(found, names, name), names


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
                [None if cell is np.ma.masked else cell for cell in column], _not_numeric(name, f"column {j}")
            )
            for j, column in enumerate(array.reshape(len(array), -1).T)
        ]
        array = np.stack(columns, 1).reshape(array.shape)
    if array.dtype not in (np.float32, np.float64):
        array = array.astype(np.float64)
    return array.filled(np.nan) if isinstance(array, np.ma.MaskedArray) else array


def as_table(item: Any, name: str = "X") -> Table:
    """Dense real numbers, and the column names if there are any. `name` is the argument's, for errors."""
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
        return Table(item if item.layout == torch.strided else item.to_dense(), None)
    array, names = _read(item, name)
    array = array.toarray() if hasattr(array, "toarray") else np.asanyarray(array)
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

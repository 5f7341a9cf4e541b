"""Float32 matrix products that skip the zeros of triangles, for which torch has no call."""

import threading
from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.core import cgutils, codegen
from numba.extending import intrinsic, models, register_model

from ..runtime.compiler import inlined, routine

FULL, LOWER, UPPER = np.arange(3, dtype=np.int64)
PLUS, MINUS = np.float32(1), np.float32(-1)
"""Unlike Python's numbers, typed ones do not make Numba compile a routine again for each value."""
_FEATURES = codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
STRIP = 32 if "+avx512f" in _FEATURES else 16
"""Two registers' worth of a row."""
_ROWS = 6
"""The sums of six strips and their factors fit in sixteen registers."""
_DEPTH = 256
"""So many strips of the right factor stay in the nearest cache."""
_LINE = 64
_local = threading.local()
_VECTOR, _INDEX = ir.VectorType(ir.FloatType(), STRIP), ir.IntType(32)


class _Strip(types.Type):
    def __init__(self) -> None:
        super().__init__(name="torchmanifold_bayes.strip")


_strip = _Strip()


@register_model(_Strip)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    kind = signature.args[0]
    index = [context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2)]
    return cgutils.get_item_pointer(
        context, builder, kind, context.make_array(kind)(context, builder, args[0]), index
    )


@intrinsic
def _zeros(typing: Any) -> Any:
    return _strip(), lambda *_: _VECTOR(None)


@intrinsic
def _at(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """`matrix[row, column]`, without the test for a negative index."""
    return matrix.dtype(matrix, row, column), lambda c, builder, s, args: builder.load(
        _address(c, builder, s, args)
    )


@intrinsic
def _read(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = _address(context, builder, signature, args)
        return builder.load(builder.bitcast(start, _VECTOR.as_pointer()), align=4)

    return _strip(matrix, row, column), build


@intrinsic
def _write(typing: Any, matrix: Any, row: Any, column: Any, strip: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, signature, args)
        builder.store(args[3], builder.bitcast(start, _VECTOR.as_pointer()), align=4)

    return types.void(matrix, row, column, strip), build


@intrinsic
def _plus(typing: Any, sums: Any, factor: Any, strip: Any) -> Any:
    """sums + factor × strip."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.insert_element(_VECTOR(None), args[1], _INDEX(0))
        factors = builder.shuffle_vector(first, first, ir.VectorType(_INDEX, STRIP)(None))
        return builder.fadd(args[0], builder.fmul(factors, args[2], flags=["contract"]), flags=["contract"])

    return _strip(_strip, types.float32, _strip), build


@inlined
def _pack(right: np.ndarray, j: int, panel: np.ndarray) -> None:
    width = min(STRIP, right.shape[1] - j)
    if width == STRIP and right.strides[1] == right.itemsize:
        for m in range(len(right)):
            _write(panel, m, 0, _read(right, m, j))
        return
    for m in range(len(right)):
        _write(panel, m, 0, _zeros())
        for c in range(width):
            panel[m, c] = _at(right, m, j + c)


@inlined
def _tile(left: np.ndarray, i: int, panel: np.ndarray, begin: int, end: int) -> None:
    """Six rows' sums, into the panel's last rows. Past the end, the last row is repeated."""
    last = len(left) - 1
    a = b = c = d = e = f = _zeros()
    for m in range(begin, end):
        strip = _read(panel, m, 0)
        a = _plus(a, _at(left, i, m), strip)
        b = _plus(b, _at(left, min(i + 1, last), m), strip)
        c = _plus(c, _at(left, min(i + 2, last), m), strip)
        d = _plus(d, _at(left, min(i + 3, last), m), strip)
        e = _plus(e, _at(left, min(i + 4, last), m), strip)
        f = _plus(f, _at(left, min(i + 5, last), m), strip)
    _write(panel, _DEPTH, 0, a)
    _write(panel, _DEPTH + 1, 0, b)
    _write(panel, _DEPTH + 2, 0, c)
    _write(panel, _DEPTH + 3, 0, d)
    _write(panel, _DEPTH + 4, 0, e)
    _write(panel, _DEPTH + 5, 0, f)


@inlined
def _add_tile(out: np.ndarray, i: int, j: int, sign: float, panel: np.ndarray) -> None:
    width = out.shape[1] - j
    for r in range(min(_ROWS, len(out) - i)):
        if width >= STRIP:
            _write(out, i + r, j, _plus(_read(out, i + r, j), sign, _read(panel, _DEPTH + r, 0)))
        else:
            for c in range(width):
                out[i + r, j + c] += sign * panel[_DEPTH + r, c]


@routine
def accumulate(
    out: np.ndarray,
    sign: float,
    left: np.ndarray,
    right: np.ndarray,
    shapes: tuple[int, int, int],
    panel: np.ndarray,
) -> None:
    """out += sign × left right, where the rows of `out` are contiguous. `shapes` are those of the three matrices.

    A triangular factor must hold its zeros. Outside its triangle, `out` is written only next to the diagonal.
    """
    of_out, of_left, of_right = shapes
    for j in range(0, out.shape[1], STRIP):
        stop = min(len(right), j + STRIP) if of_right == UPPER else len(right)
        bottom = min(len(out), j + STRIP) if of_out == UPPER else len(out)
        for m in range(j if of_right == LOWER else 0, stop, _DEPTH):
            depth = min(_DEPTH, stop - m)
            _pack(right[m : m + depth], j, panel)
            columns = left[:, m : m + depth]
            for i in range(j if of_out == LOWER else 0, bottom, _ROWS):
                begin = max(0, i - m) if of_left == UPPER else 0
                end = min(depth, i + _ROWS - m) if of_left == LOWER else depth
                if begin < end:
                    _tile(columns, i, panel, begin, end)
                    _add_tile(out, i, j, sign, panel)


@routine
def clear(out: np.ndarray) -> None:
    """Zero a matrix whose rows are contiguous."""
    whole = out.shape[1] - out.shape[1] % STRIP
    for i in range(len(out)):
        for j in range(0, whole, STRIP):
            _write(out, i, j, _zeros())
        for j in range(whole, out.shape[1]):
            out[i, j] = 0


@routine
def multiply(
    out: np.ndarray, left: np.ndarray, right: np.ndarray, shapes: tuple[int, int, int], panel: np.ndarray
) -> None:
    """out = left right, as in `accumulate`."""
    clear(out)
    accumulate(out, PLUS, left, right, shapes, panel)


def empty(rows: int, columns: int) -> np.ndarray:
    """A matrix that starts on a cache line, so that no register's load straddles two."""
    memory = np.empty(4 * rows * columns + _LINE, np.uint8)
    return np.ndarray((rows, columns), np.float32, memory, -memory.ctypes.data % _LINE)


def own_panel() -> np.ndarray:
    """This thread's scratch for `accumulate`."""
    if not hasattr(_local, "panel"):
        _local.panel = empty(_DEPTH + _ROWS, STRIP)
    return _local.panel

"""The compiled loop that runs a program for one vector of chains. It is compiled once and serves every program.

An instruction is (family, operation, first slot of its result, count, start of its entries in the table). The table holds
the address of every operand, so views and broadcasts cost nothing.
"""

import functools
import math
from typing import Any

import numpy as np

from ..fused.cells import add_up_cells, add_up_pairs
from ..fused.gaussian_rows import add_up_rows, draw_gaps, draw_scores
from ..runtime.compiler import entry_point, inlined, routine
from ..runtime.streams import normal, uniform
from ..runtime.teams import next_piece, post
from ..vectors.factors import cholesky, lower_upper, substitute
from ..vectors.functions import exponential, less_one, logarithm, scaled_erfc_of_size
from ..vectors.lanes import (
    WIDTH,
    choose,
    from_on,
    halves,
    item,
    leading_integers,
    load,
    paired,
    spread,
    square_root,
    store,
)
from ..vectors.matrices import eliminate, multiply_own, multiply_pairs, multiply_shared, orthogonalize
from .fused_loops import run_loop
from .opcodes import Family, Op


@inlined
def _arithmetic(memory: np.ndarray, operation: int, out: int, count: int, at: np.ndarray) -> None:
    if operation == Op.COPY:
        for i in range(count):
            store(memory, out + i, load(memory, item(at, i)))
    elif operation == Op.ADD:
        for i in range(count):
            store(memory, out + i, load(memory, item(at, 2 * i)) + load(memory, item(at, 2 * i + 1)))
    elif operation == Op.SUBTRACT:
        for i in range(count):
            store(memory, out + i, load(memory, item(at, 2 * i)) - load(memory, item(at, 2 * i + 1)))
    elif operation == Op.MULTIPLY:
        for i in range(count):
            store(memory, out + i, load(memory, item(at, 2 * i)) * load(memory, item(at, 2 * i + 1)))
    elif operation != Op.MULTIPLY_ADD and operation != Op.CHOOSE:
        for i in range(count):
            a, b = load(memory, item(at, 2 * i)), load(memory, item(at, 2 * i + 1))
            if operation == Op.DIVIDE:
                store(memory, out + i, a / b)
            else:
                store(
                    memory,
                    out + i,
                    a < b if operation == Op.LESS else a <= b if operation == Op.AT_MOST else a == b,
                )
    else:
        for i in range(count):
            a, b = load(memory, item(at, 3 * i)), load(memory, item(at, 3 * i + 1))
            c = load(memory, item(at, 3 * i + 2))
            store(memory, out + i, a * b + c if operation == Op.MULTIPLY_ADD else choose(a, b, c))


@routine
def _vector_function(memory: np.ndarray, operation: int, out: int, count: int, at: np.ndarray) -> None:
    for i in range(count):
        x = load(memory, item(at, 2 * i))
        if operation == Op.SQRT:
            store(memory, out + i, square_root(x))
        elif operation == Op.EXP or operation == Op.EXPM1:
            power = exponential(x)
            store(memory, out + i, power if operation == Op.EXP else less_one(x, power))
        elif operation == Op.LOG:
            store(memory, out + i, logarithm(x))
        else:
            store(memory, out + i, scaled_erfc_of_size(x))


@routine
def _digamma(x: float) -> float:
    """By reflection, recurrence, and the asymptotic series, which from ten on is good to rounding."""
    if x <= 0 and x == np.floor(x):
        return math.copysign(math.inf, -x) if x == 0 else math.nan
    total, x = (-math.pi / math.tan(math.pi * (x - np.trunc(x))), 1 - x) if x < 0 else (0.0, x)
    while x < 10:
        total, x = total - 1 / x, x + 1
    z = 1 / (x * x)
    late = 1 / 240 - z * (1 / 132 - z * (691 / 32760 - z / 12))
    return total + math.log(x) - 0.5 / x - z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z * late)))


@routine
def _function(operation: int, x: float, y: float) -> float:
    if operation == Op.LGAMMA:
        return math.lgamma(x)
    if operation == Op.DIGAMMA:
        return _digamma(x)
    if operation == Op.FLOOR:
        return np.floor(x)
    if operation == Op.SIN:
        return math.sin(x)
    if operation == Op.COS:
        return math.cos(x)
    if operation == Op.ERF:
        return math.erf(x)
    return math.atan2(x, y) if operation == Op.ATAN2 else x**y


@inlined
def _sums(memory: np.ndarray, operation: int, out: int, count: int, at: np.ndarray) -> None:
    """The table holds where each sum's terms end, and then the terms. A running sum stores every partial one."""
    term = count
    for i in range(count):
        total = spread(0.0)
        while term < item(at, i):
            total = total + load(memory, item(at, term))
            if operation == Op.RUNNING_SUM:
                store(memory, out + term - count, total)
            term += 1
        if operation == Op.SUM:
            store(memory, out + i, total)


@inlined
def _dots(memory: np.ndarray, out: int, count: int, at: np.ndarray) -> None:
    """As `_sums`, with two factors for each term."""
    term = count
    for i in range(count):
        # Two sums overlap in the processor, where one would wait for itself.
        total = other = spread(0.0)
        while term < item(at, i):
            total, other = other + load(memory, item(at, term)) * load(memory, item(at, term + 1)), total
            term += 2
        store(memory, out + i, total + other)


@routine
def _matrix(memory: np.ndarray, operation: int, out: int, rows: int, width: int) -> None:
    if operation == Op.CHOLESKY:
        cholesky(memory, out, width)
    elif operation == Op.SUBSTITUTE:
        substitute(memory, out, rows, width)
    elif operation == Op.ELIMINATE:
        eliminate(memory, out, rows, width)
    elif operation == Op.LOWER_UPPER:
        lower_upper(memory, out, rows)
    else:
        orthogonalize(memory, out, rows, width)


@routine
def _over_rows(
    memory: np.ndarray, shared: np.ndarray, operation: int, plan: np.ndarray, stop: np.ndarray
) -> None:
    if operation == Op.ADD_UP_ROWS:
        add_up_rows(memory, shared, plan, stop)
    elif operation == Op.DRAW_SCORES:
        draw_scores(memory, shared, plan, stop)
    else:
        draw_gaps(memory, shared, plan, stop)


@routine
def _over_cells(
    memory: np.ndarray,
    shared: np.ndarray,
    operation: int,
    out: int,
    count: int,
    at: np.ndarray,
    stop: np.ndarray,
) -> None:
    pairs = memory.view(np.float32)
    if operation == Op.ADD_UP_CELLS:
        add_up_cells(memory, shared, at, stop)
    elif operation == Op.ADD_UP_PAIRS:
        add_up_pairs(pairs, shared, at, stop)
    elif operation == Op.PAIRED_PRODUCT:
        multiply_pairs(pairs, shared, out, count, at)
    elif operation == Op.PAIR:
        for i in range(count):
            store(pairs, out + i, paired(load(memory, item(at, 2 * i)), load(memory, item(at, 2 * i + 1))))
    else:
        for i in range(count):
            first, second = halves(load(pairs, item(at, i)))
            store(memory, out + 2 * i, first)
            store(memory, out + 2 * i + 1, second)


@functools.cache
def interpreter(with_rows: bool, with_cells: bool) -> Any:
    """The routines over rows or cells take as long to compile as all the rest, so only programs that use them wait."""

    @entry_point(
        "i8(f8[::1], f8[::1], i4[::1], i4[::1], i8[:, ::1], u8[::1], f8[::1], i8[::1], i8[::1], i8[::1], i8)"
    )
    def interpret(
        memory: np.ndarray,
        shared: np.ndarray,
        code: np.ndarray,
        table: np.ndarray,
        schedule: np.ndarray,
        stream: np.ndarray,
        emitted: np.ndarray,
        stop: np.ndarray,
        pause: np.ndarray,
        board: np.ndarray,
        member: int,
    ) -> int:
        """Run the ranges of instructions that the rows of `schedule` give, and return −1.

        At a call out, it returns that line instead. `pause` keeps the row, the next line and the count of outputs.
        Member 0 of a team does that, and the others run only the pieces that it posts on their `board`.
        """
        entry, resume, cursor, is_forked = pause[0], pause[1], pause[2], member > 0
        while entry < len(schedule) and not stop[0]:
            first, end = max(schedule[entry, 0], resume), schedule[entry, 1]
            if is_forked:
                piece = next_piece(board, member, stop)
                if piece >= 0:
                    first, end = piece, piece + 1
                elif member > 0:
                    break
                else:
                    is_forked = False
            for line in range(first, end):
                family, operation, out, count, start = leading_integers(from_on(code, 5 * line), 5)
                at = from_on(table, start)
                if family == Family.ARITHMETIC:
                    _arithmetic(memory, operation, out, count, at)
                elif family == Family.VECTOR_FUNCTION:
                    _vector_function(memory, operation, out, count, at)
                elif family == Family.LANE_FUNCTION:
                    for i in range(count):
                        x, y = WIDTH * item(at, 2 * i), WIDTH * item(at, 2 * i + 1)
                        for lane in range(WIDTH):
                            value = _function(operation, item(memory, x + lane), item(memory, y + lane))
                            memory[WIDTH * (out + i) + lane] = value
                elif family == Family.SUM:
                    _sums(memory, operation, out, count, at)
                elif operation == Op.DOT:
                    _dots(memory, out, count, at)
                elif operation == Op.PRODUCT:
                    multiply_own(memory, memory, out, count, at)
                elif operation == Op.SHARED_PRODUCT:
                    multiply_shared(memory, shared, out, count, at)
                elif family == Family.MATRIX:
                    for i in range(count):
                        _matrix(memory, operation, out + i * at[0] * at[1], np.int64(at[0]), np.int64(at[1]))
                elif operation == Op.LOOP:
                    run_loop(memory, shared, at, out, out + count)
                elif operation == Op.CALL_OUT:
                    pause[0], pause[1], pause[2] = entry, line + 1, cursor
                    return line
                elif operation == Op.FORK:
                    post(board, out)
                    resume, is_forked = line + 1, True
                    break
                elif family == Family.FUSED_CELLS:
                    if with_cells:
                        _over_cells(memory, shared, operation, out, count, at, stop)
                elif family == Family.FUSED_ROWS:
                    if with_rows:
                        _over_rows(memory, shared, operation, at, stop)
                elif operation == Op.SPREAD:
                    for i in range(count):
                        store(memory, out + i, spread(item(shared, item(at, i))))
                elif operation == Op.EMIT:
                    for i in range(count):
                        store(emitted, cursor + i, load(memory, item(at, i)))
                    cursor += count
                else:
                    for i in range(WIDTH * out, WIDTH * (out + count)):
                        memory[i] = normal(stream) if operation == Op.NORMAL else uniform(stream)
            if not is_forked:
                entry, resume = entry + 1, 0
        return -1

    return interpret()


@entry_point("void(f8[:, ::1], i8, f8[:, ::1], b1)")
def exchange(memories: np.ndarray, slot: int, values: np.ndarray, writing: bool) -> None:
    """Copy between `values` `(chain, size)` and the slots from `slot` on. Spare lanes repeat the last chain."""
    for chain in range(len(memories) * WIDTH if writing else len(values)):
        group, start, row = chain // WIDTH, WIDTH * slot + chain % WIDTH, min(chain, len(values) - 1)
        for i in range(values.shape[1]):
            if writing:
                memories[group, start + WIDTH * i] = values[row, i]
            else:
                values[row, i] = memories[group, start + WIDTH * i]

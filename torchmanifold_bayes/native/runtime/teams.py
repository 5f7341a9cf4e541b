"""Threads that share the pieces of one step, through a board of counters.

The leader posts a step under the next ticket. Piece `i` is meant for member `i`, whose cache then keeps its part of the
data, but the leader takes any piece that nobody has claimed. So a helper that is late, or never runs, delays nothing.
"""

import os
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import routine

_TICKET, _FIRST = 0, 1
"""In the leader's row of the board."""
_CLAIMED, _DONE, _HELD = 2, 3, 4
"""In each member's row: the last ticket under which its piece was claimed, was finished, and was claimed by itself."""
_ROW = 16
"""Two cache lines, so that no two members' counters share one, however the board is aligned."""
_DISMISSED = -1
_PATIENCE = 4096
"""Looks at the board, some microseconds in all, after which a waiting thread offers its core to others."""


def new_board(members: int) -> np.ndarray:
    return np.zeros(members * _ROW, np.int64)


def dismiss(board: np.ndarray) -> None:
    board[_TICKET] = _DISMISSED


def _counter(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [args[1]])


@intrinsic
def _look(typing: Any, board: Any, index: Any) -> Any:
    """A counter. What was written before it was raised is then visible too."""
    return types.int64(board, types.int64), lambda c, b, s, args: b.load_atomic(
        _counter(c, b, s, args), "acquire", 8
    )


@intrinsic
def _raise(typing: Any, board: Any, index: Any, ticket: Any) -> Any:
    """Raise a counter to at least `ticket`, and return what it was, as one indivisible step."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("max", _counter(context, builder, signature, args), args[2], "acq_rel")

    return types.int64(board, types.int64, types.int64), build


@intrinsic
def _offer_core(typing: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if os.name == "posix":
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        return context.get_dummy_value()

    return types.none(), build


@routine
def _waited(looks: int) -> int:
    if looks < _PATIENCE:
        return looks + 1
    _offer_core()
    return 0


@routine
def post(board: np.ndarray, first: int) -> None:
    """Offer the pieces that are numbered from `first` on, one for each member."""
    board[_FIRST] = first
    _raise(board, _TICKET, board[_TICKET] + 1)


@routine
def _leaders_piece(board: np.ndarray, stop: np.ndarray) -> int:
    ticket, members, looks = board[_TICKET], len(board) // _ROW, 0
    for member in range(members):
        if _raise(board, member * _ROW + _CLAIMED, ticket) < ticket:
            _raise(board, member * _ROW + _DONE, ticket)
            return board[_FIRST] + member
    for member in range(members):
        while _look(board, member * _ROW + _DONE) < ticket and _look(stop, 0) == 0:
            looks = _waited(looks)
    return -1


@routine
def next_piece(board: np.ndarray, member: int, stop: np.ndarray) -> int:
    """For a member that has finished its last. The leader gets −1 once the step is done, and a helper once dismissed."""
    if member == 0:
        return _leaders_piece(board, stop)
    row, looks = member * _ROW, 0
    _raise(board, row + _DONE, board[row + _HELD])
    while _look(stop, 0) == 0:
        ticket = _look(board, _TICKET)
        if ticket == _DISMISSED:
            break
        if _look(board, row + _CLAIMED) < ticket and _raise(board, row + _CLAIMED, ticket) < ticket:
            # The leader now waits for this piece, so the step cannot have changed.
            board[row + _HELD] = ticket
            return board[_FIRST] + member
        looks = _waited(looks)
    return -1

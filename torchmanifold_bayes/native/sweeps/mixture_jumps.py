"""Metropolis jumps between groupings of a mixture's rows, which moves of one row at a time seldom cross.

The rows on which two groupings differ draw new labels, each from its shares in the grouping ahead, while the components
follow by annealing (Nilmeier, Crooks, Minh and Chodera, 2011). The weights are integrated out.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from ..runtime.compiler import entry_point, routine
from ..runtime.streams import uniform
from .components import PARTS, PRIORS, Parts, Priors
from .mixture_paths import ROOM, Room, anneal, new_room, step_cycles
from .mixtures import Sweeper, count_row, draw_weights

_FIRST_STEPS, _STEPS_PER_ROW = 16, 8
"""About one in six such jumps succeeds. Longer or shorter ones give fewer crossings in a second."""
_DIFFERENT = 0.15
"""A row is labelled anew if one of its shares differs by this much."""
_RAREST = 1e-4
"""The least share that a row is given of any group, since a short run cannot tell rarer ones apart."""
_STRAY = 25.0
"""Labels whose log probability lies this far below twice its mean belong to some other grouping."""

_State = tuple[Parts, np.ndarray, np.ndarray]
_STATE = f"Tuple(({PARTS}, i8[::1], f8[:, :, ::1]))"
"""One chain's components, labels and moments."""
_Groupings = tuple[np.ndarray, ...]
_GROUPINGS = "Tuple((i8[::1], i8[:, ::1], b1[:, ::1], f8[:, :, ::1], f8[::1]))"
"""For each: its parent, its labels, the rows that move between the two, its log shares, and the least log chance in it."""


@routine
def _name_groups(grouping: np.ndarray, moves: np.ndarray, labels: np.ndarray, overlaps: np.ndarray) -> None:
    """The last row of `overlaps` gets the label that stands for each group, the largest overlaps first.

    Only rows that stay have a say, or the jump back would name the groups otherwise.
    """
    count = overlaps.shape[1]
    for at in range(overlaps.size):
        overlaps.flat[at] = 0
    for row in range(len(labels)):
        overlaps[grouping[row], labels[row]] += not moves[row]
    for _ in range(count):
        most, group, label = -1, 0, 0
        for i in range(count):
            for j in range(count):
                if overlaps[i, j] > most:
                    most, group, label = overlaps[i, j], i, j
        overlaps[count, group] = label
        for i in range(count):
            overlaps[group, i] = overlaps[i, label] = -1


@routine
def _log_chance(
    groupings: _Groupings, index: int, moves: np.ndarray, names: np.ndarray, labels: np.ndarray
) -> float:
    """That grouping `index` gives the rows that move these labels, or −∞ if the labelling is not of that grouping."""
    log_shares, floors, whole, moving = groupings[3], groupings[4], 0.0, 0.0
    for group in range(len(names)):
        for row in range(len(labels)):
            log = log_shares[index, group, row] * (labels[row] == names[group])
            whole, moving = whole + log, moving + log * moves[row]
    return moving if whole > floors[index] else -math.inf


@routine
def _relabel(
    stream: np.ndarray, log_shares: np.ndarray, moves: np.ndarray, names: np.ndarray, labels: np.ndarray
) -> None:
    for row in range(len(labels)):
        left = uniform(stream) if moves[row] else 0.0
        for group in range(len(names)):
            if left > 0:
                labels[row], left = names[group], left - math.exp(log_shares[group, row])


@routine
def _copy(source: np.ndarray, out: np.ndarray) -> None:
    for at in range(source.size):
        out.flat[at] = source.flat[at]


@routine
def _copy_parts(source: Parts, out: Parts) -> None:
    _copy(source[0], out[0])
    _copy(source[1], out[1])
    _copy(source[2], out[2])
    _copy(source[3], out[3])
    _copy(source[4], out[4])


@routine
def _log_odds(
    stream: np.ndarray,
    table: np.ndarray,
    priors: Priors,
    state: _State,
    trial: _State,
    stretch: int,
    is_back: bool,
    room: Room,
    stop: np.ndarray,
) -> float:
    """Of the trial's labels. Its moments are made to suit them, and its components are annealed to those."""
    (parts, labels, moments), (new_parts, new_labels, new_moments), odds = state, trial, 0.0
    _copy_parts(parts, new_parts)
    _copy(moments, new_moments)
    for k in range(len(moments)):
        start, end, gained, lost = moments[k], new_moments[k], np.int64(0), np.int64(0)
        for row in range(len(labels)):
            sign = int(new_labels[row] == k) - int(labels[row] == k)
            if sign:
                count_row(table, row, float(sign), end)
                gained, lost = gained + (sign > 0), lost + (sign < 0)
        if gained or lost:
            steps, count = stretch * (_FIRST_STEPS + _STEPS_PER_ROW * (gained + lost)), priors[1][k, 2]
            odds += math.lgamma(count + end[-1, -1]) - math.lgamma(count + start[-1, -1])
            odds += anneal(
                stream, priors, new_parts, k, start, end, steps, (gained, lost), is_back, room, stop
            )
    return odds


@entry_point(
    f"void(u8[::1], f8[:, ::1], f8[:, ::1], {PRIORS}, {_GROUPINGS}, i8[::1], f8[:, ::1], f8[:, ::1],"
    f" f8[::1], {_STATE}, {_STATE}, i8[:, ::1], {ROOM}, i8[::1])"
)
def _jump(
    stream: np.ndarray,
    table: np.ndarray,
    log_allowed: np.ndarray,
    priors: Priors,
    groupings: _Groupings,
    stretches: np.ndarray,
    rates: np.ndarray,
    record: np.ndarray,
    weights: np.ndarray,
    state: _State,
    trial: _State,
    overlaps: np.ndarray,
    room: Room,
    stop: np.ndarray,
) -> None:
    """One round. From `trial` on, the arrays are room to work in."""
    labels, new_labels, names = state[1], trial[1], overlaps[-1]
    for index in range(1, len(rates)):
        coin, parent, moves = uniform(stream), groupings[0][index], groupings[2][index]
        if coin > rates[index, 0] + rates[index, 1]:
            continue
        is_back = coin > rates[index, 0]
        source, goal = (index, parent) if is_back else (parent, index)
        _name_groups(groupings[1][index], moves, labels, overlaps)
        _copy(labels, new_labels)
        _relabel(stream, groupings[3][goal], moves, names, new_labels)
        odds = _log_chance(groupings, source, moves, names, labels)
        odds -= _log_chance(groupings, goal, moves, names, new_labels)
        for row in range(len(labels)):
            odds += log_allowed[new_labels[row], row]
        if math.isfinite(odds):
            odds += _log_odds(stream, table, priors, state, trial, stretches[index], is_back, room, stop)
        if not math.isfinite(odds):
            odds = -math.inf
        if len(record):
            record[index, int(is_back)] = odds
        elif math.log(uniform(stream) * rates[index, int(is_back)] / rates[index, 1 - int(is_back)]) < odds:
            _copy_parts(trial[0], state[0])
            _copy(new_labels, labels)
            _copy(trial[2], state[2])
            draw_weights(stream, priors[1], state[2], weights)


class Jumps:
    """Between each grouping after the first and its parent. All must name their groups alike.

    `shares` `(grouping, K, rows)` holds the probabilities of each row's label. Set `rates` `(grouping, 2)` to the chances
    that a round tries the way from the parent and the way back, and `stretches` to multiples of each path's steps. Any give
    the same posterior.

    While `record` is an array of that shape too, each grouping has a chain, which tries only the ways out of it. It
    writes their log odds there, and makes no jump.
    """

    rates: np.ndarray
    rounds = 1
    record: np.ndarray | None = None

    def __init__(self, sweeper: Sweeper, shares: np.ndarray, parents: list[int]) -> None:
        shares = np.ascontiguousarray(shares + _RAREST) / (shares + _RAREST).sum(1, keepdims=True)
        gaps, logs = np.abs(shares - shares[parents]).max(1), np.log(shares)
        floors, moves = 2 * (shares * logs).sum((1, 2)) - _STRAY, gaps > _DIFFERENT
        groupings = (np.array(parents, np.int64), shares.argmax(1).astype(np.int64), moves, logs, floors)
        self.constants, self.run = (sweeper.constants[0], sweeper.constants[3:], groupings), _jump()
        self.sources = np.stack([parents, np.arange(len(parents))], 1)
        self.stretches = np.ones(len(parents), np.int64)
        self._cycles = 2 * (_FIRST_STEPS + _STEPS_PER_ROW * (gaps * moves).sum(1)) * step_cycles(sweeper)

    @property
    def cycles(self) -> np.ndarray:
        """Roughly what a try of each costs."""
        return self.stretches * self._cycles

    def for_chain(
        self, chain: int, stream: np.ndarray, table: np.ndarray, weights: np.ndarray, state: _State
    ) -> Callable[[np.ndarray], None]:
        """A round, which moves one chain's arrays unless its flag says to stop."""
        is_trial = self.record is not None
        plan = (
            (self.rates * (self.sources == chain), self.record)
            if is_trial
            else (self.rates, np.zeros((0, 2)))
        )
        trial = (tuple(map(np.empty_like, state[0])), *map(np.empty_like, state[1:]))
        room = (np.empty((len(weights) + 1, len(weights)), np.int64), new_room(len(table)))
        return functools.partial(
            self.run, stream, table, *self.constants, self.stretches, *plan, weights, state, trial, *room
        )

"""Metropolis moves of Dirichlet proportions θ under exp(fieldᵀθ/‖θ‖), for many documents.

θ is a document's masses over their total, and the masses are independent Gamma(alpha). Arrays are `(topic, document)`.
"""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from ..runtime.compiler import entry_point, inlined, routine
from ..runtime.streams import gamma, new_streams, normal, uniform
from ..runtime.threads import in_threads

_CYCLES = 200
_SMALL_SHAPE = 0.5
"""Below this, an envelope of two exponentials accepts over two draws in three."""
_DOMINANT = 0.99
"""A mass with this share of the squared length cannot be subtracted from it without losing digits."""
_NEGLIGIBLE, _LARGEST = -300.0, 300.0
"""Logs of masses, in a unit near their largest. Beyond them a square would underflow or overflow."""
_WORTH_A_WALK, _STEPS = 0.05**2, (0.15, 0.7)
"""A mass whose square is below this share of the others' is well served by fresh draws from its prior."""


@inlined
def _mass(log: float) -> float:
    return math.exp(min(log, _LARGEST)) if log > _NEGLIGIBLE else 0.0


@inlined
def _accepts(stream: np.ndarray, gain: float) -> bool:
    coin = uniform(stream)
    return coin < 1 + gain or (gain > _NEGLIGIBLE and coin < math.exp(gain))


@inlined
def _fit(pull: float, square: float, mass: float, field: float) -> float:
    length = math.sqrt(square + mass * mass)
    return (pull + mass * field) / length if length > 0 else math.nan


@inlined
def _others(masses: np.ndarray, fields: np.ndarray, sums: np.ndarray, j: int, i: int) -> tuple[float, float]:
    """Document i's fieldᵀmass and squared length without topic j, from those with it in `sums`."""
    mass = masses[j, i]
    if mass * mass < _DOMINANT * sums[1, i]:
        return sums[0, i] - mass * fields[j, i], sums[1, i] - mass * mass
    pull = square = 0.0
    for other in range(len(masses)):
        if other != j:
            pull, square = pull + masses[other, i] * fields[other, i], square + masses[other, i] ** 2
    return pull, square


@routine
def _log_gamma(stream: np.ndarray, shape: float) -> float:
    """The log of a gamma draw, which itself would underflow. For a small shape, by Liu, Martin and Syring's method."""
    if shape > _SMALL_SHAPE:
        return math.log(gamma(stream, shape))
    rate = 1 / shape - 1
    split = 1 + shape / (math.e * (1 - shape))
    while True:
        place = split * uniform(stream)
        z = -math.log(place) if place <= 1 else math.log(uniform(stream)) / rate
        gain = -_mass(-z / shape) if place <= 1 else 1 - z / shape - _mass(-z / shape)
        if _accepts(stream, gain):
            return -z / shape


@routine
def _draw_topic(
    stream: np.ndarray,
    logs: np.ndarray,
    masses: np.ndarray,
    fields: np.ndarray,
    sums: np.ndarray,
    j: int,
    shape: float,
) -> None:
    """`sums` holds each document's pull and squared length, and the log and size of its masses' unit."""
    for i in range(logs.shape[1]):
        (pull, square), field = _others(masses, fields, sums, j, i), fields[j, i]
        own, mass = logs[j, i], masses[j, i]
        fit = _fit(pull, square, mass, field)
        fresh = _log_gamma(stream, shape) - sums[2, i]
        moved = _mass(fresh)
        new = _fit(pull, square, moved, field)
        if _accepts(stream, new - fit):
            own, mass, fit = fresh, moved, new
        for step in _STEPS:
            if mass * mass > _WORTH_A_WALK * square:
                change = step * normal(stream)
                moved = _mass(own + change)
                new, prior = _fit(pull, square, moved, field), shape * change - (moved - mass) * sums[3, i]
                if moved * moved > _WORTH_A_WALK * square and _accepts(stream, new - fit + prior):
                    own, mass, fit = own + change, moved, new
        logs[j, i] = own
        masses[j, i] = mass
        sums[0, i] = pull + mass * field
        sums[1, i] = square + mass * mass


@routine
def _stretch_topic(
    logs: np.ndarray,
    masses: np.ndarray,
    fields: np.ndarray,
    sums: np.ndarray,
    j: int,
    move: np.ndarray,
    floor: float,
    room: np.ndarray,
) -> bool:
    """`move` holds alpha, its proposal, and the log ratio that the masses must exceed for that to be taken."""
    old, new, gain = move[0], move[1], 0.0
    for i in range(logs.shape[1]):
        log, room[0, i], room[1, i] = logs[j, i] + sums[2, i], logs[j, i], masses[j, i]
        gain += (new - old) * max(log, floor)
        if log < floor:
            room[0, i] = floor + (log - floor) * old / new - sums[2, i]
            mass = room[1, i] = _mass(room[0, i])
            gain += math.log(old / new)
            if mass != masses[j, i]:
                pull, square = _others(masses, fields, sums, j, i)
                gain += _fit(pull, square, mass, fields[j, i]) - _fit(
                    pull, square, masses[j, i], fields[j, i]
                )
                gain -= (mass - masses[j, i]) * sums[3, i]
    if not gain > move[2]:
        return False
    for i in range(logs.shape[1]):
        (pull, square), mass = _others(masses, fields, sums, j, i), room[1, i]
        logs[j, i] = room[0, i]
        masses[j, i] = mass
        sums[0, i] = pull + mass * fields[j, i]
        sums[1, i] = square + mass * mass
    return True


@entry_point("void(u8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8, f8[:, ::1])")
def _move(
    stream: np.ndarray,
    logs: np.ndarray,
    masses: np.ndarray,
    fields: np.ndarray,
    moves: np.ndarray,
    floor: float,
    sums: np.ndarray,
) -> None:
    (count, documents), shape = logs.shape, 0.0
    for j in range(count):
        for i in range(documents):
            sums[2, i] = max(sums[2, i], logs[j, i]) if j else logs[j, i]
    for j in range(count):
        for i in range(documents):
            logs[j, i] -= sums[2, i]
            mass = masses[j, i] = _mass(logs[j, i])
            sums[0, i], sums[1, i] = sums[0, i] + mass * fields[j, i], sums[1, i] + mass * mass
    for i in range(documents):
        sums[3, i] = _mass(sums[2, i])
    for j in range(count):
        if _stretch_topic(logs, masses, fields, sums, j, moves[j], floor, sums[4:]):
            moves[j, 0] = moves[j, 1]
        shape += moves[j, 0]
    # The total mass is independent of the proportions, and has a gamma law of its own.
    for i in range(documents):
        total = 0.0
        for j in range(count):
            total += masses[j, i]
        sums[2, i] = _log_gamma(stream, shape) - math.log(total)
        sums[3, i] = _mass(sums[2, i])
    for j in range(count):
        _draw_topic(stream, logs, masses, fields, sums, j, moves[j, 0])
    for j in range(count):
        for i in range(documents):
            logs[j, i] += sums[2, i]
            masses[j, i] /= math.sqrt(sums[1, i])


def move_masses(
    logs: Tensor, fields: Tensor, moves: Tensor, floor: float, generator: Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """For `(chain, topic, document)`: the new log masses, their directions θ/‖θ‖, and alpha.

    First each topic's log masses below `floor` may stretch with its alpha, by its `moves` `(chain, topic, 3)`.
    """
    run, streams = _move(), new_streams(len(logs), generator)
    logs, moves = (part.clone(memory_format=torch.contiguous_format) for part in (logs, moves))
    directions = torch.empty_like(logs)
    arrays = [part.numpy() for part in (logs, directions, fields.contiguous(), moves)]
    in_threads(
        lambda c, _: run(streams[c], *(array[c] for array in arrays), floor, np.zeros((6, logs.shape[2]))),
        len(logs),
        _CYCLES * logs[0].numel(),
    )
    return logs, directions, moves[..., 0]

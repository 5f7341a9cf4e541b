"""A Gibbs sweep for the frame density exp(tr(fieldᵀX)), for a tall frame. Its columns are the rows of padded arrays."""

import math

import numpy as np
import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ..runtime.compiler import entry_point, routine
from ..runtime.streams import gamma, new_streams, normal, uniform
from ..runtime.threads import in_threads
from ..vectors.lanes import WIDTH, load, spread, store, total
from ..vectors.padded import inner, padded, turn
from .angles import draw_angle

_CYCLES = 2


@routine
def _draw_gap(stream: np.ndarray, kappa: float, freedom: float) -> float:
    """1 − cos(angle to the mean) on a sphere of that dimension, by Wood's method."""
    b = freedom / (2 * kappa + math.hypot(2 * kappa, freedom))
    while True:
        first, second = gamma(stream, freedom / 2), gamma(stream, freedom / 2)
        gap = 2 * b * first / (second + b * first)
        ratio = (1 + b) * (first + second) / (2 * (second + b * first))
        if not math.log(uniform(stream)) > kappa * (2 * b / (1 + b) - gap) + freedom * math.log(ratio):
            return gap


@routine
def _remove_others(frame: np.ndarray, j: int, pair: np.ndarray) -> None:
    """From both rows of `pair`, their parts along every row of the frame but the j-th."""
    length = frame.shape[1] // WIDTH
    for other in range(len(frame)):
        if other != j:
            first, a, b = other * length, spread(0.0), spread(0.0)
            c = e = a
            for v in range(0, length, 2):
                x, y = load(frame, first + v), load(frame, first + v + 1)
                a, b = a + x * load(pair, v), b + x * load(pair, length + v)
                c, e = c + y * load(pair, v + 1), e + y * load(pair, length + v + 1)
            a, b = spread(total(a + c)), spread(total(b + e))
            for v in range(length):
                x = load(frame, first + v)
                store(pair, v, load(pair, v) - a * x)
                store(pair, length + v, load(pair, length + v) - b * x)


@entry_point("void(u8[::1], f8[:, ::1], f8[:, ::1], i8, i8[:, ::1], f8[:, ::1])")
def _sweep(
    stream: np.ndarray, frame: np.ndarray, field: np.ndarray, n: int, pairs: np.ndarray, room: np.ndarray
) -> None:
    for j in range(len(frame)):
        for i in range(n):
            room[0, i], room[1, i] = field[j, i], normal(stream)
        _remove_others(frame, j, room)
        square, across, noise = inner(room, 0, room, 0), inner(room, 0, room, 1), inner(room, 1, room, 1)
        along, sideways = 0.0, 1 / math.sqrt(noise)
        if square > 0:
            gap = _draw_gap(stream, math.sqrt(square), float(n - len(frame)))
            sideways = math.sqrt(gap * (2 - gap) / (noise - across * across / square))
            along = (1 - gap) / math.sqrt(square) - sideways * across / square
        for i in range(n if math.isfinite(sideways) else 0):
            frame[j, i] = along * room[0, i] + sideways * room[1, i]
    for index in range(len(pairs)):
        p, q = pairs[index, 0], pairs[index, 1]
        h = inner(frame, p, field, p) + inner(frame, q, field, q)
        cosine, sine = draw_angle(stream, h, inner(frame, q, field, p) - inner(frame, p, field, q))
        turn(frame, p, q, cosine * cosine - sine * sine, 2 * cosine * sine)


def langevin_sweep(frames: Tensor, fields: Tensor, generator: Generator) -> Tensor:
    """Each column of `(chain, n, k)` given the rest, for k < n; then random pairs of columns within their plane."""
    (chains, n, k), run = frames.shape, _sweep()
    rows, pulls = (pad(x.mT.double(), (0, padded(n, 2) - n)).contiguous().numpy() for x in (frames, fields))
    pairs = torch.randperm(k, generator=generator, device="cpu")[: k // 2 * 2].view(-1, 2).numpy()
    streams = new_streams(chains, generator)
    in_threads(
        lambda c, _: run(streams[c], rows[c], pulls[c], n, pairs, np.zeros((2, rows.shape[2]))),
        chains,
        _CYCLES * n * k * k,
    )
    return torch.from_numpy(rows)[..., :n].mT.to(frames.dtype).contiguous()

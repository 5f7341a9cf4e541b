"""Random numbers inside compiled code: xoshiro256++ (Blackman and Vigna), and normals by a ziggurat.

NumPy's generators take microseconds to seed and to pass in. A stream is four words that torch's generator
fills, so there is no second state to save.
"""

import math

import numpy as np
import torch
from torch import Generator, Tensor

from .compiler import entry_point, inlined, routine

_WORDS = 16
"""Four words of state, padded so that two threads' streams never share a cache line."""
_LAYERS, _TAIL_START, _LAYER_AREA = 256, 3.6541528853610088, 0.004928673233974655
"""Marsaglia and Tsang's ziggurat under exp(−x²/2)."""
_u = np.uint64


def _ziggurat() -> tuple[np.ndarray, np.ndarray]:
    edges = [_LAYER_AREA / math.exp(-(_TAIL_START**2) / 2), _TAIL_START]
    while len(edges) < _LAYERS:
        edges.append(math.sqrt(-2 * math.log(_LAYER_AREA / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    widths = np.array([*edges, 0.0])
    return widths, np.exp(-(widths**2) / 2)


_WIDTHS, _HEIGHTS = _ziggurat()


def new_streams(count: int, generator: Generator) -> np.ndarray:
    words = torch.randint(-(2**63), 2**63 - 1, (count, _WORDS), generator=generator, device="cpu")
    return words.numpy().view(np.uint64)


@inlined
def _bits(stream: np.ndarray) -> np.uint64:
    a, b, c, d = stream[0], stream[1], stream[2], stream[3]
    total = a + d
    c, d = c ^ a, d ^ b
    stream[0] = a ^ d
    stream[1] = b ^ c
    stream[2] = c ^ (b << _u(17))
    stream[3] = (d << _u(45)) | (d >> _u(19))
    return ((total << _u(23)) | (total >> _u(41))) + a


@inlined
def uniform(stream: np.ndarray) -> float:
    """Strictly between 0 and 1."""
    return (np.int64(_bits(stream) >> _u(12)) + 0.5) * 2.0**-52


@inlined
def _candidate(stream: np.ndarray) -> tuple[float, np.uint64]:
    bits = _bits(stream)
    layer = bits & _u(_LAYERS - 1)
    return (np.int64(bits) >> 11) * 2.0**-52 * _WIDTHS[layer], layer


@routine
def _beyond_the_core(stream: np.ndarray, x: float, layer: np.uint64) -> float:
    while abs(x) >= _WIDTHS[layer + _u(1)]:
        while layer == 0:
            excess = -math.log(uniform(stream)) / _TAIL_START
            if -2 * math.log(uniform(stream)) > excess * excess:
                return math.copysign(_TAIL_START + excess, x)
        height = _HEIGHTS[layer] + uniform(stream) * (_HEIGHTS[layer + _u(1)] - _HEIGHTS[layer])
        if height < math.exp(-x * x / 2):
            break
        x, layer = _candidate(stream)
    return x


@inlined
def normal(stream: np.ndarray) -> float:
    x, layer = _candidate(stream)
    return x if abs(x) < _WIDTHS[layer + _u(1)] else _beyond_the_core(stream, x, layer)


@routine
def gamma(stream: np.ndarray, shape: float) -> float:
    """Of unit rate, by Marsaglia and Tsang's method."""
    boost = uniform(stream) ** (1 / shape) if shape < 1 else 1.0
    centre = shape + (shape < 1) - 1 / 3
    while True:
        x, coin = normal(stream), uniform(stream)
        cube = (1 + x / math.sqrt(9 * centre)) ** 3
        if not cube <= 0 and (
            coin < 1 - 0.0331 * x**4 or not math.log(coin) > x * x / 2 + centre * (1 - cube + math.log(cube))
        ):
            return boost * centre * cube


@entry_point("void(u8[::1], f8[::1])")
def _fill_with_normals(stream: np.ndarray, out: np.ndarray) -> None:
    for index in range(len(out)):
        out[index] = normal(stream)


def normals(shape: tuple[int, ...], generator: Generator) -> Tensor:
    """The twin of `torch.randn` in float64, which is several times slower."""
    out = np.empty(shape)
    _fill_with_normals()(new_streams(1, generator)[0], out.reshape(-1))
    return torch.from_numpy(out)

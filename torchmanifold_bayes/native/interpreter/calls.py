"""A function of tensors that have chains first. Unlike the rest of the interpreter, this needs no Numba."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor

from ..._random import normal
from ...recording import Replayed

Function = Callable[..., Sequence[Tensor]]


class Call:
    """In torch. With a `generator`, the function's first argument is drawn: float64 normals `(chain, noise_size)`."""

    is_compiled = False
    cycles = math.inf
    """Roughly what a call costs, which is known only of compiled code."""

    def __init__(self, function: Function, noise_size: int = 0) -> None:
        self.function, self.noise_size = function, noise_size

    def with_noise(self, tensors: Sequence[Tensor], generator: Generator | None) -> Sequence[Tensor]:
        if generator is None or not self.noise_size:
            return tensors
        like = tensors[0].new_zeros((), dtype=torch.float64)
        return normal(like, generator, (len(tensors[0]), self.noise_size)), *tensors

    def __call__(self, *tensors: Tensor, generator: Generator | None = None) -> list[Tensor]:
        return list(self.function(*self.with_noise(tensors, generator)))


class ReplayedCall(Call):
    """From recordings, where it can be. Each size of batch has its own, so a batch is padded to a power of two."""

    function: Replayed

    def __init__(self, function: Function, noise_size: int = 0, least_batch: int = 1) -> None:
        super().__init__(Replayed(function), noise_size)
        self.least_batch = least_batch

    def __call__(self, *tensors: Tensor, generator: Generator | None = None) -> list[Tensor]:
        count, inputs = len(tensors[0]), self.with_noise(tensors, generator)
        spare = (self.least_batch if count <= self.least_batch else 1 << (count - 1).bit_length()) - count
        if not spare or self.function.refusal:
            return list(self.function(*inputs))
        padded = [torch.cat([tensor, tensor[:1].expand(spare, *tensor.shape[1:])]) for tensor in inputs]
        return [result[:count] for result in self.function(*padded)]

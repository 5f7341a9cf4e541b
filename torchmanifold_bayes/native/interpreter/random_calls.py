"""A function of standard normal noise and other tensors, on the interpreter if that can run it."""

import contextlib
import math
from collections.abc import Callable, Sequence

import torch
from torch import Generator, Tensor

from ..._random import normal
from ...recording import Unrecordable, agree, record
from .. import serves

Function = Callable[..., list[Tensor]]


class RandomCall:
    """Calls `function(noise, *tensors)` with new float64 `noise` `(chain, size)`. All tensors have chains first."""

    cycles = math.inf
    """Roughly what a call costs, which is known only of compiled code."""

    def __init__(self, function: Function, size: int) -> None:
        self.function, self.size = function, size

    def __call__(self, generator: Generator, *tensors: Tensor) -> list[Tensor]:
        like = tensors[0].new_zeros((), dtype=torch.float64)
        return self.function(normal(like, generator, (len(tensors[0]), self.size)), *tensors)


class _CompiledCall(RandomCall):
    def __init__(self, function: Function, size: int, tensors: Sequence[Tensor]) -> None:
        from . import opcodes
        from .assembler import Assembler
        from .lowering import lower
        from .machine import Machine

        super().__init__(function, size)
        inputs = [tensors[0].new_zeros(1, size).double(), *(tensor[:1] for tensor in tensors)]
        recording, assembler = record(function, inputs, joins=True), Assembler()
        self.noise, *self.inputs = variables = [assembler.variable(*tensor.shape) for tensor in inputs]
        assembler.draw(opcodes.NORMAL, self.noise)
        self.results = [
            (assembler.contiguous(result), output.dtype)
            for result, output in zip(lower(assembler, recording, variables), recording.outputs, strict=True)
        ]
        self.routine, self.machine = assembler.end_routine(), Machine(assembler, len(tensors[0]))
        self.resolution = recording.resolution
        self.cycles = self.machine.cycles([self.routine]) * self.machine.vectors

    def __call__(self, generator: Generator, *tensors: Tensor) -> list[Tensor]:
        for variable, tensor in zip(self.inputs, tensors, strict=True):
            self.machine.write(variable, tensor)
        self.machine.run([self.routine], generator)
        return [self.machine.read(*result) for result in self.results]

    def agrees_with_torch(self, tensors: Sequence[Tensor]) -> bool:
        found = [result[:1] for result in self(Generator("cpu").manual_seed(0), *tensors)]
        inputs = (tensor[:1] for tensor in (self.machine.read(self.noise, torch.float64), *tensors))
        return agree(found, self.function(*inputs), self.resolution)


def fastest_call(function: Function, size: int, tensors: Sequence[Tensor]) -> RandomCall:
    """For arguments shaped like `tensors`, at which the compiled code is checked."""
    if serves(tensors[0]):
        from .formulas import Unsupported

        with contextlib.suppress(Unsupported, Unrecordable):
            if (compiled := _CompiledCall(function, size, tensors)).agrees_with_torch(tensors):
                return compiled
    return RandomCall(function, size)

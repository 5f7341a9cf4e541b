"""A value and its slopes in compiled code, for batches of any size."""

from collections.abc import Callable, Sequence

from torch import Tensor

from ...native.interpreter.assembler import Assembler
from ...native.interpreter.formulas import Unsupported
from ...native.interpreter.lowering import lower
from ...native.interpreter.machine import Machine
from ...native.vectors.lanes import WIDTH
from ...recording import Recording, Unrecordable, agree, record
from ..mcmc.dynamics.program import saved_cycles

Slopes = Callable[..., Sequence[Tensor]]
_ROUGH_RESOLUTION = 1e-5
"""With this, `agree` asks for one digit. Slopes that only steer are a few percent off in the tails."""


class _Compiled:
    def __init__(self, recording: Recording) -> None:
        self.assembler = assembler = Assembler()
        self.inputs = [assembler.variable(*tensor.shape) for tensor in recording.inputs]
        self.outputs = [assembler.variable(*tensor.shape) for tensor in recording.outputs]
        self.dtypes = [tensor.dtype for tensor in recording.outputs]
        assembler.assign(self.outputs, lower(assembler, recording, self.inputs))
        self.routine, self.machines = assembler.end_routine(), dict[int, Machine]()

    def __call__(self, *tensors: Tensor) -> list[Tensor]:
        count = len(tensors[0])
        machine = self.machines[count] = self.machines.get(count) or Machine(self.assembler, count)
        for variable, tensor in zip(self.inputs, tensors, strict=True):
            machine.write(variable, tensor)
        machine.run([self.routine])
        return [machine.read(*pair) for pair in zip(self.outputs, self.dtypes, strict=True)]


def compiled(function: Slopes, tensors: Sequence[Tensor], is_rough: bool = False) -> Slopes | None:
    """The function's twin, if it can have one that is faster, and that agrees with it on these `(point, ...)`."""
    try:
        recording = record(function, [tensor[:1] for tensor in tensors], joins=True)
        twin = _Compiled(recording)
        is_faster = saved_cycles(twin.assembler, twin.routine, recording, WIDTH) > 0
        resolution = max(recording.resolution, _ROUGH_RESOLUTION * is_rough)
        return twin if is_faster and agree(twin(*tensors), function(*tensors), resolution) else None
    except (Unrecordable, Unsupported, RuntimeError, ValueError, IndexError):
        return None

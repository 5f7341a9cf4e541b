"""From a function of tensors to compiled code that is known to agree with it: record, lower, verify."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from torch import Generator, Tensor

from ...recording import Recording, agree, collecting_later, record
from .assembler import Routine
from .calls import Call, Function
from .lowering import TOO_LARGE, lower
from .machine import Machine, vectors_for
from .opcodes import Op
from .passes import OptimizingAssembler
from .values import Unsupported, Value

T = TypeVar("T", bound=Function)
_CYCLES_PER_TORCH_CALL = 6000
"""What a small operation costs in torch before any arithmetic."""


def record_one_chain(function: Function, tensors: Sequence[Tensor]) -> Recording:
    return record(function, [tensor[:1] for tensor in tensors], fuses=True)


class Program(OptimizingAssembler):
    """Routines that are lowered from recordings, for this many chains."""

    def __init__(self, chains: int) -> None:
        super().__init__()
        self.chains, self.savings = chains, dict[Routine, float]()
        """By how many cycles each routine should be faster than its recording is in torch."""

    def add(self, recording: Recording, inputs: Sequence[Value], outputs: list[Value]) -> Routine:
        first, start = self.slots, len(self.code)
        self.assign(outputs, lower(self, recording, inputs))
        there = sum(self.torch_cycles[start:])
        self.optimize(first)
        routine = self.end_routine()
        here = sum(self.cycles[slice(*routine)])
        overhead = recording.length * _CYCLES_PER_TORCH_CALL
        self.savings[routine] = overhead + self.chains * there - vectors_for(self.chains) * here
        return routine


def is_twin(
    twin: Function,
    function: Function,
    trials: Sequence[Tensor],
    resolution: float,
    expected: Sequence[Tensor] = (),
) -> bool:
    found, expected = twin(*trials), expected or function(*trials)
    return agree(found, expected, resolution) or agree(
        found, expected, resolution, function(*(tensor.nextafter(2 * tensor) for tensor in trials))
    )


@collecting_later()
def verified_twin(
    function: Function,
    tensors: Sequence[Tensor],
    assemble: Callable[[Recording], T | None],
    trials: Sequence[Tensor] | None = None,
    resolution: float = 0.0,
    expected: Sequence[Tensor] = (),
) -> T:
    """The twin that `assemble` makes of a recording at `tensors`, if it agrees with the function at `trials`.

    Those are the same tensors by default. `resolution` allows for a twin that is rough on purpose. `assemble` gives
    None if the twin would be slower. `Unrecordable` or `Unsupported` says why there is none.
    """
    try:
        twin, trials = assemble(recording := record_one_chain(function, tensors)), trials or tensors
        if twin is None:
            raise Unsupported(TOO_LARGE)
        if is_twin(twin, function, trials, max(resolution, recording.resolution), expected):
            return twin
    except (RuntimeError, ValueError, IndexError) as error:
        # A function of the user's own may insist on the full number of chains.
        raise Unsupported(f"a trial of it raised {error!r:.120}") from error
    raise Unsupported("its compiled form gave other values")


class CompiledCall(Call):
    """For batches of any size."""

    is_compiled = True

    def __init__(self, function: Function, noise_size: int, recording: Recording, chains: int) -> None:
        super().__init__(function, noise_size)
        self.program = program = Program(chains)
        self.inputs, self.outputs = (
            [program.variable(*t.shape) for t in part] for part in (recording.inputs, recording.outputs)
        )
        self.dtypes = [tensor.dtype for tensor in recording.outputs]
        self.machine: Machine | None = None
        if noise_size:
            program.draw(Op.NORMAL, self.inputs[0])
        self.noise, self.routine = program.end_routine(), program.add(recording, self.inputs, self.outputs)
        self.cycles = sum(program.cycles) * vectors_for(chains)
        self.is_faster = program.savings[self.routine] > 0

    def __call__(self, *tensors: Tensor, generator: Generator | None = None) -> list[Tensor]:
        if self.machine is None or self.machine.capacity < len(tensors[0]):
            self.machine = Machine(self.program, len(tensors[0]))
        machine = self.machine.for_chains(len(tensors[0]))
        for variable, tensor in zip(self.inputs[generator is not None :], tensors, strict=True):
            machine.write(variable, tensor)
        machine.run([self.routine] if generator is None else [self.noise, self.routine], generator)
        return [machine.read(*pair) for pair in zip(self.outputs, self.dtypes, strict=True)]

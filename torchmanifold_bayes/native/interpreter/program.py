"""From a function of tensors to compiled code that is known to agree with it: record, lower, verify."""

import bisect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
from torch import Generator, Tensor

from ...recording import Recording, agree, collecting_later, record
from .assembler import Assembler, Routine
from .calls import Call, Function
from .fusion import LEAST_SAVING, SHORTEST, Chain, in_chains, loop_table
from .lowering import TOO_LARGE, lower
from .machine import Machine, vectors_for
from .opcodes import Op
from .recycling import Uses, recycle
from .values import Unsupported, Value

T = TypeVar("T", bound=Function)
_CYCLES_PER_TORCH_CALL = 6000
"""What a small operation costs in torch before any arithmetic."""
_FUSED_SHARE = 0.4
"""Of their cycles, what a dozen elementwise instructions cost as one loop."""


def record_one_chain(function: Function, tensors: Sequence[Tensor]) -> Recording:
    return record(function, [tensor[:1] for tensor in tensors], fuses=True)


class Program(Assembler):
    """Routines that are lowered from recordings, for this many chains."""

    def __init__(self, chains: int) -> None:
        super().__init__()
        self.chains, self.savings = chains, dict[Routine, float]()
        """By how many cycles each routine should be faster than its recording is in torch."""

    def add(self, recording: Recording, inputs: Sequence[Value], outputs: list[Value]) -> Routine:
        first, start = self.slots, len(self.code)
        self.assign(outputs, lower(self, recording, inputs))
        there = sum(self.torch_cycles[start:])
        self._finish(first)
        routine = self.end_routine()
        here = sum(self.cycles[slice(*routine)])
        overhead = recording.length * _CYCLES_PER_TORCH_CALL
        self.savings[routine] = overhead + self.chains * there - vectors_for(self.chains) * here
        return routine

    def _uses(self, first: int) -> tuple[list[int], list[np.ndarray], Uses]:
        outs = [line[2] for line in self.code[self._start :]]
        operands = [table[reads] for table, reads in self.operands[self._start :]]
        starts = self._starts[bisect.bisect_left(self._starts, first) :]
        return outs, operands, Uses(outs, operands, starts, self.slots)

    def _keep(self, lines: list[int]) -> None:
        """Of the routine so far, only these lines, in this order."""
        columns: list[list[Any]] = [self.code, self.cycles, self.torch_cycles, self.operands]
        for column in columns:
            column[self._start :] = [column[self._start + line] for line in lines]

    def _as_shared(self, slots: np.ndarray) -> np.ndarray | None:
        """Which shared numbers these slots hold, if they all hold one."""
        shared, places = (self._slot_of_shared >= 0).nonzero()[0], np.full(self.slots, -1, np.int32)
        places[self._slot_of_shared[shared]] = shared
        return found if (found := places[slots]).min() >= 0 else None

    def _reuse_products(self, operands: list[np.ndarray], uses: Uses) -> None:
        """A long sum of products that are needed anyway adds those up, so that their factors need not be stored."""
        products = dict[bytes, int]()
        for line in reversed(uses.read):
            _, operation, out, count, _ = self.code[at := self._start + line]
            if operation is Op.MULTIPLY and count >= SHORTEST:
                products[operands[line].tobytes()] = out
            elif operation is Op.DOT and count == 1 and (first := products.get(operands[line].tobytes())):
                terms = first + np.arange(len(operands[line]) // 2)
                self.code[at] = self._line(Op.SUM, out, 1, np.append(1 + len(terms), terms))
                self.operands[at] = self.tables[-1], slice(1, None)

    def _fused(self, chain: Chain, operands: list[np.ndarray], uses: Uses) -> list[int]:
        """The lines that take a chain's place."""
        start, others = self._start, [read for line, read in uses.read.items() if line not in chain.outs]
        results = [line for line in chain.outs if any(uses.written[line] in read for read in others)]
        steps = {line: (self.code[start + line][1], operands[line]) for line in chain.outs}
        if (len(steps) - len(results)) * chain.count < LEAST_SAVING:
            return list(steps)
        table, reads = loop_table(chain, steps, results, self._as_shared)
        before, cycles = len(self.code), sum(self.cycles[start + line] for line in chain.outs)
        # Recycling knows one result for each line, so empty copies claim the slots of these.
        for line in results:
            self._append(Op.COPY, chain.outs[line], 0, (), 0.0, 0.0, slice(0))
        self._append(Op.LOOP, 0, chain.count, table, _FUSED_SHARE * cycles, 0.0, reads)
        return list(range(before - start, len(self.code) - start))

    def _finish(self, first: int) -> None:
        """Fuse and recycle the routine, for which the slots from `first` on were made. Nothing may read those afterwards."""
        code = self.code[self._start :]
        if not code or any(reads is None for _, reads in self.operands[self._start :]):
            return
        if sum(line[3] for line in code if line[3] >= SHORTEST) > LEAST_SAVING:
            self._reuse_products(*self._uses(first)[1:])
            (_, operands, uses), order = self._uses(first), list[int]()
            for part in in_chains(self.code[self._start :], operands, uses):
                order += self._fused(part, operands, uses) if isinstance(part, Chain) else [part]
            self._keep(order)
        outs = recycle(*self._uses(first))
        for at, out in enumerate(outs, self._start):
            if out is not None:
                family, operation, _, count, start = self.code[at]
                self.code[at] = family, operation, out, count, start
        self._keep([line for line, out in enumerate(outs) if out is not None])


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

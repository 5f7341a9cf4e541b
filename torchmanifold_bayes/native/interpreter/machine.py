"""An assembled program with memory for all chains."""

import copy
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Generator, Tensor

from ..runtime.streams import new_streams
from ..runtime.teams import dismiss, new_board
from ..runtime.threads import in_threads, thread_count
from ..vectors.lanes import WIDTH
from .assembler import Assembler, Routine
from .loop import exchange, interpreter
from .opcodes import Family
from .pieces import Code, in_pieces
from .values import Value

_LINE = 8
"""Numbers in a cache line."""
_LARGEST_TEAM = 4
"""The instructions that are not cut, and the traffic between the caches, leave little for more threads to gain."""
_LEAST_SHARE = 0.5
"""Of the cycles. Helpers keep their cores busy while they wait, so they are called only if they would mostly work."""


def vectors_for(chains: int) -> int:
    return math.ceil(chains / WIDTH)


class Machine:
    """Chains run in vectors of four, and the vectors in threads. No chain's result depends on another's.

    With threads to spare, each vector gets a team of them.
    """

    def __init__(self, assembler: Assembler, chains: int) -> None:
        self.chains, self.vectors = chains, vectors_for(chains)
        self.code, self.table, self.elapsed = assembler.as_arrays()
        extras = (family in self.code[:, 0] for family in (Family.FUSED_ROWS, Family.FUSED_CELLS))
        self.interpret, self.exchange = interpreter(*extras), exchange()
        self.calls, self.spreading = assembler.calls, (len(assembler.code), len(self.code))
        self.shared = np.concatenate([np.zeros(0), *assembler.shared])
        # Slots that recycling left unused are never touched, so they take no memory. Each vector's begin at a cache line.
        size = WIDTH * (assembler.slots + assembler.slots % 2)
        room = np.zeros(self.vectors * size + _LINE)
        self.memories = room[-room.ctypes.data // room.itemsize % _LINE :][: self.vectors * size].reshape(
            self.vectors, size
        )
        self._codes: dict[int, Code] = {}
        self.run([self.spreading])

    @property
    def capacity(self) -> int:
        return WIDTH * len(self.memories)

    def for_chains(self, chains: int) -> "Machine":
        """A view for as many chains or fewer, which saves setting up memory."""
        view = copy.copy(self)
        view.chains, view.vectors = chains, vectors_for(chains)
        view.memories = self.memories[: view.vectors]
        return view

    def cycles(self, schedule: Sequence[Routine] | np.ndarray) -> float:
        """Roughly what running these routines costs for one vector."""
        ends = self.elapsed[np.asarray(schedule)].sum(0)
        return float(ends[1] - ends[0])

    def write(self, variable: Value, tensor: Tensor) -> None:
        """From a tensor `(chain, ...)`, or for a shared variable from one of its own shape."""
        if not (size := variable.addresses.size):
            return
        numbers, first = np.array(tensor.numpy(force=True), float, order="C"), variable.addresses.item(0)
        if first >= 0:
            self.exchange(self.memories, first, numbers.reshape(-1, size), True)
        else:
            self.shared[~variable.addresses] = numbers
            self.run([self.spreading])

    def read(self, variable: Value, dtype: torch.dtype) -> Tensor:
        """For a variable `(1, ...)`, a new tensor `(chain, ...)`."""
        numbers = np.empty((self.chains, *variable.shape[1:]))
        if numbers.size:
            self.exchange(self.memories, variable.addresses.item(0), numbers.reshape(self.chains, -1), False)
        tensor = torch.from_numpy(numbers)
        return tensor if dtype is torch.float64 else tensor.to(dtype)

    def _team(self, schedule: np.ndarray, cycles: float) -> tuple[int, np.ndarray, np.ndarray]:
        """The number of threads for each vector, and the code and the table for that many."""
        if (members := min(thread_count() // self.vectors, _LARGEST_TEAM)) > 1:
            if members not in self._codes:
                self._codes[members] = in_pieces(self.code, self.table, self.elapsed, members)
            lines, table, shareable = self._codes[members]
            if np.diff(shareable[schedule]).sum() > _LEAST_SHARE * cycles:
                return members, lines, table
        return 1, self.code, self.table

    def run(
        self, routines: Sequence[Routine] | np.ndarray, generator: Generator | None = None, outputs: int = 0
    ) -> np.ndarray:
        """Run routines in order, and return the `outputs` numbers that each vector puts out."""
        schedule = np.array(routines, np.int64)
        streams = (
            np.ones((self.vectors, 4), np.uint64)
            if generator is None
            else new_streams(self.vectors, generator)
        )
        emitted = np.empty((self.vectors, outputs * WIDTH))
        members, lines, table = self._team(schedule, cycles := self.cycles(schedule))
        program, boards = (self.shared, lines.ravel(), table, schedule), [new_board(members) for _ in streams]

        def take_part(task: int, stop: np.ndarray) -> None:
            # The leaders come first, so a helper never holds a thread that its leader waits for.
            member, vector = divmod(task, self.vectors)
            memory, pause, board = self.memories[vector], np.zeros(3, np.int64), boards[vector]
            own = streams[vector], emitted[vector], stop, pause, board, member
            try:
                while (line := self.interpret(memory, *program, *own)) >= 0:
                    _, _, out, call, _ = self.code[line].tolist()
                    self.calls[call](memory[WIDTH * out :].reshape(-1, WIDTH))
            finally:
                dismiss(board)

        in_threads(take_part, self.vectors * members, cycles / members)
        return emitted

    def by_chain(self, emitted: np.ndarray) -> Tensor:
        """What `run` returned, as `(chain, outputs)`."""
        lanes = emitted.reshape(self.vectors, -1, WIDTH).swapaxes(1, 2)
        return torch.from_numpy(lanes.reshape(self.vectors * WIDTH, -1)[: self.chains])

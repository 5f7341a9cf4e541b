"""The passes over a finished routine, in their order. `fusion` and `recycling` plan them; here the code is rewritten."""

import bisect
from collections import Counter
from typing import Any

import numpy as np

from .assembler import Assembler
from .fusion import LEAST_SAVING, SHORTEST, Chain, in_chains, loop_table
from .opcodes import Op
from .recycling import Uses, recycle

_FUSED_SHARE = 0.4
"""Of their cycles, what a dozen elementwise instructions cost as one loop."""


class OptimizingAssembler(Assembler):
    def _uses(self, first: int) -> tuple[list[int], list[np.ndarray], Uses]:
        outs = [line[2] for line in self.code[self._start :]]
        operands = [table[reads] for table, reads in self.operands[self._start :]]
        starts = self.starts[bisect.bisect_left(self.starts, first) :]
        return outs, operands, Uses(outs, operands, starts, self.slots)

    def _keep(self, lines: list[int]) -> None:
        """Of the routine so far, only these lines, in this order."""
        columns: list[list[Any]] = [self.code, self.cycles, self.torch_cycles, self.operands]
        for column in columns:
            column[self._start :] = [column[self._start + line] for line in lines]

    def _shared_in_slots(self) -> np.ndarray:
        """For each slot, the shared number that it holds, or −1."""
        shared, places = (self._slot_of_shared >= 0).nonzero()[0], np.full(self.slots, -1, np.int32)
        places[self._slot_of_shared[shared]] = shared
        return places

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

    def _fuse(self, operands: list[np.ndarray], uses: Uses) -> None:
        order, held = list[int](), self._shared_in_slots()
        readers = Counter(block for read in uses.read.values() for block in read)
        for part in in_chains(self.code[self._start :], operands, uses):
            if not isinstance(part, Chain):
                order.append(part)
                continue
            inside = Counter(block for line in part.outs for block in uses.read[line])
            results = [line for line in part.outs if readers[uses.written[line]] > inside[uses.written[line]]]
            pays = (len(part.outs) - len(results)) * part.count >= LEAST_SAVING
            order += self._as_loop(part, operands, results, held) if pays else part.outs
        self._keep(order)

    def _as_loop(
        self, chain: Chain, operands: list[np.ndarray], results: list[int], held: np.ndarray
    ) -> list[int]:
        """The lines that take a chain's place."""
        start = self._start
        steps = {line: (self.code[start + line][1], operands[line]) for line in chain.outs}
        table, reads = loop_table(chain, steps, results, held)
        before, cycles = len(self.code), sum(self.cycles[start + line] for line in chain.outs)
        # Recycling knows one result for each line, so empty copies claim the slots of these.
        for line in results:
            self.append(Op.COPY, chain.outs[line], 0, (), 0.0, 0.0, slice(0))
        self.append(Op.LOOP, 0, chain.count, table, _FUSED_SHARE * cycles, 0.0, reads)
        return list(range(before - start, len(self.code) - start))

    def optimize(self, first: int) -> None:
        """Fuse and recycle the routine, for which the slots from `first` on were made. Nothing may read those afterwards."""
        code = self.code[self._start :]
        if not code or any(reads is None for _, reads in self.operands[self._start :]):
            return
        if sum(line[3] for line in code if line[3] >= SHORTEST) > LEAST_SAVING:
            self._reuse_products(*self._uses(first)[1:])
            self._fuse(*self._uses(first)[1:])
        outs = recycle(*self._uses(first))
        for at, out in enumerate(outs, self._start):
            if out is not None:
                family, operation, _, count, start = self.code[at]
                self.code[at] = family, operation, out, count, start
        self._keep([line for line, out in enumerate(outs) if out is not None])

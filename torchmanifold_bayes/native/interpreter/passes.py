"""The passes over a finished routine, in order. `thinning`, `fusion` and `recycling` plan; here the code is rewritten."""

import bisect
from collections.abc import Callable
from typing import Any

import numpy as np

from .assembler import Assembler
from .fusion import LEAST_SAVING, SHORTEST, Chain, in_chains, loop_table
from .opcodes import Op
from .recycling import Uses, recycle
from .thinning import is_large_product, read_entries
from .values import Value

_FUSED_SHARE = 0.4
"""Of their cycles, what a dozen elementwise instructions cost as one loop."""
_LONG_SUM, _RUN = 4096, 32
"""Terms of a sum that is worth splitting, and of each part. The processor overlaps parts as short as this."""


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

    def _replace(self, uses: Uses, write: Callable[[int], None]) -> None:
        """The instructions that `write` adds for a line, if any, take its place."""
        order = list[int]()
        for line in reversed(uses.read):
            before = len(self.code)
            write(line)
            order += range(before - self._start, len(self.code) - self._start) or [line]
        self._keep(order)

    def _thin_products(self, operands: list[np.ndarray], uses: Uses) -> None:
        """Of a product that is read only in places, as at the observed cells of a table, only those are computed."""
        code = self.code[self._start :]

        def write(line: int) -> None:
            plan = self.operands[self._start + line][0]
            if is_large_product(code[line][1], plan) and (
                entries := read_entries(line, code, plan, operands, uses)
            ):
                total = self.constant(0.0)
                with self.sharing_nothing():
                    for factors in zip(entries.left, entries.right, strict=True):
                        total = self.as_written(Op.MULTIPLY_ADD, *(Value(self, f) for f in factors), total)
                entries.move_to(total.addresses)

        self._replace(uses, write)

    def _split_sums(self, operands: list[np.ndarray], uses: Uses) -> None:
        """One long sum becomes a sum of short ones, which threads can share with no change in the rounding."""

        def write(line: int) -> None:
            _, operation, out, count, _ = self.code[self._start + line]
            size = len(operands[line]) // (2 if operation is Op.DOT else 1)
            if operation in (Op.SUM, Op.DOT) and count == 1 and size >= _LONG_SUM:
                lengths = np.diff([*range(0, size, _RUN), size])
                if operation is Op.SUM:
                    parts = self.sums(Value(self, operands[line]), lengths)
                else:
                    parts = self.listed_dots(operands[line], lengths, 0.0)
                table = np.append(1 + len(lengths), parts.addresses)
                self.append(Op.SUM, out, 1, table, len(lengths) * Op.ADD.cycles, 0.0, slice(1, None))

        self._replace(uses, write)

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
        for part in in_chains(self.code[self._start :], operands, uses):
            if not isinstance(part, Chain):
                order.append(part)
                continue
            results = [line for line in part.outs if set(uses.readers[uses.written[line]]) - part.outs.keys()]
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
        if any(is_large_product(line[1], self.operands[at][0]) for at, line in enumerate(code, self._start)):
            self._thin_products(*self._uses(first)[1:])
        if sum(line[3] for line in self.code[self._start :] if line[3] >= SHORTEST) > LEAST_SAVING:
            for rewrite in (self._reuse_products, self._split_sums, self._fuse):
                rewrite(*self._uses(first)[1:])
        outs = recycle(*self._uses(first))
        for at, out in enumerate(outs, self._start):
            if out is not None:
                family, operation, _, count, start = self.code[at]
                self.code[at] = family, operation, out, count, start
        self._keep([line for line, out in enumerate(outs) if out is not None])

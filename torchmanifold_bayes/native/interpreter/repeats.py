"""The turns of a loop repeat the same steps on other slots. Such a step gets a copy of its earlier instructions.

An operand's anchor is its last slot, and its layout says where its other addresses lie from there. Two steps are alike if
their operations and their operands' layouts are.
"""

import bisect
import contextlib
from collections import Counter
from collections.abc import Hashable
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..._torch_private import storage_of
from ...recording.recorder import Step, tensors_in
from .assembler import Assembler
from .values import Unsupported, Value

_LEARNED_AT = 4
"""The occurrence of a step that becomes its pattern. Making one costs about as much as two copies save."""
_SMALL_STEP = 512
"""Numbers that it reads and makes. A larger one is worth rearranging afresh."""
_SMALL_STORAGE = 64
"""Its views share one layout. Those of a larger one, such as a series, have their own, and so match in each turn."""
_MOST_BLOCKS = 16
"""An operand that is spread over more was gathered from many turns, and will not be seen again."""
_FIXED, _OWN = -2, -1
"""What an address moves with, if not with an operand."""


class _Place(NamedTuple):
    anchor: int
    layout: int


class _Pattern:
    """The instructions from `line` on, which made the slots from `first` on, and their results, as offsets from anchors.

    `movers` gives the operand of each older slot. If they read another, it raises `KeyError`.
    """

    def __init__(
        self,
        assembler: Assembler,
        line: int,
        first: int,
        movers: dict[int, int],
        anchors: list[int],
        results: list[np.ndarray],
    ) -> None:
        def mover(slot: int) -> int:
            if slot < 0 or assembler.holds_constant(slot):
                return _FIXED
            return _OWN if slot >= first else movers[slot]

        starts = assembler.starts[bisect.bisect_left(assembler.starts, first) :]
        self.starts, self.size = [start - first for start in starts], assembler.slots - first
        tables = [*assembler.operands[line:], *((addresses, slice(None)) for addresses in results)]
        spans = [slice(*ends) for ends in pairwise([0, *accumulate(len(table) for table, _ in tables)])]
        entries = np.concatenate([table for table, _ in tables])
        self.movers = np.full(len(entries), _FIXED)
        for span, (table, reads) in zip(spans, tables, strict=True):
            self.movers[span][reads] = [*map(mover, table[reads].tolist())]
        self.offsets = entries - np.array([*anchors, 0, first])[self.movers]
        columns = assembler.code, assembler.cycles, assembler.torch_cycles, assembler.operands
        self.lines = [
            (operation, out - first, count, span, cycles, in_torch, reads)
            for span, (_, operation, out, count, _), cycles, in_torch, (_, reads) in zip(
                spans, *(column[line:] for column in columns), strict=False
            )
        ]
        self.results = spans[len(self.lines) :]
        self.layouts: list[tuple[int, int] | None] = []
        """For each result that moves as one: which of its addresses is the anchor, and its layout."""

    def moves_as_one(self, result: int) -> bool:
        return len({*self.movers[self.results[result]].tolist()} - {_FIXED}) == 1

    def copy(self, assembler: Assembler, anchors: list[int]) -> list[np.ndarray]:
        first = assembler.slots
        entries = self.offsets + np.array([*anchors, 0, first]).take(self.movers)
        assembler.slots += self.size
        assembler.starts += [first + start for start in self.starts]
        for operation, out, count, span, cycles, in_torch, reads in self.lines:
            assembler.append(operation, first + out, count, entries[span], cycles, in_torch, reads)
        return [entries[span] for span in self.results]


class Repeats:
    """Runs the steps of one recording for a lowering, whose `storages`, `live` and `checks` it adds to."""

    def __init__(self, lowering: Any) -> None:
        self.lowering, self.assembler, self.storages = lowering, lowering.assembler, lowering.storages
        self.seen, self.patterns = Counter[Hashable](), dict[Hashable, _Pattern]()
        self.layouts, self.places = dict[Hashable, int](), dict[int, _Place]()
        self.copies: dict[Hashable, list[np.ndarray]] = {}
        """The assembler does not know a copied instruction again, so whole steps are shared here."""

    def _place(self, addresses: np.ndarray) -> _Place:
        """Recycling moves each block by itself, so the ends of blocks are part of a layout."""
        listed, starts = addresses.ravel().tolist(), self.assembler.starts
        slots = [address for address in listed if address >= 0] or [0]
        anchor, least = max(slots), min(slots)
        ends = starts[bisect.bisect(starts, least) : bisect.bisect(starts, anchor)]
        cuts = tuple(anchor - end for end in ends) if len(ends) < _MOST_BLOCKS else anchor
        layout = cuts, *[address if address < 0 else anchor - address for address in listed]
        return _Place(anchor, self.layouts.setdefault(layout, len(self.layouts)))

    def _describe(self, parts: Any, kind: list[Any], anchors: list[int]) -> None:
        for part in parts:
            if isinstance(part, Tensor):
                place, offset = self.places.get(key := storage_of(part)), part.storage_offset()
                if place is None and key in self.storages and len(self.storages[key][0]) <= _SMALL_STORAGE:
                    place = self.places[key] = self._place(self.storages[key][0])
                elif place is None:
                    place, offset = self._place(self.lowering.read(part).addresses), -1
                kind += place.layout, offset, part.shape, part.stride(), part.dtype
                anchors.append(place.anchor)
            elif isinstance(part, list | tuple):
                kind.append(len(part))
                self._describe(part, kind, anchors)
            else:
                kind.append(repr(part))

    def _movers(self, step: Step, anchors: list[int]) -> dict[int, int]:
        """The operand of each slot. One that is shared from two anchors is left out, since it could move with either."""
        operands = map(self.lowering.read, tensors_in((step.args, step.kwargs)))
        pairs = {
            (slot, anchors.index(anchor))
            for operand, anchor in zip(operands, anchors, strict=True)
            for slot in operand.addresses.ravel().tolist()
        }
        counts = Counter(slot for slot, _ in pairs)
        return {slot: index for slot, index in pairs if counts[slot] == 1}

    def _learn(self, step: Step, key: Hashable, anchors: list[int]) -> None:
        assembler, checks = self.assembler, self.lowering.checks
        line, first, checked = len(assembler.code), assembler.slots, len(checks)
        effects = len(assembler.calls), len(assembler.pivots)
        with assembler.sharing_nothing():
            self.lowering.run(step)
        if effects != (len(assembler.calls), len(assembler.pivots)):
            return
        with contextlib.suppress(KeyError):
            made = [self.storages[storage_of(tensor)][0] for tensor in self._made(step)]
            results = made + [check.addresses.ravel() for check in checks[checked:]]
            pattern = self.patterns[key] = _Pattern(
                assembler, line, first, self._movers(step, anchors), anchors, results
            )
            pattern.layouts = [
                (addresses.argmax(), self._place(addresses).layout)
                if pattern.moves_as_one(index) and len(addresses) <= _SMALL_STORAGE
                else None
                for index, addresses in enumerate(made)
            ]

    @staticmethod
    def _made(step: Step) -> list[Tensor]:
        return [] if step.is_check else step.results

    def _copy(self, step: Step, pattern: _Pattern, anchors: list[int]) -> None:
        if (results := self.copies.get(where := (pattern, *anchors))) is None:
            results = self.copies[where] = pattern.copy(self.assembler, anchors)
        for tensor, addresses, known in zip(self._made(step), results, pattern.layouts, strict=False):
            self.lowering.live.add(key := storage_of(tensor))
            self.storages[key] = addresses.copy(), tensor.dtype
            if known is not None:
                self.places[key] = _Place(addresses.item(known[0]), known[1])
        for flag in results[len(pattern.layouts) :]:
            self.lowering.checks.append(Value(self.assembler, flag))

    def _likeness(self, step: Step, anchors: list[int]) -> Hashable | None:
        """What it shares with the steps that are like it, or None if it is not to be copied. It adds the `anchors`."""
        if step.written or not hasattr(step.op, "overloadpacket") or sum(step.sizes.values()) > _SMALL_STEP:
            return None
        kind = [step.op, *step.kwargs]
        try:
            self._describe((*step.args, *step.kwargs.values()), kind, anchors)
        except (Unsupported, RuntimeError):
            return None
        return *kind, *map(anchors.index, anchors)

    def run(self, step: Step) -> None:
        key = self._likeness(step, anchors := list[int]())
        if (pattern := self.patterns.get(key)) is not None:
            self._copy(step, pattern, anchors)
            return
        self.seen[key] += 1
        if key is not None and self.seen[key] == _LEARNED_AT:
            self._learn(step, key, anchors)
        else:
            self.lowering.run(step)
        for storage in step.changes:
            self.places.pop(storage, None)

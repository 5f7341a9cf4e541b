"""A pass over a finished routine: it drops what is never read, and reuses dead slots, so that they stay in the cache.

A block is the run of slots that one instruction made.
"""

import functools
from collections import defaultdict
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

_FEW = 64
"""Below this many addresses, a set is quicker than a count."""


def _together(operands: list[np.ndarray]) -> tuple[np.ndarray, list[int]]:
    """And where each begins and ends. A loop's recording has thousands, too short to pay for a call of NumPy each."""
    return np.concatenate(operands), [0, *accumulate(map(len, operands))]


class Uses:
    """Which block each instruction writes, and which are read by each that is needed, the last instruction first.

    The blocks from `starts` to `end` are the routine's own. Those that no instruction writes hold constants, and block 0
    stands for all the slots that outlive the routine.
    """

    def __init__(self, outs: list[int], operands: list[np.ndarray], starts: list[int], end: int) -> None:
        self.firsts = [0, *starts]
        self.sizes: list[int] = np.diff([*self.firsts, end]).tolist()
        self.block_of = np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)
        self.written: list[int] = self.block_of[np.maximum(outs, 0)].tolist()
        self.read, self.dying, needed = dict[int, set[int]](), dict[int, set[int]](), {0}
        short, ends = _together([slots if len(slots) < _FEW else slots[:0] for slots in operands])
        listed = self.block_of.take(short).tolist()
        for line in reversed(range(len(outs))):
            if self.written[line] in needed:
                blocks = listed[ends[line] : ends[line + 1]]
                if len(operands[line]) >= _FEW:
                    blocks = np.bincount(self.block_of.take(operands[line])).nonzero()[0].tolist()
                self.read[line] = set(blocks)
                self.dying[line] = self.read[line] - needed
                needed |= self.dying[line]

    @functools.cached_property
    def readers(self) -> dict[int, list[int]]:
        """Of each block, in the order in which they run."""
        found = defaultdict(list)
        for line in reversed(self.read):
            for block in self.read[line]:
                found[block].append(line)
        return found


def recycle(outs: list[int], operands: list[np.ndarray], uses: Uses) -> list[int | None]:
    """Where each instruction now writes, or None if it can go. Its `operands` are changed in place."""
    firsts, sizes, block_of, written, dying = uses.firsts, uses.sizes, uses.block_of, uses.written, uses.dying
    free, placed = defaultdict[int, list[int]](list), dict[int, int]()
    shifts, result = [0] * len(sizes), list[int | None]([None] * len(outs))
    for line in reversed(dying):
        if (block := written[line]) and block not in placed:
            placed[block] = spare.pop() if (spare := free[sizes[block]]) else firsts[block]
            shifts[block] = placed[block] - firsts[block]
        result[line] = outs[line] + shifts[block]
        for dead in dying[line]:
            if dead in placed:
                free[sizes[dead]].append(placed[dead])
    slots, ends = _together(kept := [operands[line] for line in dying] or [block_of[:0]])
    slots += np.array(shifts, np.int32).take(block_of.take(slots))
    for own, start, end in zip(kept, ends, ends[1:], strict=False):
        own[:] = slots[start:end]
    return result


def redirect(
    reads: Sequence[np.ndarray | None], count: int, source: int, target: int, is_elementwise: bool
) -> bool:
    """Let an instruction write `count` slots at `target` in place of `source`, if nothing still needs the old ones there.

    `reads` are its operands and then those of all later instructions, which are changed to match. None is unknown.
    """
    known = [slots for slots in reads if slots is not None]
    if len(known) < len(reads):
        return False
    own, *later = ((slots >= target) & (slots < target + count) for slots in known)
    if any(hits.any() for hits in later):
        return False
    if own.any() and not (
        is_elementwise and (known[0][own] - target == own.nonzero()[0] * count // len(own)).all()
    ):
        return False
    for slots in known[1:]:
        slots[(slots >= source) & (slots < source + count)] += target - source
    return True

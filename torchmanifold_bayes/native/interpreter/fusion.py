"""Loop fusion: a chain of long elementwise instructions becomes one loop, where each would have streamed through memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .fused_loops import OPERATIONS, Loop, address_of
from .opcodes import Op
from .recycling import Uses

SHORTEST, LEAST_SAVING = 256, 8000
"""Slots of each result, and of all those that are no longer stored. A run would not regain the time to compile less."""
_MOST_STEPS = 48
"""A longer chain is cut, since LLVM's time grows faster than its length."""


@dataclass
class Chain:
    """By their lines, the first slots of instructions of one length, which read each other only entry by entry."""

    count: int
    outs: dict[int, int] = field(default_factory=dict)

    def maker_of(self, column: np.ndarray) -> int | None:
        """The line whose result is exactly these slots."""
        line = next((line for line, out in self.outs.items() if out == column.item(0)), None)
        return line if line is not None and (np.diff(column) == 1).all() else None


def in_chains(
    code: Sequence[tuple[int, Op, int, int, int]], operands: Sequence[np.ndarray], uses: Uses
) -> Iterator[int | Chain]:
    """An order for the lines that are needed. A chain waits until nothing more can join it, and so do its readers."""
    chain, made, waiting, awaited = Chain(0), set[int](), list[int](), set[int]()
    written, read = uses.written, uses.read

    def joins(line: int, count: int) -> bool:
        own = list(made & read[line])
        return (count == chain.count and len(chain.outs) < _MOST_STEPS) and all(
            chain.maker_of(column) is not None or not np.isin(uses.block_of.take(column), own).any()
            for column in operands[line].reshape(count, -1).T
        )

    for line in reversed(read):
        _, operation, out, count, _ = code[line]
        is_long = operation in OPERATIONS and count >= SHORTEST and written[line] > 0
        is_late = not awaited.isdisjoint(read[line]) or written[line] in awaited
        # A variable that outlives the routine may be one that the chain has still to read.
        if not written[line] or (is_long and (is_late or not joins(line, count))):
            yield from [chain] * bool(chain.outs) + waiting
            chain, made, waiting, awaited = Chain(count), set(), [], set()
        if is_long:
            chain.outs[line] = out
            made.add(written[line])
        elif written[line] and (is_late or not made.isdisjoint(read[line])):
            waiting.append(line)
            awaited.add(written[line])
        else:
            yield line
    yield from [chain] * bool(chain.outs) + waiting


def loop_table(
    chain: Chain,
    steps: dict[int, tuple[Op, np.ndarray]],
    results: list[int],
    held: np.ndarray,
) -> tuple[np.ndarray, slice]:
    """The table of a `LOOP`, and the part of it that holds slots.

    `results` are the lines that are read afterwards. `held` is the shared number that each slot only repeats, or −1.
    """
    scalars, inputs, sources = dict[Any, int](), dict[Any, np.ndarray](), dict[int, list[Any]]()
    for line, (_, table) in steps.items():
        sources[line] = []
        for column in table.reshape(chain.count, -1).T:
            if (key := chain.maker_of(column)) is not None:
                sources[line].append(key)
            elif (column == column[0]).all():
                sources[line].append(~column.item(0))
                scalars[~column.item(0)] = column.item(0)
            else:
                sources[line].append(column.tobytes())
                inputs[sources[line][-1]] = column
    shared = {key: found for key, column in inputs.items() if (found := held[column]).min() >= 0}
    own = {key: column for key, column in inputs.items() if key not in shared}
    numbers = {key: number for number, key in enumerate([*shared, *own, *scalars, *steps])}
    formula = tuple((steps[line][0], tuple(numbers[key] for key in keys)) for line, keys in sources.items())
    loop = Loop(len(shared), len(own), len(scalars), formula, tuple(numbers[line] for line in results))
    head: list[Any] = [
        np.array([address_of(loop)], np.uint64).view(np.int32),
        [chain.count],
        *shared.values(),
    ]
    slots = [*own.values(), [*scalars.values(), *(chain.outs[line] for line in results)]]
    return np.concatenate([*head, *slots]), slice(sum(map(len, head)), None)

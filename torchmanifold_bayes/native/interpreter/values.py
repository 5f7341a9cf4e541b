"""What lowering computes with: an array of addresses with the shape of one chain's tensor.

An address from zero up is a slot, which holds one number for each chain. A negative one is a number that all chains share.
"""

import math
from typing import Any

import numpy as np

from .opcodes import Op


class Unsupported(Exception):
    """The interpreter has no twin of an operation, which therefore stays in torch."""


class Value:
    def __init__(self, assembler: Any, addresses: Any) -> None:
        self.assembler, self.addresses = assembler, np.asarray(addresses)
        self.shape: tuple[int, ...] = self.addresses.shape

    def like(self, addresses: Any) -> "Value":
        return Value(self.assembler, addresses)

    def __getitem__(self, index: Any) -> "Value":
        return self.like(self.addresses[index])

    def apply(self, operation: Op, *others: Any) -> "Value":
        return self.assembler.elementwise(operation, self, *others)

    def choose(self, chosen: Any, other: Any) -> "Value":
        return self.apply(Op.CHOOSE, chosen, other)

    def __add__(self, other: Any) -> "Value":
        return self.apply(Op.ADD, other)

    def __sub__(self, other: Any) -> "Value":
        return self.apply(Op.SUBTRACT, other)

    def __rsub__(self, other: Any) -> "Value":
        return self.assembler.elementwise(Op.SUBTRACT, other, self)

    def __mul__(self, other: Any) -> "Value":
        return self.apply(Op.MULTIPLY, other)

    def __truediv__(self, other: Any) -> "Value":
        return self.apply(Op.DIVIDE, other)

    def __rtruediv__(self, other: Any) -> "Value":
        return self.assembler.elementwise(Op.DIVIDE, other, self)

    def __neg__(self) -> "Value":
        return self * -1.0

    def __lt__(self, other: Any) -> "Value":
        return self.apply(Op.LESS, other)

    def __le__(self, other: Any) -> "Value":
        return self.apply(Op.AT_MOST, other)

    def __gt__(self, other: Any) -> "Value":
        return self.assembler.elementwise(Op.LESS, other, self)

    def __ge__(self, other: Any) -> "Value":
        return self.assembler.elementwise(Op.AT_MOST, other, self)

    __radd__, __rmul__ = __add__, __mul__


def without_repeats(table: np.ndarray) -> np.ndarray:
    """Operands `(..., operand)`, cut to length one along each dimension over which all are only broadcast."""
    for dim, size in enumerate(table.shape[:-1]):
        if size > 1 and table.size and table.item(0) == table.item(math.prod(table.shape[dim + 1 :])):
            first = table.take([0], dim)
            table = first if (table == first).all() else table
    return table

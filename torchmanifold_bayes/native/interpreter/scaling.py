"""Putting off the factors that many entries share, such as a variance, until after sums and matrix products.

Autograd's gradient of a normal density scales a whole table a dozen times. Here each such product is noted, later
operations work on its factors instead, and `recycling` drops those that nothing reads in the end.
"""

import math
from typing import Any

import numpy as np

from .opcodes import Op
from .values import Value, without_repeats

_LEAST_SIZE, _LEAST_SHARING = 48, 4
"""Below this many entries, or this many to a factor, there is less to save than an instruction costs."""
Factored = tuple[Value | None, Value | None]
"""A table and a much smaller factor. None stands for one."""


class Scaling:
    """For an assembler, whose `as_written` applies an elementwise operation with no rearranging."""

    def __init__(self, assembler: Any) -> None:
        self.assembler, self.first = assembler, 0
        self.noted = np.zeros((0, 3), np.int32)
        """For each slot from `first` on that holds a product or a sum: its operands and its operation."""

    def forget(self) -> None:
        """When a variable changes, its old products no longer follow from it."""
        self.first, self.noted = self.assembler.slots, self.noted[:0]

    def operands(self, x: Value, operation: Op) -> tuple[Value, Value] | None:
        """The larger and the smaller, if that operation made all of `x`."""
        places = x.addresses
        if places.size < _LEAST_SIZE or not self.first <= places.min() <= places.max() < self.first + len(
            self.noted
        ):
            return None
        if self.noted[places.item(0) - self.first, 2] != operation:
            return None
        notes = self.noted[places - self.first]
        return (x.like(notes[..., 0]), x.like(notes[..., 1])) if (notes[..., 2] == operation).all() else None

    def factored(self, x: Value, size: int = 0) -> Factored:
        """As an operand of a result of this size, if that is not its own."""
        most = (size or x.addresses.size) / _LEAST_SHARING
        if (own := cut(x)).addresses.size <= most:
            return None, own
        pair = self.operands(x, Op.MULTIPLY)
        return (pair[0], small) if pair and (small := cut(pair[1])).addresses.size <= most else (x, None)

    def _noted(self, operation: Op, x: Value, y: Value) -> Value:
        before, result = self.assembler.slots, self.assembler.as_written(operation, x, y)
        if result.addresses.size >= _LEAST_SIZE and result.addresses.min() >= before:
            if (missing := self.assembler.slots - self.first - len(self.noted)) > 0:
                self.noted = np.concatenate([self.noted, np.zeros((missing + len(self.noted), 3), np.int32)])
            for column, entries in enumerate((x.addresses, y.addresses, np.array(operation))):
                self.noted[result.addresses - self.first, column] = entries
        return result

    def _noted_product(self, x: Value | None, y: Value | None) -> Any:
        if x is None or y is None:
            return x or y
        # One order serves both x y and y x.
        return self._noted(
            Op.MULTIPLY, *sorted((x, y), key=lambda v: (-cut(v).addresses.size, v.addresses.item(0)))
        )

    def _rearranged(self, operation: Op, x: Value, y: Value, size: int) -> Value | None:
        (a, f), (b, g) = self.factored(x, size), self.factored(y, size)
        if operation in (Op.ADD, Op.SUBTRACT) and (a is None) != (b is None):
            if operation == Op.SUBTRACT and a is None:
                return None
            return self._noted(
                Op.ADD, *((y, x) if a is None else (x, -cut(y) if operation == Op.SUBTRACT else y))
            )
        if f and g and np.broadcast(f.addresses, g.addresses).size * _LEAST_SHARING > size:
            return self._noted_product(x, y) if operation == Op.MULTIPLY else None
        if operation == Op.MULTIPLY:
            return self._noted_product(self._noted_product(a, b), self._noted_product(f, g))
        if operation == Op.DIVIDE:
            if b is None:
                return x * (1 / cut(y))
            return f and self._noted_product(self.assembler.as_written(Op.DIVIDE, a or 1.0, y), f)
        if a and b and (f or g) and np.array_equal(a.addresses, b.addresses):
            return self._noted_product(a, self.assembler.as_written(operation, f or 1.0, g or 1.0))
        return None

    def apply(self, operation: Op, x: Value, y: Value) -> Value | None:
        """The result of an arithmetic operation, or None if it is best computed as it is written."""
        shape = x.shape if x.shape == y.shape else np.broadcast(x.addresses, y.addresses).shape
        if (
            math.prod(shape) < _LEAST_SIZE
            or (result := self._rearranged(operation, x, y, math.prod(shape))) is None
        ):
            return None
        return result if result.shape == shape else result.like(np.full(shape, result.addresses))


def cut(x: Value) -> Value:
    """To length one along the dimensions over which it is only broadcast."""
    return x.like(without_repeats(x.addresses[..., None])[..., 0])

"""Finding the entries of a large product that are ever read, when computing those alone is cheaper."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .opcodes import Family, Op
from .recycling import Uses

_LEAST_ENTRIES, _MOST_TERMS = 4096, 32
"""A smaller product costs little in any case. Each term of an entry takes an instruction, and a table of addresses."""
_LISTED_TERM, _STORING = 3.5, 3.0
"""Of the cost of a dense product's term: one whose factors are looked up, and storing an entry of the whole."""
_LISTING = Family.ARITHMETIC, Family.VECTOR_FUNCTION, Family.LANE_FUNCTION, Family.SUM
"""These, and `DOT`, name every slot that they read. A product names only the first of each factor."""


@dataclass
class Entries:
    """`left` and `right` are the slots `(term, entry)` of their factors, and `slots` their own in the whole product."""

    left: np.ndarray
    right: np.ndarray
    slots: np.ndarray
    readers: list[np.ndarray]

    def move_to(self, places: np.ndarray) -> None:
        """Let their readers find them there."""
        low, high = self.slots.min(), self.slots.max()
        moved = np.zeros(high + 1 - low, np.int32)
        moved[self.slots - low] = places
        for operands in self.readers:
            is_inside = (low <= operands) & (operands <= high)
            operands[is_inside] = moved[operands[is_inside] - low]


def is_large_product(operation: Op, plan: np.ndarray) -> bool:
    return operation is Op.PRODUCT and plan.item(0) * plan.item(1) >= _LEAST_ENTRIES


def read_entries(
    line: int,
    code: Sequence[tuple[int, Op, int, int, int]],
    plan: np.ndarray,
    operands: Sequence[np.ndarray],
    uses: Uses,
) -> Entries | None:
    """Of the product at `line`, in the order in which they are first read, so that its reader's loop can take them in."""
    (_, _, out, batch, _), block = code[line], uses.written[line]
    m, n, k, a_row, a_column, b_row, b_column, out_row, out_column = plan[:9].tolist()
    readers = uses.readers[block]
    if (
        not block
        or k > _MOST_TERMS
        or not all(code[r][0] in _LISTING or code[r][1] is Op.DOT for r in readers)
    ):
        return None
    read = np.concatenate([operands[reader] for reader in readers])
    read = read[(out <= read) & (read < out + batch * m * n)]
    slots = read[np.sort(np.unique(read, return_index=True)[1])]
    if len(slots) * k * _LISTED_TERM > batch * m * n * (k + _STORING):
        return None
    matrix, place = np.divmod(slots - out, m * n)
    row, column, term = place // out_row % m, place // out_column % n, np.arange(k)[:, None]
    a, b = plan[9:].reshape(batch, 2)[matrix].T
    left, right = a + row * a_row + term * a_column, b + term * b_row + column * b_column
    return Entries(left, right, slots, [operands[r] for r in readers])

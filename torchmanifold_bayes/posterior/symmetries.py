"""Symmetries that a model may declare, and the alignment of draws under each."""

import itertools
from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .. import native
from ..geometry import polar
from ..parameters.hooks import Values

_REFERENCE_DRAWS, _REFERENCE_NUMBERS, _REFERENCE_ROUNDS = 40, 2**20, 4
"""For each chain: enough draws for a steady mean, unless they are large."""
_FEWEST_REFERENCE_DRAWS = 4
_PIECE_NUMBERS = 2**19
"""Draws are aligned in pieces that stay in the processor's cache."""
_LARGEST_ENUMERATION = 5


def _spread(draws: Tensor, count: int = _REFERENCE_DRAWS) -> Tensor:
    """An even subset of `(chain, draw, ...)`, as `(draws, ...)`, from which to learn a reference."""
    return draws[:, :: max(1, draws.shape[1] // count)].flatten(0, 1)


class Symmetry:
    names: tuple[str, ...]

    def align(self, values: Values) -> None:
        """Move each draw, in place, to the member of its orbit that is nearest to a common reference."""
        raise NotImplementedError


class _ColumnSymmetry(Symmetry):
    def __init__(self, *names: str, rows: bool = False) -> None:
        self.names, self.rows = names, rows

    def _move(self, draws: Tensor, reference: Tensor) -> Tensor:
        """What brings each draw nearest to the reference."""
        raise NotImplementedError

    def _apply(self, draws: Tensor, move: Tensor) -> None:
        raise NotImplementedError

    def align(self, values: Values) -> None:
        members = [values[name].mT if self.rows else values[name] for name in self.names if name in values]
        members = [member.unsqueeze(-1) if member.ndim == 3 else member for member in members]
        if not members:
            return
        numbers = max(members[0][0, 0].numel(), 1)
        count = min(max(_REFERENCE_NUMBERS // numbers, _FEWEST_REFERENCE_DRAWS), _REFERENCE_DRAWS)
        sample = _spread(members[0], count).clone()
        reference = sample[-1].clone()
        for _ in range(_REFERENCE_ROUNDS):
            self._apply(sample, self._move(sample, reference))
            reference = sample.mean(0)
        size = max(1, _PIECE_NUMBERS // numbers)

        def align_chain(chain: int, stop: object) -> None:
            for piece in zip(*(member[chain].split(size) for member in members), strict=True):
                move = self._move(piece[0], reference)
                for member in piece:
                    self._apply(
                        member, move.reshape(len(move), *[1] * (member.ndim - move.ndim), *move.shape[1:])
                    )

        native.in_threads(align_chain, len(members[0]), members[0][0].numel() * members[0].is_cpu)


class ColumnSigns(_ColumnSymmetry):
    """The density is unchanged when one column is negated in all the named matrices together.

    The first name decides the signs. Its leading dimensions, such as groups, are aligned separately. With
    `rows`, the symmetry acts on rows.

    >>> symmetry = ColumnSigns("loadings", "scores")
    """

    def _move(self, draws: Tensor, reference: Tensor) -> Tensor:
        overlap = (reference.mT @ draws).diagonal(dim1=-2, dim2=-1)
        return 1 - 2 * (overlap < 0).to(overlap.dtype).unsqueeze(-2)

    def _apply(self, draws: Tensor, move: Tensor) -> None:
        draws.mul_(move)


class Rotation(_ColumnSymmetry):
    """The density is unchanged when all the named matrices are multiplied on the right by one orthogonal matrix.

    A `tmb.grassmann` parameter declares this for itself.

    >>> symmetry = Rotation("loadings", "scores")
    """

    def _move(self, draws: Tensor, reference: Tensor) -> Tensor:
        return polar(draws.mT @ reference)

    def _apply(self, draws: Tensor, move: Tensor) -> None:
        draws.copy_(draws @ move)


def best_matching(cost: Tensor) -> Tensor:
    """For costs `(batch, slot, item)`, the item of each slot: exact for a few, else cheapest pairs first."""
    batch, size = cost.shape[:2]
    slots = torch.arange(size, device=cost.device)
    if size <= _LARGEST_ENUMERATION:
        orders = torch.tensor(list(itertools.permutations(range(size))), device=cost.device)
        return orders[cost[:, slots, orders].sum(-1).argmin(1)]
    order = slots.repeat(batch, 1)
    for _ in range(size):
        best = cost.flatten(1).argmin(1, keepdim=True)
        slot, item = best // size, best % size
        order.scatter_(1, slot, item)
        cost = cost.masked_fill((slots == slot).unsqueeze(2) | (slots == item).unsqueeze(1), torch.inf)
    return order


class Labels(Symmetry):
    """The density is unchanged when components are relabelled.

    Args:
        axes: for each name, the dimension or dimensions of one draw that index the components.
        features: maps values `(draws, ...)` to `(draws, component, features)`; draws are matched on these.
        sort_by: instead of matching, sort the components by this parameter's last dimension, largest first.

    >>> symmetry = Labels({"loadings": -1, "eigenvalues": -1}, sort_by="eigenvalues")
    """

    def __init__(
        self,
        axes: Mapping[str, int | tuple[int, ...]],
        *,
        features: Callable[[Values], Tensor] | None = None,
        sort_by: str | None = None,
    ) -> None:
        if (features is None) == (sort_by is None):
            raise ValueError("Labels needs exactly one of features and sort_by.")
        self.names, self.axes, self.features, self.sort_by = tuple(axes), dict(axes), features, sort_by

    def _ordering(self, values: Values) -> Callable[[Values], Tensor]:
        describe, key = self.features, self.sort_by or ""
        if describe is None:
            return lambda chain: chain[key].argsort(-1, descending=True)
        sample = describe({name: _spread(value) for name, value in values.items()})
        reference = sample[-1]

        def match(features: Tensor) -> Tensor:
            return best_matching(torch.cdist(reference.expand_as(features), features).square())

        for _ in range(_REFERENCE_ROUNDS):
            reference = sample.take_along_dim(match(sample).unsqueeze(-1), 1).mean(0)
        return lambda chain: match(describe(chain))

    def align(self, values: Values) -> None:
        try:
            ordering = self._ordering(values)
            chains = [dict(zip(values, parts, strict=True)) for parts in zip(*values.values(), strict=True)]
            orders = [ordering(chain) for chain in chains]
        except KeyError as error:
            if any(name in values for name in self.names) and error.args[0] not in self.names:
                raise
            return  # `keep` left out what tells the components apart.
        for chain, order in zip(chains, orders, strict=True):
            for name, axes in self.axes.items():
                for axis in (axes if isinstance(axes, tuple) else (axes,)) if name in chain else ():
                    moved = chain[name].movedim(axis if axis < 0 else axis + 1, -1)
                    index = order.reshape(*order.shape[:-1], *[1] * (moved.ndim - order.ndim), -1)
                    moved.copy_(moved.take_along_dim(index, -1))

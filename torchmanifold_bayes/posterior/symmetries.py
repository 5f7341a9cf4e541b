"""Symmetries that a model may declare, and the alignment of draws under each."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from .. import native
from .._random import normal
from ..geometry import polar
from ..parameters.batched import Values

Move = Callable[[Values], Values]
"""From the values of one draw to those of them that an element of a symmetry changes."""

_REFERENCE_DRAWS, _REFERENCE_NUMBERS, _REFERENCE_ROUNDS = 40, 2**20, 4
"""For each chain: enough draws for a steady mean, unless they are large."""
_FEWEST_REFERENCE_DRAWS = 4
_PIECE_NUMBERS = 2**19
"""Draws are aligned in pieces that stay in the processor's cache."""
_LARGEST_ENUMERATION = 5
_MOST_MIRRORED = 4
"""A group of k columns has 2ᵏ mirror images."""


def _reference_draws(numbers: int) -> int:
    return min(max(_REFERENCE_NUMBERS // numbers, _FEWEST_REFERENCE_DRAWS), _REFERENCE_DRAWS)


def _spread(draws: Tensor, count: int) -> Tensor:
    """An even subset of `(chain, draw, ...)`, as `(draws, ...)`, from which to learn a reference."""
    return draws[:, :: max(1, draws.shape[1] // count)].flatten(0, 1)


class Symmetry:
    names: tuple[str, ...]
    moved: tuple[str, ...] | None = None
    """The members that are drawn and not fixed, once the symmetry has been checked."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self.names))})"

    def _members(self, values: Values) -> list[str]:
        return [name for name in self.moved or self.names if name in values]

    def generators(self, point: Values, generator: Generator) -> list[Move]:
        """A few moves that a density survives, at a generic point, only if it survives all."""
        raise NotImplementedError

    def single_moves(self, point: Values) -> dict[Any, Move]:
        """The smallest moves, some of which may hold where the whole does not."""
        raise NotImplementedError

    def turns(self, point: Values, angle: float) -> list[Move]:
        """If the symmetry is continuous, a move by this angle in each of its directions."""
        return []

    def _restricted(self, point: Values, holding: list[Any]) -> "Symmetry":
        raise NotImplementedError

    def checked_on(self, point: Values, holding: list[Any] | None = None) -> "Symmetry | None":
        """This symmetry of the members in `point`; with `holding`, only the part that those single moves make up."""
        if holding == []:
            return None
        checked = copy.copy(self) if holding is None else self._restricted(point, holding)
        checked.moved = tuple(self._members(point))
        return checked

    def deciders(self, values: Values, fixed: Values) -> list[str]:
        """The names whose draws `align` reads."""
        raise NotImplementedError

    def align(self, values: Values, fixed: Values | None = None) -> None:
        """Move each draw, in place, to the member of its orbit that is nearest to a common reference."""
        raise NotImplementedError


class _ColumnSymmetry(Symmetry):
    """Aligned columns of the first member have a positive sum, on average."""

    free: Tensor | None = None
    """The columns whose signs are arbitrary, if not all are."""

    def __init__(self, *names: str, rows: bool = False) -> None:
        self.names, self.rows = names, rows

    def _columns(self, draws: Tensor) -> Tensor:
        """A view of `(chain, draw, ...)` whose last dimension the symmetry acts on. A vector is one column."""
        while draws.ndim < 4:
            draws = draws.unsqueeze(-1 - self.rows)
        return draws.mT if self.rows else draws

    def _shape(self, point: Values) -> tuple[int, ...]:
        """`(..., 1, k)`, for a first member `(..., n, k)`."""
        *lead, _, k = self._columns(point[self._members(point)[0]][None, None]).shape[2:]
        return *lead, 1, k

    def _apply_to(self, draws: Tensor, move: Tensor) -> None:
        self._apply(draws, move.reshape(len(move), *[1] * (draws.ndim - move.ndim), *move.shape[1:]))

    def _as_move(self, move: Tensor) -> Move:
        def moved(values: Values) -> Values:
            members = {name: values[name].clone() for name in self._members(values)}
            for name, member in members.items():
                try:
                    self._apply_to(self._columns(member[None, None])[0], move[None].to(member))
                except RuntimeError:
                    raise ValueError(
                        f"In {self!r}, {name} does not have the columns of the first name."
                    ) from None
            return members

        return moved

    def _flip(self, mask: Tensor) -> Move:
        return ColumnSigns(*self.names, rows=self.rows)._as_move(1.0 - 2.0 * mask)

    def _places(self, point: Values) -> Tensor:
        shape = self._shape(point)
        return torch.arange(math.prod(shape), device="cpu").reshape(shape)

    def single_moves(self, point: Values) -> dict[Any, Move]:
        places = self._places(point)
        return {place: self._flip(places == place) for place in range(places.numel())}

    def _restricted(self, point: Values, holding: list[Any]) -> Symmetry:
        signs = ColumnSigns(*self.names, rows=self.rows)
        signs.free = torch.isin(self._places(point), torch.tensor(holding, device="cpu"))
        return signs

    def deciders(self, values: Values, fixed: Values) -> list[str]:
        return self._members(values)[:1]

    def _move(self, draws: Tensor, reference: Tensor) -> Tensor:
        """What brings each draw nearest to the reference."""
        raise NotImplementedError

    def _apply(self, draws: Tensor, move: Tensor) -> None:
        raise NotImplementedError

    def aligned_mean(self, sample: Tensor, start: Tensor, rounds: int = _REFERENCE_ROUNDS) -> Tensor:
        """The mean of `(draws, ..., n, k)` once each draw is moved to lie nearest to it, searched from `start`."""
        sample, mean = sample.clone(), start
        for _ in range(rounds):
            self._apply(sample, self._move(sample, mean))
            mean = sample.mean(0)
        return mean

    def align(self, values: Values, fixed: Values | None = None) -> None:
        members = [self._columns(values[name]) for name in self._members(values)]
        if not members or (self.moved and self.moved[0] not in values):
            return
        numbers = max(members[0][0, 0].numel(), 1)
        sample = _spread(members[0], _reference_draws(numbers))
        reference = self.aligned_mean(sample, sample[-1])
        reference = reference * (1 - 2 * (reference.sum(-2, keepdim=True) < 0))
        size = max(1, _PIECE_NUMBERS // numbers)

        def align_chain(chain: int, stop: object) -> None:
            for piece in zip(*(member[chain].split(size) for member in members), strict=True):
                move = self._move(piece[0], reference)
                for member in piece:
                    self._apply_to(member, move)

        native.in_threads(align_chain, len(members[0]), members[0][0].numel() * members[0].is_cpu)
        # The reference is of a few draws, and a sum near zero may fall the other way over all.
        is_negative = members[0].sum(-2, keepdim=True).sum((0, 1)) < 0
        if (is_negative := is_negative if self.free is None else is_negative & self.free).any():
            for member in members:
                for chain in member:
                    ColumnSigns()._apply_to(chain, (1 - 2 * is_negative[None]).to(member.dtype))


class ColumnSigns(_ColumnSymmetry):
    """The density is unchanged when one column is negated in all the named matrices together.

    The first name decides the signs, and its columns get a positive sum. Its leading dimensions, such as groups, are
    aligned separately. With `rows`, the symmetry acts on rows.

    >>> symmetry = ColumnSigns("loadings", "scores")
    """

    def generators(self, point: Values, generator: Generator) -> list[Move]:
        # Every column has a code of its own, which is not zero: each is flipped, and no two always together.
        codes = self._places(point) + 1
        return [self._flip(codes >> bit & 1) for bit in range(codes.numel().bit_length())]

    def mirrors(self, point: Values) -> list[Move]:
        """Moves among which every component finds each of its mirror images, be it a column or a group of a few."""
        places, k = self._places(point), self._shape(point)[-1]
        codes = range(1, 2**k) if places.numel() > k and k <= _MOST_MIRRORED else [-1]
        return [
            self._flip(torch.tensor(code, device="cpu") >> (places % k).clamp_max(62) & 1) for code in codes
        ]

    def _move(self, draws: Tensor, reference: Tensor) -> Tensor:
        is_opposed = (reference.mT @ draws).diagonal(dim1=-2, dim2=-1).unsqueeze(-2) < 0
        return 1 - 2 * (is_opposed if self.free is None else is_opposed & self.free).to(draws.dtype)

    def _apply(self, draws: Tensor, move: Tensor) -> None:
        draws.mul_(move)


class Rotation(_ColumnSymmetry):
    """The density is unchanged when all the named matrices are multiplied on the right by one orthogonal matrix.

    A `tmb.grassmann` parameter declares this for itself.

    >>> symmetry = Rotation("loadings", "scores")
    """

    def generators(self, point: Values, generator: Generator) -> list[Move]:
        *lead, _, k = self._shape(point)
        turn = polar(normal(point[self._members(point)[0]], generator, (*lead, k, k)))
        return [self._as_move(turn), self._flip(self._places(point) % k == 0)]

    def turns(self, point: Values, angle: float) -> list[Move]:
        *lead, _, k = self._shape(point)
        moves = []
        for group in itertools.product(*map(range, lead)):
            for first, second in itertools.combinations(range(k), 2):
                spin = torch.zeros(*lead, k, k, dtype=torch.float64, device="cpu")
                spin[(*group, first, second)] = angle
                moves.append(self._as_move(torch.linalg.matrix_exp(spin - spin.mT)))
        return moves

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

    classes: Tensor | None = None
    """`(..., component)`: labels are exchangeable only within a class, if not all are."""
    signs: tuple[ColumnSigns, ...] = ()
    """Those that are aligned after it. Components are matched as their nearest mirror images."""

    def _axes(self, name: str) -> tuple[int, ...]:
        axes = self.axes[name]
        return axes if isinstance(axes, tuple) else (axes,)

    def _relabel(self, draws: Values, order: Tensor) -> None:
        """In place, for values `(draws, ...)` and an order `(draws, ..., component)`."""
        for name in self._members(draws):
            for axis in self._axes(name):
                moved = draws[name].movedim(axis if axis < 0 else axis + 1, -1)
                index = order.reshape(*order.shape[:-1], *[1] * (moved.ndim - order.ndim), -1)
                size = max(1, _PIECE_NUMBERS // max(moved[0].numel(), 1))
                for piece, own in zip(moved.split(size), index.to(moved.device).split(size), strict=True):
                    piece.copy_(piece.take_along_dim(own, -1))

    def _relabelled(self, order: Tensor, values: Values) -> Values:
        members = {name: values[name].clone() for name in self._members(values)}
        self._relabel({name: member[None] for name, member in members.items()}, order[None])
        return members

    def _identity(self, point: Values) -> Tensor:
        """Sorting orders each of the key's leading groups by itself."""
        first = self._members(point)[0]
        lead = point[self.sort_by].shape[:-1] if self.sort_by in point else ()
        return torch.arange(point[first].shape[self._axes(first)[0]], device="cpu").expand(*lead, -1)

    def _swap(self, identity: Tensor, first: int, second: int) -> Tensor:
        return identity + (second - first) * ((identity == first).long() - (identity == second).long())

    def generators(self, point: Values, generator: Generator) -> list[Move]:
        identity = self._identity(point)
        orders = [identity.roll(1, -1)] + ([self._swap(identity, 0, 1)] if identity.shape[-1] > 2 else [])
        if identity.ndim > 1:
            orders.append(torch.cat([orders[0][:1], identity[1:]]))
        return [functools.partial(self._relabelled, order) for order in orders]

    def single_moves(self, point: Values) -> dict[Any, Move]:
        identity = self._identity(point)
        rows, moves = identity.reshape(-1, identity.shape[-1]), dict[Any, Move]()
        for row, pair in itertools.product(range(len(rows)), itertools.combinations(range(rows.shape[1]), 2)):
            order = rows.clone()
            order[row] = self._swap(rows[row], *pair)
            moves[row, *pair] = functools.partial(self._relabelled, order.reshape(identity.shape))
        return moves

    def _restricted(self, point: Values, holding: list[Any]) -> Symmetry:
        restricted = copy.copy(self)
        restricted.classes = self._identity(point).clone(memory_format=torch.contiguous_format)
        rows = restricted.classes.view(-1, restricted.classes.shape[-1])
        for row, first, second in holding:
            rows[row, second] = rows[row, first]
        return restricted

    def deciders(self, values: Values, fixed: Values) -> list[str]:
        def is_read(name: str) -> bool:
            others = fixed | {key: value for key, value in values.items() if key != name}
            try:
                self._ordering(others)({key: value[0] for key, value in others.items()})
            except KeyError:
                return True
            return False

        # Features may fall back on the module's own value of a member that is missing.
        return [
            name for name in values if (self.features is not None and name in self.names) or is_read(name)
        ]

    def _sorted(self, key: Tensor) -> Tensor:
        order = key.argsort(dim=-1, descending=True, stable=True)
        if self.classes is None:
            return order
        classes = self.classes.expand_as(order)
        by_class = order.gather(-1, classes.gather(-1, order).argsort(dim=-1, stable=True))
        return order.scatter(-1, classes.argsort(dim=-1, stable=True), by_class)

    def _ordering(self, values: Values) -> Callable[[Values], Tensor]:
        describe, key = self.features, self.sort_by or ""
        if describe is None:
            return lambda chain: self._sorted(chain[key])
        numbers = max(sum(value[0, 0].numel() for value in values.values()), 1)
        few = {name: _spread(value, _reference_draws(numbers)) for name, value in values.items()}
        mirrors = self._visible_mirrors(describe, {name: value[-1:] for name, value in few.items()})

        def images(draws: Values) -> Tensor:
            """Features `(draws, image, component, feature)`."""
            moved = (draws | torch.vmap(mirror)(draws) for mirror in mirrors)
            return torch.stack([describe(each) for each in (draws, *moved)], 1)

        sample = images(few)
        reference, size = sample[-1, 0], max(1, _REFERENCE_NUMBERS // max(sample[-1].numel(), 1))

        def match(features: Tensor) -> tuple[Tensor, Tensor]:
            """For each slot, its component and the image of that."""
            distances = torch.cat([torch.cdist(reference.expand_as(p), p) for p in features.split(size)])
            cost, image = distances.square().min(1)
            if self.classes is not None:
                cost = cost.masked_fill(self.classes.unsqueeze(1) != self.classes, torch.inf)
            order = best_matching(cost)
            return order, image.gather(2, order.unsqueeze(2)).squeeze(2)

        for _ in range(_REFERENCE_ROUNDS):
            order, image = match(sample)
            reference = sample[
                torch.arange(len(sample), device=order.device).unsqueeze(1), image, order
            ].mean(0)
        return lambda chain: match(images(chain))[0]

    def _visible_mirrors(self, describe: Callable[[Values], Tensor], draw: Values) -> list[Move]:
        """Most features ignore signs, and then there is nothing to try."""
        point, plain = {name: value[0] for name, value in draw.items()}, describe(draw)
        mirrors = [move for signs in self.signs if signs._members(point) for move in signs.mirrors(point)]
        return [m for m in mirrors if not torch.allclose(describe(draw | torch.vmap(m)(draw)), plain, 1e-4)]

    def align(self, values: Values, fixed: Values | None = None) -> None:
        readable = (fixed or {}) | values
        if not self._members(values):
            return
        chains = [dict(zip(readable, parts, strict=True)) for parts in zip(*readable.values(), strict=True)]
        try:
            orders = list(map(self._ordering(readable), chains))
        except KeyError as error:
            if error.args[0] not in self.names:
                raise
            return  # A checkpoint of version 1 may lack what tells the components apart.
        for chain, order in zip(chains, orders, strict=True):
            self._relabel({name: chain[name] for name in values}, order)


def composed(symmetries: Sequence[Symmetry]) -> list[Symmetry]:
    """In an order in which aligning by one undoes no earlier alignment, however they were listed.

    Labels go first, sorted ones before matched ones, since a column's sign means nothing until it is known which column it
    is. Of the rest, one that moves what decides another goes before that other.
    """
    waiting = [symmetry for symmetry in symmetries if isinstance(symmetry, _ColumnSymmetry)]
    ordered = [copy.copy(symmetry) for symmetry in symmetries if symmetry not in waiting]
    ordered.sort(key=lambda symmetry: getattr(symmetry, "sort_by", None) is None)
    for labels in ordered:
        if isinstance(labels, Labels):
            labels.signs = tuple(signs for signs in waiting if isinstance(signs, ColumnSigns))
    while waiting:
        free = (
            s
            for s in waiting
            if not any(s.names[0] in other.names[1:] for other in waiting if other is not s)
        )
        ordered.append(waiting.pop(waiting.index(next(free, waiting[0]))))
    return ordered

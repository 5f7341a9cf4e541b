"""Guards: the branches of a density that only refuse a point. vmap cannot branch, but it can take these as masks.

torch's checks of a covariance matrix are such branches, and so is an author's `if (w < 0).any(): return -inf`.
"""

import math
import sys
from collections.abc import Callable, Iterator
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import _torch_private as private
from ..recording import is_authors, is_secret
from .filling import writes
from .restated import restated

Place = tuple[tuple[str, int, int], ...]
"""The file, line and instruction of a branch, and for the author's own also of each call that led to it."""
Density = Callable[[Any], Tensor]
_MOST_TRIALS = 40
"""Each costs an evaluation. An author's branch has one for each time that it is reached."""
_KEEPING_INFINITY = {
    **dict.fromkeys(("add", "radd"), slice(2)),
    **dict.fromkeys(("sub", "sum"), slice(1)),
    **dict.fromkeys(("rsub", "full_like"), slice(1, 2)),
    "new_full": slice(2, 3),
}
"""The operations whose result is −∞, or NaN, if one of these arguments is −∞."""


class Guard(NamedTuple):
    """The side on which the density goes on, and its value on the other. None there means that both sides are alike."""

    side: bool
    refusal: float | None


Guards = dict[Place, Guard]


class UnknownBranch(RuntimeError):
    """The density took a path that its trials did not."""


def _callers(outermost: FrameType) -> Iterator[FrameType]:
    frame: FrameType | None = sys._getframe()
    while frame is not None and frame is not outermost:
        if is_authors(frame) or frame.f_globals.get("__name__", "").startswith("torch.distributions"):
            yield frame
        frame = frame.f_back


class _Branches(TorchFunctionMode):
    """Asks `decide` for the truth of each tensor that vmap batches, with its place and the frame that branches."""

    def __init__(self, decide: Callable[[Tensor, Place, FrameType], bool]) -> None:
        super().__init__()
        self.decide, self.outermost = decide, sys._getframe(1)

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__bool__ and is_secret(args[0]) and (frames := list(_callers(self.outermost))):
            path = frames if is_authors(frames[0]) else frames[:1]
            return self.decide(
                args[0], tuple((f.f_code.co_filename, f.f_lineno, f.f_lasti) for f in path), frames[0]
            )
        return restated(function, args, kwargs or {})


class _Watched(_Branches):
    """Counts the reads of any tensor's truth, and follows a constant −∞ through the sums that it enters."""

    def __init__(self, decide: Callable[[Tensor, Place, FrameType], bool]) -> None:
        super().__init__(decide)
        self.outermost, self.reads, self.authors_reads = sys._getframe(1), 0, 0
        self.impossible: dict[int, Tensor] = {}

    def is_impossible(self, term: Any) -> bool:
        if not isinstance(term, Tensor):
            return isinstance(term, float) and term == -math.inf
        # Any operation, even this one, gives a tensor that was filled over to its twin.
        if private.is_wrapped(term.detach()):
            return id(term) in self.impossible
        return term.numel() == 1 and term.is_floating_point() and term.item() == -math.inf

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function is Tensor.__bool__:
            self.reads += 1
            self.authors_reads += is_authors(next(_callers(self.outermost), self.outermost))
        name = getattr(function, "__name__", "").strip("_")
        terms = (
            args[_KEEPING_INFINITY[name]]
            if name in _KEEPING_INFINITY and "alpha" not in (kwargs or ())
            else ()
        )
        is_impossible = any(map(self.is_impossible, terms))
        result = super().__torch_function__(function, types, args, kwargs)
        if is_impossible and result.numel() == 1:
            self.impossible[id(result)] = result
        elif self.impossible and args and writes(function):
            # It may have changed one of them through a view.
            self.impossible.clear()
        return result


class _Branch(NamedTuple):
    place: Place
    side: bool
    is_authors: bool
    is_constraint: bool


class _Trial:
    """One chain under vmap, which takes each branch as its values say, except for the one with index `forced`."""

    def __init__(self, density: Density, run: Callable[[Density], Tensor], forced: int | None = None) -> None:
        self.density, self.forced, self.branches = density, forced, list[_Branch]()
        self.value, self.is_impossible, self.has_raised = math.nan, False, False
        self.reads_when_forced = 0, 0
        run(self._evaluate)

    def _decide(self, flag: Tensor, place: Place, frame: FrameType) -> bool:
        side, is_forced = bool(private.unwrapped(flag)), len(self.branches) == self.forced
        self.branches.append(_Branch(place, side, is_authors(frame), frame.f_code.co_name == "check"))
        if is_forced:
            self.reads_when_forced = self.mode.reads, self.mode.authors_reads
        return side != is_forced

    def _evaluate(self, module: Any) -> Tensor:
        self.mode = _Watched(self._decide)
        try:
            with self.mode:
                value = torch.as_tensor(self.density(module))
            self.value, self.is_impossible = float(private.unwrapped(value)), self.mode.is_impossible(value)
        except ValueError:
            self.has_raised = True
        except RuntimeError:
            # torch's own message may pick out the bad values, which vmap cannot do.
            if self.forced != len(self.branches) - 1 or self.branches[-1].is_authors:
                raise
            self.has_raised = True
        return torch.zeros(())

    @property
    def refuses(self) -> bool:
        """Whether the forced side raises at once or leads to −∞, whatever the values are. Later checks only refuse too."""
        if self.has_raised:
            return self.mode.reads == self.reads_when_forced[0]
        return self.is_impossible and self.mode.authors_reads == self.reads_when_forced[1]


def _guard(branch: _Branch, first: _Trial, other: _Trial) -> Guard | None:
    if other.refuses:
        return Guard(branch.side, other.value)
    # Of torch's branches, the only others that a density can pass through issue warnings.
    return Guard(branch.side, None) if not branch.is_authors and other.value == first.value else None


def find_guards(density: Density, run: Callable[[Density], Tensor]) -> Guards:
    """Try the other side of each branch. `run` calls a function under vmap at the start. Real branches are left out."""
    first, guards, trials = _Trial(density, run), Guards(), 0
    for index, branch in enumerate(first.branches):
        if branch.is_constraint and not branch.is_authors:
            guards[branch.place] = Guard(branch.side, math.nan)
        elif branch.is_authors or branch.place not in guards:
            guard = _guard(branch, first, _Trial(density, run, index)) if trials < _MOST_TRIALS else None
            if guard is None or guards.setdefault(branch.place, guard).side != guard.side:
                return {place: each for place, each in guards.items() if place != branch.place}
            trials += 1
    return guards


def masked(density: Density, guards: Guards | None) -> Density:
    """The density for vmap. It goes on past each guard, and a point that one refuses gets that guard's value."""
    if guards is None:
        return density

    def evaluate(module: Any) -> Tensor:
        met: list[tuple[Tensor, Guard]] = []

        def decide(flag: Tensor, place: Place, frame: FrameType) -> bool:
            if place not in guards:
                raise UnknownBranch("a branch on the unknowns")
            met.append((flag, guards[place]))
            return guards[place].side

        with _Branches(decide):
            value = density(module)
        for flag, (side, refusal) in reversed(met):
            if refusal is None:
                continue
            goes_on = flag.reshape(()).bool() == side
            # As a term, a check is no part of the gradient. But a term of −inf would not hide a NaN.
            value = (
                value + torch.zeros_like(value).where(goes_on, refusal)
                if math.isnan(refusal)
                else value.where(goes_on, refusal)
            )
        return value

    return evaluate


def unanimous(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """The function for vmap, past any branch that the whole batch takes alike. On another it raises `UnknownBranch`."""

    def decide(flag: Tensor, place: Place, frame: FrameType) -> bool:
        sides = private.unwrapped(flag).bool()
        if flag.numel() != 1 or sides.any() != sides.all():
            raise UnknownBranch("a branch on the unknowns")
        return bool(sides.all())

    def evaluate(module: Any) -> Any:
        with _Branches(decide):
            return function(module)

    return evaluate

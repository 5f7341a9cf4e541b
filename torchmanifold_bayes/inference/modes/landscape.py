"""A target's density for any number of points, in coordinates that hold everywhere or around one of them."""

import contextlib
import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor

from ... import native
from ..._random import as_generator, normal
from ...geometry import orthonormalize
from ...native.interpreter.calls import Call, ReplayedCall
from ...native.interpreter.fastest import fastest_call
from ...parameters.batched import Spliced, Values, per_chain_sum, value_and_slopes
from ...parameters.local import LocalCoordinates
from ...recording import collecting_later
from ..distributed import Pool
from ..objective import Objective
from ..results import align
from .starts import free_width

Points = list[Tensor]
"""The coordinates of each site, with one leading dimension. A frame stands for itself."""
Function = Callable[[Tensor], Tensor]
_BATCH = 32
"""Enough points to hide torch's overhead, and few enough for a large density's temporaries."""
_CLIMBED_BATCH, _CHEAP_CYCLES = 16, 1e6
"""A recording, or a compiled program, keeps all its temporaries for each point. A cheap one takes twice as many."""
_TYPICAL_BATCH = 4
"""Starts drop out as they settle, and probes are few, so compiled code must pay for about one vector of points."""
_TRIED, _TRIAL_OFFSET = 8, 0.1
"""Where compiled code is checked: among this many starts at first, and this many first units from a peak."""
_ROUGH_RESOLUTION = 1e-5
"""With this, `agree` asks for one digit. Slopes that only steer are a few percent off in the tails."""


def _sound(value: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
    is_sound = (value + slope.sum(1)).abs() < torch.inf
    return value.double().where(is_sound, -torch.inf), slope.where(is_sound[:, None], 0)


def with_slopes(function: Function, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The values and gradients at `(point, size)`. A point at which the density raises, or is not finite, gets −inf."""
    if len(vectors) <= _BATCH:
        try:
            return _sound(*value_and_slopes(lambda leaves: function(leaves[0]), [vectors]))
        except (torch.linalg.LinAlgError, ValueError):
            if len(vectors) == 1:
                return vectors.new_full((1,), -torch.inf, dtype=torch.float64), torch.zeros_like(vectors)
    parts = [with_slopes(function, part) for part in vectors.split(min(_BATCH, (len(vectors) + 1) // 2))]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


def _by_cholesky(matrix: Tensor) -> Tensor:
    """`orthonormalize` for a matrix that is not far from it, in operations that can be compiled."""
    root = torch.linalg.cholesky_ex(matrix.mT @ matrix).L
    return torch.linalg.solve_triangular(root.mT, matrix, upper=True, left=False)


def _repeated(tensors: dict[str, Tensor], count: int) -> list[Tensor]:
    return [tensor.expand(count, *tensor.shape) for tensor in tensors.values()]


class Landscape:
    """Under several ranks every evaluation is their mean. That sums their rows, and keeps their decisions alike."""

    def __init__(self, objective: Objective, generator: Generator, has_own_masses: bool = False) -> None:
        self.objective, self.generator = objective, generator
        self.target, self.symmetries = objective.target, objective.symmetries
        self.ranks = self.target.ranks or Pool()
        self.has_own_masses = has_own_masses
        """Whether each start is a mode already, which the module's `log_mass` hook weighs."""
        self.merges_mirrors = False
        """Whether modes that an undeclared symmetry seems to relate count as one."""
        self.sites = [replace(site, start=site.start.clone()).as_frame() for site in self.target.unknowns]
        self.sizes = [site.start.numel() for site in self.sites]
        self.twins: dict[bool, Call] = {}
        """By whether they give the value. Compiled code that gives the slopes alone may be rougher and faster."""
        self._climber = Call(self._height_and_slope)
        self._replayed = ReplayedCall(
            self._height_and_slope, least_batch=max(_TYPICAL_BATCH, free_width(self.target))
        )

    @property
    def _may_replay(self) -> bool:
        return self.target.vectorizes is not False and not self._replayed.function.refusal

    def _may_compile(self, like: Tensor) -> bool:
        if not (native.serves(like) and self.objective.is_replayed):
            return False
        if self.objective.custom is None:
            self.target.record_if_long()
        return True

    @collecting_later()
    def compile_slopes(self, vectors: Tensor) -> None:
        """Compile `slopes`, if the result agrees with torch at the highest of some of these vectors.

        At a low one, both may be mostly rounding. So they may at the module's own start, which often has ties.
        """
        if not self._may_compile(vectors):
            return
        for some in (vectors[1 : 1 + _TRIED], vectors) if len(vectors) > _TYPICAL_BATCH else (vectors,):
            heights, slopes = with_slopes(self._own_height, some)
            if (sound := int(heights.isfinite().sum())) >= 2:
                chosen = heights.argsort(descending=True)[torch.arange(_TYPICAL_BATCH, device="cpu") % sound]
                expected = heights[chosen], slopes[chosen]
                self._climber = fastest_call(self._height_and_slope, [some[chosen]], expected=expected)
                return

    @collecting_later()
    def compile_density(self, peak: Tensor) -> None:
        """Likewise for the densities that `around` gives, beside one vector. They then take their anchors as inputs."""
        if not (self._may_compile(peak) or (peak.is_cuda and self._may_replay)):
            return
        local, custom = self.around(peak)[0], self.objective.custom
        anchoring = local.anchoring()

        def function(need_value: bool, offsets: Tensor, *anchors: Tensor) -> list[Tensor]:
            given = {name: rows[0] for name, rows in zip(anchoring, anchors, strict=True)}
            chart = functools.partial(torch.func.functional_call, local, given)
            return value_and_slopes(lambda leaves: self._in_chart(chart, leaves[0], need_value), [offsets])

        offsets = _TRIAL_OFFSET * normal(
            peak, as_generator(0, peak.device), (_TYPICAL_BATCH, len(local.unit))
        )
        trials = [offsets, *_repeated(anchoring, _TYPICAL_BATCH)]
        calls = {True: fastest_call(functools.partial(function, True), trials)}
        if custom is not None and custom.closed_form:
            calls[False] = fastest_call(
                functools.partial(function, False), trials, resolution=_ROUGH_RESOLUTION
            )
        self.twins = {
            need_value: call for need_value, call in calls.items() if call.is_compiled or peak.is_cuda
        }

    def _in_chart(self, chart: Callable[..., Any], offsets: Tensor, need_value: bool = True) -> Tensor:
        """Unless `need_value`, only its slope is right, and only roughly."""
        (values, measure), custom = chart(offsets), self.objective.custom
        if need_value or custom is None:
            return self.objective.plain(values, self.target.data) + measure
        with torch.no_grad():
            detached = {name: value.detach() for name, value in values.items()}
            slopes = custom.value_and_grad(self.objective.complete(detached), False)[1]
        return Spliced.apply(torch.zeros_like(measure), *map(slopes.get, values), *values.values()) + measure

    def _shared(self, value: Tensor, slope: Tensor) -> tuple[Tensor, Tensor]:
        return (
            (value, slope) if self.ranks.size == 1 else _sound(self.ranks.mean(value), self.ranks.mean(slope))
        )

    def points(self, values: Values) -> Points:
        """From the model's own values."""
        values = self.objective.encode(values)
        return [
            values[site.name] if site.chart is None else site.chart.right_inverse(values[site.name])
            for site in self.sites
        ]

    def _values(self, points: Points) -> Values:
        return {site.name: site.value(point) for site, point in zip(self.sites, points, strict=True)}

    def own_values(self, points: Points) -> Values:
        return self.objective.decode(self._values(points), self.generator)

    def split(self, vectors: Tensor, mend: Function = orthonormalize) -> Points:
        """The points of any vectors `(point, size)`; a frame is made orthonormal."""
        pairs = zip(self.sites, vectors.split(self.sizes, 1), strict=True)
        parts = [(site, part.reshape(-1, *site.start.shape)) for site, part in pairs]
        return [part if site.is_flat else site.same_sheet(mend(part)) for site, part in parts]

    @staticmethod
    def join(points: Points) -> Tensor:
        return torch.cat([point.reshape(len(point), -1) for point in points], 1)

    def _own_height(self, vectors: Tensor) -> Tensor:
        points = self.split(vectors, _by_cholesky)
        terms = (
            (site.chart.log_prior if self.target.for_mode else site.chart.log_measure)(point)
            for site, point in zip(self.sites, points, strict=True)
            if site.is_flat and site.chart is not None
        )
        log_prob = self.objective.plain(self._values(points), self.target.data)
        return sum((per_chain_sum(term) for term in terms if term is not None), log_prob)

    def _height_and_slope(self, vectors: Tensor) -> list[Tensor]:
        return value_and_slopes(lambda leaves: self._own_height(leaves[0]), [vectors])

    def _own_slopes(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        if self._climber.is_compiled:
            return _sound(*self._climber(vectors))
        if self._may_replay:
            with contextlib.suppress(torch.linalg.LinAlgError, ValueError):
                return _sound(*self._replayed(vectors))
        return with_slopes(self._own_height, vectors)

    def slopes(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """`with_slopes` of the height, which is the log density with the charts' measure, or for a mode without it."""
        batch = max(_CLIMBED_BATCH, self._replayed.least_batch)
        if len(vectors) <= batch * (1 + (self._climber.cycles < _CHEAP_CYCLES)):
            return self._shared(*self._own_slopes(vectors))
        parts = [self._own_slopes(part) for part in vectors.split(batch)]
        return self._shared(*map(torch.cat, zip(*parts, strict=True)))

    def without_autograd(self) -> contextlib.AbstractContextManager[None]:
        """If compiled code gives the slopes. Torch's bookkeeping is a quarter of the cost of a small operation."""
        is_free = self._climber.is_compiled and self.ranks.size == 1
        return torch.inference_mode() if is_free else contextlib.nullcontext()

    def threads(self) -> contextlib.AbstractContextManager[None]:
        """For many calls of a density from `around`. Beside compiled code, torch's threads would only spin."""
        return native.single_threaded_torch() if self.twins else contextlib.nullcontext()

    def ceilings(self) -> Tensor:
        """For each entry of a vector, a move beyond which its chart is too far from linear."""
        limits = [
            site.start.shape[-2] ** -0.5 if not site.is_flat else 1.0 if site.chart else torch.inf
            for site in self.sites
        ]
        like = self.sites[0].start
        return torch.cat([like.new_full((n,), limit) for n, limit in zip(self.sizes, limits, strict=True)])

    def around(self, vector: Tensor) -> tuple[LocalCoordinates, Callable[..., Tensor]]:
        """Flat coordinates around one vector, and the density in them. Its integral is the same for any vector."""
        points = zip(self.sites, self.split(vector[None]), strict=True)
        local = LocalCoordinates([replace(site, start=point[0]) for site, point in points])

        def own(offsets: Tensor, need_value: bool = True) -> Tensor:
            if (twin := self.twins.get(need_value) or self.twins.get(True)) is None:
                return self._in_chart(local, offsets)
            return Spliced.apply(
                *twin(offsets.detach(), *_repeated(local.anchoring(), len(offsets))), offsets
            )

        def of_all_ranks(offsets: Tensor, need_value: bool = True) -> Tensor:
            return Spliced.apply(*self._shared(*with_slopes(lambda x: own(x, need_value), offsets)), offsets)

        return local, own if self.ranks.size == 1 else of_all_ranks

    def aligned(self, *groups: Values) -> list[Values]:
        """Copies of groups of the model's own values `(draw, ...)`, moved by its symmetries to lie near each other."""
        counts = [len(next(iter(group.values()))) for group in groups]
        names = [name for name in groups[0] if all(name in group for group in groups)]
        joined = {name: torch.cat([group[name].cpu() for group in groups])[None] for name in names}
        align(self.target, self.symmetries, joined)
        parts = [value[0].to(self.target.device).split(counts) for value in joined.values()]
        return [dict(zip(names, group, strict=True)) for group in zip(*parts, strict=True)]

"""A target's density for any number of points, in coordinates that hold everywhere or around one of them."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ... import native
from ...geometry import orthonormalize
from ...native.interpreter.calls import Call
from ...native.interpreter.fastest import fastest_call
from ...parameters.batched import Spliced, Values, per_chain_sum, value_and_slopes
from ...parameters.local import LocalCoordinates
from ...recording import Replayed, collecting_later
from ..distributed import Pool
from ..objective import Objective
from ..results import align

Points = list[Tensor]
"""The coordinates of each site, with one leading dimension. A frame stands for itself."""
Function = Callable[[Tensor], Tensor]
_BATCH = 32
"""Enough points to hide torch's overhead, and few enough for a large density's temporaries."""
_CLIMBED_BATCH, _CHEAP_CYCLES = 16, 1e6
"""A recording, or a compiled program, keeps all its temporaries for each point. A cheap one takes twice as many."""
_TYPICAL_BATCH = 4
"""Starts drop out as they settle, and probes are few, so compiled code must pay for about one vector of points."""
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
        self._climber, self._replayed = Call(self._height_and_slope), Replayed(self._height_and_slope)

    def _slopes_alone(self, *tensors: Tensor) -> list[Tensor]:
        """The value is left at zero."""
        assert self.objective.custom is not None
        values = {site.name: tensor for site, tensor in zip(self.sites, tensors, strict=True)}
        slopes = self.objective.custom.value_and_grad(self.objective.complete(values), False)[1]
        return [tensors[0].new_zeros(len(tensors[0])), *(slopes[site.name] for site in self.sites)]

    def _trials(self, vectors: Tensor) -> list[Tensor] | None:
        """Some of these vectors at which to check compiled code, if there can be any, with their heights and slopes."""
        if not (native.serves(vectors) and self.objective.is_replayed):
            return None
        if self.objective.custom is None:
            self.target.record_if_long()
        heights, slopes = with_slopes(self._own_height, vectors)
        if len(sound := heights.isfinite().nonzero()[:, 0]) < 2:
            return None
        chosen = sound[torch.linspace(0, len(sound) - 1, _TYPICAL_BATCH, device="cpu").long()]
        return [vectors[chosen], heights[chosen], slopes[chosen]]

    @collecting_later()
    def compile_slopes(self, vectors: Tensor) -> None:
        """Compile `slopes`, if the result agrees with torch at these vectors."""
        if (trials := self._trials(vectors)) is not None:
            self._climber = fastest_call(self._height_and_slope, trials[:1], expected=trials[1:])

    def compile_density(self, vectors: Tensor) -> None:
        """Likewise for the densities that `around` gives."""
        if (trials := self._trials(vectors)) is not None:
            tensors = list(self._values(self.split(trials[0])).values())
            calls = {True: fastest_call(self.objective.value_and_slopes, tensors)}
            if self.objective.custom is not None and self.objective.custom.closed_form:
                calls[False] = fastest_call(self._slopes_alone, tensors, resolution=_ROUGH_RESOLUTION)
            self.twins = {need_value: call for need_value, call in calls.items() if call.is_compiled}

    def _own_log_prob(self, values: Values, need_value: bool) -> Tensor:
        twin = self.twins.get(need_value) or self.twins.get(True)
        if twin is None:
            return self.objective.plain(values, self.target.data)
        tensors = [values[site.name] for site in self.sites]
        return Spliced.apply(*twin(*(tensor.detach() for tensor in tensors)), *tensors)

    def _log_prob(self, values: Values, need_value: bool) -> Tensor:
        if self.ranks.size == 1:
            return self._own_log_prob(values, need_value)

        def own(flat: Tensor) -> Tensor:
            parts = zip(values.items(), flat.split([v[0].numel() for v in values.values()], 1), strict=True)
            return self._own_log_prob(
                {name: p.reshape(-1, *v.shape[1:]) for (name, v), p in parts}, need_value
            )

        flat = self.join(list(values.values()))
        return Spliced.apply(*self._shared(*with_slopes(own, flat)), flat)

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
        # Each size of batch has a recording of its own, so there are few.
        size = max(_TYPICAL_BATCH, 1 << (len(vectors) - 1).bit_length())
        if self.target.vectorizes is not False and not self._replayed.refusal:
            with contextlib.suppress(torch.linalg.LinAlgError, ValueError):
                padded = torch.cat([vectors, vectors[:1].expand(size - len(vectors), -1)])
                return _sound(*(part[: len(vectors)] for part in self._replayed(padded)))
        return with_slopes(self._own_height, vectors)

    def slopes(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """`with_slopes` of the height, which is the log density with the charts' measure, or for a mode without it."""
        if len(vectors) <= _CLIMBED_BATCH * (1 + (self._climber.cycles < _CHEAP_CYCLES)):
            return self._shared(*self._own_slopes(vectors))
        parts = [self._own_slopes(part) for part in vectors.split(_CLIMBED_BATCH)]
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

        def density(offsets: Tensor, need_value: bool = True) -> Tensor:
            values, measure = local(offsets)
            return self._log_prob(values, need_value) + measure

        return local, density

    def aligned(self, *groups: Values) -> list[Values]:
        """Copies of groups of the model's own values `(draw, ...)`, moved by its symmetries to lie near each other."""
        counts = [len(next(iter(group.values()))) for group in groups]
        names = [name for name in groups[0] if all(name in group for group in groups)]
        joined = {name: torch.cat([group[name].cpu() for group in groups])[None] for name in names}
        align(self.target, self.symmetries, joined)
        parts = [value[0].to(self.target.device).split(counts) for value in joined.values()]
        return [dict(zip(names, group, strict=True)) for group in zip(*parts, strict=True)]

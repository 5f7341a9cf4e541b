"""A target's density for any number of points, in coordinates that hold everywhere or around one of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ... import native
from ...geometry import orthonormalize
from ...native.interpreter.calls import Call
from ...native.interpreter.fastest import fastest_call
from ...parameters.batched import Spliced, Values, per_chain_sum, value_and_slopes
from ...parameters.local import LocalCoordinates
from ...parameters.target import Target
from ...posterior.symmetries import Symmetry
from ..objective import Objective
from ..results import align

Points = list[Tensor]
"""The coordinates of each site, with one leading dimension. A frame stands for itself."""
Function = Callable[[Tensor], Tensor]
_BATCH = 32
"""Enough points to hide torch's overhead, and few enough for a large density's temporaries."""
_TYPICAL_BATCH = 4
"""Starts drop out as they settle, and probes are few, so compiled code must pay for about one vector of points."""
_ROUGH_RESOLUTION = 1e-5
"""With this, `agree` asks for one digit. Slopes that only steer are a few percent off in the tails."""


def with_slopes(function: Function, vectors: Tensor) -> tuple[Tensor, Tensor]:
    """The values and gradients at `(point, size)`. A point at which the density raises, or is not finite, gets −inf."""
    if len(vectors) <= _BATCH:
        try:
            value, slope = value_and_slopes(lambda leaves: function(leaves[0]), [vectors])
            is_sound = value.isfinite() & slope.isfinite().all(1)
            return value.double().masked_fill(~is_sound, -torch.inf), slope.where(is_sound[:, None], 0)
        except (torch.linalg.LinAlgError, ValueError):
            if len(vectors) == 1:
                return vectors.new_full((1,), -torch.inf, dtype=torch.float64), torch.zeros_like(vectors)
    parts = [with_slopes(function, part) for part in vectors.split(_BATCH if len(vectors) > _BATCH else 1)]
    return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])


class Landscape:
    def __init__(
        self,
        target: Target,
        symmetries: Sequence[Symmetry],
        generator: Generator,
        has_own_masses: bool = False,
    ) -> None:
        self.target, self.symmetries, self.generator = target, symmetries, generator
        self.has_own_masses = has_own_masses
        """Whether each start is a mode already, which the module's `log_mass` hook weighs."""
        self.objective = Objective(target, symmetries)
        self.sites = [replace(site, start=site.start.clone()).as_frame() for site in target.unknowns]
        self.sizes = [site.start.numel() for site in self.sites]
        self.twins: dict[bool, Call] = {}
        """By whether they give the value. Compiled code that gives the slopes alone may be rougher and faster."""

    def _slopes_alone(self, *tensors: Tensor) -> list[Tensor]:
        """The value is left at zero."""
        assert self.objective.custom is not None
        values = {site.name: tensor for site, tensor in zip(self.sites, tensors, strict=True)}
        slopes = self.objective.custom.value_and_grad(self.objective.complete(values), False)[1]
        return [tensors[0].new_zeros(len(tensors[0])), *(slopes[site.name] for site in self.sites)]

    def compile(self, vectors: Tensor) -> None:
        """Use compiled code from now on, if it agrees with torch at some of these vectors whose density is finite."""
        if native.serves(vectors) and self.objective.is_replayed:
            sound = vectors[with_slopes(self.height, vectors)[0].isfinite()]
            if len(sound) > 1:
                picks = torch.linspace(0, len(sound) - 1, _TYPICAL_BATCH, device="cpu").long()
                tensors = list(self._values(self.split(sound[picks])).values())
                calls = {True: fastest_call(self.objective.value_and_slopes, tensors)}
                if self.objective.custom is not None and self.objective.custom.closed_form:
                    calls[False] = fastest_call(self._slopes_alone, tensors, resolution=_ROUGH_RESOLUTION)
                self.twins = {need_value: call for need_value, call in calls.items() if call.is_compiled}

    def _log_prob(self, values: Values, need_value: bool = True) -> Tensor:
        twin = self.twins.get(need_value) or self.twins.get(True)
        if twin is None:
            return self.objective.plain(values, self.target.data)
        tensors = [values[site.name] for site in self.sites]
        return Spliced.apply(*twin(*(tensor.detach() for tensor in tensors)), *tensors)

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

    def split(self, vectors: Tensor) -> Points:
        """The points of any vectors `(point, size)`; a frame is made orthonormal."""
        pairs = zip(self.sites, vectors.split(self.sizes, 1), strict=True)
        parts = [(site, part.reshape(-1, *site.start.shape)) for site, part in pairs]
        return [part if site.is_flat else site.same_sheet(orthonormalize(part)) for site, part in parts]

    @staticmethod
    def join(points: Points) -> Tensor:
        return torch.cat([point.reshape(len(point), -1) for point in points], 1)

    def height(self, vectors: Tensor) -> Tensor:
        points = self.split(vectors)
        measures = (
            per_chain_sum(site.chart.log_measure(point))
            for site, point in zip(self.sites, points, strict=True)
            if site.is_flat and site.chart is not None
        )
        return sum(measures, self._log_prob(self._values(points)))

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

"""A target's log density in the coordinates that kernels move: a list of tensors, chains first."""

import contextlib
import copy
import functools
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._random import choose
from ..geometry.manifolds import Manifold
from ..recording import Replayed
from .batched import BatchedDensity, Values, per_chain_sum, value_and_slopes
from .charts import ClosedFormChart
from .frame_charts import Embedded, FrameChart
from .masks import without_checks
from .sites import Site
from .target import Target

Position = list[Tensor]
_LARGEST_DENSE_BLOCK = 600
"""Beyond this many entries, warm-up has too few draws to estimate a full covariance."""


@dataclass(frozen=True)
class Block:
    """One tensor of a position: frames `(chain, ..., n, k)`, or free sites side by side `(chain, size)`."""

    sites: tuple[Site, ...]
    is_dense: bool = False
    """Whether a full mass matrix suits a free block."""

    @property
    def manifold(self) -> Manifold:
        return self.sites[0].manifold

    @property
    def is_frame(self) -> bool:
        return not self.manifold.is_flat

    def split(self, tensor: Tensor) -> list[Tensor]:
        if self.is_frame:
            return [tensor]
        parts = tensor.split_with_sizes([site.start.numel() for site in self.sites], 1)
        shapes = [site.start.shape for site in self.sites]
        return [
            p if len(shape) == 1 else p.reshape(-1, *shape) for p, shape in zip(parts, shapes, strict=True)
        ]

    def join(self, parts: list[Tensor]) -> Tensor:
        if self.is_frame:
            return parts[0]
        return torch.cat([part if part.ndim == 2 else part.reshape(len(part), -1) for part in parts], 1)


def make_blocks(sites: list[Site], whitened: Collection[str] = ()) -> list[Block]:
    blocks = [Block((site,)) for site in sites if not site.is_flat]
    groups: dict[bool, list[Site]] = {True: [], False: []}
    size = 0
    for site in sorted((site for site in sites if site.is_flat), key=lambda site: site.start.numel()):
        size += site.start.numel() * (site.name not in whitened)
        groups[size <= _LARGEST_DENSE_BLOCK and site.name not in whitened].append(site)
    return blocks + [Block(tuple(members), is_dense) for is_dense, members in groups.items() if members]


class Density:
    """Value and gradient for all chains, with the measure terms of the charts added.

    Calls replay a recording where that is safe. `plain` is the evaluation that recordings are checked against.
    """

    def __init__(self, target: Target, chains: int, custom: BatchedDensity | None = None) -> None:
        self.target, self.chains, self.custom = target, chains, custom
        self.data: tuple[Any, ...] = target.data
        self.rows: int | None = None
        self.combine: Callable[[list[Tensor]], list[Tensor]] | None = None
        """Averages value and gradients over ranks that each hold a share of the rows."""
        self.evaluations = [0]
        """A count of batched gradient evaluations, shared with the densities made by `given`."""
        self._batched_log_prob, self.compiled = self._log_prob, False
        self.recordable = custom is not None or target.vectorizes is not False
        self.uncompiled: str | None = None
        """Why its recording is not compiled, if that was tried."""
        self._replays: dict[Any, Replayed] = {}
        self.held: Values = {}
        """The other blocks of a Gibbs sweep. Unlike `fixed`, they change, so they are inputs of a recording."""
        collapsed = custom.collapsed if custom else ()
        self._select([site for site in target.unknowns if site.name not in collapsed])
        moving = {site.name for site in self.sites}
        self.fixed = (
            {n: v for n, v in target.start_values(chains).items() if n not in moving} if custom else {}
        )

    def _select(self, sites: list[Site]) -> None:
        # A checkpoint of version 1 keeps its blocks.
        self.blocks = make_blocks(
            sites, self.custom.whitened if self.custom and not self.target.as_written else ()
        )
        self.sites = [site for block in self.blocks for site in block.sites]
        self.closed_form = bool(self.custom and self.custom.closed_form) and all(
            site.chart is None or isinstance(site.chart, ClosedFormChart) for site in sites
        )

    def given(self, names: tuple[str, ...], values: Values) -> "Density":
        """The conditional density of some parameters, with all others held at `values`."""
        conditional = copy.copy(self)
        conditional._select([site for site in self.sites if site.name in names])
        frozen = [site.name for site in self.target.sites.values() if not site.trainable]
        conditional.held = {
            name: value
            for name, value in values.items()
            if name in self.target.shadow and name not in (*names, *frozen)
        }
        conditional._batched_log_prob = conditional._log_prob
        return conditional

    def compile_log_prob(self, compiler: Callable[[Any], Any]) -> None:
        self._batched_log_prob = compiler(self._log_prob)

    def fixed_for(self, batch: int) -> Values:
        return {name: value[:1].expand(batch, *value.shape[1:]) for name, value in self.fixed.items()}

    def start(self) -> Position:
        raws = [site.start.expand(self.chains, *site.start.shape) for site in self.sites]
        if self.custom is None:
            return self.moved(raws, {}, {})
        values = self.target.start_values(self.chains)
        return self.moved(raws, values, self.custom.encode(values))

    def moved(self, raws: list[Tensor], old: Values, new: Values) -> Position:
        """The position of the `new` values. One that is still the `old` tensor keeps its coordinates."""
        raws = list(raws)
        for index, site in enumerate(self.sites):
            if site.name in new and (value := new[site.name]) is not old[site.name]:
                raws[index] = value if site.chart is None else site.chart.right_inverse(value)
        return [point.contiguous() for point in self._join(raws)]

    def split(self, position: Position) -> list[Tensor]:
        return [
            part for block, tensor in zip(self.blocks, position, strict=True) for part in block.split(tensor)
        ]

    def _join(self, parts: list[Tensor]) -> Position:
        rest = iter(parts)
        return [block.join([next(rest) for _ in block.sites]) for block in self.blocks]

    def values(self, position: Position) -> Values:
        return self._values(self.split(position))

    def _values(self, raws: list[Tensor]) -> Values:
        return {site.name: site.value(raw) for site, raw in zip(self.sites, raws, strict=True)}

    def measure(self, raws: list[Tensor]) -> Tensor | int:
        return sum(
            per_chain_sum(site.chart.log_measure(raw))
            for site, raw in zip(self.sites, raws, strict=True)
            if site.is_flat and site.chart is not None
        )

    def _log_prob(self, position: Position, fixed: Values) -> Tensor:
        raws = self.split(position)
        values = fixed | self._values(raws)
        if self.custom is None:
            return self.target.log_prob(values, self.data, self.rows) + self.measure(raws)
        density = self.custom.differentiable
        return (without_checks(density) if self.target.masks_checks else density)(values) + self.measure(raws)

    def _by_autograd(self, position: Position, fixed: Values) -> tuple[Tensor, Position]:
        value, *gradient = value_and_slopes(lambda leaves: self._batched_log_prob(leaves, fixed), position)
        return value, gradient

    def _by_closed_form(self, position: Position, fixed: Values, need_value: bool) -> tuple[Any, Position]:
        assert self.custom is not None
        raws = self.split(position)
        value, gradients = self.custom.value_and_grad(fixed | self._values(raws), need_value)
        parts = [
            site.chart.pull_back(raw, gradients[site.name])
            if isinstance(site.chart, ClosedFormChart)
            else gradients[site.name]
            for site, raw in zip(self.sites, raws, strict=True)
        ]
        return value + self.measure(raws) if need_value and value is not None else None, self._join(parts)

    def _isolating_failures(self, position: Position, fixed: Values) -> tuple[Tensor, Position]:
        """Halve the batch until the chains that raise, as a failed Cholesky does, are alone; they get NaN."""
        try:
            return self._by_autograd(position, fixed)
        except (torch.linalg.LinAlgError, ValueError):
            chains = len(position[0])
            if chains == 1:
                return position[0].new_full((1,), torch.nan), [
                    torch.full_like(t, torch.nan) for t in position
                ]
        halves = [
            self._isolating_failures([t[part] for t in position], {n: v[part] for n, v in fixed.items()})
            for part in (slice(chains // 2), slice(chains // 2, None))
        ]
        return torch.cat([half[0] for half in halves]), [
            torch.cat(p) for p in zip(*(h[1] for h in halves), strict=True)
        ]

    def plain(self, position: Position, need_value: bool = True) -> tuple[Any, Position]:
        """The log density `(chain,)`, which may be None unless `need_value`, and its Euclidean gradient."""
        if self.closed_form:
            return self._by_closed_form(position, self.fixed, need_value)
        return self._combined(*self._isolating_failures(position, self.fixed | self.held))

    def plain_value(self, position: Position) -> Tensor:
        """The first of `plain`, without the cost of the second if it can be had so."""
        if not self.closed_form and self.combine is None:
            with contextlib.suppress(torch.linalg.LinAlgError, ValueError), torch.no_grad():
                return self._log_prob(position, self.fixed | self.held)
        return self.plain(position)[0]

    def _combined(self, value: Tensor, gradient: Position) -> tuple[Tensor, Position]:
        if self.combine is not None:
            value, *gradient = self.combine([value, *gradient])
        return value, gradient

    def of_tensors(self, need_value: bool, *tensors: Tensor) -> list[Tensor]:
        """The form that is recorded: from the position and `held` to the value, if needed, and the gradient."""
        position, held = list(tensors[: len(self.blocks)]), tensors[len(self.blocks) :]
        fixed = self.fixed_for(len(position[0])) | dict(zip(self.held, held, strict=True))
        value, gradient = (
            self._by_closed_form(position, fixed, need_value)
            if self.closed_form
            else self._by_autograd(position, fixed)
        )
        return [value, *gradient] if need_value else gradient

    def _replayed(self, need_value: bool) -> Replayed:
        key = (tuple(site.name for site in self.sites), tuple(self.held), need_value)
        if key not in self._replays:
            self._replays[key] = Replayed(functools.partial(self.of_tensors, need_value))
        return self._replays[key]

    def __call__(self, position: Position, need_value: bool = True) -> tuple[Any, Position]:
        """`plain`, by the cheapest route."""
        if not self.recordable:
            return self.plain(position, need_value)
        need_value = need_value or self.combine is not None
        # Autograd needs the value for the gradient, so one recording serves both. A closed form may not.
        with_value = need_value or not self.closed_form
        try:
            results = list(
                self._replayed(with_value)(*position, *self.held.values(), skip=with_value - need_value)
            )
        except (torch.linalg.LinAlgError, ValueError):
            return self.plain(position, need_value)
        return self._combined(results[0], results[1:]) if need_value else (None, results)

    @property
    def is_replayed(self) -> bool:
        return self.recordable and self._replayed(True).refusal is None

    @property
    def obstacle(self) -> str | None:
        """What keeps it from the next faster way of evaluation, as a sentence."""
        if self.custom is None and self.target.obstacle:
            return f"The density is not batched over chains: {self.target.obstacle}."
        if refusal := self.recordable and self._replayed(True).refusal:
            return f"The density is not recorded: {refusal}."
        return self.uncompiled and f"The density is not compiled: {self.uncompiled}."

    @property
    def replays(self) -> list[Replayed]:
        return list(self._replays.values())

    def stop_replaying(self, reason: str) -> None:
        for need_value in (True, False):
            self._replayed(need_value).refuse(reason)

    def require_finite(self, position: Position) -> tuple[Tensor, Position]:
        """The log density and gradient of this rank's rows at a start, letting the model's own errors through."""
        value, *gradient = self.of_tensors(True, *position, *self.held.values())
        broken = [
            s.name for s, g in zip(self.sites, self.split(gradient), strict=True) if not g.isfinite().all()
        ]
        if broken or not value.isfinite().all():
            raise ValueError(
                "The log density or its gradient is not finite at the start. Check the starting value and the "
                f"prior of {', '.join(broken or [site.name for site in self.sites])}."
            )
        return value, gradient

    @property
    def square_frames(self) -> dict[int, tuple[int, ...]]:
        """By index in `sites`, the frames whose manifold has two components, and the shape of a reflection's draws."""
        found: dict[int, tuple[int, ...]] = {}
        for index, site in enumerate(self.sites):
            chart = site.chart if isinstance(site.chart, FrameChart) else None
            if not (site.is_subspace or site.oriented) and (chart or not site.is_flat):
                *lead, n, k = (chart.frame(site.start) if chart and site.is_flat else site.start).shape
                found |= {index: (*lead, n + 1)} if n == k else {}
        return found

    def reflect(self, position: Position, draws: Tensor, index: int) -> Position:
        """A symmetric proposal that negates a random column of a square frame, half of the time. `draws` are uniform."""
        raws, site, lottery = self.split(position), self.sites[index], draws[..., 1:]
        chart = site.chart if isinstance(site.chart, FrameChart) else Embedded()
        reflected = chart.reflect(raws[index], lottery == lottery.amax(-1, keepdim=True))
        raws[index] = choose(draws[..., 0] < 0.5, reflected, raws[index])
        return self._join(raws)

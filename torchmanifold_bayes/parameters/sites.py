"""Finding a module's unknowns, and a private copy of the module in which they can be swapped cheaply."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from .. import _torch_private as private
from ..geometry.frames import with_positive_determinant
from ..geometry.manifolds import BY_NAME, GRASSMANN, STIEFEL, Manifold
from .batched import Values
from .bounds import Bounds, narrowed
from .charts import Chart
from .constrain import chart_of, locate, stored_tensor
from .copies import copy_module
from .foreign import is_torch_orthogonal
from .frame_charts import Embedded, FrameChart, GramSchmidt
from .manifolds import is_oriented, manifold_of, require_on_manifold
from .refusals import as_refusal


@dataclass(frozen=True)
class Site:
    """One parameter. Its coordinates lie on `manifold`, and `chart` maps them to its value."""

    name: str
    manifold: Manifold
    chart: Chart | None
    start: Tensor
    trainable: bool
    oriented: bool = False
    """Whether it is a square frame whose determinant stays +1."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(with_manifold(state))

    @property
    def is_flat(self) -> bool:
        return self.manifold.is_flat

    @property
    def spread(self) -> Tensor | float:
        """A move of each coordinate that changes the value by about its own size."""
        if not self.is_flat:
            return self.start.shape[-2] ** -0.5
        sizes = () if self.chart is not None else (self.start.std(correction=0), self.start.abs().max())
        return next((size for size in sizes if size > 0), 1.0)

    def displaced(self, offset: Tensor) -> Tensor:
        """The value whose coordinates are nearest to the start plus `offset`."""
        raw = self.manifold.nearest(self.start + offset)
        return self.value(raw if self.is_flat else self.same_sheet(raw))

    def same_sheet(self, frame: Tensor) -> Tensor:
        """Any frame of its shape, made into one that it can take."""
        return with_positive_determinant(frame) if self.oriented else frame

    def value(self, raw: Tensor) -> Tensor:
        return raw if self.chart is None else self.chart.forward(raw)

    @property
    def is_subspace(self) -> bool:
        return self.manifold.is_subspace or getattr(self.chart, "subspace", False)

    def within(self, bounds: Bounds) -> "Site":
        """The same parameter in a chart that keeps it within bounds, if its own range is a box."""
        value = self.value(self.start)
        chart = narrowed(self.name, self.chart, bounds, value) if self.is_flat else None
        return self if chart is None else replace(self, chart=chart, start=chart.right_inverse(value))

    def as_frame(self) -> "Site":
        """The same parameter with the frame itself as its coordinates, if its chart adds nothing."""
        chart = self.chart
        if not (self.is_flat and isinstance(chart, FrameChart) and chart.transparent):
            return self
        embedded = Embedded().bound_to(self.value(self.start), chart.layout, chart.blocks)
        manifold = GRASSMANN if chart.subspace else STIEFEL
        return replace(self, manifold=manifold, chart=embedded, start=chart.frame(self.start))


def with_manifold(state: dict[str, Any]) -> dict[str, Any]:
    """The attributes of an object that an earlier release pickled, when a manifold was a string."""
    return state | {"manifold": BY_NAME[state["kind"]]} if "kind" in state else state


def fixed_values(sites: Iterable[Site], *lead: int) -> Values:
    """The values of those that are not trainable, repeated along leading dimensions."""
    values = {site.name: site.value(site.start) for site in sites if not site.trainable}
    return {name: value.expand((*lead, *value.shape)) for name, value in values.items()}


def find_sites(module: nn.Module, raw: Collection[str] = ()) -> dict[str, Site]:
    """Every parameter under its public name. Tied parameters are listed once.

    A weight under torch's `orthogonal` is a frame, unless `raw` holds the path of its free numbers.
    """
    sites = {}
    for path, parameter in module.named_parameters():
        name, chart = path, None
        head, marker, tail = path.rpartition("parametrizations.")
        if marker and tail.endswith(".original"):
            public = head + tail.removesuffix(".original")
            owner, leaf = locate(module, public)
            if is_torch_orthogonal(owner, leaf) and path not in raw:
                value = getattr(owner, leaf).detach()
                embedded = Embedded().bound_to(value)
                sites[public] = Site(
                    public, STIEFEL, embedded, embedded.right_inverse(value), parameter.requires_grad
                )
                continue
            chart = chart_of(owner, leaf)
            name = path if chart is None else public
        require_on_manifold(parameter, name)
        manifold, start = manifold_of(parameter, name), parameter.detach()
        if manifold.is_vector:
            manifold, chart, start = STIEFEL, Embedded().bound_to(start, "vector"), start.unsqueeze(-1)
        oriented = is_oriented(parameter) or getattr(chart, "oriented", False)
        site = Site(name, manifold, chart, start, parameter.requires_grad, oriented)
        # Gram-Schmidt is there to suit optimisers; geodesic kernels do better on the frame.
        sites[name] = site.as_frame() if isinstance(chart, GramSchmidt) else site
    return sites


class Shadow:
    """A copy of a module without its charts, whose parameters can be replaced by any tensors."""

    def __init__(self, module: nn.Module, raw: Collection[str] = ()) -> None:
        self.module = copy_module(module)
        sites = find_sites(self.module, raw)
        names = {id(stored_tensor(self.module, name)): name for name in sites}
        names |= {id(buffer): name for name, buffer in self.module.named_buffers()}
        self._slots: dict[str, list[tuple[dict[str, Any], str]]] = {name: [] for name in names.values()}
        for owner in list(self.module.modules()):
            for store in (private.own_parameters(owner), private.own_buffers(owner)):
                for leaf, tensor in store.items():
                    if tensor is not None:
                        self._slots[names[id(tensor)]].append((store, leaf))
            self._remove_charts(owner, names)
        for name, site in sites.items():
            self._place({name: site.value(site.start)})

    def _remove_charts(self, owner: Any, names: dict[int, str]) -> None:
        for leaf in list(owner.parametrizations) if parametrize.is_parametrized(owner) else []:
            if chart_of(owner, leaf) is not None or (
                is_torch_orthogonal(owner, leaf) and ".original" not in names[id(stored_tensor(owner, leaf))]
            ):
                self._slots[names[id(stored_tensor(owner, leaf))]] = [(private.own_parameters(owner), leaf)]
                parametrize.remove_parametrizations(owner, leaf, leave_parametrized=False)

    def __contains__(self, name: str) -> bool:
        return name in self._slots

    def current(self, name: str) -> Tensor:
        store, leaf = self._slots[name][0]
        return store[leaf]

    def _place(self, values: Values) -> None:
        for name, value in values.items():
            for store, leaf in self._slots[name]:
                store[leaf] = value

    def call(self, function: Callable[[Any], Any], values: Values) -> Any:
        """`function(module)` with one set of values in place."""
        before = {name: self.current(name) for name in values}
        self._place(values)
        try:
            return function(self.module)
        except (RuntimeError, IndexError) as error:
            if refusal := as_refusal(error):
                raise refusal from error
            raise
        finally:
            self._place(before)

    def vectorized(self, function: Callable[[Any], Any], values: Values, randomness: str = "error") -> Any:
        names = list(values)
        single = lambda *one: self.call(function, dict(zip(names, one, strict=True)))  # noqa: E731
        return torch.vmap(single, randomness=randomness)(*values.values())

    def looped(self, function: Callable[[Any], Any], values: Values) -> Any:
        rows = zip(*(value.unbind(0) for value in values.values()), strict=True)
        results = [self.call(function, dict(zip(values, row, strict=True))) for row in rows]
        return private.tree_map(
            lambda *parts: torch.stack([p if isinstance(p, Tensor) else torch.as_tensor(p) for p in parts]),
            *results,
        )

"""A route is one way to sample a module's posterior. `inference.routing` chooses among those that a module lists."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from torch import Generator, Tensor

from .batched import BatchedDensity, DataAugmentation, Sweep, Values


@dataclass(frozen=True)
class Route:
    """An entry of a module's `routes(*data)` hook. Before a fit uses one, it is compared with the module's `log_prob`.

    Attributes:
        name: for `sample(..., route=name)` and `posterior.info["route"]`.
        density: builds the posterior for all chains. HMC samples it, unless the route has one of the next two.
        sweep: builds exact updates, given that density.
        augmentation: builds the density given a draw of the data's gaps, likewise.
        conditionals: in place of a density, builds the blocks of `Gibbs`.
        obstacle: why it cannot apply to this module and these data, if it cannot.
        drawback: why it should not be the default, though it may be forced.
        log_prob: the log density `(chain,)` of the module's own values that a sweep or conditionals are written for.
            It is compared in place of `density`.
        states: the integer buffers that the conditionals draw, with how many values each takes.
        has_one_mode: whether the posterior has, up to its symmetries, wherever the route applies. No search is then made.
        joining: builds the conditionals anew, with moves between the modes `(mode, ...)` that a search has found. It also
            returns the indices of those that the moves reach from the first, which then need no run of their own.

    >>> class Quadratic(tmb.BatchedDensity):
    ...     def log_prob(self, values):
    ...         return -values["x"].square().sum(-1) / 2
    >>> route = Route("closed-form", Quadratic)
    """

    name: str
    density: Callable[[], BatchedDensity] | None = None
    sweep: Callable[[Any], Sweep] | None = None
    augmentation: Callable[[Any], DataAugmentation] | None = None
    conditionals: Callable[[], Mapping[Any, Any]] | None = None
    obstacle: str | None = None
    drawback: str | None = None
    log_prob: Callable[[Values], Tensor] | None = None
    states: Mapping[str, int] = field(default_factory=dict)
    has_one_mode: bool = False
    joining: Callable[[Values, Generator], tuple[Mapping[Any, Any], Sequence[int]]] | None = None

    def __post_init__(self) -> None:
        parts = (self.density, self.sweep, self.augmentation, self.conditionals, self.log_prob, self.joining)
        if not all(part is None or callable(part) for part in parts):
            raise TypeError(
                f"Route {self.name!r} takes functions that build its parts, such as lambda: Density(X)."
            )

    @property
    def is_plain(self) -> bool:
        """Whether it has a density and no updates of its own, so that any gradient kernel or optimiser can take it."""
        return self.density is not None and not (self.sweep or self.augmentation)


class BlockFit(Protocol):
    """An approximation for `fit_map` and `fit_laplace` that moves whole blocks of parameters by turns."""

    obstacle: str | None
    """Why it cannot apply to the module, if it cannot."""
    size: int
    """The number of unknowns."""

    def start(self, *data: Any, initialize: bool, is_held: bool) -> None:
        """From the data, or from the module's values. If `is_held`, only the spread about those is fitted."""

    def sweep(self) -> bool:
        """Move every block once, and say whether they have settled."""

    def finish(self) -> None:
        """Give the module the values at the centre."""

    def draw(self, count: int, generator: Generator) -> Values: ...


GENERAL = Route("general")
"""The module's own `log_prob`."""


def preferred(routes: Iterable[Route]) -> Route | None:
    """The first that applies and has no drawback."""
    return next((route for route in routes if not (route.obstacle or route.drawback)), None)


def first_reason(*reasons: tuple[Any, str]) -> str | None:
    """From pairs of a condition and a sentence, the first sentence whose condition holds."""
    return next((sentence for holds, sentence in reasons if holds), None)


def first_conditionals(routes: Iterable[Route]) -> dict[Any, Any]:
    """The blocks of the first Gibbs route that applies."""
    listed = [route for route in routes if route.conditionals]
    for route in listed:
        if route.conditionals and not route.obstacle:
            return dict(route.conditionals())
    raise ValueError(f"No sweep applies: {listed[-1].obstacle}.")

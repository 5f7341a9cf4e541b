"""The optional methods by which a module helps inference. A body here is what happens without that method."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

from torch import Generator, Tensor, nn

from ..tables import MomentsOnly, Table
from .batched import BatchedDensity, Values
from .data import as_tensors, require_no_infinity
from .routes import BlockFit, Route

Total = Callable[[Tensor], Tensor]
"""Sums a tensor over the ranks that hold other rows."""


NEEDS_ROWS = (
    "This model needs real rows, and table_from_covariance gives only their moments. Use PPCA, FactorAnalysis, "
    "GrassmannFactorAnalysis, SparsePCA or CCA, without covariates or groups."
)


class StartHooks(Protocol):
    def prepare(self, *data: Any, fitting: bool = False) -> Sequence[Any]:
        """The caller's data as tensors. It must accept its own output."""
        require_no_infinity(data := as_tensors(data, fitting))
        return data

    def from_moments(self, table: Table) -> Sequence[Any]:
        """Its data, from made-up rows with a published covariance. Only a likelihood of the moments may offer this."""
        raise ValueError(NEEDS_ROWS)

    def initialize(self, *data: Any, generator: Generator | None = None) -> None:
        """Start from the data, in place."""
        return None

    def bounds(self) -> Mapping[str, tuple[Tensor, Tensor]]:
        """The ends of each prior whose support is narrower than its parameter's range."""
        return {}


class RouteHooks(Protocol):
    """The last four are short for `routes`, and replace those of a base class."""

    def routes(self, *data: Any) -> Iterable[Route]:
        """The ways to sample that may beat the general one, best first."""
        return ()

    def sharded_routes(self, total: Total, *data: Any) -> Iterable[Route]:
        return ()

    def batched_density(self, *data: Any) -> BatchedDensity | None:
        return None

    def sharded_density(self, total: Total, *data: Any) -> BatchedDensity | None:
        return None

    def conditionals(self, *data: Any) -> Mapping[Any, Any]:
        return {}

    def prefers_gibbs(self, *data: Any) -> bool:
        return True


class SearchHooks(Protocol):
    def run_defaults(self) -> dict[str, int]:
        """The module's own `draws`, `warmup`, `chains`, `thin` or `starts`."""
        return {}

    def dispersed_starts(self, *data: Any, count: int, generator: Generator) -> Values | None:
        """Up to `count` values `(start, ...)`. None asks for random ones."""
        return None

    def log_mass(self, draws: Values, *data: Any) -> Tensor | float:
        """Of the mode that a Gibbs sweep's draws are from. Without it, the starts are dealt to the chains."""
        return math.nan

    def log_mass_ratio(
        self, draws: Values, reference: Values, *data: Any, generator: Generator
    ) -> tuple[float, float]:
        """A better estimate of the difference of two modes' `log_mass`, and its standard error."""
        return math.nan, math.inf


class SizeHooks(Protocol):
    """They are asked before the data are read."""

    def block_fit(self, rows: int) -> BlockFit | None:
        return None

    def sampling_advice(self, rows: int, transitions: int) -> str | None:
        """A warning that so many transitions of four chains will take long, with what to do instead."""
        return None


class ResultHooks(Protocol):
    def symmetries(self) -> Iterable[Any]:
        return ()

    def derived(self, values: Values) -> Values:
        """More quantities for the posterior; `derived_given` has those that need the data."""
        return {}

    def derived_given(self, values: Values, *data: Any) -> Values:
        return {}

    def axes(self) -> Mapping[str, tuple[str, ...]]:
        """Names for the values' dimensions; `coordinates` has the labels along each."""
        return {}

    def coordinates(self) -> Mapping[str, list[str] | None]:
        return {}

    def unidentified(self) -> Iterable[str]:
        """The names that R-hat and ESS skip."""
        return ()

    def convergence_advice(self) -> str | None:
        return None


class Hooks(StartHooks, RouteHooks, SearchHooks, SizeHooks, ResultHooks):
    """All hooks: the module's own where it has them, which `name in hooks` tells."""

    def __init__(self, module: nn.Module | None) -> None:
        for name in dir(Hooks):
            hook = None if name[0] == "_" or name == "unwrapped" else getattr(module, name, None)
            # A submodule or a tensor may happen to have a hook's name.
            if callable(hook) and not isinstance(hook, nn.Module):
                setattr(self, name, hook)

    def unwrapped(self, data: Sequence[Any]) -> Sequence[Any]:
        """The data as a fit takes them."""
        return (
            (*self.from_moments(data[0].table), *data[1:])
            if data and isinstance(data[0], MomentsOnly)
            else data
        )

    def __contains__(self, name: str) -> bool:
        return name in vars(self)


def holders(module: nn.Module) -> list[Any]:
    """Where the module's attributes are looked up, nearest first."""
    return [module, *type(module).__mro__]


def depth_of(module: nn.Module, *names: str) -> int:
    """The first place among the `holders` that defines any of these, or else their number."""
    places = holders(module)
    return next(
        (i for i, place in enumerate(places) if not vars(place).keys().isdisjoint(names)), len(places)
    )


def methods_before(module: nn.Module, depth: int) -> list[str]:
    """What the instance and its classes have defined since the holder at that depth, other than this library's own."""

    def is_added(item: Any) -> bool:
        # A wrapper takes its function's name and module, but not its code.
        home = getattr(item, "__globals__", {}).get("__name__") or type(item).__module__
        is_ours = home.partition(".")[0] == __name__.partition(".")[0]
        return (callable(item) or inspect.ismethoddescriptor(item)) and not is_ours

    found = (pair for place in holders(module)[:depth] for pair in vars(place).items())
    return sorted({name for name, item in found if is_added(item) and not name.startswith("__")})

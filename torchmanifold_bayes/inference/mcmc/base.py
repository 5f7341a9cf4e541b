"""What the runner asks of a kernel, and how a running sampler is saved."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from ...parameters.batched import Values
from ...parameters.density import Density
from ...parameters.routes import GENERAL, Route
from ..distributed import Pool

Stats = dict[str, Tensor]
"""Statistics of one transition, each of shape `(chain,)`."""
Move = Callable[[Values, Generator], tuple[Values, Tensor]]
"""Returns a proposal, and which chains take it."""

_WARMUP_DRAWS, _SHORTEST_WARMUP, _LONGEST_WARMUP = 1200, 150, 600
"""Adaptation pools the chains, so it needs a number of draws in all; but the step size needs its own iterations."""
_BLOCK_SIZES = (500, 250, 100, 50, 25, 10, 5, 2, 1)
"""Round numbers, so that a run seldom makes more draws than it returns."""
_BLOCK_CYCLES = 6e8
"""About a fifth of a second: long beside Python's overhead, and little to lose at Ctrl-C."""


class Stateful:
    """An object whose changing attributes, named in `saved`, go into checkpoints."""

    saved: tuple[str, ...] = ()


def snapshot(item: Any) -> Any:
    """A tree of dicts, lists, tensors and numbers."""
    if isinstance(item, Stateful):
        return {name: snapshot(getattr(item, name)) for name in item.saved}
    if isinstance(item, dict):
        return {name: snapshot(value) for name, value in item.items()}
    return [snapshot(part) for part in item] if isinstance(item, list | tuple) else item


def restore(item: Any, tree: Any) -> Any:
    """The inverse of `snapshot`, into a newly made object of the same structure."""
    if isinstance(item, Stateful):
        for name in item.saved:
            setattr(item, name, restore(getattr(item, name), tree[name]))
        return item
    if isinstance(item, list | tuple) and len(item) == len(tree):
        parts = [restore(old, new) for old, new in zip(item, tree, strict=True)]
        return type(item)(*parts) if hasattr(item, "_fields") else parts
    return tree


@dataclass(frozen=True)
class Context:
    """All that a kernel is given. `pool` averages over the processes that hold other chains."""

    density: Density
    generator: Generator
    pool: Pool
    torch_compile: bool = False
    starts: Values | None = None
    """For a kernel that `uses_conditionals`, values that are dealt to the chains in turn."""
    route: Route = GENERAL
    programs: dict[Any, Any] | None = None
    """Compiled code that the runs from several peaks share."""
    least_draws: int | None = None
    """Of all chains, if the run will stop as soon as it has converged."""


def block_size(cycles_per_draw: float, limit: int) -> int:
    """How many draws compiled code makes in one call. It depends on sizes alone, so a seed fixes the draws."""
    return next(
        (size for size in _BLOCK_SIZES if size <= limit and size * cycles_per_draw <= _BLOCK_CYCLES), 1
    )


def thinned(stats: Stats) -> Stats:
    """From `(..., thin)` to the last transition's, except that no divergence or step goes uncounted."""
    summed = {
        name: stats[name].sum(-1).to(stats[name].dtype)
        for name in ("divergent", "wall", "steps")
        if name in stats
    }
    return {name: value[..., -1] for name, value in stats.items()} | summed


def combined(reports: list[Stats]) -> Stats:
    """Of successive transitions, as if they were one."""
    if len(reports) == 1:
        return reports[0]
    return thinned({name: torch.stack([report[name] for report in reports], -1) for name in reports[0]})


class Sampler(Stateful):
    """A kernel at work on all chains."""

    is_compiled = False
    """Whether its transitions run wholly in compiled code, which has threads of its own."""
    spaces_draws = False
    """Whether warm-up already makes successive draws nearly independent, so that thinning would be waste."""
    draws_apart = False
    """Whether `advance` leaves the module and its density alone, so that another thread may decode draws meanwhile."""
    can_jump = False

    def prepare(self) -> None:
        """Whatever comes before the first warm-up iteration."""

    def adapt(self, iteration: int, total: int) -> Stats:
        """One warm-up transition."""
        return self.step()

    def step(self) -> Stats:
        """One transition with frozen settings."""
        raise NotImplementedError

    def values(self) -> Values:
        """The current constrained values."""
        raise NotImplementedError

    def advance(self, thin: int, limit: int) -> tuple[Values, Stats]:
        """Between one and `limit` draws `(chain, draws, ...)`, each `thin` transitions after the last."""
        stats = combined([self.step() for _ in range(thin)])
        return {name: v.unsqueeze(1) for name, v in self.values().items()}, {
            n: v.unsqueeze(1) for n, v in stats.items()
        }

    def jump(self, move: Move) -> None:
        """If it `can_jump`, make a move that is written in the model's own values."""
        raise NotImplementedError

    def restart_stragglers(self, iteration: int) -> None:
        """If it can, move chains from modes of no mass to the others' places, and add to `restarts`."""

    def lengthen(self, factor: float) -> bool:
        """Make its trajectories about this much longer, if it has any and is free to."""
        return False

    def shorten_step(self, factor: float) -> bool:
        """Likewise for its step size, at the same length."""
        return False

    def take_dense_metric(self) -> bool:
        """Change to one dense metric over all blocks, and tune for it, if it has a metric and that is not far worse."""
        return False

    def condition(self, density: Density) -> None:
        """As a block of a Gibbs sweep, take the density given the other blocks' new values."""
        raise TypeError(
            f"{type(self).__name__} cannot be a block of Gibbs; use GeodesicHMC, NUTS or Metropolis."
        )

    def knows_state(self) -> bool:
        """Whether a state that an earlier release saved is in today's coordinates. If not, warm-up begins anew."""
        return True

    def audit(self) -> bool:
        """Whether a recorded density still matches the module's own. If not, go on with the module's own."""
        return True

    @property
    def restarts(self) -> list[dict[str, Any]]:
        """A record of each chain that warm-up moved to another's place."""
        return []

    @property
    def called_out(self) -> Sequence[str]:
        """The operations of a compiled density that torch still performs."""
        return ()

    @property
    def graphs(self) -> str | None:
        """On CUDA, whether its steps are replayed as graphs, or why not."""
        return None

    @property
    def evaluation(self) -> str:
        """How the density is computed: "compiled", "replayed" or "plain"."""
        return "compiled" if self.is_compiled else "plain"


class Kernel:
    """The settings of a sampler. A kernel holds no state, so one can serve many runs."""

    uses_batched_density = True
    """Whether the kernel can work on the density of a route."""
    uses_conditionals = False
    """Whether it can run a model that has only its own sweep."""
    shares_rows = False
    """Whether ranks that hold different rows stay in step under it."""
    uses_torch_compile = False
    """Whether `compile=True` has nothing to warn of."""
    most_default_chains: int | None = None

    def takes(self, route: Route) -> bool:
        """Whether it can run a route other than the general one."""
        return self.uses_batched_density and route.is_plain

    def start(self, context: Context) -> Sampler:
        raise NotImplementedError

    def default_warmup(self, chains: int) -> int:
        return max(_SHORTEST_WARMUP, min(_LONGEST_WARMUP, _WARMUP_DRAWS // chains))

    def with_loader(self, loader: Any) -> "Kernel":
        """The same kernel, taking its minibatches from a DataLoader."""
        raise ValueError("A DataLoader needs kernel=SGHMC(); otherwise pass the tensors.")

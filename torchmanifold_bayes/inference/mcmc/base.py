"""What the runner asks of a kernel, and how a running sampler is saved."""

from dataclasses import dataclass
from typing import Any

from torch import Generator, Tensor

from ...parameters.density import Density
from ...parameters.hooks import Values
from ..distributed import Pool

Stats = dict[str, Tensor]
"""Statistics of one transition, each of shape `(chain,)`."""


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


class Sampler(Stateful):
    """A kernel at work on all chains."""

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

    def condition(self, density: Density) -> None:
        """As a block of a Gibbs sweep, take the density given the other blocks' new values."""
        raise TypeError(
            f"{type(self).__name__} cannot be a block of Gibbs; use GeodesicHMC, NUTS or Metropolis."
        )


class Kernel:
    """The settings of a sampler. A kernel holds no state, so one can serve many runs."""

    uses_batched_density = True
    """Whether the kernel can work in the coordinates of a model's `batched_density` hook."""

    def start(self, context: Context) -> Sampler:
        raise NotImplementedError

    def default_warmup(self, chains: int) -> int:
        # Adaptation pools the chains, so many chains need few iterations.
        return max(150, min(600, 1200 // chains))

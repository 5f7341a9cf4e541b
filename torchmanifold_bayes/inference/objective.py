"""A target's log density as optimisers see it: differentiable, in flat coordinates, whole or by minibatch."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Generator, Tensor, nn
from torch.optim import Optimizer

from ..parameters.batched import Spliced, Values, value_and_slopes
from ..parameters.density import Density
from ..parameters.local import LocalCoordinates
from ..parameters.routes import Route
from ..parameters.start_checks import check_density, checked
from ..parameters.target import LogProb, Target
from ..posterior.symmetries import Symmetry
from ..recording import Replayed
from .batches import Minibatches, split_loader
from .routing.choice import Choice, choose_route
from .symmetry_checks import checked_symmetries

OptimizerFactory = Callable[[Iterable[Tensor]], Optimizer]


def _needs_a_sampler(route: Route) -> str | None:
    return None if route.is_plain else "it is a sampler's"


class Objective:
    rows: int | None = None
    """If the data are one rank's share of the rows, the number that they are scaled up to."""

    def __init__(
        self,
        target: Target,
        symmetries: Sequence[Symmetry],
        batches: Minibatches | None = None,
        route: str | None = None,
    ) -> None:
        self.target, self.symmetries, self.batches = target, list(symmetries), batches
        choice = Choice()
        if batches is None:
            choice = choose_route(target, route, _needs_a_sampler, for_optimizers=True)
            if choice.density is None:
                check_density(target)
        self.custom, self.info = choice.density, choice.info

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A guide that an earlier release pickled holds a density of that time, whose coordinates are today's."""
        vars(self).update({"info": {}} | state)
        if "info" not in state and self.custom is not None:
            with torch.no_grad():
                density = self.target.hooks.batched_density(*self.target.data)
                self.custom = density and density.for_optimizers()
            vars(self).pop("_replayed", None)

    @classmethod
    def of(
        cls,
        module: nn.Module,
        data: tuple[Any, ...],
        log_prob: LogProb,
        generator: Generator,
        initialize: bool,
        batch_size: int | None,
        for_mode: bool = False,
        temperature: float = 1.0,
    ) -> "Objective":
        data, loader = split_loader(data)
        target = checked(
            Target(module, data, log_prob, generator, initialize, for_mode=for_mode, temperature=temperature)
        )
        symmetries = checked_symmetries(target)  # Checking them may move the start.
        if batch_size is None and loader is None:
            return cls(target, symmetries)
        return cls(target, symmetries, Minibatches(target, batch_size, loader, generator, "A minibatch"))

    @functools.cached_property
    def symmetries(self) -> list[Symmetry]:
        """For a guide that the first release pickled."""
        return checked_symmetries(self.target)

    def coordinates(self) -> LocalCoordinates:
        density = Density(self.target, 1, self.custom)
        starts = {
            site.name: raw[0] for site, raw in zip(density.sites, density.split(density.start()), strict=True)
        }
        return LocalCoordinates([replace(site, start=starts[site.name]) for site in self.target.unknowns])

    @property
    def restates(self) -> bool:
        return self.custom is not None and self.custom.restates

    def next_batch(self) -> tuple[Any, ...]:
        return self.target.data if self.batches is None else self.batches.draw()

    def complete(self, values: Values) -> Values:
        """With the parameters that are fixed."""
        return self.target.start_values(len(next(iter(values.values())))) | values

    def plain(self, values: Values, batch: tuple[Any, ...]) -> Tensor:
        if self.custom is not None:
            return self.custom.differentiable(self.complete(values))
        return self.target.log_prob(values, batch, self.batches.rows if self.batches else self.rows)

    def value_and_slopes(self, *tensors: Tensor) -> list[Tensor]:
        names = [site.name for site in self.target.unknowns]
        return value_and_slopes(
            lambda leaves: self.plain(dict(zip(names, leaves, strict=True)), self.target.data), tensors
        )

    def replayed(self, function: Callable[..., Sequence[Tensor]], in_place: bool = False) -> Replayed:
        """A function that evaluates this objective, to be replayed unless the data change from call to call."""
        wrapped = Replayed(function, in_place)
        if self.batches is not None:
            wrapped.refuse("its data change")
        return wrapped

    @functools.cached_property
    def _replayed(self) -> Replayed:
        return self.replayed(self.value_and_slopes)

    @property
    def is_replayed(self) -> bool:
        return not self._replayed.refusal

    def audit(self, evaluate: Callable[[], Any]) -> bool:
        """Whether a replay still matches the density where `evaluate` calls it. If not, the density is used from now on."""
        was_replayed = self.is_replayed
        self._replayed.check_again()
        evaluate()
        return self.is_replayed == was_replayed

    def __call__(self, values: Values, batch: tuple[Any, ...]) -> Tensor:
        if self._replayed.refusal:
            return self.plain(values, batch)
        tensors = [values[site.name] for site in self.target.unknowns]
        return Spliced.apply(*self._replayed(*(tensor.detach() for tensor in tensors)), *tensors)

    def at(
        self,
        local: LocalCoordinates,
        point: Tensor,
        batch: tuple[Any, ...],
        mode: bool = False,
        centring: bool = False,
    ) -> Tensor:
        """The log density `(point,)` in local coordinates, which say what `mode` and `centring` leave out."""
        values, measure = local(point, mode=mode, centring=centring)
        return self(values, batch) + measure

    def encode(self, values: Values) -> Values:
        return values if self.custom is None else self.custom.encode(self.complete(values))

    @torch.no_grad()
    def decode(self, values: Values, generator: Generator) -> Values:
        decoded = values if self.custom is None else self.custom.decode(self.complete(values), generator)
        return {name: decoded[name] for name in values}


def set_gradients(parameters: Sequence[Tensor], slopes: Sequence[Tensor]) -> None:
    """Autograd may return a broadcast view, but optimisers expect the parameter's own layout, as `backward` gives."""
    for parameter, slope in zip(parameters, slopes, strict=True):
        parameter.grad = slope if slope.is_sparse else torch.empty_like(parameter.detach()).copy_(slope)


class Plateaus:
    """A stopping rule for noisy losses: cut the rate whenever a window is no better than the last, then stop."""

    def __init__(self, optimizer: Optimizer, window: int, cuts: int, tolerance: float) -> None:
        self.optimizer, self.window, self.cuts_left, self.tolerance = optimizer, window, cuts, tolerance
        self.losses: list[Tensor] = []
        self.previous = torch.inf

    def finished(self, loss: Tensor) -> bool:
        self.losses.append(loss.detach())
        if len(self.losses) < self.window:
            return False
        losses, self.losses = torch.stack(self.losses).double(), []
        mean, error = float(losses.mean()), float(losses.diff().std()) / (2 * self.window) ** 0.5
        if not mean < self.previous - max(0.5 * error, self.tolerance):
            self.cuts_left -= 1
            for group in self.optimizer.param_groups:
                if "lr" in group:
                    group["lr"] *= 0.4
        self.previous = mean
        return self.cuts_left < 0

"""Gibbs sweeps over named parameters."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Generator, Tensor

from ....parameters.batched import Values
from ....parameters.routes import Route
from ..base import Context, Kernel, Sampler, Stateful, Stats
from .hmc import GeodesicHMC

Conditional = Callable[[Values, Generator], Tensor | Values]
Blocks = Mapping[str | tuple[str, ...], Conditional | Kernel]
_WARMUP = 300
"""Blocks that are updated in turn approach their posterior more slowly than one trajectory does."""


class Gibbs(Kernel):
    """Update blocks of parameters in turn.

    `blocks` maps a name, or a tuple of names, to a kernel (`GeodesicHMC`, `NUTS`, `Metropolis`) or to a
    function `fn(values, generator)`. The function gets all current values, each with a leading chain
    dimension, and returns the block's new value, or a dict of them. It may also update buffers, such as
    discrete states. Entries that it adds under names that start with "_" are passed on but not stored. If it
    has a method `tune(iteration, total)`, that is called during warm-up.

    Parameters in no block are updated together by `GeodesicHMC`. With no argument, the blocks come from the
    module's routes, or its `conditionals(*data)` hook.

    >>> def draw_mean(values, generator):
    ...     return values["noise"] * torch.randn(values["mean"].shape, generator=generator)
    >>> kernel = Gibbs({"mean": draw_mean, "noise": tmb.kernels.Metropolis()})
    """

    uses_batched_density, uses_conditionals = False, True
    most_default_chains = 4

    def __init__(self, blocks: Blocks | None = None) -> None:
        self.blocks = blocks

    def __repr__(self) -> str:
        return f"Gibbs({list(self.blocks or ())})"

    def takes(self, route: Route) -> bool:
        return self.blocks is None and route.conditionals is not None

    def default_warmup(self, chains: int) -> int:
        return _WARMUP

    def start(self, context: Context) -> "GibbsSampler":
        target, blocks = context.density.target, self.blocks
        is_exact = blocks is None or not all(isinstance(update, Kernel) for update in blocks.values())
        if is_exact and target.temperature != 1:
            raise ValueError("Gibbs's conditionals know no temperature; leave it out, or use another kernel.")
        if blocks is None:
            if context.route.conditionals is None:
                raise ValueError(
                    "Gibbs() needs blocks, because the module has no conditionals(*data) hook for its density."
                )
            blocks = context.route.conditionals()
        return GibbsSampler(blocks, context)


class GibbsSampler(Sampler):
    saved = ("current", "stateful")

    def __init__(self, blocks: Blocks, context: Context) -> None:
        self.density, self.generator = context.density, context.generator
        target, chains = self.density.target, self.density.chains
        listed = [((key,) if isinstance(key, str) else tuple(key), update) for key, update in blocks.items()]
        names = [name for key, _ in listed for name in key]
        unknowns = [site.name for site in target.unknowns]
        for key, update in listed:
            for name in key:
                if name not in target.shadow:
                    raise ValueError(f"blocks names {name!r}, but the module's parameters are {unknowns}.")
                if name in target.sites and not target.sites[name].trainable:
                    raise ValueError(f"blocks updates {name}, which is fixed by requires_grad=False.")
                if isinstance(update, Kernel) and (names.count(name) > 1 or name not in unknowns):
                    raise ValueError(
                        f"{name} is updated by a kernel, so it must be a parameter in no other block."
                    )
        rest = tuple(name for name in unknowns if name not in names)
        self.stored = list(dict.fromkeys(unknowns + names))
        self.current = {name: target.repeated(name, chains).clone() for name in (*target.sites, *names)}
        for name, starts in (context.starts or {}).items():
            if name in self.current:
                self.current[name] = starts[torch.arange(chains, device=starts.device) % len(starts)]
        self.updates: list[tuple[tuple[str, ...], Conditional | Sampler]] = []
        for key, update in listed + [(rest, GeodesicHMC())] * bool(rest):
            if isinstance(update, Kernel):
                self.updates.append(
                    (key, update.start(replace(context, density=self.density.given(key, self.current))))
                )
            else:
                self.updates.append((key, update))
        self.stateful = [update for _, update in self.updates if isinstance(update, Stateful)]

    def prepare(self) -> None:
        for key, update in self.updates:
            if isinstance(update, Sampler):
                update.condition(self.density.given(key, self.current))
                update.prepare()
                self.current = self.current | update.values()

    def _draw(self, key: tuple[str, ...], update: Conditional) -> Values:
        drawn = update(dict(self.current), self.generator)
        drawn = {key[0]: drawn} if isinstance(drawn, Tensor) else drawn
        for name in key:
            if name not in drawn or drawn[name].shape != self.current[name].shape:
                raise ValueError(
                    f"The conditional of {name} must return it with shape {tuple(self.current[name].shape)}, chains first."
                )
        return {
            n: v.to(self.current[n].dtype) if n in key else v
            for n, v in drawn.items()
            if n in key or n[0] == "_"
        }

    def _sweep(self, warmup: tuple[int, int] | None) -> Stats:
        reports = []
        for key, update in self.updates:
            if isinstance(update, Sampler):
                update.condition(self.density.given(key, self.current))
                reports.append(update.adapt(*warmup) if warmup else update.step())
                self.current = self.current | update.values()
            else:
                self.current = self.current | self._draw(key, update)
                if warmup and hasattr(update, "tune"):
                    update.tune(*warmup)
        if not reports:
            return {}
        return {
            "acceptance": torch.stack([report["acceptance"] for report in reports]).mean(0),
            "divergent": torch.stack([report["divergent"] for report in reports]).any(0),
        }

    def adapt(self, iteration: int, total: int) -> Stats:
        return self._sweep((iteration, total))

    def step(self) -> Stats:
        return self._sweep(None)

    def audit(self) -> bool:
        verdicts = []
        for key, update in self.updates:
            if isinstance(update, Sampler):
                update.condition(self.density.given(key, self.current))
                verdicts.append(update.audit())
        return all(verdicts)

    def values(self) -> Values:
        return {name: self.current[name] for name in self.stored}

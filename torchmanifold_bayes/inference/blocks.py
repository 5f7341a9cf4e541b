"""`fit_map` and `fit_laplace` for a module that can climb by blocks of its parameters, as those of a large table can."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Generator, Tensor, nn

from ..parameters.batched import Values
from ..parameters.data import raw_row_count
from ..parameters.hooks import Hooks, depth_of, holders, methods_before
from ..parameters.routes import BlockFit, first_reason
from ..parameters.target import LogProb, Target
from ..posterior.symmetries import Symmetry
from .guide import Guide
from .progress import Progress

MOST_SWEEPS = 500
"""Ten times what a table of words takes."""


def takes_blocks(
    module: nn.Module,
    data: tuple[Any, ...],
    log_prob: LogProb,
    beyond: int,
    insists: bool = False,
    **given: bool,
) -> bool:
    """By default they serve `beyond` so many unknowns.

    `given` says, for each argument that such a fit cannot heed, whether the caller set it.
    """
    fit = Hooks(module).block_fit(raw_row_count(data)) if log_prob is None else None
    obstacle: str | None = "the module offers no such fit, or log_prob was passed"
    if fit is not None:
        depth = depth_of(module, "block_fit")
        overridden = [name for name in methods_before(module, depth) if hasattr(holders(module)[depth], name)]
        unheeded = [name for name, is_set in given.items() if is_set]
        obstacle = fit.obstacle or first_reason(
            (overridden, f"the module overrides {', '.join(overridden)}"),
            (unheeded, f"it takes no {' or '.join(unheeded)}"),
        )
    if insists and obstacle:
        raise ValueError(f"curvature='blocks' cannot apply: {obstacle}. Leave curvature out.")
    return fit is not None and not obstacle and (insists or fit.size > beyond)


class Climb:
    """Its `target` starts at the centre of the `fit`."""

    fit: BlockFit

    def __init__(
        self,
        module: nn.Module,
        data: tuple[Any, ...],
        generator: Generator,
        initialize: bool,
        limit: int,
        bar: Progress,
    ) -> None:
        self.steps, self.converged = 0, not limit

        def start(target: Target) -> None:
            fit = target.hooks.block_fit(len(target.data[0]))
            assert fit is not None
            self.fit = fit
            fit.start(*target.data, initialize=initialize, is_held=not limit)
            while self.steps < limit and not self.converged:
                self.steps, self.converged = self.steps + 1, fit.sweep()
                bar.update()
            fit.finish()

        self.target = Target(module, data, None, generator, initialize, start=start)


class BlockGuide(Guide):
    """It has draws but no density, so it has no `pareto_k`, `elbo` or `linearized`."""

    method = "laplace"

    def __init__(self, climb: Climb, generator: Generator) -> None:
        nn.Module.__init__(self)
        self.fit, self.target, self.generator = climb.fit, climb.target, generator
        self.pareto_k, self.converged, self.losses = torch.nan, climb.converged, []

    def _draws(self, count: int, generator: Generator) -> Values:
        return self.fit.draw(count, generator)

    def _source(self) -> tuple[Target, Sequence[Symmetry], dict[str, Any]]:
        # Nothing that could break a symmetry has been changed, or the fit would not apply.
        return self.target, list(self.target.hooks.symmetries()), {"route": "blocks"}

    def _refuse(self, *_: Tensor, **__: Any) -> NoReturn:
        raise ValueError("A guide that was fitted by blocks has no density; use its sample(draws).")

    rsample = log_ratios = elbo = linearized = check = _refuse  # type: ignore[assignment]

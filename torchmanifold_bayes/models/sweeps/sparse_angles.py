"""The horseshoe's sweep: the bridge from its density to the compiled updates of the angles."""

import itertools
import math
from typing import Any

import torch
from torch import Generator, Tensor

from ...native.sweeps import horseshoe, spiked
from ...parameters.batched import Sweep, Values
from .angle_tuning import AngleTuner, Seen
from .drawn_gaps import DrawnGaps, given_the_mean
from .plane_rotations import described
from .spiked_mean import draw_mean

_JITTER = 1e-13
"""Of a completed table's total scatter: it lets a singular one be factorised, and is far below any noise."""
_PARTS = horseshoe.Chains, horseshoe.Tuning, Seen
_GAPS = slice(sum(len(part._fields) for part in _PARTS), None)
"""A sweep's state is the fields of those parts, and then any that the gaps need."""


def _parts(state: list[Tensor]) -> list[Any]:
    tensors = iter(state)
    return [part(*itertools.islice(tensors, len(part._fields))) for part in _PARTS]


def described_priors(model: Any, priors: dict[str, Any]) -> tuple[tuple[float, ...], ...]:
    """The deviations' priors and the shrinkage's."""
    slab = priors["slab_variance"]
    shape = float(slab.concentration) * model.is_inferred("slab_variance")
    return described(model, priors, "scales", "noise"), (
        *described(model, priors, "global_scale"),
        shape,
        float(slab.rate),
    )


class AngleSweep(Sweep):
    """For a complete table, whose mean is integrated out. `density` is the model's `RowsDensity`."""

    most_sweeps = 8
    """Columns that change places look like slow mixing to warm-up, though alignment will undo it."""

    def __init__(self, density: Any, vagueness: float | None, priors: tuple[tuple[float, ...], ...]) -> None:
        self.density, self.model, (rows, d) = density, density.model, density.tables[0].shape
        self.rows, self.vagueness, self.average = rows, vagueness, density.table.means()[0]
        self.constants = spiked.Spiked(rows, d, 0, vagueness or math.inf, *priors[0])
        self.shrinkage = horseshoe.Shrinkage(*priors[1])
        self.grid = torch.stack(self.model.frame_prior.grid(self.model, torch.float64))
        self.cycles = horseshoe.cycles_per_sweep(d, min(rows, d), density.rank)
        self.tuner = AngleTuner(self.model.frame().detach()[self.model.order].double(), rows)

    def _own(self, values: Values) -> Values:
        return {name: value.double() for name, value in self.density.restated(values).values.items()}

    def _started(self, own: Values) -> list[Tensor]:
        tangents = (self.model.frame_prior.angles(own) / 2).tan().contiguous()
        deviations = torch.cat([own["scales"], own["noise"].unsqueeze(1)], 1)
        shrinkage = torch.stack([own["global_scale"], own["slab_variance"]], 1)
        return [*itertools.chain(*self.tuner.start(tangents, deviations, shrinkage))]

    def start(self, values: Values) -> list[Tensor]:
        table = self.density.table
        centred = table.values - table.shares.unsqueeze(2) * self.average
        self.root = torch.linalg.qr(centred[..., self.model.order], mode="r").R.mT
        return self._started(self._own(values))

    def adapt(self, state: list[Tensor], ends_stage: bool) -> None:
        chains, tuning, seen = _parts(state)
        self.tuner.adapt(chains, tuning, seen, ends_stage)

    def _swept(self, root: Tensor, state: list[Tensor], *counts: Any) -> horseshoe.Draws:
        """`root` has its rows in the chart's order; the frames that are returned have them in the table's."""
        chains, tuning, _ = _parts(state)
        made = horseshoe.run_chains(self.constants, self.shrinkage, self.grid, tuning, root, chains, *counts)
        return made._replace(frames=made.frames[:, :, self.model.order.argsort()])

    def _values(self, made: horseshoe.Draws) -> Values:
        """All but the mean, with chains and draws in one dimension."""
        _, angles, scales, noise, scale, slab, _ = (part.flatten(0, 1) for part in made)
        stretched = self.model.frame_prior.stretched(angles, scale.unsqueeze(1))
        return {
            "stretched": stretched,
            "scales": scales,
            "noise": noise,
            "global_scale": scale,
            "slab_variance": slab,
        }

    def _results(self, own: Values, likelihood: Tensor, step: Tensor) -> tuple[Values, Values]:
        log_prob = self.density.log_prior(own) + likelihood
        values = {name: value.unflatten(0, step.shape) for name, value in self.density.encode(own).items()}
        return values, {"log_prob": log_prob.view(step.shape), "step_size": step}

    def run(
        self, state: list[Tensor], draws: int, sweeps: int, generator: Generator
    ) -> tuple[Values, Values]:
        made = self._swept(self.root, state, draws, sweeps, generator)
        own, frames = self._values(made), made.frames.flatten(0, 1)
        offset = (self.average - self.model.center).expand(len(frames), -1)
        own["mean"] = self.average + draw_mean(
            frames, own["scales"], own["noise"], self.rows, self.vagueness, generator, offset
        )
        return self._results(own, self.density.log_likelihood(self.density.gaussian(own)), made.step)


class ImputingAngleSweep(AngleSweep):
    """With gaps, it alternates with `DrawnGaps`, whose state ends its own."""

    def __init__(self, completed: Any, vagueness: float | None, priors: Any) -> None:
        super().__init__(completed.marginal, vagueness, priors)
        self.constants, self.gaps = given_the_mean(self.constants), DrawnGaps(completed, vagueness)
        self.cycles += self.gaps.cycles

    def start(self, values: Values) -> list[Tensor]:
        own = self._own(values)
        state = self._started(own)
        return state + self.gaps.start(self.model.frame_prior.frames(self.model, own), state[1], own["mean"])

    def _iterate(self, state: list[Tensor], sweeps: int, generator: Generator) -> tuple[Tensor, ...]:
        scatter = self.gaps.scatter(state[_GAPS])[:, self.model.order][:, :, self.model.order]
        diagonal = scatter.diagonal(dim1=1, dim2=2)
        diagonal += _JITTER * diagonal.sum(1, keepdim=True)
        made = self._swept(torch.linalg.cholesky_ex(scatter).L, state, 1, sweeps, generator)
        state[_GAPS], likelihood = self.gaps.draw(made.frames[:, 0], state[1], state[_GAPS], generator)
        return *made, state[_GAPS][0].unsqueeze(1), likelihood.unsqueeze(1)

    def run(
        self, state: list[Tensor], draws: int, sweeps: int, generator: Generator
    ) -> tuple[Values, Values]:
        kept = [self._iterate(state, sweeps, generator) for _ in range(draws)]
        *parts, mean, likelihood = (torch.cat(part, 1) for part in zip(*kept, strict=True))
        made = horseshoe.Draws(*parts)
        return self._results(
            self._values(made) | {"mean": mean.flatten(0, 1)}, likelihood.flatten(), made.step
        )

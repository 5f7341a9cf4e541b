"""Between a model with explicit scores and its fit by blocks: the start, the centre and the draws."""

from functools import cached_property
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import LogNormal, Normal

from ..._random import as_generator, gamma, normal
from ...parameters.batched import Values
from ...parameters.routes import first_reason
from ..likelihoods.families import Binomial, Poisson
from ..likelihoods.row_scores import Cells
from ..starts.latent import learn_columns
from ..starts.spectrum import separated
from .alternation import Alternation, ColumnPrior
from .dispersions import Dispersions
from .settings import BLOCKS

_READABLE = dict.fromkeys(("mean", "coefficients"), Normal) | dict.fromkeys(
    ("dispersion", "typical_dispersion", "dispersion_spread"), LogNormal
)
"""The priors that may replace the defaults."""
_LEAST_START, _LEAST_SCALE = 0.1, 1e-3
"""A component that started at nothing would stay there. A surplus one ends there, but its scale must be positive."""


def _obstacle(model: Any) -> str | None:
    others = [name for name, prior in model.priors.items() if type(prior) is not _READABLE.get(name)]
    return first_reason(
        (
            not all(isinstance(family, Binomial | Poisson) for family, _, _ in model.layout.blocks),
            "it takes only Bernoulli, binomial, Poisson and negative binomial columns",
        ),
        (others, f"it cannot use the prior of {', '.join(others)}"),
        (not all(map(model.is_inferred, model._names)), "it moves every parameter, and some are fixed"),
        (
            not all(map(model.is_free, ("loadings", "mean", "scores"))),
            "a parameter has a constraint of its own",
        ),
    )


def _spectral_start(model: Any, cells: Cells) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Scores, a frame, scales and means, by a randomised SVD of the cells' links after each is moved halfway to its mean."""
    layout, (values, mask, offset) = model.layout, (part.float() for part in cells)
    counts = mask.sum(0).clamp_min(1)
    average = (values.sum(0) + 0.5) / (counts + 1)
    offset = offset.expand_as(values)
    mean = layout.each("link", average) - (offset * mask).sum(0) / counts
    table = (layout.each("link", torch.lerp(average, values, 0.5)) - offset).mul_(mask)
    table = (table - table.sum(0) / counts).mul_(mask)
    width = min(model.rank + BLOCKS.spare_directions, *table.shape)
    basis = normal(table, as_generator(0, table.device), (len(table), width))
    for _ in range(BLOCKS.power_iterations):
        basis = torch.linalg.qr(table @ (table.mT @ basis)).Q
    frame, scales, turn = torch.linalg.svd((table.mT @ basis).double(), full_matrices=False)
    k, size = model.rank, len(table) ** 0.5
    return size * basis.double() @ turn[:k].mT, frame[:, :k], scales[:k] / size, mean


class ColumnsAndRows:
    """A `BlockFit`. Coefficients are fitted for standardised covariates."""

    def __init__(self, model: Any, rows: int) -> None:
        self.model, self.obstacle, self.is_shrunk = (
            model,
            _obstacle(model),
            "typical_dispersion" in model._names,
        )
        k, others = model.rank, set(model._names) - {"loadings", "scores"}
        self.size = (
            (rows + model.n_slots) * k
            - k * (k + 1) // 2
            + sum(getattr(model, name).numel() for name in others)
        )

    def _initialize(self, table: Tensor, cells: Cells, covariates: Tensor | None) -> None:
        model = self.model
        learn_columns(model, table)
        scores, frame, scales, mean = _spectral_start(model, cells)
        model.scores.data = scores.to(model.center)
        model.set_start(loadings=frame, scales=separated(scales, _LEAST_START), mean=mean)
        if covariates is not None:
            model._standardized_covariates(covariates)
            model.set_start(coefficients=mean.new_zeros(()))
        model.set_start(**{name: mean.new_ones(()) for name in model._names if "dispersion" in name})

    def start(self, *data: Any, initialize: bool, is_held: bool) -> None:
        model, (cells, *others) = self.model, self.model.summarize_data(*data)
        covariates = others[0] if others else None
        if initialize:
            self._initialize(data[0], cells, covariates)
        model._require_scores(len(model.scores), len(cells.values))
        values = {name: value[0].detach().double() for name, value in model.batched_values().items()}
        priors, ones = model._priors(values["mean"]), values["scores"].new_ones(len(cells.values), 1)
        design, rest = [ones], [values["mean"].unsqueeze(1)]
        laws = [
            [part.expand(model.n_slots).unsqueeze(1) for part in (priors["mean"].loc, priors["mean"].scale)]
        ]
        self.units = None if covariates is None else model.covariate_spread.double()
        if covariates is not None:
            design.append(model._design(covariates))
            rest.append(values["coefficients"] * self.units)
            own = priors["coefficients"]
            laws.append([part.expand_as(rest[1]) * self.units for part in (own.loc, own.scale)])
        mean, sd = (torch.cat(parts, 1).double() for parts in zip(*laws, strict=True))
        self.state = Alternation(
            model.layout,
            cells,
            torch.cat([values["scores"], *design], 1),
            torch.cat([values["loadings"] * values["scales"], *rest], 1),
            ColumnPrior(1 / (4 * model.n_slots), mean, sd**-2),
            self._dispersions(model, cells, values, priors) if model.layout.dispersed_slots else None,
        )
        for _ in range(BLOCKS.held_sweeps if is_held or not initialize else 0):
            self.state.sweep(moves=False)
        self.is_held = is_held

    def _dispersions(self, model: Any, cells: Cells, values: Values, priors: Any) -> Dispersions:
        counts = model.layout.of_dispersed(cells.values)
        if not self.is_shrunk:
            return Dispersions(counts, values["dispersion"], priors["dispersion"], None)
        shared = priors["typical_dispersion"], priors["dispersion_spread"]
        return Dispersions(counts, values["dispersion"], model._dispersion_prior(values), shared)

    def sweep(self) -> bool:
        if not (moved := self.state.sweep()).isfinite():
            raise ValueError("The fit by blocks became non-finite. Check the offset's size, or lower rank.")
        return bool(moved < BLOCKS.tolerance)

    def _named(self, scores: Tensor, columns: Tensor) -> Values:
        """The model's values, for a batch."""
        k = self.state.rank
        frame, scales, turn = torch.linalg.svd(columns[..., :k], full_matrices=False)
        scales = scales.where(scales[:, -1:] > _LEAST_SCALE, separated(scales, _LEAST_SCALE))
        values = {"loadings": frame, "scales": scales, "mean": columns[..., k], "scores": scores @ turn.mT}
        return values | ({} if self.units is None else {"coefficients": columns[..., k + 1 :] / self.units})

    def _with_dispersions(self, values: Values, logs: Tensor, center: Tensor, spread: Tensor) -> Values:
        shared = {"typical_dispersion": center.exp(), "dispersion_spread": spread} if self.is_shrunk else {}
        return values | {"dispersion": logs.exp()} | shared

    def finish(self) -> None:
        if self.is_held:
            return
        state = self.state
        values = self._named(state.rows[None, :, : state.rank], state.columns[None])
        if (own := state.dispersions) is not None:
            values = self._with_dispersions(values, own.logs[None], own.center.view(-1), own.spread.view(-1))
        self.model.scores.data = values.pop("scores")[0].to(self.model.center)
        self.model.set_start(**{name: value[0] for name, value in values.items()})

    @cached_property
    def _roots(self) -> list[Tensor]:
        """Of the rows' covariances and of the columns'."""
        factors = (torch.linalg.cholesky_ex(part).L for part in self.state.marginal_precisions())
        return [torch.linalg.inv_ex(factor)[0] for factor in factors]

    def _expanded(self, scores: Tensor, columns: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """Draw the scores' mean and covariance given all natural parameters. Independent blocks would hold them still."""
        state, (count, rows, k) = self.state, scores.shape
        mean, precision = state.shift(scores, columns)
        root = torch.linalg.cholesky_ex(precision).L
        shift = mean + torch.linalg.solve_triangular(root, normal(mean, generator), upper=False, left=False)
        shift = shift.view(count, -1, k)
        scores, weights = scores - state.rows[:, k:] @ shift, columns[..., :k]
        # Bartlett's decomposition of a Wishart matrix.
        freedom = rows - torch.arange(k, dtype=scores.dtype, device=scores.device).expand(count, k)
        diagonal = torch.diag_embed((2 * gamma(freedom / 2, generator)).sqrt())
        wishart = normal(diagonal, generator).tril(-1) + diagonal
        back = torch.linalg.solve_triangular(
            torch.linalg.cholesky_ex(scores.mT @ scores).L.mT, wishart, upper=True
        )
        stretched = weights @ torch.linalg.inv_ex(back)[0].mT
        return scores @ back, torch.cat([stretched, columns[..., k:] + weights @ shift.mT], 2)

    def draw(self, count: int, generator: Generator) -> Values:
        state = self.state
        scores, columns = (
            mean + (normal(mean, generator, (len(mean), count, mean.shape[1])) @ root).transpose(0, 1)
            for mean, root in zip((state.rows[:, : state.rank], state.columns), self._roots, strict=True)
        )
        values = self._named(*self._expanded(scores, columns, generator))
        if (own := state.dispersions) is not None:
            size = len(own.logs)
            noise = normal(own.logs, generator, (count, size + 2))
            logs = own.logs + noise[:, :size] * own.precision.rsqrt()
            values = self._with_dispersions(values, logs, *own.drawn_prior(noise[:, size:]))
        return {name: value.to(self.model.center) for name, value in values.items()}

"""PCA for binary, count, categorical and mixed tables."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from .._checks import has_values, require_count
from .._random import normal
from ..parameters.hooks import BatchedDensity, Values
from ..parameters.manifolds import axes_parameter
from ..posterior.symmetries import ColumnSigns, Symmetry
from ..tables import as_table, column_label, in_order, own_names, paired, row_labels, warn_of_slips
from . import priors as prior
from .base import Model, ModelDensity, generator_for
from .columns import Columns, Spec, column_specs
from .latent import Cells, Linear, fit_linear, importance_points, laplace, log_kernel
from .priors import Priors
from .spectrum import separated
from .table import column_moments
from .whitened import WhitenedDensity


class LatentModel(Model):
    """What the models with explicit scores share. Columns past `n_features` are responses."""

    scores: Tensor
    has_row_parameters = True

    def __init__(self, n_features: int, rank: int, specs: list[Spec], priors: Priors | None) -> None:
        super().__init__(n_features, priors)
        self.layout = Columns(specs)
        self.n_slots = sum(owner < n_features for owner in self.layout.owners)
        if require_count("rank", rank) >= self.n_slots:
            raise ValueError(
                f"rank={rank} is too large: the limit for these columns is {self.n_slots - 1}. Lower rank."
            )
        self.rank = rank
        self.center, self.spread = torch.zeros(len(specs)), torch.ones(len(specs))
        self._add("loadings", axes_parameter(self.n_slots, rank))
        self._add_decreasing("scales", rank)
        self._add("mean", torch.zeros(self.n_slots))
        self._add("scores", torch.zeros(0, rank))
        if self.layout.gaussian_slots:
            self._add_positive("noise", len(self.layout.gaussian_slots))

    def _default_priors(self) -> Priors:
        one = self.spread.new_ones(())
        priors = {
            "scales": prior.half_normal(2 * math.sqrt(self.n_slots) * one),
            "mean": prior.normal(0 * one, 5 * one),
        }
        noise = {"noise": prior.log_normal(one / 2, 0.75)} if self.layout.gaussian_slots else {}
        return {**priors, **noise, "scores": prior.normal(0 * one, one)}

    def _weights_and_mean(self, values: Values) -> tuple[Tensor, Tensor]:
        return values["loadings"] * values["scales"].unsqueeze(-2), values["mean"]

    def _score_weights(self, values: Values) -> Tensor:
        return self._weights_and_mean(values)[0][:, : self.n_slots]

    def _linear(self, values: Values) -> Linear:
        weights, mean = self._weights_and_mean(values)
        precision = torch.ones_like(mean)
        if self.layout.gaussian_slots:
            slots = torch.tensor(self.layout.gaussian_slots, device=mean.device)
            precision = precision.index_copy(-1, slots, values["noise"].pow(-2))
        return Linear(weights, mean, precision)

    def _names_with_response(self) -> list[str]:
        return [*(self.columns or map(str, range(self.n_features))), "y"]

    def _checked(self, table: Tensor) -> Tensor:
        if has_values(table):
            self.layout.check(table, self._names_with_response())
        return table

    def _look_over(self, table: Tensor) -> None:
        warn_of_slips(table, self.columns)

    def _exactly_fitted(self) -> int:
        return self.rank

    def _cells(self, table: Tensor, offset: Tensor | None = None) -> Cells:
        encoded = self.layout.encode((table - self.center) / self.spread)
        missing = encoded.isnan()
        offset = encoded.new_zeros(()) if offset is None else offset.expand_as(table)[:, self.layout.owners]
        return Cells(encoded.masked_fill(missing, 0), (~missing).to(encoded.dtype), offset)

    def _row_constants(self, linear: Linear, cells: Cells) -> Tensor:
        """The part of each row's log likelihood that does not depend on η."""
        constant = (cells.mask * self.layout.each("constant", cells.values)) @ linear.precision.unsqueeze(-1)
        slots = self.layout.gaussian_slots
        width = (2 * math.pi * self.spread[self.layout.owners].square() / linear.precision)[..., slots]
        return (constant - 0.5 * cells.mask[:, slots] @ width.log().unsqueeze(-1)).squeeze(-1)

    def _log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        linear, cells = self._linear(values), summary[0]
        if values["scores"].shape[1] != len(cells.values):
            raise ValueError(
                f"The model holds scores for {values['scores'].shape[1]} rows, but X has {len(cells.values)}. "
                "Fit it, or call "
                "model.initialize(*model.prepare(X)); log_likelihood(X) serves new rows."
            )
        return log_kernel(
            self.layout, linear, linear.eta(values["scores"], cells), cells
        ) + self._row_constants(linear, cells)

    def _single(self, like: Tensor | None = None) -> Linear:
        return Linear(*(part[0] for part in self._linear(self._state(like))))

    def log_prob(self, *data: Any) -> Tensor:
        """The joint log density of the parameters, the rows' `scores` and the data."""
        data = self.prepare(*data)
        return self.log_prior() + self._log_likelihood(self._state(data[0]), *self._summarize(*data)).sum()

    def log_likelihood(self, *data: Any) -> Tensor:
        """The log likelihood `(rows,)` of any rows, with their scores integrated out by a 32-point rule."""
        (cells,) = self._summarize(*self.prepare(*data))
        linear = self._single(cells.values)
        return importance_points(self.layout, linear, cells)[1].logsumexp(0) + self._row_constants(
            linear, cells
        )

    def _expected_slots(self, cells: Cells) -> Tensor:
        linear = self._single(cells.values)
        scores, log_weights = importance_points(self.layout, linear, cells)
        return (
            log_weights.softmax(0).unsqueeze(-1) * self.layout.each("mean", linear.eta(scores, cells))
        ).sum(0)

    def _start_weights(self, weights: Tensor, mean: Tensor) -> None:
        """A hook for the slots of a response."""

    def _start_from(self, table: Tensor, offset: Tensor | None = None) -> None:
        if self.rank >= len(table):
            raise ValueError(
                f"rank={self.rank} is too large: with {len(table)} rows the limit is {len(table) - 1}."
            )
        names = self._names_with_response()
        _, center, spread = column_moments(table, names)
        columns = [self.layout.owners[slot] for slot in self.layout.gaussian_slots]
        for column in columns:
            if spread[column] == 0:
                raise ValueError(f"X is constant in {column_label(names, column)}; drop that column.")
        self._name_dependencies(table, names, columns)
        self.center[columns], self.spread[columns] = (
            center[columns].to(self.center),
            spread[columns].to(self.center),
        )
        linear, _ = fit_linear(self.layout, self._cells(table.double(), offset), self.rank)
        frame, scales, turn = torch.linalg.svd(linear.weights[: self.n_slots], full_matrices=False)
        self._start(loadings=frame, scales=separated(scales, 0.3), mean=linear.mean[: self.n_slots])
        self._start_weights(linear.weights[self.n_slots :] @ turn.mT, linear.mean[self.n_slots :])
        if columns:
            self._start(noise=linear.precision[self.layout.gaussian_slots].rsqrt())
        self.scores.data = laplace(self.layout, self._single(table), self._cells(table, offset))[0].to(
            self.center
        )

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        if prefix + "scores" in state:
            self.scores.data = self.scores.new_zeros(len(state[prefix + "scores"]), self.rank)
        super()._load_from_state_dict(*args, **kwargs)

    def _simulate(self, rows: int, offset: Any, generator: Generator | None) -> Tensor:
        linear = self._single()
        blank = self.center.new_zeros(require_count("rows", rows), len(self.center))
        eta = linear.eta(normal(blank, generator, (rows, self.rank)), self._cells(blank, offset))
        sd = (
            torch.zeros_like(linear.precision).index_fill(
                0, blank.new_tensor(self.layout.gaussian_slots).long(), 1
            )
            * linear.precision.rsqrt()
        )
        return (
            self.center + self.spread * self.layout.draw(eta + sd * normal(eta, generator), generator)
        ).detach()

    def batched_density(self, *data: Any) -> BatchedDensity:
        """Hook: the density for all chains, with the scores whitened by a Gaussian approximation."""
        (cells,) = self._summarize(*data)
        if not self.scores.requires_grad or "scores" in self.priors:
            return ModelDensity(self, (cells,), cells.values.numel())
        return WhitenedDensity(self, cells)

    def symmetries(self) -> list[Symmetry]:
        """Hook: a component's sign may change in the loadings and scores together."""
        return [
            ColumnSigns(*(name for name in ("loadings", "scores", "coefficients") if name in self._names))
        ]

    def unidentified(self) -> list[str]:
        """Hook: the scores are judged through the parameters, since a surplus component leaves them arbitrary."""
        return ["scores"]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return {
            "loadings": ("feature", "component"),
            "scales": ("component",),
            "mean": ("feature",),
            "scores": ("row", "component"),
        }

    def coordinates(self) -> dict[str, list[str] | None]:
        """Hook: a categorical column has one label for each category but the first."""
        owners, names = self.layout.owners[: self.n_slots], own_names(self.columns)
        suffixes = [
            f"={slot - owners.index(c) + 1}" if owners.count(c) > 1 else "" for slot, c in enumerate(owners)
        ]
        return {"feature": names and [names[c] + suffix for c, suffix in zip(owners, suffixes, strict=True)]}


class ExponentialFamilyPCA(LatentModel):
    """Each cell has natural parameter mean + U diag(scales) z + offset, for the row's scores z ~ N(0, I).

    Parameters are `loadings` U `(slots, rank)`, decreasing `scales`, `mean` `(slots,)`, `scores` `(rows, rank)`,
    and for Gaussian columns `noise`. A column is one slot, but a categorical one has a slot for each category
    except category 0. Gaussian columns are standardised first, and their parameters are in those units. NaN is
    missing. The data are `X`, or `X, offset` with offsets (such as log exposures) that broadcast to `X`.

    Priors: U uniform; scales HalfNormal(2√slots), sorted; mean Normal(0, 5); noise LogNormal(log 0.5, 0.75).

    Args:
        family: "bernoulli", "binomial", "poisson", "categorical" or "gaussian"; or a list, one per column.
        trials, n_categories: for binomial and categorical columns; one number, or one per column.
        priors: replacements by parameter name.

    >>> model = ExponentialFamilyPCA(4, 1, ["bernoulli", "poisson", "gaussian", "categorical"], n_categories=3)
    >>> scores = model(model.simulate(10, seed=0))
    """

    def __init__(
        self,
        n_features: int,
        rank: int,
        family: str | Sequence[str] = "bernoulli",
        *,
        trials: int | Sequence[int] | None = None,
        n_categories: int | Sequence[int] | None = None,
        priors: Priors | None = None,
    ) -> None:
        super().__init__(
            n_features,
            rank,
            column_specs(require_count("n_features", n_features), family, trials, n_categories),
            priors,
        )
        self._check_priors()

    def _offset(self, offset: Any, rows: int) -> Tensor:
        table = as_table(offset, "offset")
        is_full = table.values.shape[1:] == (self.n_features,)
        offset = self._cast((in_order(table, self.columns, "offset") if is_full else table).values)
        offset = offset.unsqueeze(1) if offset.shape == (rows,) else offset
        fits = offset.ndim <= 2 and all(
            a in (1, b) for a, b in zip(offset.shape[::-1], (self.n_features, rows), strict=False)
        )
        if not fits or (has_values(offset) and not offset.isfinite().all()):
            raise ValueError(
                f"offset must be finite and broadcast to ({rows}, {self.n_features}); its shape is {tuple(offset.shape)}."
            )
        return offset

    def prepare(self, X: Any, offset: Any = None, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the data as checked tensors."""
        if row_labels(offset) is not None and len(offset) == len(X):
            X, offset = paired({"X": X, "offset": offset})
        elif row_labels(offset) is not None and offset.ndim == 1:
            offset = offset.to_frame().T  # Its labels are those of the columns.
        table = self._checked(self._table(X, fitting))
        return (table,) if offset is None else (table, self._offset(offset, len(table)).to(table.dtype))

    def _summarize(self, *data: Any) -> tuple[Any, ...]:
        return (self._cells(*data),)

    def initialize(
        self, X: Tensor, offset: Tensor | None = None, *, generator: Generator | None = None
    ) -> None:
        """Hook: make one row of `scores` for each row of X, and start from a variational fit."""
        self._start_from(X, offset)

    def forward(self, X: Any, offset: Any = None) -> Tensor:
        """The most probable scores `(rows, rank)` of any rows."""
        cells = self._cells(*self.prepare(X, offset))
        return laplace(self.layout, self._single(cells.values), cells)[0]

    def expected(self, X: Any, offset: Any = None) -> Tensor:
        """The mean `(rows, slots)` of a new observation of each cell, given the row's observed cells.

        That is a probability for a Bernoulli column, and for each category but the first of a categorical one.
        """
        means, owners = self._expected_slots(self._cells(*self.prepare(X, offset))), self.layout.owners
        return self.center[owners] + self.spread[owners] * means

    def impute(self, X: Any, offset: Any = None) -> Tensor:
        """`X` with each missing cell replaced by its conditional mean, or its likeliest category."""
        table, *rest = self.prepare(X, offset)
        return torch.where(table.isnan(), self.layout.best_guess(self.expected(table, *rest)), table)

    def simulate(self, rows: int, offset: Any = None, *, seed: int | Generator | None = None) -> Tensor:
        """New rows `(rows, n_features)`."""
        offset = None if offset is None else self._offset(offset, rows).to(self.center.dtype)
        return self._simulate(rows, offset, generator_for(seed, self.center))

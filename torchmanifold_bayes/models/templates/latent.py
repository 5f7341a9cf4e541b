"""The template of the models with a score for each row, and columns of any family."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, LogNormal

from ..._checks import has_values, require_count
from ..._constants import constant, picked
from ..._random import normal
from ...parameters.batched import BatchedDensity, Values
from ...parameters.manifolds import axes_parameter
from ...parameters.routes import Route
from ...posterior.symmetries import ColumnSigns, Symmetry
from ...tables import ONE_COLUMN, own_names, warn_of_slips
from .. import priors as prior
from ..coordinates.stand_in import StandIn
from ..densities.noncentered_scores import NoncenteredDensity
from ..likelihoods.row_scores import Cells, Linear, draw_scores, importance_points, log_kernel
from ..likelihoods.slots import Columns, Spec
from ..priors import Priors
from ..routes.coordinates import Option, scaled_rows
from ..routes.scores import long_wait, noncentered_routes
from .adjusted import AdjustedModel

_MANY_SCORES, _SHORT_WARMUP = 5000, 150
"""With so many, the start is close and the coordinates nearly white: 900 iterations tuned no better than these."""
_CHUNK = 2**16
"""Cells whose scores are integrated out at once. Each takes a number for every point of the rule."""


class LatentModel(AdjustedModel):
    """What the models with explicit scores share. Columns past `n_features` are responses."""

    scores: Tensor
    cut_gaps: Tensor
    has_row_parameters = True

    def __init__(self, n_features: int, rank: int, specs: list[Spec], priors: Priors | None) -> None:
        super().__init__(n_features, priors)
        self.layout = Columns(specs)
        self.n_slots = sum(owner < n_features for owner in self.layout.owners)
        if require_count("rank", rank) >= self.n_slots:
            raise ValueError(
                f"rank={rank} is too large: the limit for these columns is {self.n_slots - 1}. Lower rank."
                + ONE_COLUMN * (n_features == 1)
            )
        self.rank = rank
        self.center, self.spread = torch.zeros(len(specs)), torch.ones(len(specs))
        self.add_parameter("loadings", axes_parameter(self.n_slots, rank))
        self._add_decreasing("scales", rank)
        self.add_parameter("mean", torch.zeros(self.n_slots))
        self.add_parameter("scores", torch.zeros(0, rank))
        if self.layout.gaussian_slots:
            self._add_positive("noise", len(self.layout.gaussian_slots))
        if self.layout.gap_owners:
            self._add_positive("cut_gaps", len(self.layout.gap_owners))
        if self.layout.dispersed_slots:
            self._add_positive("dispersion", len(self.layout.dispersed_slots))
        if self.layout.dispersed_slots and "dispersion" not in self.priors:
            self._add_positive("typical_dispersion")
            self._add_positive("dispersion_spread")

    def default_priors(self) -> Priors:
        one = self.spread.new_ones(())
        priors = {
            "scales": prior.half_normal(2 * math.sqrt(self.n_slots) * one),
            "mean": prior.normal(0 * one, 5 * one),
        }
        noise = {"noise": prior.log_normal(one / 2, 0.75)} if self.layout.gaussian_slots else {}
        gaps = {"cut_gaps": prior.log_normal(one, 1.0)} if self.layout.gap_owners else {}
        if "typical_dispersion" in self._names:
            priors |= {
                "typical_dispersion": prior.log_normal(one / 2, 1.5),
                "dispersion_spread": prior.log_normal(0.7 * one, 0.4),
            }
        return {
            **priors,
            **noise,
            **gaps,
            **self._coefficient_prior(one),
            "scores": prior.normal(0 * one, one),
        }

    def _dispersion_prior(self, values: Values) -> Distribution:
        center, spread = values["typical_dispersion"].log(), values["dispersion_spread"]
        return LogNormal(center.unsqueeze(-1), spread.unsqueeze(-1), validate_args=False)

    def joint_log_prior(self, values: Values) -> Tensor | float:
        is_shrunk = "typical_dispersion" in self._names
        return self._dispersion_prior(values).log_prob(values["dispersion"]).sum(-1) if is_shrunk else 0.0

    def draw_joint_prior(self, values: Values) -> Values:
        if "typical_dispersion" not in self._names:
            return values
        return values | {
            "dispersion": self._dispersion_prior(values).expand(values["dispersion"].shape).sample()
        }

    def _weights_and_mean(self, values: Values) -> tuple[Tensor, Tensor]:
        return values["loadings"] * values["scales"].unsqueeze(-2), values["mean"]

    def score_weights(self, values: Values) -> Tensor:
        return self._weights_and_mean(values)[0][:, : self.n_slots]

    def _linear(self, values: Values) -> Linear:
        weights, mean = self._weights_and_mean(values)
        precision = torch.ones_like(mean)
        if self.layout.gaussian_slots:
            slots = constant(self.layout.gaussian_slots, mean, torch.long)
            precision = precision.index_copy(-1, slots, values["noise"].pow(-2))
        return Linear(weights, mean, precision)

    def _laws(self, cells: Cells, values: Values | None = None) -> Columns:
        """The columns' families, at a batch of values or at the module's own."""
        laws, values = self.layout, self._own_values(cells.values) if values is None else values
        laws = laws.given(values["cut_gaps"], cells.values) if laws.gap_owners else laws
        return laws.dispersed(values["dispersion"], cells.values) if laws.dispersed_slots else laws

    def _own_values(self, like: Tensor) -> Values:
        return {name: value[0] for name, value in self.batched_values(like).items()}

    def _shifted(self, values: Values, cells: Cells, predictors: Tensor | None = None) -> Cells:
        """With the offsets that these values give the rest of the summary."""
        return (
            cells
            if predictors is None
            else cells._replace(offset=cells.offset + self._effects(values, predictors))
        )

    def _names_with_response(self) -> list[str]:
        return [*(self.columns or map(str, range(self.n_features))), "y"]

    def _checked(self, table: Tensor, fitting: bool = False) -> Tensor:
        """An item's `center` is its lowest code."""
        if has_values(table):
            if fitting:
                codes = self.layout.lowest_codes(table[:, : self.n_features], self.columns)
                for column, code in codes.items():
                    self.center[column] = code
            self.layout.check(table, self.center, self._names_with_response())
        return table

    def _look_over(self, table: Tensor) -> None:
        warn_of_slips(table, self.columns)

    def _exactly_fitted(self) -> int:
        return self.rank

    def _cells(self, table: Tensor, offset: Tensor | None = None) -> Cells:
        encoded = self.layout.encode((table - self.center) / self.spread)
        missing = encoded.isnan()
        offset = (
            encoded.new_zeros(()) if offset is None else picked(offset.expand_as(table), self.layout.owners)
        )
        return Cells(encoded.masked_fill(missing, 0), (~missing).to(encoded.dtype), offset)

    def _row_constants(self, linear: Linear, cells: Cells) -> Tensor:
        """The part of each row's log likelihood that does not depend on η."""
        base = (cells.mask * self.layout.each("constant", cells.values)) @ linear.precision.unsqueeze(-1)
        slots = self.layout.gaussian_slots
        width = picked(
            2 * math.pi * picked(self.spread, self.layout.owners).square() / linear.precision, slots
        )
        return (base - 0.5 * picked(cells.mask, slots) @ width.log().unsqueeze(-1)).squeeze(-1)

    def _require_scores(self, held: int, rows: int) -> None:
        if held != rows:
            raise ValueError(
                f"The model holds scores for {held} rows, but X has {rows}. Fit it, or call "
                "model.initialize(*model.prepare(X)); log_likelihood(X) serves new rows."
            )

    def row_log_likelihood(self, values: Values, *summary: Any) -> Tensor:
        linear, cells = self._linear(values), self._shifted(values, *summary)
        self._require_scores(values["scores"].shape[1], len(cells.values))
        return log_kernel(
            self._laws(cells, values), linear, linear.eta(values["scores"], cells), cells
        ) + self._row_constants(linear, cells)

    def _single(self, like: Tensor | None = None) -> Linear:
        return Linear(*(part[0] for part in self._linear(self.batched_values(like))))

    def _own_cells(self, *data: Any) -> Cells:
        """Of prepared data, with the offsets that the module's own values give them."""
        summary = self.summarize_data(*data)
        return self._shifted(self._own_values(summary[0].values), *summary)

    def log_prob(self, *data: Any) -> Tensor:
        """The joint log density of the parameters, the rows' `scores` and the data."""
        data = self.prepare(*data)
        return (
            self.log_prior()
            + self.row_log_likelihood(self.batched_values(data[0]), *self.summarize_data(*data)).sum()
        )

    def log_likelihood(self, *data: Any) -> Tensor:
        """The log likelihood `(rows,)` of any rows, with their scores integrated out by a 32-point rule."""
        cells = self._own_cells(*self.prepare(*data))
        linear = self._single(cells.values)
        parts = [
            importance_points(self._laws(part), linear, part)[1].logsumexp(0) for part in cells.chunks(_CHUNK)
        ]
        return torch.cat(parts) + self._row_constants(linear, cells)

    def _expected_slots(self, cells: Cells) -> Tensor:
        linear, parts = self._single(cells.values), []
        for part in cells.chunks(_CHUNK):
            scores, log_weights = importance_points(laws := self._laws(part), linear, part)
            parts.append(
                (log_weights.softmax(0).unsqueeze(-1) * laws.each("expected", linear.eta(scores, part))).sum(
                    0
                )
            )
        return torch.cat(parts)

    def resize_for(self, state: dict[str, Tensor], prefix: str) -> None:
        if prefix + "scores" in state:
            self.scores.data = self.scores.new_zeros(len(state[prefix + "scores"]), self.rank)

    def _drawn_scores(self, cells: Cells, generator: Generator | None) -> Tensor:
        linear = self._single(cells.values)
        return torch.cat(
            [draw_scores(self._laws(part), linear, part, generator) for part in cells.chunks(_CHUNK)]
        )

    def _filled(self, cells: Cells, draw: bool, generator: Generator | None) -> Tensor:
        """A value for every cell given its row's observed ones: the best guess, or a draw."""
        if draw:
            return self._draw(self._drawn_scores(cells, generator), cells, generator)
        return self.center + self.spread * self.layout.best_guess(self._expected_slots(cells))

    def _draw(self, scores: Tensor, cells: Cells, generator: Generator | None) -> Tensor:
        linear = self._single(scores)
        eta, slots = linear.eta(scores, cells), scores.new_tensor(self.layout.gaussian_slots).long()
        sd = torch.zeros_like(linear.precision).index_fill(0, slots, 1) * linear.precision.rsqrt()
        drawn = self._laws(cells).draw(eta + sd * normal(eta, generator), generator)
        return (self.center + self.spread * drawn).detach()

    def routes(self, *data: Any) -> Iterator[Route]:
        """Hook: HMC with the scores non-centred by a Gaussian approximation, in further coordinates as needed."""
        if self.is_free("scores") and "scores" not in self.priors:
            density = self._noncentered(*self.summarize_data(*data))
            yield from noncentered_routes(density, *self._options(density.stand_in))
        else:
            yield Route("noncentered", BatchedDensity, obstacle="the scores are fixed, or have another prior")

    def run_defaults(self) -> dict[str, int]:
        """Hook: a large table gets a short warm-up."""
        return {"warmup": _SHORT_WARMUP} if self.scores.numel() >= _MANY_SCORES else {}

    def sampling_advice(self, rows: int, transitions: int) -> str | None:
        """Hook: how long HMC is expected to take, if that is long."""
        wait = long_wait(self, rows, transitions)
        return wait and f"{wait} {self._quicker_fit()}"

    def _quicker_fit(self) -> str:
        return (
            "A subset of the rows or columns is quicker in proportion, and tmb.fit_vi approximates the whole."
        )

    def _options(self, stand_in: StandIn) -> list[Option]:
        return [scaled_rows(self, stand_in.frame_information())]

    def _noncentered(self, *summary: Any) -> NoncenteredDensity:
        return NoncenteredDensity(self, *summary)

    def derived(self, values: Values) -> Values:
        """Hook: with ordinal columns, "cut_points"."""
        return {"cut_points": self.layout.cut_points(values["cut_gaps"])} if self.layout.gap_owners else {}

    def symmetries(self) -> list[Symmetry]:
        """Hook: a component's sign may change in the loadings and scores together."""
        return [ColumnSigns("loadings", "scores")]

    def unidentified(self) -> list[str]:
        """Hook: the scores are judged through the parameters, since a surplus component leaves them arbitrary."""
        return ["scores"]

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        return (
            {
                "loadings": ("feature", "component"),
                "scales": ("component",),
                "mean": ("feature",),
                "scores": ("row", "component"),
            }
            | ({"cut_gaps": ("level",), "cut_points": ("cut",)} if self.layout.gap_owners else {})
            | self._covariate_axes()
            | ({"dispersion": ("count",)} if self.layout.dispersed_slots else {})
        )

    def _code(self, column: int, level: int) -> str:
        """What the table calls an item's level."""
        words = (self.levels or {}).get(self.columns[column] if self.columns else "", [])
        return words[level] if level < len(words) else str(level + int(self.center[column]))

    def coordinates(self) -> dict[str, list[str] | None]:
        """Hook: a categorical column has one label for each category but the first."""
        owners, names = self.layout.owners[: self.n_slots], own_names(self.columns)
        suffixes = [
            f"={self._code(c, slot - owners.index(c) + 1)}" if owners.count(c) > 1 else ""
            for slot, c in enumerate(owners)
        ]
        features = {
            "feature": names and [names[c] + suffix for c, suffix in zip(owners, suffixes, strict=True)]
        }
        if self.layout.dispersed_slots:
            features["count"] = names and [names[owners[slot]] for slot in self.layout.dispersed_slots]
        if self.n_covariates:
            features["covariate"] = own_names(self.covariate_names)
        if not (names and (gaps := self.layout.gap_owners)):
            return features
        cuts = [
            (names[c], cut, self._code(c, cut))
            for c in dict.fromkeys(gaps)
            for cut in range(gaps.count(c) + 1)
        ]
        return features | {
            "cut": [f"{name}>{code}" for name, _, code in cuts],
            "level": [f"{name}={code}" for name, cut, code in cuts if cut],
        }

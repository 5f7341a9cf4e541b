"""PCA whose scores also predict a response."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._checks import require_choice, require_count
from .._random import normal
from ..parameters.batched import Values
from ..posterior.symmetries import ColumnSigns, Symmetry
from ..tables import as_column, as_table, paired, warn_of_slips
from . import priors as prior
from .base import generator_for
from .coordinates.residual_coefficients import ResidualCoefficients
from .coordinates.stand_in import StandIn
from .densities.noncentered_scores import NoncenteredDensity
from .densities.response import DirectDensity
from .likelihoods.direct import direct_weights, steadied
from .likelihoods.row_scores import Cells, laplace
from .likelihoods.slots import column_specs
from .priors import Priors
from .routes.coordinates import Option
from .starts.latent import start_direct, start_latent
from .templates.latent import LatentModel

_RESPONSES = {
    "binary": "bernoulli",
    "multiclass": "categorical",
    "count": "poisson",
    "continuous": "gaussian",
}


class SupervisedPCA(LatentModel):
    """`ExponentialFamilyPCA` of X, and a response y with natural parameter intercept + coefficients @ z.

    These are eq. 11 to 14 of Holbrook et al. The data are `X, y`. Labels may be strings, and may be missing
    (None or NaN; −1 in an integer tensor). `classes` lists them in the order of `predict_proba`.

    `coefficients` `(outputs, rank)` have the prior Normal(0, 3) and `intercept` `(outputs,)` Normal(0, 5), where
    a multiclass response has n_classes − 1 outputs and the others one. A continuous response is standardised,
    and its sd is the last entry of `noise`. The rest is as in `ExponentialFamilyPCA`.

    Args:
        response: "binary", "multiclass" (with `n_classes`), "count" or "continuous".
        direct: also regress the response on the columns themselves. Use it to predict from many columns, which
            outvote one response in the choice of the components. The columns are standardised, counts after a square
            root, and a missing one adds nothing. Their "direct_weights" `(outputs, columns)` are sparse: sinh(2 ×
            `direct`), scaled so that the term's sd is about `direct_scale`. The priors of those two are Normal(0, 1)
            and LogNormal(log 4, 1).

    >>> model = SupervisedPCA(n_features=6, rank=2, family="poisson", response="binary")
    >>> X, y = model.simulate(10, seed=0)
    >>> chances = model.predict_proba(X)
    """

    direct_center: Tensor
    direct_spread: Tensor

    def __init__(
        self,
        n_features: int,
        rank: int,
        family: str | Sequence[str] = "gaussian",
        response: str = "binary",
        *,
        n_classes: int | None = None,
        trials: int | Sequence[int] | None = None,
        n_categories: int | Sequence[int] | None = None,
        direct: bool = False,
        priors: Priors | None = None,
    ) -> None:
        require_choice("response", response, _RESPONSES)
        size = require_count("n_classes", n_classes, 2) if response == "multiclass" else 1
        specs = column_specs(require_count("n_features", n_features), family, trials, n_categories)
        super().__init__(n_features, rank, [*specs, (_RESPONSES[response], size)], priors)
        self.n_classes = {"binary": 2, "multiclass": size}.get(response)
        outputs = len(self.layout.owners) - self.n_slots
        self.add_parameter("coefficients", torch.zeros(outputs, rank))
        self.add_parameter("intercept", torch.zeros(outputs))
        if direct:
            self.add_parameter("direct", torch.zeros(outputs, self.n_slots))
            self._add_positive("direct_scale")
            self.register_buffer("direct_center", torch.zeros(self.n_slots))
            self.register_buffer("direct_spread", torch.ones(self.n_slots))
        self._check_priors()

    @property
    def _is_direct(self) -> bool:
        return "direct" in self._names

    def default_priors(self) -> Priors:
        one = self.spread.new_ones(())
        priors = {"coefficients": prior.normal(0 * one, 3 * one), "intercept": prior.normal(0 * one, 5 * one)}
        if self._is_direct:
            priors |= {"direct": prior.normal(0 * one, one), "direct_scale": prior.log_normal(4 * one, 1.0)}
        return super().default_priors() | priors

    def _weights_and_mean(self, values: Values) -> tuple[Tensor, Tensor]:
        weights, mean = super()._weights_and_mean(values)
        return torch.cat([weights, values["coefficients"]], -2), torch.cat([mean, values["intercept"]], -1)

    def _joined(self, X: Tensor, y: Tensor) -> Tensor:
        response = y.to(X.dtype).masked_fill(y < 0, torch.nan) if self.n_classes else y.to(X.dtype)
        return torch.cat([X, response.unsqueeze(1)], 1)

    def prepare(self, X: Any, y: Any = None, *, fitting: bool = False) -> tuple[Tensor, ...]:
        """Hook: the data as checked tensors."""
        X, y = paired({"X": X, "y": y})
        table = self.read_table(X, fitting)
        if y is None and fitting:
            raise ValueError("SupervisedPCA needs the response as well: pass X, y.")
        if self.n_classes:
            y = self.read_labels(
                torch.full((len(table),), -1) if y is None else y, len(table), self.n_classes, "y", fitting
            )
        else:
            y = (
                torch.full_like(table[:, 0], torch.nan)
                if y is None
                else as_table(as_column(y, "y"), "y").values.to(table)
            )
            if y.shape != (len(table),) or y.isinf().any():
                raise ValueError(
                    f"y must be {len(table)} finite or missing numbers, but has shape {tuple(y.shape)}."
                )
            if fitting:
                warn_of_slips(y.unsqueeze(1), ["y"], "the response")
        self._checked(self._joined(table, y), fitting)
        return table, y

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        cells = self._cells(self._joined(*data))
        return (cells, self._predictors(cells)) if self._is_direct else (cells,)

    def _predictors(self, cells: Cells) -> Tensor:
        slots = steadied(self.layout, cells)[:, : self.n_slots]
        return ((slots - self.direct_center) / self.direct_spread).nan_to_num(0.0)

    def _shifted(self, values: Values, cells: Cells, predictors: Tensor | None = None) -> Cells:
        if predictors is None:
            return cells
        return cells._replace(offset=pad(predictors @ direct_weights(values).mT, (self.n_slots, 0)))

    def _noncentered(self, *summary: Any) -> NoncenteredDensity:
        return (DirectDensity if self._is_direct else NoncenteredDensity)(self, *summary)

    def _options(self, stand_in: StandIn) -> list[Option]:
        obstacle = None if self.is_free("coefficients") else "the coefficients are fixed or bounded"
        residual = Option(
            "residual-coefficients", ResidualCoefficients(stand_in.response_regression()), obstacle
        )
        return [residual, *super()._options(stand_in)]

    def initialize(self, X: Tensor, y: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: make one row of `scores` for each row of X, and start from a variational fit."""
        start_latent(self, self._joined(X, y))
        if self._is_direct:
            start_direct(self, self._cells(self._joined(X, y)))

    def forward(self, X: Any, y: Any = None) -> Tensor:
        """The most probable scores `(rows, rank)`, given X and any responses that are passed."""
        cells = self._own_cells(*self.prepare(X, y))
        return laplace(self._laws(cells), self._single(cells.values), cells)[0]

    def predict_proba(self, X: Any) -> Tensor:
        """Class probabilities `(rows, n_classes)`, integrating over the scores given X alone."""
        if not self.n_classes:
            raise ValueError("predict_proba needs a binary or multiclass response; use predict.")
        chances = self._expected_slots(self._own_cells(*self.prepare(X)))[:, self.n_slots :]
        return pad(chances, (1, 0)) + pad(
            (1 - chances.sum(-1, keepdim=True)).clamp_min(0), (0, self.n_classes - 1)
        )

    def predict(self, X: Any) -> Tensor:
        """`(rows,)`: the index of the likeliest class, or the response's mean, given X alone."""
        if self.n_classes:
            return self.predict_proba(X).argmax(-1)
        means = self._expected_slots(self._own_cells(*self.prepare(X)))
        return self.center[-1] + self.spread[-1] * means[:, -1]

    def simulate(self, rows: int, *, seed: int | Generator | None = None) -> tuple[Tensor, Tensor]:
        """New rows `(rows, n_features)` and their responses `(rows,)`."""
        generator = generator_for(seed, self.center)
        blank = self.center.repeat(require_count("rows", rows), 1)
        scores = normal(blank, generator, (rows, self.rank))
        table = responses = self._draw(scores, self._cells(blank), generator)
        if self._is_direct:
            cells = self._cells(table)
            cells = self._shifted(self._own_values(table), cells, self._predictors(cells))
            responses = self._draw(scores, cells, generator)
        return table[:, :-1], responses[:, -1].long() if self.n_classes else responses[:, -1]

    def impute(
        self, X: Any, y: Any = None, *, draw: bool = False, seed: int | Generator | None = None
    ) -> Tensor:
        """`X` with each missing cell replaced by its best guess, or with `draw` by a draw, given any responses too."""
        table, y = self.prepare(X, y)
        filled = self._filled(self._own_cells(table, y), draw, generator_for(seed, table))
        return table.where(~table.isnan(), filled[:, :-1])

    def symmetries(self) -> list[Symmetry]:
        """Hook: a component's sign may change in the loadings, scores and coefficients together."""
        return [ColumnSigns("loadings", "scores", "coefficients")]

    def derived(self, values: Values) -> Values:
        """Hook: also "direct_weights"."""
        return super().derived(values) | (
            {"direct_weights": direct_weights(values)} if self._is_direct else {}
        )

    def axes(self) -> dict[str, tuple[str, ...]]:
        """Hook: names for each parameter's dimensions."""
        names = ("direct", "direct_weights") if self._is_direct else ()
        return super().axes() | dict.fromkeys(names, ("output", "feature"))

"""PCA whose scores also predict a response."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from .._checks import require_choice, require_count
from ..parameters.hooks import Values
from ..tables import as_column, as_table, paired, warn_of_slips
from . import priors as prior
from .base import generator_for
from .likelihoods.row_scores import Cells, laplace
from .likelihoods.slots import column_specs
from .priors import Priors
from .starts.latent import start_latent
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

    >>> model = SupervisedPCA(n_features=6, rank=2, family="poisson", response="binary")
    >>> X, y = model.simulate(10, seed=0)
    >>> chances = model.predict_proba(X)
    """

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
        self._check_priors()

    def default_priors(self) -> Priors:
        one = self.spread.new_ones(())
        return super().default_priors() | {
            "coefficients": prior.normal(0 * one, 3 * one),
            "intercept": prior.normal(0 * one, 5 * one),
        }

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
        self._checked(self._joined(table, y))
        return table, y

    def summarize_data(self, *data: Any) -> tuple[Any, ...]:
        return (self._cells(self._joined(*data)),)

    def _unlabelled(self, X: Any) -> Cells:
        return self.summarize_data(*self.prepare(X))[0]

    def initialize(self, X: Tensor, y: Tensor, *, generator: Generator | None = None) -> None:
        """Hook: make one row of `scores` for each row of X, and start from a variational fit."""
        start_latent(self, self._joined(X, y))

    def forward(self, X: Any, y: Any = None) -> Tensor:
        """The most probable scores `(rows, rank)`, given X and any responses that are passed."""
        cells = self.summarize_data(*self.prepare(X, y))[0]
        return laplace(self._laws(cells), self._single(cells.values), cells)[0]

    def predict_proba(self, X: Any) -> Tensor:
        """Class probabilities `(rows, n_classes)`, integrating over the scores given X alone."""
        if not self.n_classes:
            raise ValueError("predict_proba needs a binary or multiclass response; use predict.")
        chances = self._expected_slots(self._unlabelled(X))[:, self.n_slots :]
        return pad(chances, (1, 0)) + pad(
            (1 - chances.sum(-1, keepdim=True)).clamp_min(0), (0, self.n_classes - 1)
        )

    def predict(self, X: Any) -> Tensor:
        """`(rows,)`: the index of the likeliest class, or the response's mean, given X alone."""
        if self.n_classes:
            return self.predict_proba(X).argmax(-1)
        return self.center[-1] + self.spread[-1] * self._expected_slots(self._unlabelled(X))[:, -1]

    def simulate(self, rows: int, *, seed: int | Generator | None = None) -> tuple[Tensor, Tensor]:
        """New rows `(rows, n_features)` and their responses `(rows,)`."""
        table = self._simulate(rows, None, generator_for(seed, self.center))
        return table[:, :-1], table[:, -1].long() if self.n_classes else table[:, -1]

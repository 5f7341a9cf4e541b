"""Bayesian PCA as a transformer and as an imputer."""

from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from ..geometry import polar
from ..models import PPCA, mean_components, mean_scores, predictive_interval
from ..models.intake.moments import column_moments
from ..models.starts.rank import estimated_rank
from ..tables import Table
from .base import DensityScore, SampledEstimator


class _PPCAEstimator(DensityScore, TransformerMixin, SampledEstimator):
    def __init__(
        self,
        n_components: int | float | str | None = None,
        *,
        shrinkage: bool = False,
        sample_options: dict[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_components, self.shrinkage = n_components, shrinkage
        self.sample_options, self.random_state = sample_options, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _rank(self, table: Table) -> int:
        wanted = self.n_components
        if wanted is None or isinstance(wanted, Integral):
            return min(min(table.values.shape) - 1, 2) if wanted is None else int(wanted)
        if wanted != "auto" and not (isinstance(wanted, Real) and 0 < float(wanted) < 1):
            raise ValueError(
                f"n_components must be a count, a share between 0 and 1, or 'auto', but is {wanted!r}."
            )
        column_moments(table.values, table.columns)  # It names a column that has no cells.
        return estimated_rank(table.values, None if wanted == "auto" else float(wanted))

    def fit(self, X: Any, y: Any = None) -> Self:
        table = self._checked(X, fitting=True)
        self.n_components_ = self._n_features_out = self._rank(table)
        self._sample(PPCA(table.values.shape[1], self.n_components_, shrinkage=self.shrinkage), table)
        self.components_ = polar(mean_components(self.posterior_)).T.numpy()
        self.mean_ = self.posterior_.mean("mean").numpy()
        self.explained_variance_ratio_ = self.posterior_.mean("explained_variance").numpy()
        return self


class BayesianPCA(ClassNamePrefixFeaturesOutMixin, _PPCAEstimator):
    """`tmb.models.PPCA` as a transformer that accepts NaN. `transform` gives posterior mean scores of unit prior sd.

    `n_components` is 2 by default, or what the table allows. "auto" takes the components that stand out from the noise,
    and a share such as 0.95 the fewest that hold that much of the variance; `n_components_` is the count.
    `sample_options` go to `tmb.sample`. After `fit`,
    `posterior_` holds the draws, `mean_` and `explained_variance_ratio_` their means, and `components_` the
    orthonormal axes of `tmb.models.mean_components`.

    >>> scores = BayesianPCA(1, random_state=0).fit_transform(torch.randn(50, 1) * 5 + torch.randn(50, 4))
    """

    def transform(self, X: Any) -> np.ndarray:
        table = self._table(X)
        return mean_scores(self.posterior_, table).numpy()

    def inverse_transform(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return self.mean_ + check_array(X) @ mean_components(self.posterior_).T.numpy()


class BayesianImputer(OneToOneFeatureMixin, _PPCAEstimator):
    """Replaces NaN by its posterior predictive mean under `tmb.models.PPCA`. The arguments are `BayesianPCA`'s.

    >>> imputer = BayesianImputer(1, random_state=0).fit(torch.randn(50, 1) * 5 + torch.randn(50, 3))
    >>> filled = imputer.transform([[1.0, float("nan"), 2.0]])
    """

    def transform(self, X: Any) -> np.ndarray:
        table = self._table(X)
        return np.where(table.isnan().numpy(), self._expect(lambda model: model.impute(table)), table.numpy())

    def interval(self, X: Any, level: float = 0.9) -> np.ndarray:
        """The ends `(2, rows, features)` of each cell's central predictive interval."""
        table = self._table(X)
        return predictive_interval(self.posterior_, table, level=level, seed=0).numpy()

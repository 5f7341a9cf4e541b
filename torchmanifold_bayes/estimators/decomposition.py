"""Bayesian PCA as a transformer and as an imputer."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from ..geometry import polar
from ..models import PPCA, mean_components, mean_scores, predictive_interval
from .base import DensityScore, SampledEstimator


class _PPCAEstimator(DensityScore, TransformerMixin, SampledEstimator):
    def __init__(
        self,
        n_components: int | None = None,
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

    def fit(self, X: Any, y: Any = None) -> Self:
        table = self._checked(X, fitting=True)
        shape = table.values.shape
        self.n_components_ = self._n_features_out = (
            min(min(shape) - 1, 2) if self.n_components is None else self.n_components
        )
        self._sample(PPCA(shape[1], self.n_components_, shrinkage=self.shrinkage), table)
        self.components_ = polar(mean_components(self.posterior_)).T.numpy()
        self.mean_ = self.posterior_.mean("mean").numpy()
        self.explained_variance_ratio_ = self.posterior_.mean("explained_variance").numpy()
        return self


class BayesianPCA(ClassNamePrefixFeaturesOutMixin, _PPCAEstimator):
    """`tmb.models.PPCA` as a transformer that accepts NaN. `transform` gives posterior mean scores of unit prior sd.

    `n_components` is 2 by default, or what the table allows. `sample_options` go to `tmb.sample`. After `fit`,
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

"""Bayesian PCA as a transformer and as an imputer."""

from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import torch
from sklearn.base import ClassNamePrefixFeaturesOutMixin, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted
from torch import Tensor

from ..geometry import polar
from ..models import PPCA, mean_components, mean_scores, parallel_analysis, predictive_interval
from ..models.intake.moments import column_moments
from ..models.starts.rank import rank_for_share
from ..tables import Table
from .base import DensityScore, SampledEstimator

_ROWS_PER_COMPONENT, _MOST_COMPONENTS = 18, 24
"""With more components than that, nine public tables were imputed no better, and sampled far more slowly."""
_LIKE_UNITS = 2.0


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

    def _rank(self, table: Table) -> int:
        wanted = self.n_components
        if wanted is None or isinstance(wanted, Integral):
            return min(min(table.values.shape) - 1, 2) if wanted is None else int(wanted)
        if wanted != "auto" and not (isinstance(wanted, Real) and 0 < float(wanted) < 1):
            raise ValueError(
                f"n_components must be a count, a share between 0 and 1, or 'auto', but is {wanted!r}."
            )
        rank = (
            parallel_analysis(table).rank if wanted == "auto" else rank_for_share(table.values, float(wanted))
        )
        return max(1, min(rank, min(table.values.shape) - 1))

    def fit(self, X: Any, y: Any = None) -> Self:
        return self._fit(self._checked(X, fitting=True))

    def _fit(self, table: Table) -> Self:
        self.n_components_ = self._n_features_out = self._rank(table)
        self._sample(PPCA(table.values.shape[1], self.n_components_, shrinkage=self.shrinkage), table)
        self.components_ = self._widened(polar(mean_components(self.posterior_)).T.numpy())
        self.mean_ = self._widened(self.posterior_.mean("mean").numpy())
        self.explained_variance_ratio_ = self.posterior_.mean("explained_variance").numpy()
        return self


class BayesianPCA(ClassNamePrefixFeaturesOutMixin, _PPCAEstimator):
    """`tmb.models.PPCA` as a transformer that accepts NaN. `transform` gives posterior mean scores of unit prior sd.

    `n_components` is 2 by default, or what the table allows. "auto" takes the rank of `tmb.models.parallel_analysis`,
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
        return self.mean_ + check_array(X) @ self._widened(mean_components(self.posterior_).T.numpy())


class BayesianImputer(OneToOneFeatureMixin, _PPCAEstimator):
    """Replaces NaN by its posterior predictive mean under `tmb.models.PPCA`.

    The arguments are `BayesianPCA`'s, but by default `n_components` is as many as the rows can support, up to 24: weak
    components still help to predict. If the columns' sds differ more than twofold, each is divided by its own first.
    `scale_` holds those divisors, and `posterior_` is that of the divided table.

    >>> imputer = BayesianImputer(1, random_state=0).fit(torch.randn(50, 1) * 5 + torch.randn(50, 3))
    >>> filled = imputer.transform([[1.0, float("nan"), 2.0]])
    """

    def _rank(self, table: Table) -> int:
        if self.n_components is not None:
            return super()._rank(table)
        rows, columns = table.values.shape
        supported = max(min(columns // 2, rows // 3), rows // _ROWS_PER_COMPONENT, 1)
        return min(supported, columns - 1, _MOST_COMPONENTS)

    def _default_options(self) -> dict[str, Any]:
        """Modes that differ in their weakest components predict alike."""
        return {"starts": 1} if self.n_components is None else {}

    def fit(self, X: Any, y: Any = None) -> Self:
        values, names = self._checked(X, fitting=True)
        sds = column_moments(values, names)[2]
        is_uneven = bool(sds.any()) and sds.max() > _LIKE_UNITS * sds[sds > 0].min()
        scale = sds.where(sds > 0, 1.0) if is_uneven else torch.ones_like(sds)
        self._fit(Table(values / scale, names))
        self.scale_ = self._widened(scale.numpy(), 1.0)
        self.mean_ = self.mean_ * self.scale_
        self.components_ = self._widened(
            polar(scale.unsqueeze(1) * mean_components(self.posterior_)).T.numpy()
        )
        return self

    def _scale(self) -> np.ndarray:
        """One that an earlier release pickled divided nothing."""
        return self.scale_[self._kept()] if hasattr(self, "scale_") else np.ones(1)

    def _table(self, X: Any) -> Tensor:
        return super()._table(X) / torch.from_numpy(self._scale())

    def score_samples(self, X: Any) -> np.ndarray:
        """The posterior predictive log density of each row, in the table's own units."""
        return super().score_samples(X) - (~self._table(X).isnan().numpy() * np.log(self._scale())).sum(1)

    def transform(self, X: Any) -> np.ndarray:
        table, cells = self._table(X), self._whole(X, False).values.numpy()
        filled = self._widened(self._scale() * self._expect(lambda model: model.impute(table)))
        return np.where(np.isnan(cells), filled, cells)

    def interval(self, X: Any, level: float = 0.9) -> np.ndarray:
        """The ends `(2, rows, features)` of each cell's central predictive interval."""
        table, cells = self._table(X), self._whole(X, False).values.numpy()
        ends = predictive_interval(self.posterior_, table, level=level, seed=0).numpy()
        return np.where(np.isnan(cells), self._widened(self._scale() * ends, np.nan), cells)

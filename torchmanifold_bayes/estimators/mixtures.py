"""Clustering and classification by subspaces of unknown dimension."""

from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin, ClusterMixin
from sklearn.utils import ClassifierTags, assert_all_finite, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from ..models import SubspaceMixture
from ..tables import Table, paired, read_labels
from .base import DensityScore, SampledEstimator


class _MixtureEstimator(SampledEstimator):
    max_dimension: int | None

    def _fit(self, count: int, X: Table, *labels: np.ndarray) -> None:
        self._sample(SubspaceMixture(X.values.shape[1], count, max_dimension=self.max_dimension), X, *labels)
        self.dimension_probabilities_ = SubspaceMixture.dimension_probabilities(self.posterior_).numpy()

    def predict_proba(self, X: Any) -> np.ndarray:
        table = self._table(X)
        return self._expect(lambda model: model.predict_proba(table))


class SubspaceClustering(DensityScore, ClusterMixin, _MixtureEstimator):
    """`tmb.models.SubspaceMixture` as a clusterer. `sample_options` go to `tmb.sample`.

    After `fit` it has `labels_`, `dimension_probabilities_` `(n_clusters, max_dimension + 1)` and `posterior_`.

    >>> clusterer = SubspaceClustering(n_clusters=2, random_state=0)
    """

    def __init__(
        self,
        n_clusters: int = 2,
        *,
        max_dimension: int | None = None,
        sample_options: dict[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.n_clusters, self.max_dimension = n_clusters, max_dimension
        self.sample_options, self.random_state = sample_options, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # scikit-learn's check of sparse input reads these of whatever has predict_proba.
        tags.classifier_tags = ClassifierTags(multi_class=self.n_clusters > 2)
        return tags

    def fit(self, X: Any, y: Any = None) -> Self:
        self._fit(self.n_clusters, self._checked(X, fitting=True))
        self.labels_ = self.predict(X)
        return self

    def predict(self, X: Any) -> np.ndarray:
        return self.predict_proba(X).argmax(1)


class SubspaceClassifier(ClassifierMixin, _MixtureEstimator):
    """One affine subspace per class, by `tmb.models.SubspaceMixture`. `sample_options` go to `tmb.sample`.

    After `fit` it has `classes_`, `dimension_probabilities_` `(classes, max_dimension + 1)` and `posterior_`.

    >>> classifier = SubspaceClassifier(max_dimension=3, random_state=0)
    """

    def __init__(
        self,
        *,
        max_dimension: int | None = None,
        sample_options: dict[str, Any] | None = None,
        random_state: Any = None,
    ) -> None:
        self.max_dimension = max_dimension
        self.sample_options = sample_options
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        if y is None:
            raise ValueError("SubspaceClassifier requires y to be passed, but the target y is None.")
        X, y = paired({"X": X, "y": y})
        X, y = self._checked(X, fitting=True), column_or_1d(y, warn=True)
        if (read_labels(y, len(X.values), None, "y")[0] < 0).any():
            raise ValueError(
                "y has missing labels (NaN or null). Drop those rows, or use tmb.models.SubspaceMixture."
            )
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        self._fit(len(self.classes_), X, labels)
        return self

    def predict(self, X: Any) -> np.ndarray:
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The accuracy, with labelled rows matched by label."""
        return super().score(*paired({"X": X, "y": y, "sample_weight": sample_weight}))

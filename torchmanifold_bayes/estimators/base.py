"""What the estimators share."""

from collections.abc import Callable
from itertools import compress
from typing import Any

import numpy as np
from scipy.sparse import issparse
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, validate_data
from torch import Tensor, nn

from .._checks import warn
from ..inference.mcmc.driver.sample import sample
from ..tables import (
    Table,
    array_to_tensor,
    as_table,
    column_label,
    is_annotated,
    is_frame,
    levels_of,
    listed,
    names_disagree,
)

_PREDICTIVE_DRAWS = 200


class SampledEstimator(BaseEstimator):
    """Fitting samples a model into `posterior_`, and predictions average over 200 of its draws."""

    sample_options: dict[str, Any] | None
    random_state: Any

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _checked(self, X: Any, fitting: bool) -> Table:
        """Without the columns that were empty in the fit, as one may be in a fold. `empty_features_` lists their places."""
        values, names = self._whole(X, fitting)
        if fitting:
            self.empty_features_ = (
                np.flatnonzero(values.isnan().all(0).numpy()) if values[0].isnan().any() else np.arange(0)
            )
            if len(self.empty_features_):
                labels = listed([column_label(names, place) for place in self.empty_features_.tolist()])
                if values.shape[1] - len(self.empty_features_) < 2:
                    raise ValueError(
                        f"X has no observed value in {labels}, which leaves fewer than two columns."
                    )
                warn(
                    f"X has no observed value in {labels}. It is left out of the model, and an imputer fills it with 0."
                )
        kept = self._kept()
        return (
            Table(values, names)
            if kept.all()
            else Table(values[:, kept], names and list(compress(names, kept)))
        )

    def _kept(self) -> np.ndarray:
        return ~np.isin(np.arange(self.n_features_in_), getattr(self, "empty_features_", ()))

    def _widened(self, cells: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """With the empty columns put back in the last dimension."""
        whole = np.full((*cells.shape[:-1], self.n_features_in_), fill, cells.dtype)
        whole[..., self._kept()] = cells
        return whole

    def _whole(self, X: Any, fitting: bool) -> Table:
        """The library's intake reads a frame, and scikit-learn's conventions decide the rest."""
        sizes = {"ensure_min_samples": 2, "ensure_min_features": 2} if fitting else {}
        options = {"dtype": np.float64, "ensure_all_finite": "allow-nan", **sizes}
        if fitting:
            self._levels, self._columns = {}, None
        if not is_frame(X):
            X = as_table(X).values.detach().cpu() if isinstance(X, Tensor) or issparse(X) else X
            return Table(array_to_tensor(validate_data(self, X, reset=fitting, **options)), None)
        values, names = as_table(X, "X", getattr(self, "_levels", None))
        if fitting:
            self._levels, self._columns = levels_of(X), names
        # One that an earlier release pickled has only its module's.
        fitted = self._columns if hasattr(self, "_columns") else self.posterior_.module.columns
        if names_disagree(names, fitted):
            raise ValueError(
                "The feature names should match those that were passed during fit, in the same order. X has the "
                f"columns {listed(names or ())}, and was fitted on {listed(fitted or ())}."
            )
        validate_data(self, X.to_df() if is_annotated(X) else X, reset=fitting, skip_check_array=True)
        return Table(
            array_to_tensor(check_array(values.numpy(), input_name="X", estimator=self, **options)), names
        )

    def _default_options(self) -> dict[str, Any]:
        return {}

    def _sample(self, model: nn.Module, *data: Any) -> None:
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        options: dict[str, Any] = (
            {"seed": seed, "progress": False} | self._default_options() | (self.sample_options or {})
        )
        self.posterior_ = sample(model, *data, **options)

    def _table(self, X: Any) -> Tensor:
        check_is_fitted(self)
        return self._checked(X, fitting=False).values

    def _expect(self, function: Callable[[Any], Tensor]) -> np.ndarray:
        return self.posterior_.thinned(_PREDICTIVE_DRAWS).expect(function).cpu().numpy()

    def score_samples(self, X: Any) -> np.ndarray:
        """The posterior predictive log density of each row."""
        table = self._table(X)
        rows = self.posterior_.thinned(_PREDICTIVE_DRAWS).log_likelihood(table).flatten(0, 1)
        return rows.logsumexp(0).numpy() - np.log(len(rows))


class DensityScore:
    score_samples: Callable[[Any], np.ndarray]

    def score(self, X: Any, y: Any = None) -> float:
        """The mean posterior predictive log density, by which `GridSearchCV` can compare settings."""
        return float(self.score_samples(X).mean())

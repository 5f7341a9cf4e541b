"""What the estimators share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_array, check_is_fitted, validate_data
from torch import Tensor, nn

from ..inference.mcmc.driver.sample import sample
from ..tables import Table, array_to_tensor, as_table, is_frame, listed, names_disagree

_PREDICTIVE_DRAWS = 200


class SampledEstimator(BaseEstimator):
    """Fitting samples a model into `posterior_`, and predictions average over 200 of its draws."""

    sample_options: dict[str, Any] | None
    random_state: Any

    def _checked(self, X: Any, fitting: bool) -> Table:
        """The library's intake reads a frame, and scikit-learn's conventions decide the rest."""
        missing = "allow-nan" if self.__sklearn_tags__().input_tags.allow_nan else True
        sizes = {"ensure_min_samples": 2, "ensure_min_features": 2} if fitting else {}
        options = {"dtype": np.float64, "ensure_all_finite": missing, **sizes}
        if not is_frame(X):
            X = as_table(X).values.detach().cpu() if isinstance(X, Tensor) else X
            return Table(array_to_tensor(validate_data(self, X, reset=fitting, **options)), None)
        values, names = as_table(X)
        fitted = None if fitting else self.posterior_.module.columns
        if names_disagree(names, fitted):
            raise ValueError(
                "The feature names should match those that were passed during fit, in the same order. X has the "
                f"columns {listed(names or ())}, and was fitted on {listed(fitted or ())}."
            )
        validate_data(self, X, reset=fitting, skip_check_array=True)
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

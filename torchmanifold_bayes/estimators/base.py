"""What the estimators share."""

from collections.abc import Callable
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor, nn

from ..inference.mcmc.sample import sample
from ..parameters.data import array_to_tensor

_PREDICTIVE_DRAWS = 200


class SampledEstimator(BaseEstimator):
    """Fitting samples a model into `posterior_`, and predictions average over 200 of its draws."""

    sample_options: dict[str, Any] | None
    random_state: Any

    def _checked(self, X: Any, fitting: bool, **options: Any) -> Any:
        missing = "allow-nan" if self.__sklearn_tags__().input_tags.allow_nan else True
        sizes = {"ensure_min_samples": 2, "ensure_min_features": 2} if fitting else {}
        return validate_data(
            self, X, reset=fitting, dtype=np.float64, ensure_all_finite=missing, **sizes, **options
        )

    def _sample(self, model: nn.Module, *data: Any) -> None:
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        options: dict[str, Any] = {"seed": seed, "progress": False, **(self.sample_options or {})}
        self.posterior_ = sample(model, *data, **options)

    def _table(self, X: Any) -> Tensor:
        check_is_fitted(self)
        return array_to_tensor(self._checked(X, fitting=False))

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

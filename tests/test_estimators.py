import numpy as np
import pytest

import torchmanifold_bayes as tmb
from tests.support import spiked, with_holes

pytest.importorskip("sklearn")
from sklearn.model_selection import GridSearchCV  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.utils.estimator_checks import check_estimator  # noqa: E402

E = tmb.estimators
SHORT = {"sample_options": {"chains": 2, "warmup": 3, "draws": 3}, "random_state": 0}


@pytest.mark.parametrize(
    "kind", [E.BayesianPCA, E.BayesianImputer, E.SubspaceClustering, E.SubspaceClassifier]
)
def test_scikit_learns_own_checks(kind):
    results = check_estimator(kind(**SHORT), on_fail=None, on_skip=None)
    assert len(results) > 30 and not [
        (r["check_name"], r["exception"]) for r in results if r["status"] == "failed"
    ]


def test_grid_search_picks_the_rank_and_a_pipeline_classifies_with_holes():
    X = spiked(120)
    search = GridSearchCV(E.BayesianPCA(**SHORT), {"n_components": [1, 2]}, cv=2).fit(X.numpy())
    assert search.best_params_ == {"n_components": 2}
    labels, holed = np.where(search.transform(X.numpy())[:, 0] > 0, "up", "down"), with_holes(X).numpy()
    pipeline = make_pipeline(E.BayesianImputer(2, **SHORT), E.SubspaceClassifier(**SHORT))
    assert pipeline.fit(holed, labels).score(holed, labels) > 0.85

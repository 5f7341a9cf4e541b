import functools

import numpy as np
import pytest
from sklearn.datasets import load_diabetes, load_iris

import torchmanifold_bayes as tmb
from tests.support import spiked, with_holes

pytest.importorskip("sklearn")
from sklearn.model_selection import GridSearchCV  # noqa: E402
from sklearn.pipeline import make_pipeline  # noqa: E402
from sklearn.utils.estimator_checks import check_estimator  # noqa: E402

E = tmb.estimators
SHORT = {"sample_options": {"chains": 2, "warmup": 3, "draws": 3, "starts": 1}, "random_state": 0}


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


@pytest.mark.parametrize("missing", [0.0, 0.3])
@pytest.mark.parametrize(
    ("rows", "columns", "scales"), [(200, 20, (9.0, 5.0, 3.0)), (50, 90, (30.0, 12.0)), (300, 12, (5.0,) * 5)]
)
def test_auto_finds_a_planted_rank(rows, columns, scales, missing):
    X = with_holes(spiked(rows, columns, scales), missing, seed=1).numpy()
    kind = E.BayesianImputer if missing else E.BayesianPCA
    fitted = kind("auto", **SHORT).fit(X)
    assert fitted.n_components_ == len(fitted.components_) == len(scales) and fitted.n_components == "auto"


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_a_share_of_variance_takes_the_fewest_components_that_hold_it(missing):
    X = with_holes(spiked(300, 10, (20.0, 10.0, 7.0)), missing, seed=1).numpy()
    assert [E.BayesianPCA(share, **SHORT).fit(X).n_components_ for share in (0.5, 0.85, 0.95)] == [1, 2, 3]


def test_auto_keeps_one_component_of_noise_and_other_words_are_refused():
    X = np.random.default_rng(0).normal(size=(60, 5))
    assert E.BayesianPCA("auto", **SHORT).fit(np.c_[X, np.ones(60)]).n_components_ == 1
    for wanted in ("mle", 1.5, 0.0):
        with pytest.raises(ValueError, match="n_components must be"):
            E.BayesianPCA(wanted, **SHORT).fit(X)


@pytest.mark.parametrize(
    "load", [load_iris, functools.partial(load_diabetes, scaled=False)], ids=["iris", "diabetes"]
)
def test_the_default_imputer_matches_iterative_regressions_in_mixed_units(load, compiled):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    X = load().data
    hidden = np.random.default_rng(0).random(X.shape) < 0.15
    holed, ours = np.where(hidden, np.nan, X), E.BayesianImputer(random_state=0)
    errors = [
        ((each.fit_transform(holed) - X) / X.std(0))[hidden].std() for each in (ours, IterativeImputer())
    ]
    lower, upper = ours.interval(holed)
    assert errors[0] < 1.02 * errors[1] and 0.8 < ((lower < X) & (upper > X))[hidden].mean() < 0.97
    assert ours.mean_ == pytest.approx(X.mean(0), rel=0.05) and (lower == X)[~hidden].all()

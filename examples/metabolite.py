"""Holbrook et al., V.B.2: imputation with 10% to 80% of the cells missing. vbpca-py is used if it is installed."""

import importlib.util

import numpy as np
import torch
from common import Example, health, show
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
whole, rng, rows = (
    example.read("metabolite_complete.csv").iloc[:, 1:].to_numpy(),
    np.random.default_rng(0),
    [],
)
for share in example.size([0.1, 0.3, 0.5, 0.6, 0.7, 0.8], [0.5]):
    hidden = rng.random(whole.shape) < share
    X = torch.tensor(np.where(hidden, np.nan, whole))
    posterior = tmb.sample(
        tmb.models.FactorAnalysis(52, 7), X, **example.sampling(chains=4, warmup=120, draws=200)
    )
    guesses = {"Bayesian": posterior.expect(lambda m, X=X: m.impute(X)).numpy()}
    guesses["IterativeImputer"] = IterativeImputer(
        max_iter=example.size(10, 1), random_state=0
    ).fit_transform(X.numpy())
    if importlib.util.find_spec("vbpca_py") and not example.quick:
        from vbpca_py import VBPCA

        # Variational Bayes gets the better of two ranks, judged on the hidden cells themselves.
        fits = [VBPCA(rank, maxiters=300, random_state=0).fit(X.numpy()) for rank in (7, 20)]
        guesses["VB PCA"] = min(
            (fit.inverse_transform(fit.transform(X.numpy())) for fit in fits),
            key=lambda g: np.abs(g - whole)[hidden].mean(),
        )  # noqa: B023
    lower, upper = tmb.models.predictive_interval(posterior, X, seed=0).numpy()
    errors = {name: np.abs(guess - whole)[hidden].mean() for name, guess in guesses.items()}
    rows.append(
        {
            "missing": share,
            **errors,
            "90% coverage": ((lower <= whole) & (whole <= upper))[hidden].mean(),
            **health(posterior),
        }
    )

table, (left, right) = show(rows), example.panels(2)
table.plot(x="missing", y=list(guesses), marker="o", ylabel="mean absolute error", ax=left)
table.plot(x="missing", y="90% coverage", marker="o", ylim=(0.8, 1), ax=right).axhline(
    0.9, color="0.6", linestyle="--"
)
example.save()

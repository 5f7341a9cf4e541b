"""Holbrook et al., V.B.1: predict part of a held-out virus from the rest, by Bayesian and ML factor analysis."""

import numpy as np
import torch
from common import Example, show
from sklearn.decomposition import FactorAnalysis

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
X, rng, rank = example.read("tobamovirus.csv").to_numpy(float), np.random.default_rng(0), 3
sizes = np.repeat([1, 2, 4, 6, 9, 12, 15, 17], 20)
errors = {"Bayesian": [], "maximum likelihood": []}
for held_out in range(example.size(len(X), 1)):
    train, row = np.delete(X, held_out, 0), X[held_out]
    seen = rng.random((len(sizes), 18)).argsort(1) < sizes[:, None]
    queries = torch.tensor(np.where(seen, row, np.nan))
    posterior = tmb.sample(
        tmb.models.GrassmannFactorAnalysis(18, rank),
        train,
        **example.sampling(chains=16, warmup=50, draws=25),
    )
    # The predictors are data too, so each draw is weighed by how well it explains them.
    weights = posterior.log_likelihood(queries).flatten(0, 1).softmax(0)
    bayesian = (
        (weights.unsqueeze(-1) * posterior.apply(lambda m, queries=queries: m.impute(queries)).flatten(0, 1))
        .sum(0)
        .numpy()
    )
    fit = FactorAnalysis(rank, svd_method="lapack", max_iter=5000).fit(train)
    c = fit.get_covariance()
    classical = np.array(
        [fit.mean_ + c[:, s] @ np.linalg.solve(c[s][:, s], (row - fit.mean_)[s]) for s in seen]
    )
    for name, guess in zip(errors, (bayesian, classical), strict=True):
        errors[name].append((np.abs(guess - row) * ~seen).sum(1) / (18 - sizes))

table = show(
    {"predictors": sizes[::20]}
    | {name: np.mean(error, 0).reshape(-1, 20).mean(1) for name, error in errors.items()}
)
table.plot(
    x="predictors", marker="o", ylabel="leave-one-out mean absolute error", ax=example.panels(1, width=5)
)
example.save()

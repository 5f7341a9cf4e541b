"""Where do 35 species of mites live? Counts in 70 soil cores, before and after adjusting for the soil."""

import time

import numpy as np
import torch
from common import Example, health, show
from scipy import optimize, stats

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
cores = example.read("mite.csv")
counts, soil = cores.iloc[:, 5:], cores[["SubsDens", "WatrCont"]]


def fit(table, *covariates):
    model = tmb.models.ExponentialFamilyPCA(35, 2, "negative_binomial", n_covariates=2 * len(covariates))
    return tmb.sample(model, table, *covariates, **example.sampling())


def log_chances(values, means, dispersions):
    return stats.nbinom.logpmf(values, 1 / dispersions, 1 / (1 + dispersions * means))


def without_factors(table):
    """Of every cell, under each species' likeliest negative binomial."""

    def dispersion(seen):
        loss = lambda log: -log_chances(seen, seen.mean(), np.exp(log)).sum()  # noqa: E731
        return np.exp(optimize.minimize_scalar(loss, bounds=(-8, 5)).x)

    dispersions = np.array([dispersion(table[name].dropna()) for name in table])
    return log_chances(counts.to_numpy(), table.mean().to_numpy(), dispersions)


def with_factors(table, *covariates):
    draws = fit(table, *covariates).thinned(400)
    eta = draws["scores"] @ (draws["loadings"] * draws["scales"].unsqueeze(2)).mT + draws["mean"].unsqueeze(2)
    if covariates:
        eta = eta + torch.tensor((soil - soil.mean()).to_numpy()) @ draws["coefficients"].mT
    each = log_chances(counts.to_numpy(), eta.exp().numpy(), draws["dispersion"].unsqueeze(2).numpy())
    return np.log(np.exp(each).mean((0, 1)))


results = []
for ax, covariates, title in zip(
    example.panels(2, 1, 4.6, 5.2), ([], [soil]), ("counts", "given the soil"), strict=True
):
    began = time.perf_counter()
    posterior = fit(counts, *covariates)
    results.append({"fit": title, "seconds": time.perf_counter() - began} | health(posterior))
    tmb.plots.biplot(posterior, counts, *covariates, labels=cores["Topo"], ax=ax).set(title=title)
show(results)

scores = []
for seed in range(example.size(3, 1)):
    hidden = np.random.default_rng(seed).random(counts.shape) < 0.1
    table = counts.mask(hidden)
    each = {
        "no factors": without_factors(table),
        "factors": with_factors(table),
        "and soil": with_factors(table, soil),
    }
    scores.append({"mask": seed} | {name: logs[hidden].mean() for name, logs in each.items()})
print(show(scores).drop(columns="mask").mean().round(3).to_string())
example.save()

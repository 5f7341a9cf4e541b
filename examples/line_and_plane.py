"""St. Thomas et al., 5.1: cluster points from a line and a plane, at five noise precisions, in up to 100 dimensions."""

import itertools

import numpy as np
import pandas as pd
import torch
from common import Example, show
from scipy.stats import multivariate_normal
from sklearn.cluster import KMeans
from sklearn.mixture import GaussianMixture

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__)
Mixture = tmb.models.SubspaceMixture


def simulate(ambient, precision, rng):
    """Training rows, test rows, their labels, and the guesses of the Bayes rule that knows the parameters."""
    laws = []
    for dimension in (1, 2):
        frame = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        offset = np.pad(frame @ rng.normal(size=3), (0, ambient - 3))
        frame = np.pad(frame[:, :dimension], ((0, ambient - 3), (0, 0)))
        # Precisions along the subspace are Gamma(1, 1), truncated above at the noise's.
        variances = -1 / np.log1p(rng.random(dimension) * np.expm1(-precision))
        laws.append(
            multivariate_normal(
                offset, frame * (variances - 1 / precision) @ frame.T + np.eye(ambient) / precision
            )
        )
    train, test = (np.concatenate([law.rvs(500, rng) for law in laws]) for _ in range(2))
    return train, test, np.repeat([0, 1], 500), np.argmax([law.logpdf(test) for law in laws], 0)


def by_mixture(train, test, method, **options):
    posterior = tmb.sample(Mixture(train.shape[1], 2, method=method), train, **example.sampling(**options))
    test = torch.tensor(test)
    return posterior.thinned(30).expect(lambda m: m.predict_proba(test)).argmax(1).numpy(), posterior


settings = example.size(
    [*itertools.product((3, 5, 10, 25, 50, 100), (0.2, 0.5, 1, 2, 5), range(2)), (1000, 5, 0)], [(3, 5, 0)]
)
rows = []
for index, (ambient, precision, _) in enumerate(settings):
    train, test, labels, best = simulate(ambient, precision, np.random.default_rng(index))
    guesses = {"Bayes rule": best}
    guesses["exact"], posterior = by_mixture(train, test, "exact", chains=2, warmup=100, draws=100)
    if ambient <= 100:
        guesses["paper's sampler"] = by_mixture(train, test, "conway", chains=1, warmup=160, draws=40)[0]
        guesses["GaussianMixture"] = GaussianMixture(2, n_init=3, random_state=0).fit(train).predict(test)
    guesses["k-means"] = KMeans(2, n_init=5, random_state=0).fit(train).predict(test)
    accuracy = {
        name: max((guess == labels).mean(), (guess != labels).mean()) for name, guess in guesses.items()
    }
    right = sorted(Mixture.dimension_probabilities(posterior).argmax(1).tolist()) == [1, 2]
    rows.append({"ambient": ambient, "precision": precision, **accuracy, "dimensions right": right})
    if ambient <= 100:
        shown = posterior

table = pd.DataFrame(rows)
small = table[table["ambient"] <= 100]
show(table.drop(columns="precision").groupby("ambient", as_index=False).mean())
by_precision = show(small.drop(columns="ambient").groupby("precision", as_index=False).mean())
print(small.mean().iloc[2:].round(3).to_string())
left, right = example.panels(2, width=4.6)
by_precision.iloc[:, :-1].plot(
    x="precision", marker="o", ylabel="held-out accuracy", xlabel="noise precision", ax=left
)
tmb.plots.dimension_probabilities(shown, ax=right).set_title("one run at precision 5")
example.save()

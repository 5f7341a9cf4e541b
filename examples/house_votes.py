"""Impute hidden votes of the 1984 US House by Bernoulli PCA."""

import numpy as np
import pandas as pd
from common import Example, health, show
from sklearn.impute import KNNImputer, SimpleImputer

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
votes = example.read("house_votes.csv").iloc[: example.size(None, 60)]
party = votes.pop("label")
hidden = (np.random.default_rng(0).random(votes.shape) < 0.2) & votes.notna().to_numpy()
X, truth = votes.mask(hidden), votes.to_numpy()[hidden]
posterior = tmb.sample(tmb.models.ExponentialFamilyPCA(16, 2, "bernoulli"), X, **example.sampling())
guesses = {
    "Bernoulli PCA": posterior.thinned(200).expect(lambda m: m.impute(X)).numpy(),
    "15 neighbours": KNNImputer(n_neighbors=15).fit_transform(X),
    "column mean": SimpleImputer().fit_transform(X),
}
show(
    {
        "method": name,
        "accuracy": ((g[hidden] > 0.5) == truth).mean(),
        "Brier score": ((g[hidden] - truth) ** 2).mean(),
    }
    for name, g in guesses.items()
)
print(pd.Series(health(posterior)).to_string())

left, right = example.panels(2, height=4.2, width=5)
tmb.plots.loadings(posterior, ax=left)
tmb.plots.biplot(posterior, X, labels=party, arrows=0, ax=right)
example.save()

"""Holbrook et al., V.B.3, on a stand-in for their data: decode a stimulus from spike counts."""

import numpy as np
from common import Example, show
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
trials = example.read("spikes_steinmetz.csv")
counts, y = trials.iloc[:, 3:].to_numpy(), (trials["contrast_right"] > 0).to_numpy(int)
X = counts[:, counts.mean(0) >= 1][:, : example.size(None, 20)]
rivals = {
    "logistic": make_pipeline(StandardScaler(), LogisticRegression(max_iter=2000)),
    "random forest": RandomForestClassifier(example.size(300, 5), random_state=0),
}
ours = {
    "Poisson-logistic, rank 5": {"rank": 5},
    "with direct weights": {"rank": 5, "direct": True},
}
chances = {name: np.full(len(y), np.nan) for name in (*ours, *rivals)}
for train, test in list(StratifiedKFold(10, shuffle=True, random_state=0).split(X, y))[: example.size(10, 1)]:
    posteriors = {}
    for name, options in ours.items():
        model = tmb.models.SupervisedPCA(X.shape[1], family="poisson", response="binary", **options)
        kernel, run = tmb.kernels.GeodesicHMC(max_steps=32), example.sampling(chains=4, warmup=100, draws=50)
        posteriors[name] = tmb.sample(model, X[train], y[train], kernel=kernel, **run)
        chances[name][test] = (
            posteriors[name].thinned(100).expect(lambda m, test=test: m.predict_proba(X[test]))[:, 1]
        )
    for name, rival in rivals.items():
        chances[name][test] = rival.fit(X[train], y[train]).predict_proba(X[test])[:, 1]

done = ~np.isnan(chances["logistic"])
table = show(
    {"decoder": name, "error": ((p > 0.5) != y)[done].mean(), "Brier score": ((p - y) ** 2)[done].mean()}
    for name, p in chances.items()
)
left, right = example.panels(2, width=4.6)
table.plot.barh(x="decoder", y="error", legend=False, xlabel="10-fold error", ylabel="", ax=left)
posterior = posteriors["Poisson-logistic, rank 5"]
strongest = tuple(posterior.mean("coefficients")[0].abs().topk(2).indices.tolist())
tmb.plots.biplot(
    posterior, X, labels=np.where(y, "stimulus", "none"), components=strongest, arrows=0, ax=right
)
example.save()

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
chances = {
    name: np.full(len(y), np.nan)
    for name in ("Poisson-logistic, rank 5", "Poisson-logistic, rank 10", *rivals)
}
for train, test in list(StratifiedKFold(10, shuffle=True, random_state=0).split(X, y))[: example.size(10, 1)]:
    for rank in (5, 10):
        model, kernel = (
            tmb.models.SupervisedPCA(X.shape[1], rank, "poisson", "binary"),
            tmb.kernels.GeodesicHMC(max_steps=20),
        )
        posterior = tmb.sample(
            model, X[train], y[train], kernel=kernel, **example.sampling(chains=2, warmup=50, draws=40)
        )
        chances[f"Poisson-logistic, rank {rank}"][test] = posterior.thinned(20).expect(
            lambda m, test=test: m.predict_proba(X[test])
        )[:, 1]
    for name, rival in rivals.items():
        chances[name][test] = rival.fit(X[train], y[train]).predict_proba(X[test])[:, 1]

done = ~np.isnan(chances["logistic"])
table = show(
    {"decoder": name, "error": ((p > 0.5) != y)[done].mean(), "Brier score": ((p - y) ** 2)[done].mean()}
    for name, p in chances.items()
)
left, right = example.panels(2, width=4.6)
table.plot.barh(x="decoder", y="error", legend=False, xlabel="10-fold error", ylabel="", ax=left)
strongest = tuple(posterior.mean("coefficients")[0].abs().topk(2).indices.tolist())
tmb.plots.biplot(
    posterior, X, labels=np.where(y, "stimulus", "none"), components=strongest, arrows=0, ax=right
)
example.save()

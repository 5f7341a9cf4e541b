"""Predict held-out pairs of an E. coli protein network with the probit eigenmodel."""

import numpy as np
from common import Example, health, show
from sklearn.metrics import PrecisionRecallDisplay, average_precision_score, roc_auc_score

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
i, j = example.read("protein230_edges.csv").to_numpy().T
network = np.zeros((230, 230))
network[i, j] = network[j, i] = 1
held_out = np.triu(np.random.default_rng(0).random(network.shape) < 0.2, 1)
seen = np.where(held_out | held_out.T, np.nan, network)
posterior = tmb.sample(tmb.models.NetworkEigenmodel(230, 3), seen, **example.sampling())
known, truth = np.nan_to_num(seen), network[held_out]
scores = {
    "eigenmodel": posterior.thinned(400).expect(lambda m: m.predict()).numpy()[held_out],
    "degree product": np.outer(known.sum(0), known.sum(0))[held_out],
    "common neighbours": (known @ known)[held_out],
}
show(
    {"method": name, "AUC": roc_auc_score(truth, s), "average precision": average_precision_score(truth, s)}
    for name, s in scores.items()
)
show([health(posterior)])

left, right = example.panels(2, width=4.6, height=3.8)
for name, score in scores.items():
    PrecisionRecallDisplay.from_predictions(truth, score, name=name, ax=left)
left.set(xlabel="recall", ylabel="precision", aspect="auto")
tmb.plots.subspace_trace(posterior, ax=right)
example.save()

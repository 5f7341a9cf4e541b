"""Do node effects and a learned scale predict hidden edges better? A protein network, and a day at a school."""

import numpy as np
from common import Example, health, show
from sklearn.metrics import average_precision_score

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
OPTIONS = {
    "the paper's": {},
    "node effects": {"node_effects": True},
    "learned scale": {"learn_scale": True},
    "both": {"node_effects": True, "learn_scale": True},
}
PAIRS = {
    "protein": example.read("protein230_edges.csv").to_numpy(),
    "school": example.read("school_edges_20min.csv").query("day == 1")[["i", "j"]].to_numpy(),
}

results = []
for name, pairs in PAIRS.items():
    network = np.zeros((pairs.max() + 1,) * 2)
    network[pairs[:, 0], pairs[:, 1]] = network[pairs[:, 1], pairs[:, 0]] = 1
    network = network[: example.size(None, 40), : example.size(None, 40)]
    hidden = np.triu(np.random.default_rng(0).random(network.shape) < 0.2, 1)
    seen, truth = np.where(hidden | hidden.T, np.nan, network), network[hidden]
    for label, options in OPTIONS.items():
        posterior = tmb.sample(
            tmb.models.NetworkEigenmodel(len(seen), 3, **options), seen, **example.sampling()
        )
        chances = posterior.thinned(400).expect(lambda model: model.predict()).numpy()[hidden]
        score = np.log(np.where(truth == 1, chances, 1 - chances)).mean()
        precision = average_precision_score(truth, chances)
        results.append(
            {"network": name, "model": label, "log score": score, "precision": precision} | health(posterior)
        )

table = show(results)
for ax, (name, own) in zip(example.panels(2), table.groupby("network"), strict=True):
    ax.plot(own["precision"], own["model"], "o")
    ax.set(title=name, xlabel="average precision of hidden edges")
example.save()

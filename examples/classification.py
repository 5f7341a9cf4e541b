"""St. Thomas et al., 5.2: one affine subspace per class, on three tables, with ten 10% hold-outs each."""

import numpy as np
from common import Example, show
from sklearn.model_selection import StratifiedShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
rows = []
for name, ax in zip(("wdbc", "heart", "vehicle"), example.panels(3), strict=True):
    X = example.read(f"{name}.csv")
    y, accuracies = X.pop("label"), []
    classifier = tmb.estimators.SubspaceClassifier(
        max_dimension=X.shape[1] - 1, sample_options=example.sampling(chains=2, warmup=80, draws=80)
    )
    pipeline = make_pipeline(StandardScaler(), classifier)
    for train, test in StratifiedShuffleSplit(example.size(10, 1), test_size=0.1, random_state=0).split(X, y):
        accuracies.append(pipeline.fit(X.iloc[train], y.iloc[train]).score(X.iloc[test], y.iloc[test]))
    chances = classifier.dimension_probabilities_
    likeliest = ", ".join(
        f"{label}: {p.argmax()} ({p.max():.2f})"
        for label, p in zip(classifier.classes_, chances, strict=True)
    )
    holding = {
        f"{share:.0%} of the variance": ", ".join(
            f"{p.argmax()} ({p.max():.2f})"
            for p in tmb.models.SubspaceMixture.dimension_probabilities(classifier.posterior_, share)
        )
        for share in (0.5, 0.8, 0.9)
    }
    rows.append(
        {
            "table": name,
            "accuracy": np.mean(accuracies),
            "least": min(accuracies),
            "most": max(accuracies),
            "dimensions": likeliest,
        }
        | holding
    )
    tmb.plots.dimension_probabilities(classifier.posterior_, ax=ax).set(
        title=name, xticks=range(0, X.shape[1], 3)
    )
    ax.legend(classifier.classes_, frameon=False)
show(rows)
example.save()

"""Do awake and anaesthetised brains share a subspace? A stand-in for the Givens paper's rest and task data.

Scans are autocorrelated and the model's rows are not, so every eighth scan is used.
"""

import torch
from common import Example, health, show

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
scans = example.read("fmri_pain.csv")
scans = scans[scans["t"] % 8 == 0]
X, states = scans.iloc[:, 4:], sorted(scans["state"].unique())
fits = {
    "HMC": lambda model, *data: tmb.sample(model, *data, **example.sampling(chains=16)),
    "VI": lambda model, *data: tmb.fit_vi(
        model, *data, steps=example.size(None, 3), seed=0, progress=False
    ).sample(4000),
}
(left, right), rows = example.panels(2, height=3.8, width=4.6), []
for method, fit in fits.items():
    first, second = (fit(tmb.models.PPCA(9, 2), X[scans["state"] == state]) for state in states)
    together = fit(tmb.models.HierarchicalPPCA(9, 2, 2), X, scans["state"])
    test = tmb.compare_subspaces(first["loadings"], second["loadings"])
    pooled = tmb.geometry.projection_distance(*together["loadings"].unbind(2)).flatten()
    for model, distances, posterior in (
        ("separate", test.distances, first),
        ("hierarchical", pooled, together),
    ):
        ends = dict(
            zip(
                ("5%", "median", "95%"),
                distances.quantile(torch.tensor([0.05, 0.5, 0.95]).double()).tolist(),
                strict=True,
            )
        )
        check = health(posterior) if method == "HMC" else {"pareto_k": posterior.info["pareto_k"]}
        rows.append(
            {
                "model": model,
                "method": method,
                **ends,
                "p": test.p_value if model == "separate" else None,
                **check,
            }
        )
        left.hist(distances, 40, density=True, histtype="step", label=f"{model}, {method}")
    if method == "HMC":
        left.hist(test.null, 40, density=True, color="0.85", label="errors alone")
        tmb.plots.loadings(second, ax=right).set_title(f"state: {states[1]}")
show(rows)
left.set_xlabel("distance between the two subspaces")
left.legend(frameon=False, fontsize="small")
example.save()

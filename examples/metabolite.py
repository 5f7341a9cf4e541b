"""Holbrook et al., V.B.2: imputation with 10% to 80% of the cells missing. vbpca-py is used if it is installed.

The 30 masks are shared among the cores, and take up to an hour of one.
"""

import importlib.util
import time

import numpy as np
import pandas as pd
import torch
from common import Example, show
from sklearn.utils.parallel import Parallel, delayed

import torchmanifold_bayes as tmb

example = Example(__file__, __doc__, needs_data=True)
whole = example.read("metabolite_complete.csv").iloc[:, 1:].to_numpy()


def iterative(X):
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    return IterativeImputer(max_iter=example.size(10, 1), random_state=0).fit_transform(X)


def variational(X):
    """It gets the better of two ranks, judged on the hidden cells themselves, and is timed for both."""
    from vbpca_py import VBPCA

    fits = [VBPCA(rank, maxiters=300, random_state=0).fit(X) for rank in (7, 20)]
    guesses = [fit.inverse_transform(fit.transform(X)) for fit in fits]
    return min(guesses, key=lambda guess: np.abs(guess - whole)[np.isnan(X)].mean())


def compare(share, hidden):
    """The errors of each method on one mask, and their seconds."""
    X, began = torch.tensor(np.where(hidden, np.nan, whole)), time.perf_counter()
    posterior = tmb.sample(tmb.models.FactorAnalysis(52, 7), X, **example.sampling())
    guesses = {"Bayesian": posterior.thinned(1000).expect(lambda model: model.impute(X)).numpy()}
    seconds = {"Bayesian": time.perf_counter() - began}
    for name, rival in rivals.items():
        began = time.perf_counter()
        guesses[name], seconds[name] = rival(X.numpy()), time.perf_counter() - began
    errors = {name: np.abs(guess - whole)[hidden].mean() for name, guess in guesses.items()}
    lower, upper = tmb.models.predictive_interval(posterior, X, seed=0).numpy()
    errors["90% coverage"], health = (
        ((lower <= whole) & (whole <= upper))[hidden].mean(),
        posterior.diagnose(),
    )
    print(f"{share:.0%} missing: R-hat {health.rhat:.3f} after {seconds['Bayesian']:.0f} s", flush=True)
    run = {
        "converged": health.converged,
        "jumped": "modes" in posterior.info,
        "r_hat": health.rhat,
        "ess": health.ess,
    }
    return {"missing": share} | errors, {"missing": share} | seconds | run


rivals, rng = {"IterativeImputer": iterative}, np.random.default_rng(0)
if importlib.util.find_spec("vbpca_py") and not example.quick:
    rivals["vbpca-py"] = variational
methods, shares = ["Bayesian", *rivals], example.size([0.1, 0.3, 0.5, 0.6, 0.7, 0.8] * 5, [0.5])
tasks = [delayed(compare)(share, rng.random(whole.shape) < share) for share in shares]
errors, runs = map(pd.DataFrame, zip(*Parallel(example.size(-1, 1))(tasks), strict=True))

print("Mean absolute error, averaged over the masks")
table = show(errors.groupby("missing", as_index=False).mean())
print("Mean seconds; how many Bayesian runs converged and jumped between modes; their worst R-hat and ESS")
summaries = dict.fromkeys(methods, "mean") | {
    "converged": "sum",
    "jumped": "sum",
    "r_hat": "max",
    "ess": "min",
}
show(runs.groupby("missing", as_index=False).agg(summaries))
left, right = example.panels(2)
table.plot(x="missing", y=methods, marker="o", ylabel="mean absolute error", ax=left)
table.plot(x="missing", y="90% coverage", marker="o", ylim=(0.8, 1), ax=right)
right.axhline(0.9, color="0.6", linestyle="--")
example.save()

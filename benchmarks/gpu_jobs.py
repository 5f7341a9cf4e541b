"""One run of `benchmarks.gpu`: `python -m benchmarks.gpu_jobs JOB SIDE FOLDER` prints its result as JSON."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import torch
from arviz_stats.base import array_stats

import torchmanifold_bayes as tmb

from .cases import Case, invariants, score, spiked_table, words


class Directions(torch.nn.Module):
    """A logistic regression on the tanh of a few orthonormal directions, as a user would write it."""

    def __init__(self, start):
        super().__init__()
        self.loadings = tmb.stiefel(*start.shape, dtype=torch.float64)
        self.loadings.data = start.clone()
        self.weights = torch.nn.Parameter(torch.tensor([3.0, 1.5], dtype=torch.float64))

    def log_prob(self, X, y):
        logits = (X @ self.loadings).tanh() @ self.weights
        prior = torch.distributions.Normal(0.0, 5.0).log_prob(self.weights).sum()
        return prior + torch.distributions.Bernoulli(logits=logits).log_prob(y).sum()


class Rows:
    """It stands where a `Case` does."""

    name = "rows"

    def __init__(self):
        generator = torch.Generator().manual_seed(0)
        self.X, self.frame = spiked_table(100_000, 20, [0.0]), torch.eye(20, 2, dtype=torch.float64)
        logits = (self.X @ self.frame).tanh() @ self.X.new_tensor([3.0, 1.5])
        self.y = torch.bernoulli(logits.sigmoid(), generator=generator)

    def start(self):
        return {"loadings": self.frame, "weights": self.X.new_tensor([3.0, 1.5])}

    def user_module(self):
        return Directions(self.frame), (self.X, self.y)


def case_of(job, folder):
    """Without the real tables, one of the same size is simulated."""
    if job != "protein" or (folder / "protein230_edges.csv").exists():
        return Rows() if job == "rows" else Case.named(job, folder)
    scores = spiked_table(230, 3, [0.0]) / 2
    noise = spiked_table(230, 230, [0.0], seed=1)
    upper = (scores * scores.new_tensor([1, 0.7, -0.8]) @ scores.T - 2.3 + noise > 0).triu(1)
    return Case(job, (upper | upper.T).double(), tmb.models.NetworkEigenmodel(230, 3).double())


def summary(quantities):
    """Of `(chain, draw, ·)`."""
    sd = quantities.std((0, 1))
    ess = array_stats.ess(np.moveaxis(quantities, -1, 0), chain_axis=1, draw_axis=2)
    error = sd / np.sqrt(ess)
    return {"mean": quantities.mean((0, 1)).tolist(), "sd": sd.tolist(), "error": error.tolist()}


def sampled(job, device, folder):
    module, data = case_of(job, folder).user_module()
    module = module.to(device)
    if device == "cpu":  # Compiled code is kept on disk, so compiling is paid only once.
        tmb.sample(module, *data, chains=2, warmup=0, draws=4, starts=1, seed=0, progress=False)
    began = time.perf_counter()
    posterior = tmb.sample(module, *data, seed=0, progress=False)
    seconds, quantities = time.perf_counter() - began, invariants(job, posterior)
    again = ""
    if device != "cpu" and posterior.info["graphs"] == "used":  # The first call also loads CUDA's libraries.
        began = time.perf_counter()
        tmb.sample(module, *data, seed=0, progress=False)
        again = f" ({time.perf_counter() - began:.1f} s again)"
    found, graphs = score(quantities), posterior.info.get("graphs", "used")
    text = f"{seconds:.1f} s{again}, {posterior.chains} chains, R-hat {found['rhat']:.3f}, ESS {found['ess']:.0f}"
    return summary(quantities) | {
        "text": text + f", graphs {graphs}" * (graphs != "used" and "TMB" not in graphs)
    }


def counts(device, folder):
    if (folder / "nsf_counts.csv.gz").exists():
        X = words(folder, 4000, 3000)
    else:
        rates = (spiked_table(4000, 3000, np.geomspace(300, 60, 10).tolist()) / 10 - 3).exp()
        X = torch.poisson(rates, torch.Generator().manual_seed(0))
    model = tmb.models.ExponentialFamilyPCA(3000, 10, "poisson").to(device)
    began = time.perf_counter()
    guide = tmb.fit_laplace(model, X, seed=0, progress=False)
    text = f"{time.perf_counter() - began:.1f} s, {'converged' if guide.converged else 'not converged'}"
    # The two devices stop their sweeps within a share of an sd of each other, which so few draws allow for.
    return summary(guide.sample(50)["mean"][..., :100].double().numpy()) | {"text": text}


def by_numpyro(job, folder):
    import jax

    from . import numpyro_rival

    if jax.default_backend() != "gpu":
        return {"text": "skipped: JAX has no GPU"}
    result = numpyro_rival.run(case_of(job, folder), 0, limit=30, chains=16)
    return {"text": f"{result['seconds']:.1f} s, {'converged' if result['converged'] else 'not converged'}"}


if __name__ == "__main__":
    job, side, folder = sys.argv[1], sys.argv[2], Path(sys.argv[3])
    device = "cpu" if side == "cpu" else "cuda"
    torch.set_num_threads(2)
    if side == "numpyro":
        result = by_numpyro(job, folder)
    else:
        result = counts(device, folder) if job == "counts" else sampled(job, device, folder)
    print(json.dumps(result))

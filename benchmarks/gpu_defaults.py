"""How many steps in a row a run takes to converge, by its chains, its warm-up and the draws before its first look.

A GPU moves many chains in the time of one, so there this count stands for the time to an answer. It is the same on a CPU,
where it is measured. A figure is the geometric mean of the seeds.
"""

import dataclasses
import itertools
import multiprocessing
import warnings
from statistics import geometric_mean
from unittest import mock

import torch
from sklearn.datasets import load_wine

import torchmanifold_bayes as tmb
from torchmanifold_bayes.inference.mcmc.driver import stopping

from .cases import Case
from .report import publish

JOBS, SEEDS = ("small", "mid", "surplus", "factors"), (0, 1, 2)
SETTINGS = [
    (4, 150, 500),
    (16, 150, 200),
    (16, 75, 200),
    (16, 150, 400),
    (16, 150, 100),
    (64, 150, 200),
    (64, 75, 200),
]


def module_and_data(job):
    if job == "factors":
        return tmb.models.FactorAnalysis(13, 2).double(), (load_wine().data,)
    return Case.named(job).user_module()


def steps(setting, job, seed):
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    (chains, warmup, first), (module, data) = setting, module_and_data(job)
    plan = dataclasses.replace(stopping.STOPPING, first_draws=first, first_draws_in_all=0)
    with mock.patch.object(stopping, "STOPPING", plan):
        posterior = tmb.sample(
            module, *data, chains=chains, warmup=warmup, starts=1, seed=seed, progress=False
        )
    count = posterior.info["gradients"] / chains
    print(*setting, job, seed, count, posterior.draws, posterior.diagnose().converged, flush=True)
    return count if posterior.diagnose().converged else float("inf")


if __name__ == "__main__":
    runs = list(itertools.product(SETTINGS, JOBS, SEEDS))
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        counts = dict(zip(runs, pool.starmap(steps, runs, 1), strict=True))
    rows = []
    for setting in SETTINGS:
        means = [geometric_mean(counts[setting, job, seed] for seed in SEEDS) for job in JOBS]
        rows.append([*setting, *(f"{mean:,.0f}" for mean in (*means, geometric_mean(means)))])
    publish("gpu-defaults", ["chains", "warm-up", "first look", *JOBS, "all"], rows)

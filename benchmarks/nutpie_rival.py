"""nutpie's NUTS on a PyMC model with Numba's back end, in float64, with two chains on two cores."""

import time

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt

from .cases import invariants, score
from .report import peak_mb

WARMUP, POLL_SECONDS = 1000, 0.3
DRAWS = {"small": 30_000, "mid": 10_000, "surplus": 15_000, "protein": 1500, "bits": 6000, "big": 1000}
LOW_RANK = ("small", "mid", "surplus")
"""The cases that also run with the low-rank mass matrix. Its warm-up takes over half a minute even on these."""


def gram_schmidt(free, rank):
    """Written out, it is several times as fast as a factorisation."""
    columns = []
    for j in range(rank):
        column = free[:, j]
        for earlier in columns:
            column = column - (earlier @ column) * earlier
        columns.append(column / pt.sqrt(column @ column))
    return pt.stack(columns, 1)


def flat(name, start):
    return pm.Flat(name, shape=start.shape, initval=start)


def decreasing(start):
    gaps = flat("gaps", np.log(-np.diff(start, append=0)))
    pm.Potential("gap_measure", gaps.sum())
    return pm.Deterministic("scales", pt.cumsum(pt.exp(gaps)[::-1])[::-1])


def log_density(case, start, frame):
    if case.name == "protein":
        pairs, signs = (part.numpy() for part in case.pairs())
        eigenvalues, intercept = (flat(name, start[name]) for name in ("eigenvalues", "intercept"))
        eta = ((frame * eigenvalues) @ frame.T).ravel()[pairs] + intercept
        prior = (eigenvalues**2).sum() / 230 + intercept**2 / 100
        return pt.log(pt.erfc(eta * (signs * -(0.5**0.5)))).sum() - prior / 2
    scales = decreasing(start["scales"])
    if case.name == "bits":
        cells, mask = case.data.nan_to_num(0.0).numpy(), (~case.data.isnan()).double().numpy()
        scores, mean = (flat(name, start[name]) for name in ("scores", "mean"))
        eta = scores @ (frame * scales).T + mean
        prior = (scores**2).sum() + (scales**2).sum() / 64 + (mean**2).sum() / 25
        return (cells * eta - mask * pt.softplus(eta)).sum() - prior / 2
    log_noise, scatter = flat("log_noise", np.log(start["noise"])), case.scatter.numpy()
    noise, signal, (d, k) = (
        pm.Deterministic("noise", pt.exp(log_noise)) ** 2,
        scales**2,
        start["loadings"].shape,
    )
    along = (scatter @ frame * frame).sum(0)
    quadratic = (np.trace(scatter) - (along * signal / (signal + noise)).sum()) / noise
    logdet = pt.log(signal + noise).sum() + (d - k) * pt.log(noise)
    prior = (signal.sum() / 4 + noise) / case.unit**2
    return log_noise - 0.5 * (quadratic + (len(case.data) - 1) * logdet + prior)


def compiled_model(case):
    start = {name: value.numpy() for name, value in case.start().items()}
    n, k = start["loadings"].shape
    with pm.Model() as model:
        free = pm.Normal("Z", shape=(n, k), initval=start["loadings"] * n**0.5)
        pm.Potential("density", log_density(case, start, pm.Deterministic("loadings", gram_schmidt(free, k))))
    return nutpie.compile_pymc_model(
        model, backend="numba", jitter_rvs=set(), default_initialization_strategy="support_point"
    )


def timed(model, draws, is_low_rank, seed, limit):
    """The trace, and the seconds of the slower chain's warm-up and draws."""
    began, drawing = time.perf_counter(), None
    options = {"low_rank_modified_mass_matrix": is_low_rank, "progress_bar": False, "blocking": False}
    sampler = nutpie.sample(model, draws=draws, tune=WARMUP, chains=2, cores=2, seed=seed + 1, **options)
    while drawing is None and time.perf_counter() - began < limit:
        time.sleep(POLL_SECONDS)
        now, steps = time.perf_counter(), sampler.inspect().sample_stats["n_steps"].values
        if steps.size and (done := int((steps > 0).sum(1).min())):
            drawing = now, done
    try:
        trace = sampler.wait(timeout=max(began + limit - time.perf_counter(), 0.01))
    except TimeoutError:
        trace = sampler.abort()
    ended, made = time.perf_counter(), int((trace.sample_stats["n_steps"].values > 0).sum(1).min())
    if drawing is None or made <= drawing[1]:
        raise TimeoutError(f"nutpie's draws could not be timed within {limit:g} s.")
    sampling = (ended - drawing[0]) * made / (made - drawing[1])
    return (
        trace.isel(draw=slice(made), groups=["posterior", "sample_stats"]),
        ended - began - sampling,
        sampling,
    )


def measured(name, trace, setup, sampling):
    """The answer is at the first draws that converge. Checking that is not charged."""
    names = ("loadings", "scales", "noise", "mean", "eigenvalues", "intercept")
    kept = invariants(name, {key: trace.posterior[key] for key in names if key in trace.posterior})
    draws, enough, converged = kept.shape[1], 0, False
    while not converged and enough < draws:
        enough = min(max(round(1.1 * enough), 200), draws)
        result = score(kept[:, :enough])
        converged = result["rhat"] <= 1.01 and result["ess"] >= 400
    gradients = sum(int(stats["n_steps"].sum()) for stats in (trace.warmup_sample_stats, trace.sample_stats))
    answer = {"seconds": setup + sampling * enough / draws, "converged": converged}
    return score(kept) | answer | {"sampling_seconds": sampling, "gradients": gradients, "draws": 2 * draws}


def run(case, seed, least_draws=0, limit=600.0):
    """Each figure is the better of the mass matrices'. The memory is that of the diagonal one's whole run."""
    began = time.perf_counter()
    model, runs = compiled_model(case), []
    compiling = time.perf_counter() - began
    for is_low_rank in (False, True)[: 1 + (case.name in LOW_RANK)]:
        trace, warming, sampling = timed(model, DRAWS[case.name], is_low_rank, seed, limit)
        runs.append({"peak_mb": peak_mb()} | measured(case.name, trace, compiling + warming, sampling))
    first = min(runs, key=lambda each: (not each["converged"], each["seconds"]))
    fastest = max(runs, key=lambda each: each["ess"] / each["sampling_seconds"])
    return fastest | {
        "seconds": first["seconds"],
        "converged": first["converged"],
        "peak_mb": runs[0]["peak_mb"],
    }

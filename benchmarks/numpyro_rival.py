"""NumPyro's NUTS on the polar expansion, in float64, with two chains on two cores, or with many on a GPU."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from numpyro.infer import NUTS

from .cases import invariants, score
from .report import peak_mb

numpyro.set_host_device_count(2)
numpyro.enable_x64()

# The best of diagonal or dense mass, and of 300 or 1,000 warm-up iterations, in trial runs.
SETTINGS = {
    "small": (True, 1000),
    "mid": (True, 1000),
    "protein": (False, 1000),
    "bits": (False, 1000),
}


def constrained(free):
    values, vectors = jnp.linalg.eigh(free["Z"].T @ free["Z"])
    result = {name: value for name, value in free.items() if name != "Z"}
    result["loadings"] = free["Z"] @ (vectors / jnp.sqrt(values)) @ vectors.T
    if "gaps" in free:
        result["scales"] = jnp.cumsum(jnp.exp(free["gaps"])[::-1])[::-1]
    if "log_noise" in free:
        result["noise"] = jnp.exp(free["log_noise"])
    return result


def log_density(case):
    if case.name == "protein":
        pairs, signs = (jnp.asarray(part.numpy()) for part in case.pairs())

        def protein(v):
            eta = ((v["loadings"] * v["eigenvalues"]) @ v["loadings"].T).ravel()[pairs] + v["intercept"]
            prior = jnp.sum(v["eigenvalues"] ** 2) / 230 + v["intercept"] ** 2 / 100
            return jnp.log(jax.scipy.special.erfc(-signs * eta * 0.5**0.5)).sum() - prior / 2

        return protein
    if case.name == "rows":
        X, y = jnp.asarray(case.X.numpy()), jnp.asarray(case.y.numpy())

        def directions(v):
            logits = jnp.tanh(X @ v["loadings"]) @ v["weights"]
            return jnp.sum(y * logits - jax.nn.softplus(logits)) - jnp.sum(v["weights"] ** 2) / 50

        return directions
    if case.name == "bits":
        cells, mask = jnp.asarray(case.data.nan_to_num(0.0).numpy()), jnp.asarray(~case.data.isnan().numpy())

        def bits(v):
            eta = v["scores"] @ (v["loadings"] * v["scales"]).T + v["mean"]
            prior = jnp.sum(v["scores"] ** 2) + jnp.sum(v["scales"] ** 2) / 64 + jnp.sum(v["mean"] ** 2) / 25
            return jnp.sum(cells * eta - mask * jax.nn.softplus(eta)) - prior / 2 + v["gaps"].sum()

        return bits
    scatter, rows, unit = jnp.asarray(case.scatter.numpy()), len(case.data), case.unit

    def ppca(v):
        (d, k), noise, signal = v["loadings"].shape, v["noise"] ** 2, v["scales"] ** 2
        along = jnp.sum(scatter @ v["loadings"] * v["loadings"], 0)
        quadratic = (jnp.trace(scatter) - jnp.sum(along * signal / (signal + noise))) / noise
        logdet = jnp.log(signal + noise).sum() + (d - k) * jnp.log(noise)
        return (
            v["gaps"].sum()
            + v["log_noise"]
            - 0.5 * (quadratic + (rows - 1) * logdet + (signal.sum() / 4 + noise) / unit**2)
        )

    return ppca


def free_start(case):
    start = {name: value.numpy() for name, value in case.start().items()}
    n, k = start["loadings"].shape
    # Equal column lengths would tie the eigenvalues of ZᵀZ, where the gradient of eigh is NaN.
    free = {"Z": start["loadings"] * np.sqrt(n + np.linspace(-1, 1, k) * n**0.5)}
    if "scales" in start:
        free["gaps"] = np.log(-np.diff(start["scales"], append=0))
    if "noise" in start:
        return free | {"log_noise": np.log(start["noise"])}
    return free | {
        name: start[name]
        for name in ("mean", "scores", "eigenvalues", "intercept", "weights")
        if name in start
    }


def run(case, seed, least_draws=0, limit=600.0, settings=None, chains=2):
    """Samples until it has converged and has `least_draws` in all, or to `limit` seconds.

    The whole run is one compiled loop, and checking convergence is not charged to it.
    """
    dense, warmup = settings or SETTINGS.get(case.name, (False, 300))
    density, start, chunk = log_density(case), free_start(case), 100 if least_draws else 20
    spread = jax.pmap if chains <= jax.local_device_count() else lambda function: jax.jit(jax.vmap(function))
    began = time.perf_counter()
    kernel = NUTS(
        potential_fn=lambda free: jnp.sum(free["Z"] ** 2) / 2 - density(constrained(free)), dense_mass=dense
    )
    state = spread(lambda key: kernel.init(key, warmup, start, (), {}))(
        jax.random.split(jax.random.PRNGKey(seed), chains)
    )

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, ({k: v for k, v in constrained(state.z).items() if k != "scores"}, state.num_steps)

    advance = spread(lambda state: jax.lax.scan(step, state, length=chunk))
    gradients = 0
    for _ in range(warmup // chunk):
        state, (_, steps) = advance(state)
        gradients += int(steps.sum())
    setup, sampling, kept, check_at, answer = time.perf_counter() - began, 0.0, [], 1, None
    while True:
        began = time.perf_counter()
        state, (draws, steps) = advance(state)
        gradients += int(steps.sum())
        sampling += time.perf_counter() - began
        kept.append(invariants(case.name, draws))
        late = setup + sampling > limit
        if answer is None and (len(kept) >= check_at or late):
            result, check_at = score(np.concatenate(kept, 1)), 1.1 * len(kept)
            if (converged := result["rhat"] <= 1.01 and result["ess"] >= 400) or late:
                answer = {"seconds": setup + sampling, "converged": converged, "peak_mb": peak_mb()}
        if answer and (chains * chunk * len(kept) >= least_draws or late):
            counts = {
                "sampling_seconds": sampling,
                "gradients": gradients,
                "draws": chains * chunk * len(kept),
            }
            return score(np.concatenate(kept, 1)) | answer | counts

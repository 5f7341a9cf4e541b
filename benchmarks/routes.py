"""Each kernel and chart on one posterior, and what a leapfrog step costs."""

import functools
import os
import time
import warnings
from unittest import mock

import torch

import torchmanifold_bayes as tmb
from torchmanifold_bayes.inference.distributed import Pool
from torchmanifold_bayes.inference.mcmc.base import Context
from torchmanifold_bayes.parameters.density import Density
from torchmanifold_bayes.parameters.target import Target

from .cases import Case, invariants, score
from .report import median_times, publish

HMC = tmb.kernels.GeodesicHMC
ROUTES = {
    "`GeodesicHMC()`": (HMC(), None),
    '`flow="exact"`': (HMC("exact"), None),
    '`flow="embedded"`': (HMC("embedded", max_steps=24), None),
    "`NUTS(max_depth=6)`": (tmb.kernels.NUTS(max_depth=6), None),
    "`tmb.Polar()`": (HMC(max_steps=24), lambda start: tmb.Polar()),
    "`tmb.Givens(center=start)`": (HMC(max_steps=24), lambda start: tmb.Givens(center=start)),
}


def compare_routes(case):
    for name, (kernel, chart) in ROUTES.items():
        module, data = case.user_module()
        module = module if chart is None else tmb.constrain(module, "loadings", chart(module.loadings.data))
        began = time.perf_counter()
        posterior = tmb.sample(
            module, *data, kernel=kernel, chains=8, warmup=100, draws=200, seed=0, progress=False
        )
        seconds, result = time.perf_counter() - began, score(invariants(case.name, posterior))
        figures = (result["ess"] / seconds, 1000 * result["ess"] / posterior.info["gradients"], seconds)
        yield [name, *(f"{x:.3g}" if x < 100 else f"{x:.0f}" for x in figures), f"{result['rhat']:.3f}"]
    for name, fit in {"`fit_vi`": tmb.fit_vi, "`fit_map`": tmb.fit_map}.items():
        module, data = case.user_module()
        began = time.perf_counter()
        fit(module, *data, seed=0, progress=False)
        yield [name, "", "", f"{time.perf_counter() - began:.2g}", ""]


STEP_ROUTES = {
    "plain torch": {"TMB_NATIVE": "0", "TMB_RECORD": "0"},
    "replayed torch": {"TMB_NATIVE": "0", "TMB_RECORD": "1"},
    "default": {"TMB_NATIVE": "1", "TMB_RECORD": "1"},
}


@torch.no_grad()
def step_row(name, side, chains=8, steps=12):
    """Microseconds per leapfrog step of all chains, by each route."""
    case, generator = Case.named(name), torch.Generator().manual_seed(0)
    module, data = (case.model, (case.data,)) if side == "built-in" else case.user_module()
    target, functions = Target(module, data, None, generator), {}
    for route, settings in STEP_ROUTES.items():
        with mock.patch.dict(os.environ, settings):
            custom = target.module.batched_density(*data) if side == "built-in" else None
            sampler = HMC().start(Context(Density(target, chains, custom), generator, Pool()))
            step = torch.full_like(sampler.state.log_prob, 0.01)
            functions[route] = functools.partial(
                sampler.system.transition, sampler.state, step, steps, generator
            )
            functions[route]()
    times = median_times(functions)
    return [f"`{name}`, {side}", *(f"{1000 * ms / steps:,.0f}" for ms in times.values()), sampler.evaluation]


if __name__ == "__main__":
    warnings.simplefilter("ignore", tmb.InferenceWarning)
    score(torch.randn(2, 20, 1).numpy())
    cases = [(name, side) for name in ("small", "mid", "big") for side in ("built-in", "user-written")]
    publish("steps", ["µs per step", *STEP_ROUTES, "its density is"], [step_row(*case) for case in cases])
    publish(
        "routes",
        ["method", "ESS/s", "ESS per 1,000 gradients", "seconds", "R-hat"],
        list(compare_routes(Case.named("mid"))),
        "inference.md",
    )

"""Each kernel and chart on one posterior; where a step's time goes; and when compiling pays."""

import argparse
import os
import tempfile
import time
import warnings

import torch

import torchmanifold_bayes as tmb
from torchmanifold_bayes.inference.distributed import Pool
from torchmanifold_bayes.inference.mcmc.base import Context
from torchmanifold_bayes.inference.mcmc.compiling import compile_sampler
from torchmanifold_bayes.parameters.density import Density
from torchmanifold_bayes.parameters.target import Target

from .cases import Case, invariants, score
from .report import in_fresh_process, median_times, print_result, publish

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


def step_times(name, side, compiles):
    case, generator = Case.named(name), torch.Generator().manual_seed(0)
    module, data = (case.model, (case.data,)) if side == "built-in" else case.user_module()
    target = Target(module, data, None, generator)
    density = Density(
        target,
        8 if name == "big" else 64,
        target.module.batched_density(*data) if side == "built-in" else None,
    )
    sampler = HMC().start(Context(density, generator, Pool()))
    system, state = sampler.system, sampler.state
    momentum, strides = (
        system.momentum(state.position, generator),
        system.strides(torch.full_like(state.log_prob, 0.01)),
    )

    def gradients():
        with torch.inference_mode(density.closed_form):
            return [density(state.position, False) for _ in range(12)]

    functions = {"step": lambda: system.integrate(state, momentum, strides, 12), "density": gradients}
    result = {key: value / 12 for key, value in median_times(functions).items()}
    if compiles == "True":
        began = time.perf_counter()
        compile_sampler(sampler)
        functions["step"]()
        result |= {
            "compile_seconds": time.perf_counter() - began,
            "compiled": median_times({"step": functions["step"]})["step"] / 12,
        }
    return result


def step_rows():
    for name, side in [
        ("small", "built-in"),
        ("mid", "built-in"),
        ("mid", "user-written"),
        ("big", "built-in"),
    ]:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
            run = in_fresh_process(__spec__.name, name, side, (name, side) == ("mid", "built-in"))
        row = [f"`{name}`, {side}", f"{run['step']:.2f}", f"{run['density'] / run['step']:.0%}"]
        if "compiled" in run:
            gain = run["step"] - run["compiled"]
            row += [
                f"{run['compiled']:.2f}",
                f"{run['compile_seconds']:.0f}",
                f"{round(1000 * run['compile_seconds'] / gain, -3):,.0f}" if gain > 0 else "never",
            ]
        yield row + [""] * (6 - len(row))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--one", nargs=3, help=argparse.SUPPRESS)
    warnings.simplefilter("ignore", tmb.InferenceWarning)
    if one := parser.parse_args().one:
        print_result(step_times(*one))
    else:
        score(torch.randn(2, 20, 1).numpy())
        publish(
            "routes",
            ["route", "ESS/s", "ESS per 1,000 gradients", "seconds", "R-hat"],
            list(compare_routes(Case.named("mid"))),
            "inference.md",
        )
        publish(
            "steps",
            [
                "case",
                "ms per step",
                "density's share",
                "ms compiled",
                "seconds to compile",
                "steps to break even",
            ],
            list(step_rows()),
        )

"""Seconds to an answer and effective draws per second, beside other samplers. Writes to docs/performance.md."""

import argparse
import json
import time
from importlib import import_module
from pathlib import Path
from statistics import median

from .report import DOCS, in_fresh_process, peak_mb, print_result, publish

OURS, RIVALS = ("built-in", "user-written"), ("nutpie", "NumPyro", "Pyro", "Mici", "geoopt")
NAMES = ("small", "mid", "surplus", "protein", "bits", "big")
LONG_DRAWS = {"small": 60_000, "mid": 60_000, "surplus": 60_000}
"""Draws in all for the ESS per second. On the other cases, the run to an answer is long enough."""


def measure(name, side, seed, folder, device):
    from .cases import Case, invariants, score

    case, seed = Case.named(name, folder), int(seed)
    if side in RIVALS[:2]:
        return import_module(f".{side.lower()}_rival", __package__).run(case, seed, LONG_DRAWS.get(name, 0))
    if side in RIVALS:
        from . import other_rivals

        return getattr(other_rivals, side.lower())(case, seed)
    import torchmanifold_bayes as tmb

    module, data = (case.model, (case.data,)) if side == "built-in" else case.user_module()
    module, began = module.to(device), time.perf_counter()
    posterior = tmb.sample(module, *data, seed=seed, progress=False)
    answer = {"seconds": time.perf_counter() - began, "converged": posterior.diagnose().converged}
    answer["peak_mb"] = peak_mb()
    if name in LONG_DRAWS:
        draws = LONG_DRAWS[name] // posterior.chains
        posterior = tmb.sample(module, *data, draws=draws, seed=seed, progress=False)
    info = posterior.info
    sampling = {"sampling_seconds": info["sampling_seconds"], "gradients": info["gradients"]}
    return (
        score(invariants(name, posterior)) | answer | sampling | {"draws": posterior.chains * posterior.draws}
    )


def is_run(name, side, seed):
    """A rival that finds no answer in its time gets one run, and the slowest get only the two smallest cases."""
    if side in RIVALS[2:]:
        return not seed and name in NAMES[:2]
    if name == "big" and side in RIVALS:
        return not seed
    return (name, side) != ("bits", "user-written")


def rate(run):
    return run["ess"] / run["sampling_seconds"]


def has_converged(run):
    return run.get("converged", run["rhat"] <= 1.01 and run["ess"] >= 400)


def table(results):
    def figure(x):
        return f"{x:.3g}" if x < 100 else f"{x:,.0f}"

    for name in NAMES:
        rivals = [runs for side in RIVALS if (runs := results.get(f"{name} {side}"))]
        baseline = max(rivals, key=lambda runs: median(map(rate, runs)), default=None)
        for side in (*OURS, *RIVALS):
            if runs := results.get(f"{name} {side}"):
                ratios = [
                    rate(run) / rate(baseline[i % len(baseline)]) for i, run in enumerate(runs) if baseline
                ]
                seconds = figure(median(run["seconds"] for run in runs))
                yield [
                    f"`{name}`",
                    side,
                    seconds if all(map(has_converged, runs)) else f"none in {seconds}",
                    figure(median(map(rate, runs))),
                    figure(median(ratios)) if ratios else "",
                    figure(median(1000 * run["ess"] / run["gradients"] for run in runs)),
                    f"{max(run['rhat'] for run in runs):.3f}",
                    figure(median(run["peak_mb"] for run in runs)),
                    len(runs),
                ]


def plot(results):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for side, marker in zip((*OURS, *RIVALS), "osPD^vx", strict=True):
        names = [name for name in NAMES if f"{name} {side}" in results]
        axes.plot(
            [median(map(rate, results[f"{name} {side}"])) for name in names],
            list(map(NAMES.index, names)),
            marker,
            label=side,
        )
    axes.set(xscale="log", xlabel="smallest ESS per second after warm-up", yticks=range(6), yticklabels=NAMES)
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    figure.savefig(DOCS / "images" / "performance.png", dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--data", help="the folder with protein230_edges.csv; without it that case is skipped"
    )
    parser.add_argument("--device", default="cpu", help="where this library runs; the rivals stay on the CPU")
    parser.add_argument("--cases", nargs="*", default=NAMES, choices=NAMES)
    parser.add_argument("--sides", nargs="*", default=OURS + RIVALS, choices=OURS + RIVALS)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--results",
        type=Path,
        default=Path(__file__).with_name("samplers.json"),
        help="kept for the rows not rerun",
    )
    parser.add_argument("--one", nargs=5, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        return print_result(measure(*options.one))
    fresh = {}
    if set(options.sides) & set(OURS):
        # Fill the disk cache, so that no run below pays for compiling.
        for side in OURS:
            in_fresh_process(__spec__.name, "small", side, 0, None, options.device)
    for name in (name for name in options.cases if options.data or name != "protein"):
        for seed in range(options.repeats):
            # The sides alternate, so that a slow spell of the machine falls on all of them.
            for side in options.sides:
                if is_run(name, side, seed) and (
                    run := in_fresh_process(__spec__.name, name, side, seed, options.data, options.device)
                ):
                    print(name, side, run, flush=True)
                    fresh.setdefault(f"{name} {side}", []).append(run)
    results = (json.loads(options.results.read_text("utf-8")) if options.results.exists() else {}) | fresh
    options.results.write_text(json.dumps(results, indent=1) + "\n", "utf-8")
    header = [
        "case",
        "sampler",
        "seconds to an answer",
        "ESS/s after warm-up",
        "× the fastest rival",
        "ESS per 1,000 gradients or sweeps",
        "R-hat",
        "peak MB",
        "runs",
    ]
    publish("samplers", header, table(results))
    plot(results)


if __name__ == "__main__":
    main()

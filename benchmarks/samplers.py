"""Effective draws per second beside NumPyro, Pyro, Mici and geoopt. Writes the table and plot of docs/performance.md."""

import argparse
import json
import time
from pathlib import Path
from statistics import median

from .report import DOCS, in_fresh_process, print_result, publish

OURS, RIVALS = ("built-in", "user-written"), ("NumPyro", "Pyro", "Mici", "geoopt")
NAMES = ("small", "mid", "surplus", "protein", "bits", "big")


def measure(name, side, seed, folder, device):
    from .cases import Case, invariants, score

    case, seed = Case.named(name, folder), int(seed)
    if side == "NumPyro":
        from .numpyro_rival import run

        return run(case, seed)
    if side in RIVALS:
        from . import other_rivals

        return getattr(other_rivals, side.lower())(case, seed)
    import torchmanifold_bayes as tmb

    module, data = (case.model, (case.data,)) if side == "built-in" else case.user_module()
    began = time.perf_counter()
    posterior = tmb.sample(module.to(device), *data, seed=seed, progress=False)
    timing = {"seconds": time.perf_counter() - began} | {
        key: posterior.info[key] for key in ("sampling_seconds", "gradients")
    }
    return score(invariants(name, posterior)) | timing


def rate(run):
    return run["ess"] / run["seconds"]


def table(results):
    for name in NAMES:
        baseline = results.get(f"{name} NumPyro")
        for side in (*OURS, *RIVALS):
            if runs := results.get(f"{name} {side}"):
                ratio = (
                    f"{median(rate(run) / rate(baseline[i % len(baseline)]) for i, run in enumerate(runs)):.3g}"
                    if baseline
                    else ""
                )
                ess, seconds, sampling, gradients, memory = (
                    median(run[key] for run in runs)
                    for key in ("ess", "seconds", "sampling_seconds", "gradients", "peak_mb")
                )
                rhat = max(run["rhat"] for run in runs)
                verdict = f"{rhat:.3f}" + " (not converged)" * (
                    rhat > 1.01 or min(run["ess"] for run in runs) < 400
                )
                figures = [
                    f"{x:.3g}" if x < 100 else f"{x:.0f}"
                    for x in (median(map(rate, runs)), ess / sampling, 1000 * ess / gradients, seconds, ess)
                ]
                yield [f"`{name}`", side, ratio, *figures, verdict, f"{memory:.0f}", len(runs)]


def plot(results):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.4), layout="constrained")
    axes = figure.subplots()
    for side, marker in zip((*OURS, *RIVALS), "osD^vx", strict=True):
        names = [name for name in NAMES if f"{name} {side}" in results]
        axes.plot(
            [median(map(rate, results[f"{name} {side}"])) for name in names],
            list(map(NAMES.index, names)),
            marker,
            label=side,
        )
    axes.set(
        xscale="log", xlabel="smallest ESS per second, warm-up included", yticks=range(6), yticklabels=NAMES
    )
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
    for name in (name for name in options.cases if options.data or name != "protein"):
        for seed in range(options.repeats):
            # The sides alternate, so that a slow spell of the machine falls on all of them.
            for side in options.sides:
                absent = (side in RIVALS[1:] and (seed or name not in NAMES[:2])) or (name, side) == (
                    "bits",
                    OURS[1],
                )
                if not absent and (
                    run := in_fresh_process(__spec__.name, name, side, seed, options.data, options.device)
                ):
                    print(name, side, run, flush=True)
                    fresh.setdefault(f"{name} {side}", []).append(run)
    results = (json.loads(options.results.read_text()) if options.results.exists() else {}) | fresh
    options.results.write_text(json.dumps(results, indent=1) + "\n")
    header = [
        "case",
        "sampler",
        "× NumPyro",
        "ESS/s",
        "ESS/s after warm-up",
        "ESS per 1,000 gradients",
        "seconds",
        "ESS",
        "R-hat",
        "peak MB",
        "runs",
    ]
    publish("samplers", header, table(results))
    plot(results)


if __name__ == "__main__":
    main()

"""The CUDA tests, and the same work on the GPU and the CPU, as one report."""

import argparse
import os
import platform
import subprocess
import sys
import time
import warnings

import torch

import torchmanifold_bayes as tmb

from .cases import Case, invariants, score
from .report import DOCS, as_table, median_times

SIZES = ((512, 64), (4096, 16), (256, 256))


def run_tests():
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=line",
        "-rf",
        "tests/test_devices.py",
        "-k",
        "cuda",
    ]
    result = subprocess.run(command, cwd=DOCS.parent, capture_output=True, text=True)
    return result.returncode, result.stdout.strip()


def sampling(name, side, device):
    case = Case.named(name)
    module, data = (case.model, (case.data,)) if side == "built-in" else case.user_module()
    began = time.perf_counter()
    posterior = tmb.sample(module.to(device), *data, seed=0, progress=False)
    seconds, found = time.perf_counter() - began, score(invariants(name, posterior))
    rate = found["ess"] / posterior.info["sampling_seconds"]
    return [f"{seconds:.1f}", posterior.chains, f"{rate:.0f}", f"{found['rhat']:.3f}"]


def layer_step(layer, device):
    layer, x = layer.to(device), torch.randn(128, layer.in_features, device=device)
    optimizer = torch.optim.Adam(layer.parameters())

    def step():
        optimizer.zero_grad()
        layer(x).tanh().sum().backward()
        optimizer.step()
        if x.is_cuda:
            torch.cuda.synchronize()

    return step


def layers(n, k, device):
    kinds = (torch.nn.Linear, tmb.nn.OrthogonalLinear)
    return [
        f"{t:.2f}" for t in median_times({kind: layer_step(kind(n, k), device) for kind in kinds}, 3).values()
    ]


def rows(measure, settings, devices, width):
    """A failure is a finding too, and must not cost the rest of the report."""
    for setting in settings:
        for device in devices:
            print(*setting, device, file=sys.stderr, flush=True)
            try:
                yield [*setting, device, *measure(*setting, device)]
            except Exception as error:
                yield [*setting, device, f"FAILED: {error!r:.200}", *[""] * (width - 1)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda", help='"cpu" only tries the report itself')
    parser.add_argument(
        "--cases", nargs="*", default=["mid", "big", "bits"], choices=["small", "mid", "big", "bits"]
    )
    options = parser.parse_args()
    if options.device != "cpu" and not torch.cuda.is_available():
        sys.exit(
            f"torch {torch.__version__} finds no CUDA device. Check nvidia-smi, or set TORCH to a build with CUDA."
        )
    warnings.simplefilter("ignore")
    devices, (status, tests) = list(dict.fromkeys([options.device, "cpu"])), run_tests()
    name = "no GPU" if options.device == "cpu" else torch.cuda.get_device_name(options.device)
    runs = [(c, side) for c in options.cases for side in ("built-in", "user-written")[: 1 + (c != "bits")]]
    parts = [
        f"# {name}\n\ntorch {torch.__version__}, CUDA {torch.version.cuda}, Python {platform.python_version()}, "
        f"{os.cpu_count()} cores",
        f"## Tests\n\n```text\n{tests}\n```",
        "## Sampling with the defaults",
        as_table(
            ["case", "model", "device", "seconds", "chains", "ESS/s", "R-hat"],
            rows(sampling, runs, devices, 4),
        ),
        "## A layer's Adam step, in ms",
        as_table(["in", "out", "device", "unconstrained", "orthonormal"], rows(layers, SIZES, devices, 2)),
    ]
    print(report := "\n\n".join(parts))
    sys.exit(status or "FAILED" in report)


if __name__ == "__main__":
    main()

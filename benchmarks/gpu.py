"""The CUDA tests, and then five jobs on the GPU with graphs and without, on two CPU cores, and by NumPyro on the same GPU.

The package need not be installed, only its requirements, pandas and pytest. It prints as it goes, and ends within eight
minutes. Each run has a process and a time limit of its own.
"""

import argparse
import importlib.util
import json
import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from .report import DOCS, as_table

JOBS = ("mid", "big", "protein", "counts", "rows")
SIDES = {"graphs": "GPU, graphs", "plain": "GPU, no graphs", "numpyro": "NumPyro, GPU", "cpu": "CPU"}
BUDGET, TESTS_LIMIT, RUN_LIMIT, CPU_LIMIT, LEAST_LIMIT = 460, 120, 45, 300, 12
"""Seconds."""
SPARE_CORES = 6
"""With so many, the CPU's runs go on beside the GPU's."""
MOST_WORKERS = 12
"""Each takes about a gigabyte of the GPU's memory."""
AGREEMENT = 4.5, 0.1
"""In Monte Carlo standard errors; and in posterior sds, for an approximation that has no such error."""


def in_process(arguments, limit, **settings):
    """The output and the exit status, which is None after the limit."""
    options = {"cwd": DOCS.parent, "env": os.environ | settings, "timeout": limit}
    command = [sys.executable, "-W", "ignore", "-m", *arguments]
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **options)
    except subprocess.TimeoutExpired as late:
        return (late.stdout or b"").decode(errors="replace"), None
    return done.stdout.decode(errors="replace"), done.returncode


def cuda_tests():
    """They wait mostly for Python, so several processes share the GPU if pytest-xdist is there."""
    workers = ["-n", str(min(os.cpu_count() or 1, MOST_WORKERS))] * bool(importlib.util.find_spec("xdist"))
    files = ["tests/test_devices.py", "tests/test_pretend_device.py"]
    arguments = ["pytest", "--noconftest", "-q", "--tb=line", "-rf", *workers, *files, "-k", "cuda"]
    output, status = in_process(arguments, TESTS_LIMIT, OMP_NUM_THREADS="1", MPLBACKEND="Agg")
    return output.strip()[-4000:], status


def reason_to_skip(job, side, limit):
    if side != "cpu" and not torch.cuda.is_available():
        return "no GPU"
    if job == "counts" and side in ("plain", "numpyro"):
        return "it is fitted by blocks"
    if side == "numpyro" and not importlib.util.find_spec("numpyro"):
        return "no NumPyro"
    return "out of time" if limit < LEAST_LIMIT else None


def measured(job, side, limit, folder):
    if reason := reason_to_skip(job, side, limit):
        result = {"text": f"skipped: {reason}"}
    else:
        settings = {"TMB_GRAPHS": "0" if side == "plain" else "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
        output, status = in_process(["benchmarks.gpu_jobs", job, side, str(folder)], limit, **settings)
        lines = output.strip().splitlines() or [""]
        if status == 0:
            result = json.loads(next(line for line in reversed(lines) if line.startswith("{")))
        else:
            result = {"text": f"over {limit:.0f} s" if status is None else f"FAILED: {lines[-1][:200]}"}
            print(*lines[-12:] * (status is not None), sep="\n")
    print(f"{job}, {SIDES[side]}: {result['text']}", flush=True)
    return result


def distance(own, reference):
    """Whether two runs agree, and by how much they differ at most."""
    if "mean" not in own or "mean" not in reference:
        return "not checked"
    (first, sd, error), (second, _, other) = (
        torch.tensor([run[key] for key in ("mean", "sd", "error")]) for run in (own, reference)
    )
    gaps, errors = (first - second).abs(), error.hypot(other)
    agrees = bool((gaps <= (AGREEMENT[0] * errors).maximum(AGREEMENT[1] * sd)).all())
    return f"{'agrees' if agrees else 'FAILED: differs'}, {(gaps / sd).max():.2f} sd"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="*", default=JOBS, choices=JOBS)
    parser.add_argument("--skip", nargs="*", default=(), choices=("tests", *SIDES))
    parser.add_argument(
        "--data", type=Path, default=DOCS.parents[1] / "shared" / "data", help="the folder of tables"
    )
    options, end, has_gpu = parser.parse_args(), time.monotonic() + BUDGET, torch.cuda.is_available()
    card = torch.cuda.get_device_name() if has_gpu else "no GPU"
    print(
        f"{card}; torch {torch.__version__}, Python {platform.python_version()}, {os.cpu_count()} cores",
        flush=True,
    )

    def run(job, side):
        if side in options.skip:
            return {"text": "skipped"}
        limit = min(CPU_LIMIT if side == "cpu" else RUN_LIMIT, end - time.monotonic())
        return measured(job, side, limit, options.data.resolve())

    with ThreadPoolExecutor(1) as pool:
        is_beside = has_gpu and (os.cpu_count() or 1) >= SPARE_CORES
        waiting = {job: pool.submit(run, job, "cpu") for job in options.cases if is_beside}
        tests, status = cuda_tests() if has_gpu and "tests" not in options.skip else ("skipped", 0)
        print(f"CUDA tests: {tests}" + " (stopped at the limit)" * (status is None), flush=True)
        # What matters most comes first, in case the time runs out.
        sides = ["graphs", *["cpu"] * (not is_beside), "plain", "numpyro"]
        results = {(job, side): run(job, side) for side in sides for job in options.cases}
        results |= {(job, "cpu"): result.result() for job, result in waiting.items()}
    rows = [
        [
            job,
            *(results[job, side]["text"] for side in SIDES),
            distance(results[job, "graphs"], results[job, "cpu"]),
        ]
        + [distance(results[job, "plain"], results[job, "cpu"])]
        for job in options.cases
    ]
    print(table := as_table(["job", *SIDES.values(), "graphs beside the CPU", "no graphs beside it"], rows))
    sys.exit(bool(status) or "FAILED" in table)


if __name__ == "__main__":
    main()

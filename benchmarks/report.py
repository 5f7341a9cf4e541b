"""Measuring in a fresh process, and writing tables into the manual."""

import json
import re
import statistics
import subprocess
import sys
import time
from pathlib import Path

import psutil

DOCS = Path(__file__).parent.parent / "docs"


def in_fresh_process(module, *arguments, limit=1500):
    """The JSON that `python -m module --one ...` prints last, or None if it fails or runs over the limit."""
    command = [sys.executable, "-W", "ignore", "-m", module, "--one", *map(str, arguments)]
    try:
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, timeout=limit, check=True).stdout
    except subprocess.SubprocessError as error:
        print(error, file=sys.stderr)
        return None
    return json.loads(output.splitlines()[-1])


def peak_mb():
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset / 2**20
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def print_result(result):
    print(json.dumps({"peak_mb": peak_mb()} | result))


def as_table(header, rows):
    return "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )


def publish(marker, header, rows, page="performance.md"):
    """Print a table, and put it between the page's two `<!-- marker -->` lines."""
    print(table := as_table(header, rows))
    path, tag = DOCS / page, f"<!-- {marker} -->"
    path.write_text(
        re.sub(f"{tag}.*?{tag}", lambda _: f"{tag}\n{table}\n{tag}", path.read_text("utf-8"), flags=re.S),
        "utf-8",
    )


def median_times(functions, rounds=7, seconds=0.15):
    """Milliseconds per call. The functions take turns, so that a slow spell of the machine falls on all."""
    times = {name: [] for name in functions}
    for _ in range(rounds + 1):
        for name, function in functions.items():
            if times[name] and times[name][0] > 3000:
                continue  # One call is enough for a function this slow.
            began, calls = time.perf_counter(), 0
            while not calls or time.perf_counter() - began < seconds:
                function()
                calls += 1
            times[name].append(1000 * (time.perf_counter() - began) / calls)
    return {name: statistics.median(values[1:] or values) for name, values in times.items()}

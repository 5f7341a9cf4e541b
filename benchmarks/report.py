"""Measuring in a fresh process, and writing tables into the manual."""

import json
import re
import resource
import subprocess
import sys
from pathlib import Path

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


def print_result(result):
    print(json.dumps(result | {"peak_mb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}))


def publish(marker, header, rows, page="performance.md"):
    """Print a table, and put it between the page's two `<!-- marker -->` lines."""
    table = "\n".join(
        "| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows]
    )
    print(table)
    path, tag = DOCS / page, f"<!-- {marker} -->"
    path.write_text(
        re.sub(f"{tag}.*?{tag}", lambda _: f"{tag}\n{table}\n{tag}", path.read_text(), flags=re.S)
    )

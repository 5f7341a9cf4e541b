"""The slow tests that CI has time for: the calibration entries that a change reaches, and a rotating share of all the rest.

    python -m tests.calibration.selection [--since REVISION]      prints their ids
    python -m tests.calibration.selection --record                rewrites reach.json

reach.json says which source files each entry runs. Record it again after adding an entry or moving a file.
"""

import argparse
import functools
import json
import re
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

ROOT = Path(__file__).parents[2]
PACKAGE, REACH = ROOT / "torchmanifold_bayes", Path(__file__).with_name("reach.json")
ENTRY = (
    "tests/calibration/test_calibration.py::test_the_joint_law_is_kept_and_a_tempered_likelihood_would_show"
)
ROTATING_SHARE = 1 / 8
"""Of the slow tests. The number of commits picks the share, which runs even if a change has reached many entries."""
MOST_REACHED = 40
"""Entries in one run, those of the least shared files first. A file that most entries run is covered by any of them."""


def git(*arguments):
    return subprocess.run(
        ["git", *arguments], cwd=ROOT, capture_output=True, text=True, check=True
    ).stdout.split()


def changed_files(since):
    """By default, in the day before the last commit: a fresh clone does not say where a submission began."""
    if since is None:
        moment = int(git("log", "-1", "--format=%ct")[0]) - 86_400
        since = (
            git("rev-list", "-1", f"--before={moment}", "HEAD") or git("rev-list", "--max-parents=0", "HEAD")
        )[0]
    return [name.removeprefix(f"{PACKAGE.name}/") for name in git("diff", "--name-only", since)]


def chosen(slow, reach, changed, turn):
    """`slow` are the ids of all slow tests, and `turn` counts the commits."""
    files = sorted((name for name in changed if name in reach), key=lambda name: len(reach[name]))
    reached = list(dict.fromkeys(f"{ENTRY}[{entry}]" for name in files for entry in reach[name]))[
        :MOST_REACHED
    ]
    period = round(1 / ROTATING_SHARE)
    return list(dict.fromkeys([*reached, *slow[turn % period :: period]]))


def with_compiled_callees(files):
    """Python sees only the entry points of compiled code."""
    waiting = [name for name in files if name.startswith("native/")]
    while waiting:
        path = PACKAGE / waiting.pop()
        for dots, module in re.findall(r"from (\.+)([\w.]+) import", path.read_text("utf-8")):
            callee = path.parents[len(dots) - 1].joinpath(*module.split(".")).with_suffix(".py")
            name = callee.relative_to(PACKAGE).as_posix()
            if callee.is_file() and name.startswith("native/") and name not in files:
                files.add(name)
                waiting.append(name)
    return files


def record():
    """Two replicates run the same code as a thousand."""
    from tests.calibration import entries

    def brief(harness, *arguments, **options):
        return harness(*arguments, **options | {"replicates": 2})

    def note(frame, event, _):
        if event == "call" and frame.f_code.co_name != "<module>":
            seen.add(frame.f_code.co_filename)

    reach = {}
    with mock.patch.object(entries, "one_by_one", functools.partial(brief, entries.one_by_one)):
        for entry, trial in entries.LONG.items():
            seen = set()
            sys.setprofile(note)
            trial()
            sys.setprofile(None)
            files = {
                Path(name).relative_to(PACKAGE).as_posix()
                for name in seen
                if Path(name).is_relative_to(PACKAGE)
            }
            for name in with_compiled_callees(files):
                reach.setdefault(name, []).append(entry)
    order = list(entries.LONG)
    lines = (
        f"{json.dumps(name)}: {json.dumps([order.index(e) for e in reach[name]])}" for name in sorted(reach)
    )
    REACH.write_text(
        f'{{"entries": {json.dumps(order)},\n"files": {{\n' + ",\n".join(lines) + "\n}}\n", "utf-8"
    )


def recorded_reach():
    saved = json.loads(REACH.read_text("utf-8"))
    return {name: [saved["entries"][index] for index in indices] for name, indices in saved["files"].items()}


def slow_tests():
    command = [sys.executable, "-m", "pytest", "-m", "slow", "--collect-only", "-q"]
    listing = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout
    return [line for line in listing.splitlines() if "::" in line]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--since")
    parser.add_argument("--record", action="store_true")
    options = parser.parse_args()
    if options.record:
        warnings.simplefilter("ignore")
        record()
    else:
        turn = int(git("rev-list", "--count", "HEAD")[0])
        print(*chosen(slow_tests(), recorded_reach(), changed_files(options.since), turn), sep="\n")

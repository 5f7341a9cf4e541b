"""The progress of a fit: a bar on a terminal or in a notebook, and a few lines anywhere else."""

import sys
import time
import warnings
from typing import Any, Self

_COMPILING = "compiling for this machine (once; up to 20 s)"
_FIRST_REPORT_SECONDS = 10.0
"""A log gets a line for each phase, and then one whenever the elapsed time has doubled."""


def _can_redraw() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


def _bar(phase: str, total: int | None) -> Any:
    with warnings.catch_warnings():
        # In a notebook without ipywidgets, tqdm warns and then draws a bar of text, which serves as well.
        warnings.filterwarnings("ignore", "IProgress")
        from tqdm.auto import tqdm
    return tqdm(total=total, desc=phase, leave=False)


class Progress:
    def __init__(self, shown: bool, phase: str = "", total: int | None = None) -> None:
        self.bar: Any = _bar(phase, total) if shown and _can_redraw() else None
        self.logs = shown and self.bar is None
        self.phase, self.done, self.total = phase, 0, total or 0
        self.began, self.due, self.said = time.monotonic(), _FIRST_REPORT_SECONDS, set[str]()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self.bar is not None:
            self.bar.close()

    def _log(self, phase: str, detail: str = "") -> None:
        elapsed = time.monotonic() - self.began
        if self.logs and (phase not in self.said or elapsed > self.due):
            print(f"{phase}{detail} [{elapsed:.0f} s]", file=sys.stderr, flush=True)
            self.said.add(phase)
            self.due = max(self.due, 2 * elapsed)

    def compiling(self) -> None:
        self._log(_COMPILING)
        if self.bar is not None:
            self.bar.set_description(_COMPILING)

    def reach(self, phase: str, done: int, total: int) -> None:
        self.phase, self.done, self.total = phase, done, total
        self._log(phase, f": {done} of {total}")
        if self.bar is not None:
            self.bar.total = total
            self.bar.update(done - self.bar.n)
            if not self.bar.desc.startswith(phase):
                self.bar.set_description(phase)

    def update(self) -> None:
        self.reach(self.phase, self.done + 1, self.total)

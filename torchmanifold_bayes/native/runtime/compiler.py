"""How routines are compiled, and where the machine code is kept."""

import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from .progress import announcer

# Routines allocate nothing, so they need no reference counts, which would cost more than their arithmetic.
# Of fast-math, only fused multiply-adds are allowed, so NaN and infinity keep their meaning.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True, "fastmath": {"contract"}}


def routine(function: Callable[..., Any]) -> Any:
    """A function for other compiled code to call. It is cached as part of its callers."""
    return numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A `routine` so short that passing its arrays would cost as much as running it."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function)


@functools.cache
def cache_folder() -> Path | None:
    """The first place that can be written to, or None.

    Numba does not notice a change in a callee's file, so the folder is named after all the sources.
    """
    here = Path(__file__).parents[1]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(here.rglob("*.py")))).hexdigest()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for root in (os.environ.get("NUMBA_CACHE_DIR"), here / "__pycache__", Path(home, "torchmanifold_bayes")):
        if not root:
            continue
        folder = Path(root, f"compiled-{digest[:16]}")
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError:
            continue
        return folder
    return None


class _Announcement(numba.core.event.Listener):
    def __init__(self, announce: Callable[[], None] | None) -> None:
        self.announce = announce

    def on_start(self, event: Any) -> None:
        if self.announce is not None:
            self.announce()
        self.announce = None

    def on_end(self, event: Any) -> None:
        pass


def _dispatcher(function: Callable[..., Any], folder: Path | None) -> Any:
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return numba.njit(nogil=True, cache=folder is not None, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = before


def entry_point(signature: str) -> Callable[[Callable[..., Any]], Callable[[], Any]]:
    """Turn a function into a loader of its machine code, which releases the GIL. One signature serves all sizes."""

    def decorate(function: Callable[..., Any]) -> Callable[[], Any]:
        @functools.cache
        def load() -> Any:
            with numba.core.event.install_listener("numba:compile", _Announcement(announcer.get())):
                try:
                    return _dispatcher(function, cache_folder()).compile(signature)
                except OSError:
                    # A full disk must not stop a run.
                    return _dispatcher(function, None).compile(signature)

        return load

    return decorate

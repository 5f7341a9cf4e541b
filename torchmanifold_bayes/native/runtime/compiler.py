"""How routines are compiled."""

import contextlib
import functools
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba

from .cache import cache_folder, sealed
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
                if (root := cache_folder()) is not None:
                    # A short name, since Windows limits a path to 260 characters.
                    folder = root / f"{zlib.crc32(f'{function.__module__}.{function.__name__}'.encode()):08x}"
                    # A full disk, or a lock that is never released, must not stop a run.
                    with contextlib.suppress(OSError, NotImplementedError), sealed(folder):
                        return _dispatcher(function, folder).compile(signature)
                return _dispatcher(function, None).compile(signature)

        return load

    return decorate

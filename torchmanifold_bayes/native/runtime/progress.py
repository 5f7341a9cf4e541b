"""Telling a caller that the disk cache is cold."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

announcer: ContextVar[Callable[[], None] | None] = ContextVar("announcer", default=None)


@contextmanager
def announcing_compilation(announce: Callable[[], None]) -> Iterator[None]:
    """Call `announce` whenever a routine is about to be compiled, rather than read from the cache."""
    token = announcer.set(announce)
    try:
        yield
    finally:
        announcer.reset(token)

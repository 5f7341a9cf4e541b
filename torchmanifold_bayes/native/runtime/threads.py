"""Spreading independent tasks over as many threads as torch is set to."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

import numpy as np
import torch

T = TypeVar("T")

# Work is counted in processor cycles, estimated from sizes alone.
_WORTH_A_THREAD = 1e6
"""Starting and joining threads costs a few hundred thousand cycles."""
_TOO_LONG_TO_BLOCK = 2e8
"""Python sees Ctrl-C only between compiled calls, so the calling thread takes no work longer than this."""
_POLL_SECONDS = 0.05
"""A signal may be delivered to a worker, which does not wake the thread that waits."""

_lent: ContextVar[tuple[int, ThreadPoolExecutor] | None] = ContextVar("lent_threads", default=None)
"""Starting a thread can take a millisecond, so one pool serves a whole loan. One that lived on would not survive a fork."""


def thread_count() -> int:
    return lent[0] if (lent := _lent.get()) else torch.get_num_threads()


@contextmanager
def single_threaded_torch() -> Iterator[None]:
    """Lend torch's threads to `in_threads`. Torch rounds differently for each number of them; tasks do not."""
    threads = torch.get_num_threads()
    if threads == 1:
        yield
        return
    with ThreadPoolExecutor(threads) as pool:
        token = _lent.set((threads, pool))
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
            _lent.reset(token)


def _in_callers_mode(work: Callable[[], None]) -> Callable[[], None]:
    """A mode belongs to one thread. Only in the same one may a task change tensors that its caller made."""

    @torch.inference_mode() if torch.is_inference_mode_enabled() else torch.no_grad()
    def run() -> None:
        torch.get_num_threads()  # A new thread learns torch's setting only when it first asks.
        work()

    return run


class Background:
    """One task at a time on a lent thread, while the caller goes on. With none lent, the caller runs it."""

    def __init__(self) -> None:
        self.task: Future[None] | None = None

    def start(self, work: Callable[[], None]) -> None:
        self.finish()
        if lent := _lent.get():
            self.task = lent[1].submit(_in_callers_mode(work))
        else:
            work()

    def finish(self) -> None:
        """It raises the task's error."""
        if self.task is not None:
            wait([self.task])
            task, self.task = self.task, None
            task.result()


def in_threads(task: Callable[[int, np.ndarray], T], count: int, cycles: float) -> list[T]:
    """`task(index, stop)` for each index below `count`, at about `cycles` each.

    `stop` is an array of one flag, raised on an interrupt; a long task should then return.
    """
    stop = np.zeros(1, np.int64)
    threads = min(thread_count(), count) if cycles * count > _WORTH_A_THREAD else 1
    joins_in = cycles < _TOO_LONG_TO_BLOCK
    if threads == 1 and joins_in:
        return [task(index, stop) for index in range(count)]
    results: dict[int, T] = {}
    waiting, lock = iter(range(count)), threading.Lock()

    @_in_callers_mode
    def work() -> None:
        while not stop[0]:
            with lock:
                index = next(waiting, None)
            if index is None:
                return
            results[index] = task(index, stop)

    workers = []
    with nullcontext(lent[1]) if (lent := _lent.get()) else ThreadPoolExecutor(threads) as pool:
        try:
            for _ in range(threads - joins_in):
                workers.append(pool.submit(work))
            if joins_in:
                work()
            while wait(workers, _POLL_SECONDS).not_done:
                pass
            for worker in workers:
                worker.result()
        except BaseException:
            stop[0] = 1
            wait(workers)
            raise
    return [results[index] for index in range(count)]

"""Spreading independent tasks over as many threads as torch is set to."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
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

_lent_threads: ContextVar[int | None] = ContextVar("lent_threads", default=None)


def thread_count() -> int:
    return _lent_threads.get() or torch.get_num_threads()


@contextmanager
def single_threaded_torch() -> Iterator[None]:
    """Lend torch's threads to `in_threads`. Torch rounds differently for each number of them; tasks do not."""
    threads = torch.get_num_threads()
    if threads == 1:
        yield
        return
    token = _lent_threads.set(threads)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _lent_threads.reset(token)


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

    # A mode belongs to one thread. Only in this one may a task change tensors that its caller made in it.
    @torch.inference_mode() if torch.is_inference_mode_enabled() else torch.no_grad()
    def work() -> None:
        torch.get_num_threads()  # A new thread learns torch's setting only when it first asks.
        while not stop[0]:
            with lock:
                index = next(waiting, None)
            if index is None:
                return
            results[index] = task(index, stop)

    # A pool that outlived the call would not survive a fork.
    with ThreadPoolExecutor(threads) as pool:
        try:
            workers = [pool.submit(work) for _ in range(threads - joins_in)]
            if joins_in:
                work()
            while wait(workers, _POLL_SECONDS).not_done:
                pass
            for worker in workers:
                worker.result()
        except BaseException:
            stop[0] = 1
            raise
    return [results[index] for index in range(count)]

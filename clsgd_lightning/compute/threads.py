"""Threads for work that releases the GIL.

Denoising is hundreds of small tensor operations. Splitting each among torch's threads spends more time waking them
than working, above all on a shared machine. So torch runs serially here, and whole regions go to threads instead.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache, partial
from typing import TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")
SMALL_STEP = 4096  # points
_own = threading.local()
_setting_threads = threading.Lock()


def _on_new_thread(function: Callable[[], R]) -> R:
    results: list[R] = []
    thread = threading.Thread(target=lambda: results.append(function()))
    thread.start()
    thread.join()
    return results[0]


def _set_own_threads(count: int) -> int:
    """Sets torch's threads for this thread alone, and returns how many it had.

    torch also keeps the last count that was set anywhere, and gives it to each new thread. So that is put back.
    """
    with _setting_threads:
        earlier = torch.get_num_threads()
        if earlier != count:
            for_new_threads = _on_new_thread(torch.get_num_threads)
            torch.set_num_threads(count)
            _on_new_thread(partial(torch.set_num_threads, for_new_threads))
    return earlier


@cache
def _helpers(count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "clsgd")


@contextmanager
def serial_torch(threads: int | None = None) -> Iterator[int]:
    """Gives the number of threads that torch had, for `on_threads` to use in its place. Helpers are told it."""
    if hasattr(_own, "threads"):
        yield _own.threads
        return
    earlier = _set_own_threads(1)
    _own.threads = threads or earlier
    try:
        yield _own.threads
    finally:
        del _own.threads
        if threads is None:
            _set_own_threads(earlier)


@contextmanager
def threads_for_steps_of(points: int) -> Iterator[None]:
    """Small training steps get half the threads. With all of them, each operation would wait for the busiest core.

    The count depends on the settings alone, and not on a timing, so that a run can be repeated bit for bit.
    """
    earlier = torch.get_num_threads()
    _set_own_threads(max(1, earlier // 2) if points <= SMALL_STEP else earlier)
    try:
        yield
    finally:
        _set_own_threads(earlier)


def jobs_abreast() -> int:
    """How many jobs there are like the one that this thread is on, over all the calls of `on_threads` around it."""
    return getattr(_own, "jobs", 1)


def on_threads(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """`map`, without gradients. The caller works too and waits for no helper to start, so calls may nest."""
    # A cancelled helper stays in the pool's queue for a while, so `work` holds only containers that end up empty.
    waiting = deque(enumerate(partial(function, item) for item in items))
    results: dict[int, R] = {}
    jobs = jobs_abreast() * len(waiting)
    is_inference = torch.is_inference_mode_enabled()  # only in that mode may a helper write to the caller's tensors

    def take() -> tuple[int, Callable[[], R]] | None:
        with suppress(IndexError):
            return waiting.popleft()
        return None

    def work(threads: int) -> None:
        outer, _own.jobs = jobs_abreast(), jobs
        try:
            with serial_torch(threads), torch.inference_mode(is_inference), torch.no_grad():
                for index, job in iter(take, None):
                    results[index] = job()
        finally:
            _own.jobs = outer
            waiting.clear()  # after a failure, the others stop too

    with serial_torch() as threads:
        helpers = [_helpers(threads - 1).submit(work, threads) for _ in range(min(threads, len(waiting)) - 1)]
        try:
            work(threads)
        finally:
            for helper in helpers:
                if not helper.cancel():
                    helper.result()
    return [results.pop(index) for index in range(len(results))]


def one_at_a_time(function: Callable[[T], object]) -> Callable[[T], object]:
    lock = threading.Lock()

    def locked(argument: T) -> object:
        with lock:
            return function(argument)

    return locked

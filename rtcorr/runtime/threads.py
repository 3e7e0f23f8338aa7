"""Sharing one frame's work between threads, and each thread's own buffers."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Executor, Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any, TypeVar, cast

from rtcorr.runtime.lazy import cached

T = TypeVar("T")

# Enough for several protocols at once; the oldest go, so a long-lived service does not grow.
_KEPT_PER_THREAD = 64
_local = threading.local()


def usable_cores() -> int:
    """Return the number of cores that this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Inline(Executor):
    """A pool of no threads: work is done as it is submitted."""

    def submit(self, work: Callable[..., T], /, *arguments: Any, **keywords: Any) -> Future[T]:
        future = Future[T]()
        future.set_result(work(*arguments, **keywords))
        return future


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Return the pool of `process`: a forked child cannot use its parent's threads."""
    return ThreadPoolExecutor(max(usable_cores(), 2), thread_name_prefix="rtcorr-terms")


def share(work: Callable[[range], T], items: int, threads: int) -> list[T]:
    """Deal ``range(items)`` out to at most `threads` calls of `work`, one of them on this thread.

    The split is fixed, so results repeat. `work` must not itself share between several threads.
    """
    shares = min(threads, items)
    if shares <= 1:
        return [work(range(items))]
    others = [_helpers(os.getpid()).submit(work, range(i, items, shares)) for i in range(1, shares)]
    try:
        first = work(range(0, items, shares))
    except BaseException:
        wait(others)  # They use this thread's buffers.
        raise
    return [first, *(other.result() for other in others)]


def per_thread(key: Hashable, make: Callable[[], T]) -> T:
    """Return this thread's object for `key`, made on first use. Plans of one shape share it."""
    if not hasattr(_local, "kept"):
        _local.kept = OrderedDict()
    return cast(T, cached(_local.kept, key, make, _KEPT_PER_THREAD))

"""Running tasks on a pool, and delivering their results in the order in which they were submitted."""

import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Generic, TypeVar

from rtcorr.runtime.threads import Inline

T = TypeVar("T")


class Scheduler(Generic[T]):
    """One thread submits, and waits whenever the pool has enough to do. After a failure nothing is delivered.

    `deliver` gets each result on whichever thread finds it ready, one at a time, and with no lock held.
    """

    def __init__(self, pool: Executor, threads: int, deliver: Callable[[T], None]) -> None:
        self._pool, self._threads, self._deliver = pool, threads, deliver
        self._pending: deque[Future[T]] = deque()
        self._progress = threading.Condition()
        self._delivering = False
        self._failure: BaseException | None = None

    def submit(self, task: Callable[[int], T], *, last: bool = False, brief: bool = False) -> None:
        """Start a task, which is told how many threads to use: all, if it is the `last` for now and alone.

        If it is then `brief` too, this thread runs it, which spares waking another.
        """
        self.wait(2 * self._threads - 1)
        alone = last and not self._pending
        future = (Inline() if alone and brief else self._pool).submit(task, self._threads if alone else 1)
        self._pending.append(future)
        future.add_done_callback(self._deliver_ready)

    def drain(self, pending: int = 0) -> None:
        """Wait until no more than so many tasks are undelivered, whatever becomes of them."""
        with self._progress:
            self._progress.wait_for(lambda: len(self._pending) <= pending)

    def wait(self, pending: int = 0) -> None:
        """`drain`, and then `check`."""
        self.drain(pending)
        self.check()

    def check(self) -> None:
        """Raise the first error of any task or delivery."""
        if self._failure:
            raise self._failure

    def _deliver_ready(self, _: Future[T]) -> None:
        while True:
            with self._progress:
                if self._delivering or not (self._pending and self._pending[0].done()):
                    return
                self._delivering = True
            try:
                if not self._failure:
                    self._deliver(self._pending[0].result())
            except BaseException as error:
                self._failure = error
            with self._progress:
                self._pending.popleft()
                self._delivering = False
                self._progress.notify_all()

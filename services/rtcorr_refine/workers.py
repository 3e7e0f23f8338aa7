"""The one interface to local processes and to a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from importlib import import_module
from multiprocessing import forkserver
from typing import Any

import rtcorr
from rtcorr.runtime.errors import InputError, StreamError, printable
from rtcorr.runtime.memory import keep_freed_memory

_ATTEMPTS = 4
_CONNECT_S = 20
# Runs in flight on a cluster, whose size may change. Each offers a task per slice.
_CLUSTER_RUNS = 32


def _call(version: str, task: str, source: Any, *arguments: Any) -> Any:
    """Run a task by name, so that the coordinator need not load the numerical libraries."""
    if version != rtcorr.__version__:
        raise InputError(f"a worker has rtcorr {rtcorr.__version__}, not {version}; install the same on all")
    source.give_way()
    return getattr(import_module("rtcorr_refine.tasks"), task)(source, *arguments)


class Workers:
    """Runs the functions of `rtcorr_refine.tasks`, from any thread. Lost tasks are run again.

    Parameters
    ----------
    start
        Returns an executor; called again if that one breaks.
    runs
        How many runs at once keep the workers busy.
    lost
        The errors by which the executor gives up.
    """

    def __init__(
        self, start: Callable[[], Executor], runs: int, lost: tuple[type[BaseException], ...] = ()
    ) -> None:
        self._start, self.runs = start, runs
        self._lost: tuple[type[BaseException], ...] = (CancelledError, *lost)
        self._executor: Executor | None = start()
        self._lock = threading.Lock()

    @property
    def closed(self) -> bool:
        return self._executor is None

    def close(self) -> Executor:
        """Take no more tasks, and return the executor to shut down."""
        with self._lock:
            executor, self._executor = self._executor, None
        assert executor
        return executor

    def one(self, task: str, *arguments: Any) -> Any:
        """Return a task's result."""
        return self.each([(task, *arguments)])[0]

    def each(
        self, calls: Sequence[tuple[Any, ...]], done: Callable[[Any], None] = lambda _: None
    ) -> list[Any]:
        """Return the results of calls, each a task's name and arguments. `done` gets them as they come."""
        results: dict[int, Any] = {}
        for _ in range(_ATTEMPTS):
            if (executor := self._executor) is None:
                raise StreamError("refinement was stopped; run it again to go on")
            futures: dict[Future[Any], int] = {}
            try:
                for number, call in enumerate(calls):
                    if number not in results:
                        futures[executor.submit(_call, rtcorr.__version__, *call)] = number
                for future in as_completed(futures):
                    results[futures[future]] = future.result()
                    done(results[futures[future]])
                return [results[number] for number in range(len(calls))]
            except BrokenProcessPool:
                with self._lock:
                    if self._executor is executor:
                        self._executor = self._start()
            except self._lost as error:
                raise StreamError(
                    f"the cluster lost a task ({printable(error, 200)}); see its logs, and run again to go on"
                ) from None
            finally:
                for future in futures:
                    future.cancel()
        raise StreamError(
            "the workers keep dying, perhaps for lack of memory; run again with fewer --workers"
        )


def _prepare_process() -> None:
    """Leave Ctrl-C to the coordinator, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    keep_freed_memory()


@contextmanager
def local_workers(count: int) -> Iterator[Workers]:
    """Yield `count` processes, which are killed afterwards: their work is checkpointed."""
    others = set(multiprocessing.active_children())

    # One process loads the libraries while the coordinator loads its own, and workers are forked from it.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["rtcorr_refine.preload"])
    forkserver.ensure_running()
    workers = Workers(lambda: ProcessPoolExecutor(count, context, _prepare_process), max(2, count // 8))
    try:
        yield workers
    finally:
        pool = workers.close()
        for process in set(multiprocessing.active_children()) - others:
            process.kill()
        pool.shutdown()


@contextmanager
def cluster_workers(address: str, warn: Callable[[str], None]) -> Iterator[Workers]:
    """Yield the workers of a Dask scheduler."""
    try:
        from distributed import Client, KilledWorker
        from distributed.client import ClosedClientError
    except ImportError:
        raise InputError(
            "--scheduler needs Dask; install it with pip install '.[cluster]' in rtcorr's checkout"
        ) from None
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError):
        raise StreamError(
            f"no Dask scheduler answers at '{printable(address, 80)}'; check that it runs, and its address"
        ) from None
    with client:
        if not client.nthreads():
            warn("the scheduler has no workers yet; waiting for them")
        lost = (KilledWorker, ClosedClientError, ImportError)
        workers = Workers(lambda: client.get_executor(pure=False), _CLUSTER_RUNS, lost)
        try:
            yield workers
        finally:
            workers.close().shutdown(wait=False)

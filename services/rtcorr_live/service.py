"""Starting, wiring and stopping the service's parts."""

import gc
import logging
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

import rtcorr
from rtcorr.analysis import resampling
from rtcorr.fieldmaps import field_change, pair_kernels
from rtcorr.pipeline.settings import Settings
from rtcorr.recon.warm_up import warm_up
from rtcorr.runtime import imports
from rtcorr.runtime.errors import StreamError
from rtcorr.runtime.memory import keep_freed_memory
from rtcorr.scan import limits
from rtcorr_live import sequences
from rtcorr_live.access import ZEROMQ, Access
from rtcorr_live.history import latest_runs, recall
from rtcorr_live.ingest import Ingest
from rtcorr_live.logs import log, logging_to_stderr
from rtcorr_live.maps import MapKeeper
from rtcorr_live.metrics import Metrics
from rtcorr_live.mrd_server import MrdServer
from rtcorr_live.options import ServeOptions
from rtcorr_live.publisher import Publisher
from rtcorr_live.registry import Registry
from rtcorr_live.shared import Shared
from rtcorr_live.store import Store
from rtcorr_live.web import web_server

_FAREWELL_S = 3.0


def run_service(options: ServeOptions, settings: Settings, stop: threading.Event) -> None:
    """Serve until `stop` is set, then write and publish all that was received."""
    access, metrics = Access(options), Metrics()
    # A thread that waits for the GIL would otherwise wait up to 5 ms at each hand-over.
    sys.setswitchinterval(2e-4)
    keep_freed_memory()
    with ExitStack() as stack:
        enter = stack.enter_context
        enter(logging_to_stderr())
        store = enter(closing(Store(options.data)))
        earlier = latest_runs(store)
        maps = MapKeeper(settings, store.fieldmap, [one.run for one in earlier])
        context = enter(access.context())
        pool = enter(ThreadPoolExecutor(maps.plain.threads, "rtcorr-frames"))
        link = access.bind(context, "publish", most_bytes=1 << 16)
        publisher = Publisher(link, partial(recall, store))
        stack.callback(publisher.stop)
        registry = Registry(Shared(options, pool, publisher, maps, metrics, store), earlier)
        ingest = Ingest(access.bind(context, "ingest", most_bytes=limits.MESSAGE_BYTES), registry, metrics)
        stack.callback(ingest.stop)
        mrd = enter(MrdServer(access, registry, options, metrics))
        warming = threading.Thread(
            target=_warm_up, args=(access, warm := threading.Event(), settings), daemon=True
        )

        def health() -> str | None:
            return None if ingest.thread.is_alive() and publisher.thread.is_alive() else "a thread has died"

        def readiness() -> str | None:
            failure = next(filter(None, (recorder.failure for recorder in registry.recorders)), None)
            phase = "stopping" if stop.is_set() else None if warm.is_set() else "warming up"
            return health() or failure or store.failure() or phase

        web = enter(web_server(access, metrics, health, readiness))
        _watch_gauges(metrics, registry, publisher)
        for thread in (publisher.thread, ingest.thread):
            thread.start()
        enter(web.running())
        log("listening", version=rtcorr.__version__, data=options.data, **_addresses(access))
        if options.insecure:
            log("insecure", logging.WARNING, reason="whoever can reach these addresses may send and receive")
        warming.start()
        with mrd.running():
            while not stop.wait(0.5) and not health():
                registry.reap()
                if maps.unsaved and not store.failure():
                    maps.save()
        problem = health()
        log("stopping", reason=problem or "signal")
        registry.stopping = True
        mrd.hang_up()
        mrd.await_clients(_FAREWELL_S)
        registry.drain()
        mrd.await_clients(_FAREWELL_S)
        publisher.flush(_FAREWELL_S)
        log("stopped")
    if problem:
        raise StreamError(f"the service stopped because {problem}; see its log, and start it again")


def _addresses(access: Access) -> dict[str, str]:
    return {name: f"tcp://{at}" if name in ZEROMQ else str(at) for name, at in access.endpoints.items()}


def _warm_up(access: Access, warm: threading.Event, settings: Settings) -> None:
    """Readouts are taken and recorded meanwhile; only their correction waits."""
    imports.load_all()
    warm_up()
    sequences.warm_up(settings.sequence)
    resampling.warm_up()
    field_change.warm_up()
    # Otherwise a full collection walks every loaded module, in the middle of a run.
    gc.collect()
    gc.freeze()
    warm.set()
    log("ready", **_addresses(access))
    pair_kernels.warm_up()  # No frame needs these, and a pair takes longer to scan than they to compile.


def _watch_gauges(metrics: Metrics, registry: Registry, publisher: Publisher) -> None:
    metrics.depths["journal"].set_function(registry.queued_bytes)
    metrics.depths["correction"].set_function(lambda: sum(run.backlog_bytes for run in registry.runs))
    metrics.depths["publisher"].set_function(lambda: publisher.bytes)
    metrics.journal_lag.set_function(
        lambda: max((recorder.lag_s for recorder in registry.recorders), default=0)
    )
    metrics.disk_failing.set_function(lambda: any(recorder.failure for recorder in registry.recorders))
    metrics.disk_free.set_function(registry.store.free_bytes)
    metrics.open_runs.set_function(lambda: len(registry.runs))
    metrics.subscribers.set_function(lambda: len(publisher.subscriptions))

"""Background mode: refining each of a service's runs once it has ended."""

import queue
import shutil
import threading
import time
import traceback
from dataclasses import replace
from pathlib import Path

from prometheus_client import start_http_server

from rtcorr.formats import recording
from rtcorr.runtime.errors import EXPECTED, printable
from rtcorr.scan.roles import Role
from rtcorr.stream.endpoints import Endpoint, cannot_listen, open_endpoint
from rtcorr_refine.metrics import RefineMetrics
from rtcorr_refine.places import Place
from rtcorr_refine.refinement import Order, refine_run
from rtcorr_refine.workers import Workers

_POLL_S = 0.2
# A run with no ending counts as live while its journal is this fresh. Otherwise it was cut off.
_LIVE_S = 30.0
# The last of the disk is for recordings.
_RESERVE_BYTES = 2e9


def follow(data: Path, output: Path, order: Order, workers: Workers) -> None:
    """Watch ``data/runs`` until the process is told to stop. The newest run goes first."""
    metrics, waiting, seen = RefineMetrics(), queue.LifoQueue[Path](), set[str]()
    told: set[str] = set()
    output.mkdir(mode=0o750, parents=True, exist_ok=True)
    pause = output.absolute() / ".pause"
    address = _serve_metrics(metrics, order.options.http, insecure=order.options.insecure)
    metrics.waiting.set_function(lambda: waiting.unfinished_tasks)
    arguments = (waiting, output, replace(order, pause=pause), workers, metrics)
    threading.Thread(target=_refine_each, args=arguments, name="rtcorr-runs", daemon=True).start()
    print(printable(f"Following {data / 'runs'}; metrics at http://{address}/metrics"), flush=True)
    try:
        while True:
            runs = data / "runs"
            new = sorted(path for path in runs.iterdir() if path.name not in seen) if runs.is_dir() else []
            ended = [path for path in new if (path / recording.ENDING).exists()]
            cut_off = {path.name for path in new if path not in ended and not _is_live(path)}
            for name in sorted(cut_off - told):
                metrics.say(runs / name, "left alone unless it is resumed, since it has not ended")
            told |= cut_off
            full = shutil.disk_usage(output).free < _RESERVE_BYTES
            if live := full or len(new) > len(ended) + len(cut_off):
                pause.touch()
            else:
                pause.unlink(missing_ok=True)
            metrics.paused.set(live)
            for path in ended:
                seen.add(path.name)
                waiting.put(path)
            time.sleep(_POLL_S)
    finally:
        pause.unlink(missing_ok=True)


def _is_live(folder: Path) -> bool:
    try:
        return time.time() - (folder / recording.RAW).stat().st_mtime < _LIVE_S
    except OSError:
        return False


def _serve_metrics(metrics: RefineMetrics, address: str, *, insecure: bool) -> Endpoint:
    endpoint = open_endpoint("--http", address, insecure=insecure)
    try:
        server, _ = start_http_server(endpoint.port, endpoint.host, metrics.registry)
    except OSError as error:
        raise cannot_listen("--http", endpoint, error.strerror) from None
    return Endpoint(endpoint.host, server.server_port)


def _refine(raw: Path, place: Place, order: Order, workers: Workers, metrics: RefineMetrics) -> str:
    """Refine a run if it needs and allows that, and return the outcome's label."""
    # A finished result may be the user's own, or an earlier version's.
    if place.report.exists() and not place.folder.exists():
        return "current"
    if not raw.exists():  # It was pruned while it waited.
        return "passed_over"
    run = recording.Recording(raw)
    if run.role != Role.FUNCTIONAL:
        metrics.say(raw, f"passed over, since its role is {run.role}")
        return "passed_over"
    if run.imageless:
        metrics.say(raw, "passed over, since it has no images")
        return "passed_over"
    mapped = (raw / recording.FIELDMAP).exists() or run.description["settings"].get("track_field")
    if not (mapped or all(stage.get("fieldmap") for stage in order.ladder)):
        metrics.say(raw, "left alone, since it has no field map")
        return "unmapped"
    return "refined" if refine_run(raw, place, order, workers, metrics) else "current"


def _refine_each(
    waiting: queue.Queue[Path], output: Path, order: Order, workers: Workers, metrics: RefineMetrics
) -> None:
    while True:
        raw, outcome = waiting.get(), "failed"
        try:
            outcome = _refine(raw, Place.beside(output / f"{raw.name}.nii.gz"), order, workers, metrics)
        except EXPECTED as error:
            if workers.closed:
                return
            metrics.failure(raw, error)
        except Exception:  # A fault in one run must not stop those after it.
            traceback.print_exc()
        metrics.runs[outcome].inc()
        waiting.task_done()

"""Opening, resuming and letting go of runs."""

import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import rtcorr
from rtcorr.formats import recording
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.mrd_stream import stream_bytes
from rtcorr.formats.recording import Recording
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.errors import InputError
from rtcorr.scan.image import Run
from rtcorr.scan.readout import Readout
from rtcorr.workflows.inputs import load_setup, pack_setup
from rtcorr_live.noise import find_noise
from rtcorr_live.publisher import Counts
from rtcorr_live.run import Listener, LiveRun, Shared, describe
from rtcorr_live.store import Store

MOST_OPEN_RUNS = 8

_ABANDONED_S = 600.0
_STOPPED_S = 75.0
# When all places are taken, a run that has been silent for this long gives up its own.
_YIELDS_S = 30.0
_LOW_DISK_BYTES = 2e9


def recall(store: Store, run: str) -> tuple[Run, Counts] | None:
    """Return how a recorded run ended."""
    try:
        stored = Recording(folder) if (folder := store.find(run)) else None
        if stored is None or stored.ending is None:
            return None
        ending = stored.ending
        facts = {"state": "ended", "error": ending["error"], "warnings": tuple(ending["warnings"])}
        counts = (ending["slices"], ending["volumes"])
        return replace(describe(run, parse_header(stored.xml)), **facts), counts
    except (InputError, OSError, KeyError):
        return None


class Registry:
    """The runs that are open, from any protocol."""

    def __init__(self, store: Store, shared: Shared) -> None:
        self.store, self._shared = store, shared
        self._lock = threading.Lock()
        self._runs: list[LiveRun] = []
        self.stopping = False

    @property
    def runs(self) -> list[LiveRun]:
        return [run for run in self._runs if not run.done.is_set()]

    def open(self, folder: Path, xml: str, listener: Listener) -> LiveRun:
        """Start a run in a new folder, or resume the one in an old folder with its own map and settings."""
        with self._lock:
            self._runs = self.runs
            taking = [run for run in self._runs if run.open]
            if len(taking) >= MOST_OPEN_RUNS:
                idlest = min(taking, key=lambda run: run.active_s)
                if time.monotonic() - idlest.active_s > _YIELDS_S:
                    idlest.suspend("its sender went silent, and another run needed its place")
            if sum(run.open for run in self._runs) >= MOST_OPEN_RUNS or len(self._runs) >= 2 * MOST_OPEN_RUNS:
                raise InputError(
                    f"the service has {MOST_OPEN_RUNS} runs open, which is its limit; end one, and try again"
                )
            if self.stopping:
                raise InputError("the service is stopping; send the run again when it is back")
            create: Callable[[], None] | None = None
            if folder.exists():
                stored = Recording(folder)
                protocol, warnings = parse_header(stored.xml), list(stored.description["warnings"])
                setup = load_setup({"threads": self._shared.maps.threads}, stored, lambda _: None)
                noise = stored.noise
            else:
                protocol, warnings = parse_header(xml), []
                setup = self._shared.maps.setup_for(protocol, warnings.append)
                named = protocol.noise_measurement
                noise = find_noise(self.store.runs, named) if named not in ("", protocol.measurement) else []
                create = self._creator(folder, xml, setup, noise, list(warnings))
            if (free := self.store.free_bytes()) < _LOW_DISK_BYTES:
                warnings.append(f"the service's disk has only {free / 1e6:.0f} MB free; make room")
            run = LiveRun(folder, protocol, setup, noise, create, warnings, self._shared, listener)
            self._runs.append(run)
            return run

    def _creator(
        self, folder: Path, xml: str, setup: Setup, noise: list[Readout], warnings: list[str]
    ) -> Callable[[], None]:
        """Return what makes the folder of a run that starts now. The recorder calls it on its own thread."""
        facts = {"rtcorr": rtcorr.__version__, "started_s": time.time()}

        def create() -> None:
            settings, files = pack_setup(setup)
            if noise:
                files[recording.NOISE] = b"".join(stream_bytes(xml, [noise]))
            files[recording.HEADER] = xml.encode()
            description = facts | {"settings": settings, "warnings": warnings}
            recording.create(folder, self.store.drafts / folder.name, description, files)

        return create

    def reap(self) -> None:
        """Let go of the runs whose senders have gone."""
        for run in self.runs:
            # A header may come long before the scan starts, but a scan does not pause for long.
            period_s = run.protocol.repetition_time_s or 0
            patience_s = max(_STOPPED_S, 5 * period_s) if run.imaging and run.resumable else _ABANDONED_S
            if time.monotonic() - run.active_s > patience_s:
                run.suspend(f"its sender has been silent for {patience_s:g} s")

    def drain(self) -> None:
        """Take no more, and wait until all that was received is on disk and published."""
        with self._lock:
            self.stopping = True
        for run in (runs := self.runs):
            run.suspend(None)
        for run in runs:
            run.done.wait()

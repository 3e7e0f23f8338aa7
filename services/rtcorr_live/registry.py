"""Opening, resuming and letting go of runs."""

import threading
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.recording import Recording
from rtcorr.runtime.clock import now_s
from rtcorr.runtime.errors import InputError
from rtcorr.scan.image import Run
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.roles import Role, role_of
from rtcorr.workflows.examinations import Examinations
from rtcorr_live import opening
from rtcorr_live.history import Past, describe, past
from rtcorr_live.recorder import Recorder
from rtcorr_live.run import LiveRun
from rtcorr_live.sequences import RunSequence
from rtcorr_live.shared import Listener, Shared

MOST_OPEN_RUNS = 8
YIELDS_S = 2.0
"""When all places are taken, the run that has been silent longest gives up its own after this long."""

_MOST_UNWRITTEN_RUNS = 64
_ABANDONED_S = 600.0
_STOPPED_S = 75.0
# A scan that has been silent for this long is not about to end.
_ACTIVE_S = 1.0
_LOW_DISK_BYTES = 2e9
_CUT_OFF = "the service stopped before the end of the scan"


class CrowdedError(InputError):
    """All places are taken, by runs that are not yet silent."""


class Registry:
    """The runs that are open, from any protocol. `earlier` are those from before the service started."""

    def __init__(self, shared: Shared, earlier: list[Past]) -> None:
        self.store, self._shared = shared.store, shared
        self._lock = threading.Lock()
        self._runs: list[LiveRun] = []
        self.stopping = False
        self._examinations, self._started_s = Examinations(), time.monotonic()
        self._orphans: dict[str, Past] = {}
        names = [self._examination_of(one.run, one.protocol) for one in earlier]
        for one, name in zip(earlier, names, strict=True):
            one = one._replace(run=replace(one.run, examination=name))
            if name == names[-1] and one.run.state != "ended" and one.resumable:
                self._orphans[one.run.id] = one
            elif name == names[-1]:
                self._announce(one)

    @property
    def runs(self) -> list[LiveRun]:
        return [run for run in self._runs if not run.done.is_set()]

    @property
    def recorders(self) -> list[Recorder]:
        """Those of open runs, and of runs that are over but not yet on disk."""
        return [run.recorder for run in self._runs if not run.recorder.closed.is_set()]

    def queued_bytes(self) -> int:
        return sum(run.recorder.queued_bytes for run in self._runs)

    @property
    def takes_sequences(self) -> bool:
        return self._shared.maps.plain.settings.sequence is not None

    def read_sequence(self, folder: Path, xml: str) -> RunSequence:
        """Return the sequence of a new run, or of the one in an old folder. A long one takes seconds."""
        stored = Recording(folder) if folder.exists() else None
        return RunSequence(stored.xml if stored else xml, self._shared.maps.plain.settings, stored)

    def open(self, folder: Path, sequence: RunSequence, listener: Listener) -> LiveRun:
        """Start a run in a new folder, or resume the one in an old folder with its own map and settings."""
        maps, stored = self._shared.maps, Recording(folder) if folder.exists() else None
        with self._lock:
            if self.stopping:
                raise InputError("the service is stopping; send the run again when it is back")
            protocol = parse_header(sequence.xml)
            self._make_room()
            if stored:
                description = replace(past(stored).run, state="running", warnings=())
                prepare = partial(opening.resume, stored, maps)
            else:
                # A placeholder header would pass for a scout's, whose faults are no errors.
                role = Role.FUNCTIONAL if sequence.fault else role_of(protocol)
                if role == Role.MAPPING and maps.outranks(protocol, protocol.declared("slice")):
                    role = Role.OTHER
                description = describe(folder.name, protocol, role=role.value, started_s=now_s())
            description = replace(description, examination=self._examination_of(description, protocol))
            if not stored:
                prepare = partial(
                    opening.begin, description, sequence, protocol, self.store.reserve(folder), self.store,
                    maps, resumable=listener.resumable,
                    awaits=partial(_awaits, description, protocol, self.runs),
                )  # fmt: skip
            self._orphans.pop(folder.name, None)
            run = LiveRun(
                folder, description, protocol, prepare, self._shared, listener, self.queued_bytes, sequence
            )
            self._runs.append(run)
        if (free := self.store.free_bytes()) < _LOW_DISK_BYTES:
            run.warn(f"the service's disk has only {free / 1e6:.0f} MB free; make room")
        return run

    def _examination_of(self, run: Run, protocol: Protocol) -> str:
        return self._examinations.of(run.id, run.started_s, protocol.examination, run.examination)

    def _make_room(self) -> None:
        taking = [run for run in self._runs if run.open]
        if len(taking) >= MOST_OPEN_RUNS:
            idlest = min(taking, key=lambda run: run.active_s)
            if time.monotonic() - idlest.active_s > YIELDS_S:
                idlest.suspend("its sender went silent, and another run needed its place")
        if sum(run.open for run in taking) >= MOST_OPEN_RUNS or len(self.runs) >= 2 * MOST_OPEN_RUNS:
            raise CrowdedError(
                f"the service has {MOST_OPEN_RUNS} runs open, which is its limit; end one, and try again"
            )
        if len(recorders := self.recorders) >= _MOST_UNWRITTEN_RUNS:
            min(recorders, key=lambda recorder: recorder.queued_bytes).abandon()

    def reap(self) -> None:
        """Let go of the runs that are over, and of those whose senders have gone."""
        with self._lock:
            self._runs = [
                run for run in self._runs if not (run.done.is_set() and run.recorder.closed.is_set())
            ]
            while self._orphans and time.monotonic() - self._started_s > _STOPPED_S:
                self._announce(self._orphans.popitem()[1])
        for run in self.runs:
            # A header may come long before the scan starts, but a scan does not pause for long.
            period_s = run.protocol.repetition_time_s or 0
            patience_s = max(_STOPPED_S, 5 * period_s) if run.imaging and run.resumable else _ABANDONED_S
            if time.monotonic() - run.active_s > patience_s:
                run.suspend(f"its sender has been silent for {patience_s:g} s")

    def _announce(self, one: Past) -> None:
        cut_off = one.run.state != "ended" and one.run.role != Role.OTHER
        run = replace(one.run, error=_CUT_OFF) if cut_off else one.run
        self._shared.publisher.announce(run, one.counts, earlier=True)

    def drain(self) -> None:
        """Take no more, and wait until all that was received is published, and on disk if that can be."""
        with self._lock:
            self.stopping = True
        for run in (runs := self._runs):
            run.suspend(None)
            run.recorder.abandon()
        for run in runs:
            run.thread.join()


def _awaits(run: Run, protocol: Protocol, before: list[LiveRun]) -> bool:
    """Return whether an earlier scan that this run needs is still arriving, or being worked on."""
    for other in before:
        maps = other.may_give_map and run.role == Role.FUNCTIONAL
        noise = protocol.noise_measurement and other.protocol.measurement == protocol.noise_measurement
        busy = not other.open or time.monotonic() - other.active_s < _ACTIVE_S
        if (maps or noise) and busy and not other.done.is_set():
            return True
    return False

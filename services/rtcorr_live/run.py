"""One run in the service: from readouts offered, through journal and correction, to its ending."""

import logging
import threading
from collections.abc import Callable
from pathlib import Path

from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.image import Run
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.roles import Role, could_map, is_passed_over
from rtcorr_live.correcting import correct
from rtcorr_live.history import STORED
from rtcorr_live.logs import log, log_fault
from rtcorr_live.mapping import learn_map, may_end_a_pair, role_by_its_data
from rtcorr_live.maps import ends_failed_pair
from rtcorr_live.opening import Opening
from rtcorr_live.sequences import RunSequence
from rtcorr_live.shared import Listener, Shared
from rtcorr_live.state import RunState


class LiveRun(RunState):
    """Records whatever it is offered, and corrects it on a thread of its own, as fast as that goes.

    If correction fails, recording goes on.
    """

    def __init__(
        self,
        folder: Path,
        description: Run,
        protocol: Protocol,
        prepare: Callable[[], Opening],
        shared: Shared,
        listener: Listener,
        all_queued: Callable[[], int],
        sequence: RunSequence,
    ) -> None:
        super().__init__(folder, description, protocol, shared, listener, all_queued, sequence)
        if description.role == Role.MAPPING:
            shared.maps.expect(self.id)
        self.thread = threading.Thread(target=self._run, args=(prepare,), name="rtcorr-run", daemon=True)
        self.thread.start()

    @property
    def resumable(self) -> bool:
        """Whether its sender can come back to it."""
        return self._listener.resumable

    @property
    def imaging(self) -> bool:
        """Whether it is past its first repetition."""
        return len(self.census.repetitions) > 1

    @property
    def may_give_map(self) -> bool:
        """Whether it is a mapping scan, or has ended and may yet prove to be one."""
        unsure = may_end_a_pair(self.protocol) or (could_map(self.protocol) and not self.imaging)
        return self.description.role == Role.MAPPING or (self.ending and unsure)

    @property
    def error(self) -> str | None:
        """Why its images have stopped, or once it is done, why it is not all on disk."""
        of_disk = self.done.is_set() and (self.recorder.lost or self.recorder.failure)
        return of_disk or self.description.error

    def _run(self, prepare: Callable[[], Opening]) -> None:
        try:
            self._work(prepare)
        except Exception:
            log_fault("run failed", run=self.id)
            self.update(state="ended", error="the service failed; see its log")
            self.shared.maps.settle(self.id, failed=self.description.role == Role.MAPPING)
            self.close("ended", None)
            self.recorder.close(None)
        finally:
            self.done.set()
            self._listener.changed()
        self.recorder.closed.wait()
        outcome = "interrupted" if not self.ending else "failed" if self.error else "complete"
        self.shared.metrics.outcomes[outcome].inc()
        counts = {"slices": self.publishing.slices, "volumes": self.publishing.volumes}
        if self.ending:
            log("run ended", run=self.id, role=self.description.role, **counts, error=self.error)
        else:
            log("run interrupted", logging.WARNING, run=self.id)

    def _work(self, prepare: Callable[[], Opening]) -> None:
        opening = None
        try:
            opening = prepare()
        except (InputError, OSError) as error:  # Only a recording can be damaged, so there is a folder.
            self.update(error=printable(error))
        finally:
            self.recorder.start(opening.create if opening else None)
        if opening:
            event = "run started" if opening.create else "run resumed"
            log(event, run=self.id, role=self.description.role, corrected=opening.setup.fieldmap is not None)
            self.update(**opening.facts)
            if not (self._unrecorded or is_passed_over(self.protocol)):
                self._try_to_correct(opening)
        # Recording goes on after a failure. The queue is emptied, in case the disk fails too.
        while (record := self.next(None)) is not None:
            del record
        self._conclude()

    def _try_to_correct(self, opening: Opening) -> None:
        try:
            correct(self, opening)
        except InputError as error:
            if self.description.role == Role.OTHER and not self.imaging:
                self.warn(f"this scan is passed over: {error}")
            else:
                log("correction stopped", logging.ERROR, run=self.id, reason=printable(error))
                self.update(error=printable(error))
        except Exception as error:
            log_fault("correction stopped", run=self.id)
            self.update(error=f"correction failed with {type(error).__name__}; see the service's log")

    def _conclude(self) -> None:
        maps, role, error = (
            self.shared.maps,
            self.description.role,
            self.sender_error or self.description.error,
        )
        if self.ending and self.publishing.slices:
            role = role_by_its_data(role, self.protocol, self.census, maps)
        if (self.description.role, role) == (Role.MAPPING, Role.FUNCTIONAL):
            self.warn("this run is not corrected, since its header declares a mapping scan of one repetition")
        if self.ending and not self.sender_error:
            error = learn_map(self, role, error)
        failed = role == Role.MAPPING and bool(error or not self.ending)
        maps.settle(self.id, failed=failed or ends_failed_pair(self.description))
        if role == Role.OTHER:
            error = None
        if self.ending or self.sender_error:
            self.update(state=self.closing, role=role, error=error)
        ending = {name: getattr(self.description, name) for name in (*STORED, "error", "warnings")}
        counts = {"slices": self.publishing.slices, "volumes": self.publishing.volumes}
        self.recorder.close(ending | counts if self.ending else None)

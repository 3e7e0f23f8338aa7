"""A Pulseq run in the service. It is recorded as its sequence describes it, so that it stands alone."""

from dataclasses import replace
from pathlib import Path

from rtcorr.formats import recording
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.pulseq import choice
from rtcorr.formats.pulseq.playback import Playback
from rtcorr.formats.pulseq.scan import each_head
from rtcorr.formats.pulseq.sequence import load
from rtcorr.formats.recording import Recording
from rtcorr.runtime.errors import InputError, explain
from rtcorr.scan.geometry import Warn
from rtcorr.scan.readout import Batch
from rtcorr.trajectories.options import TrajectoryOptions
from rtcorr.workflows.sequences import PLACEHOLDER, no_sequence


class RunSequence:
    """Describes a run's readouts as they arrive. Without a sequence, or after a fault, it leaves them be."""

    def __init__(self, xml: str, options: TrajectoryOptions, stored: Recording | None) -> None:
        self.xml, self._playback = xml, None
        self.fault: str | None = None
        self.warnings: list[str] = []
        try:
            self._playback = _resume(stored) if stored else _begin(xml, options, self.warnings.append)
        except (InputError, OSError) as error:
            self.fault = explain(error)
        self.files: dict[str, bytes] = {}
        """For its recording."""
        if self._playback:
            sequence, self._taken = self._playback.sequence, replace(self._playback.position)
            self.files, self.warnings = {recording.SEQUENCE: sequence.content}, self._playback.warnings
            self.xml = xml if stored else self._playback.xml

    def describe(self, batch: Batch) -> Batch:
        """Return the batch that follows those that were taken. Its samples are not copied."""
        if not self._playback or self.fault:
            return batch
        self._playback.position, readouts = replace(self._taken), batch.unpack()
        try:
            described = [self._playback.describe(readout.head, readout.trajectory) for readout in readouts]
        except InputError as error:
            self.fault = str(error)
            return batch
        return Batch(b"".join(h for h, _ in described), b"".join(t.data for _, t in described), batch.samples)

    def take(self) -> None:
        """Count the latest batch as received. One that found the queue full is offered again."""
        if self._playback:
            self._taken = self._playback.position

    def check(self) -> None:
        """Raise what is wrong with the sequence."""
        if self.fault:
            raise InputError(f"{self.fault}. The run is recorded, for rtcorr correct --sequence")

    def finish(self, warn: Warn) -> None:
        """Hold the run's end against the sequence's."""
        self.check()
        if self._playback:
            self._playback.position = self._taken
            self._playback.finish(warn)


def warm_up(sequences: Path | None) -> None:
    """Load what the first run with a sequence would otherwise wait for."""
    if sequences:
        import pypulseq  # noqa: F401


def _begin(xml: str, options: TrajectoryOptions, warn: Warn) -> Playback | None:
    protocol, path = parse_header(xml), options.sequence
    if protocol.sequenced or protocol.images or protocol.adjustment:
        return None
    clues = choice.Clues.of(xml)
    if path and path.is_dir():
        path = choice.in_folder(path, clues)
    if not path:
        if clues.suggest_pulseq(protocol) and not options.trajectory:
            if clues.certain or options.sequence:
                raise no_sequence(clues, options.sequence)
            warn(f"unless its readouts carry their trajectory, {PLACEHOLDER}")
        return None
    playback = Playback(load(path, protocol.recon), xml, options.sequence_axes)
    playback.check_header()
    return playback


def _resume(stored: Recording) -> Playback | None:
    if not (path := stored.folder / recording.SEQUENCE).exists():
        return _begin(stored.xml, TrajectoryOptions.model_validate({}), lambda _: None)
    playback = Playback(load(path, stored.protocol.recon), stored.xml, "auto")
    playback.resume(head for _, head in each_head(stored))
    return playback

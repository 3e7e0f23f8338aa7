"""A run's readouts, sorted into noise, reference scans and the frames of its images."""

from collections.abc import Iterable
from itertools import groupby

from rtcorr.runtime.errors import InputError
from rtcorr.scan.assembly import Assembler
from rtcorr.scan.bands import bands_of
from rtcorr.scan.counters import VolumeCounter
from rtcorr.scan.frame import Frame
from rtcorr.scan.noise import Noise
from rtcorr.scan.polarity import restore_polarity
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import CALIBRATION, CALIBRATION_AND_IMAGING, DUMMY, Readout, is_auxiliary
from rtcorr.scan.references import References
from rtcorr.scan.single_band import SingleBandSorter, Sorted

_FLAGGED = CALIBRATION | CALIBRATION_AND_IMAGING


class Intake:
    """Takes readouts as converters write them, and gives frames. One thread feeds it, in order of arrival."""

    def __init__(self, protocol: Protocol) -> None:
        self._protocol, self._count_volume = protocol, VolumeCounter()
        self.noise = Noise()
        self.calibrations, self.single_bands = References(protocol), References(protocol)
        """The scans with flag 20 or 21, and the single-band scans that came without a flag."""
        self.assembler = Assembler(protocol)
        self._sorter = SingleBandSorter(protocol, self.calibrations)
        self._held: list[Frame] = []
        self._bands: dict[int, tuple[bytes, list[Readout]]] = {}
        self.last_dummy = -1
        """The highest repetition of the dummy scans that came before the first image."""
        self.referenced: list[int] = []
        """The slices whose reference scans the last call has completed."""

    @property
    def multiband(self) -> int:
        """The factor, which is final once the first frame is out."""
        return self._sorter.multiband

    @property
    def awaits_single_bands(self) -> bool:
        """Whether single-band scans may yet come that need the scans with flag 20."""
        return self._sorter.awaits_single_bands

    @property
    def references(self) -> References:
        """The scans that the slices learn from: the unflagged single-band ones, if there are any."""
        return self.single_bands if self.single_bands.slices else self.calibrations

    @property
    def slices(self) -> dict[int, Readout]:
        """A readout of each slice so far, by its counter."""
        return (self.references if self.multiband > 1 else self.assembler).slices

    @property
    def declared_slices(self) -> int | None:
        """How many a volume should have. A multiband header may count excitations."""
        return len(self.slices) if self.multiband > 1 else self._protocol.declared("slice")

    def bands(self, frame: Frame) -> list[Readout]:
        """Return a readout of each slice that a frame holds, in order along the normal."""
        if self.multiband == 1:
            return [frame.first]
        if frame.key.slice not in self._bands:
            bands = bands_of(frame.first, self.references.slices, self.multiband)
            if any(bands[0] is others[0] for _, others in self._bands.values()):
                raise InputError(
                    f"two frames of a volume lie at the same group of slices, so the scan is not multiband "
                    f"{self.multiband}; check --multiband, and the slices' positions"
                )
            self._bands[frame.key.slice] = (frame.first.pose, bands)
        pose, bands = self._bands[frame.key.slice]
        if pose != frame.first.pose:
            raise InputError(
                "multiband slices cannot move after their calibration; turn motion correction off"
            )
        return bands

    def add(self, readouts: list[Readout], received_s: float = 0.0) -> list[Frame]:
        """Take readouts, and return the frames that they bring to an end."""
        self.noise.add(readouts)
        if self._protocol.adjustment:  # Its other readouts are a coarse 3D scan, for the scanner's own use.
            return []
        if not self.assembler.slices:
            self.last_dummy = max([self.last_dummy, *(r.repetition for r in readouts if r.flags & DUMMY)])
        readouts = list(map(self._count_volume, readouts))
        self.referenced = self.calibrations.add(r for r in readouts if r.flags & _FLAGGED and r.calibrates)
        if self._sorter.awaits_single_bands and self.multiband > 1:
            self.referenced = []
        images = [readout for readout in readouts if not is_auxiliary(readout.flags)]
        return self._unless_multiband(self._assemble(self._sorter.add(images, received_s)))

    def settle(self, before_s: float) -> list[Frame]:
        """Return the run's first frames without proof that they are whole, as in `Assembler.settle`."""
        return [] if self._may_be_multiband else self._restored(self.assembler.settle(before_s))

    def overdue(self, before_s: float) -> list[Frame]:
        """Return flagged copies of the frames that have had no readout since `before_s`."""
        return self._restored(self.assembler.overdue(before_s))

    def finish(self) -> list[Frame]:
        """Return the frames that are left at the end of the run."""
        frames = self._assemble(self._sorter.finish()) + self.assembler.finish()
        return self._unless_multiband(frames, ending=True)

    def _assemble(self, batches: Iterable[Sorted]) -> list[Frame]:
        frames: list[Frame] = []
        for (received_s, single_band), alike in groupby(batches, lambda batch: batch[1:]):
            readouts = [readout for batch in alike for readout in batch.readouts]
            if single_band:
                self.referenced += self.single_bands.add(readouts)
            else:
                frames += self.assembler.add(readouts, received_s)
        return frames

    @property
    def _may_be_multiband(self) -> bool:
        """Whether an EPI's frames so far cover only some of the slices that were calibrated."""
        seen = len(self.assembler.slices)
        return self._protocol.epi and self.multiband == 1 and 0 < seen < len(self.calibrations.slices)

    def _unless_multiband(self, frames: list[Frame], *, ending: bool = False) -> list[Frame]:
        """Hold frames back while they may be overlapped. One repetition could just have lost slices."""
        frames, self._held = [*self._held, *frames], []
        calibrated, seen = len(self.calibrations.slices), len(self.assembler.slices)
        if not self._may_be_multiband or calibrated % seen:
            return self._restored(frames)
        if ending or len({frame.key.repetition for frame in frames}) > 2:
            raise InputError(
                f"{calibrated} slices are calibrated, but a volume has {seen} frames, so the scan looks like "
                f"a simultaneous multi-slice one; give --multiband {calibrated // seen}"
            )
        self._held = frames
        return []

    def _restored(self, frames: list[Frame]) -> list[Frame]:
        for frame in frames:
            restore_polarity(frame, self._protocol)
        return frames

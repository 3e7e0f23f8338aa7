"""A run's readouts, sorted into noise, reference scans and the frames of its images."""

from collections.abc import Iterable

from rtcorr.scan.assembly import Assembler
from rtcorr.scan.counters import VolumeCounter
from rtcorr.scan.frame import Frame
from rtcorr.scan.noise import Noise
from rtcorr.scan.polarity import restore_polarity
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import Readout
from rtcorr.scan.references import References
from rtcorr.scan.single_band import SingleBandSorter, Sorted


class Intake:
    """Takes readouts as converters write them, and gives frames. One thread feeds it, in order of arrival."""

    def __init__(self, protocol: Protocol) -> None:
        self._protocol, self._count_volume = protocol, VolumeCounter()
        self.noise = Noise()
        self.calibrations, self.single_bands = References(protocol), References(protocol)
        """The scans with flag 20 or 21, and the single-band scans that came without a flag."""
        self.assembler = Assembler(protocol)
        self._sorter = SingleBandSorter(protocol, self.calibrations)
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
    def band_references(self) -> References:
        """The single-band scans of a multiband run, with or without their flag."""
        return self.single_bands if self.single_bands.slices else self.calibrations

    @property
    def slices(self) -> dict[int, Readout]:
        """A readout of each slice so far, by its counter."""
        return (self.band_references if self.multiband > 1 else self.assembler).slices

    def add(self, readouts: list[Readout], received_s: float = 0.0) -> list[Frame]:
        """Take readouts, and return the frames that they bring to an end."""
        self.noise.add(readouts)
        if self._protocol.adjustment:  # Its other readouts are a coarse 3D scan, for the scanner's own use.
            return []
        readouts = list(map(self._count_volume, readouts))
        self.referenced = self.calibrations.add(readout for readout in readouts if readout.calibrates)
        if self._sorter.awaits_single_bands and self.multiband > 1:
            self.referenced = []
        images = [readout for readout in readouts if not readout.auxiliary]
        return self._restored(self._assemble(self._sorter.add(images, received_s)))

    def settle(self, before_s: float) -> list[Frame]:
        """Return the run's first frames without proof that they are whole, as in `Assembler.settle`."""
        return self._restored(self.assembler.settle(before_s))

    def overdue(self, before_s: float) -> list[Frame]:
        """Return flagged copies of the frames that have had no readout since `before_s`."""
        return self._restored(self.assembler.overdue(before_s))

    def finish(self) -> list[Frame]:
        """Return the frames that are left at the end of the run."""
        return self._restored(self._assemble(self._sorter.finish()) + self.assembler.finish())

    def _assemble(self, batches: Iterable[Sorted]) -> list[Frame]:
        frames: list[Frame] = []
        for readouts, received_s, single_band in batches:
            if single_band:
                self.referenced += self.single_bands.add(readouts)
            else:
                frames += self.assembler.add(readouts, received_s)
        return frames

    def _restored(self, frames: list[Frame]) -> list[Frame]:
        for frame in frames:
            restore_polarity(frame, self._protocol)
        return frames

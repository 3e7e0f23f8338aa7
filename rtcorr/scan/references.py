"""Scans that calibrate the coils: references for parallel imaging, and multiband's single-band scans."""

from collections.abc import Iterable
from dataclasses import replace

from rtcorr.scan import limits
from rtcorr.scan.frame import Frame
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import CALIBRATION_AND_IMAGING, GHOST_NAVIGATOR, LAST_IN_SLICE, Readout


class References:
    """Keeps each slice's first reference scan of one kind."""

    def __init__(self, protocol: Protocol) -> None:
        self._lines = protocol.declared("kspace_encoding_step_1")
        self._frames: dict[int, Frame] = {}
        self._bytes = 0
        self.slices: dict[int, Readout] = {}
        """Each slice's first readout, without its arrays."""
        self.most_lines = 0
        """The readouts in the longest scan."""

    def add(self, readouts: Iterable[Readout]) -> list[int]:
        """Take readouts of reference scans, and return the slices whose scans now look whole."""
        return [readout.slice for readout in readouts if self._add(readout)]

    def frame(self, counter: int) -> Frame | None:
        """Return a slice's scan as it stands."""
        frame = self._frames.get(counter)
        if not (frame and frame.readouts):
            return None
        return replace(frame, readouts=dict(frame.readouts), navigators=list(frame.navigators))

    def release(self, counter: int) -> None:
        """Let go of a slice's scan, and take no more of it."""
        if frame := self._frames.pop(counter, None):
            self._bytes -= frame.size

    def _add(self, readout: Readout) -> bool:
        if readout.slice not in self.slices:
            self.slices[readout.slice] = readout.without_data()
            self._frames[readout.slice] = Frame(readout.key)
            limits.check("the number of calibrated slices", len(self.slices), limits.SLICES)
        frame = self._frames.get(readout.slice)
        if frame is None or frame.key != readout.key:
            return False
        if readout.flags & GHOST_NAVIGATOR:
            frame.navigators.append(readout)
            limits.check("a calibration's navigator count", len(frame.navigators), limits.NAVIGATORS)
        elif frame.readouts.setdefault(readout.place, readout) is not readout:
            return False
        self._bytes += readout.size
        self.most_lines = max(self.most_lines, len(frame.readouts))
        limits.check("the size of the calibrations in bytes", self._bytes, limits.UNASSEMBLED_BYTES)
        ends = readout.flags & LAST_IN_SLICE or len(frame.readouts) == self._lines
        return bool(ends and not readout.flags & (CALIBRATION_AND_IMAGING | GHOST_NAVIGATOR))

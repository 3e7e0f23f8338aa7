"""What a scan holds besides its images: noise, and calibrations of the coils."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from rtcorr.runtime.arrays import Complex
from rtcorr.scan import limits
from rtcorr.scan.frame import Frame
from rtcorr.scan.protocol import Protocol
from rtcorr.scan.readout import GHOST_NAVIGATOR, LAST_IN_SLICE, NOISE, Readout

_MOST_NAVIGATORS = 1024


class References:
    """Keeps the noise that comes before all else, and each slice's first calibration."""

    def __init__(self, protocol: Protocol) -> None:
        self._lines = protocol.declared("kspace_encoding_step_1")
        self._frames: dict[int, Frame] = {}
        self._bytes = 0
        self._begun = False
        self.noise: Complex | None = None
        """``Σ n nᴴ``, shape (coil, coil)."""
        self.noise_samples = 0
        self.slices: dict[int, Readout] = {}
        """Each calibrated slice's first readout, without its arrays."""

    def add(self, readouts: Iterable[Readout]) -> list[int]:
        """Take any readouts, and return the slices whose calibrations now look whole."""
        whole = []
        for readout in readouts:
            if readout.flags & NOISE:
                self._add_noise(readout)
            elif readout.calibrates:
                self._begun = True
                if self._add_calibration(readout):
                    whole.append(readout.slice)
            elif not self._begun:
                self._begun = not readout.auxiliary
        return whole

    def calibration(self, counter: int) -> Frame | None:
        """Return a slice's calibration as it stands."""
        frame = self._frames.get(counter)
        if not (frame and frame.readouts):
            return None
        return replace(frame, readouts=dict(frame.readouts), navigators=list(frame.navigators), memo={})

    def release(self, counter: int) -> None:
        """Let go of a slice's calibration, and take no more of it."""
        if frame := self._frames.pop(counter, None):
            self._bytes -= frame.size

    def _add_noise(self, readout: Readout) -> None:
        data = readout.data[:, readout.discard_pre : readout.samples - readout.discard_post]
        if self._begun or not np.isfinite(data).all():
            return
        if self.noise is None or len(self.noise) != len(data):
            self.noise, self.noise_samples = np.zeros((len(data), len(data)), np.complex128), 0
        self.noise += data.astype(np.complex128) @ data.conj().T
        self.noise_samples += data.shape[1]

    def _add_calibration(self, readout: Readout) -> bool:
        if readout.slice not in self.slices:
            self.slices[readout.slice], self._frames[readout.slice] = readout.bare(), Frame(readout.key)
            limits.check("the number of calibrated slices", len(self.slices), limits.SLICES)
        frame, place = self._frames.get(readout.slice), (readout.average, readout.step, readout.segment)
        if frame is None or frame.key != readout.key:
            return False
        if readout.flags & GHOST_NAVIGATOR:
            frame.navigators.append(readout)
            limits.check("a calibration's navigator count", len(frame.navigators), _MOST_NAVIGATORS)
        elif frame.readouts.setdefault(place, readout) is not readout:
            return False
        self._bytes += readout.size
        limits.check("the size of the calibrations in bytes", self._bytes, limits.UNASSEMBLED_BYTES)
        ends = readout.flags & LAST_IN_SLICE or len(frame.readouts) == self._lines
        return bool(ends and readout.auxiliary and not readout.flags & GHOST_NAVIGATOR)

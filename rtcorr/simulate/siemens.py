"""A simulated scan as siemens_to_ismrmrd writes it: its sign, flags, counters and reference scans."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Literal

import numpy as np

from rtcorr.runtime.arrays import Array, Complex
from rtcorr.scan import readout as mrd
from rtcorr.scan.readout import Readout
from rtcorr.simulate import sequences
from rtcorr.simulate.header import header, tag
from rtcorr.simulate.scanner import Reference, Scanner
from rtcorr.simulate.sequences import Event

_REFERENCE_LINES = 24
_MULTIBAND_KEYS = {"product": ("MB_factor", "Blipped_CAIPI"), "cmrr": ("NMBSliceBands", "BlipFactorSL")}


@dataclass(frozen=True)
class SiemensScanner(Scanner):
    """A spiral keeps its sign, since its trajectory is attached. Any noise is a measurement of its own."""

    reference: Literal["epi", "gre"] = "epi"
    """The sequence of an accelerated EPI's reference."""
    sequence: Literal["product", "cmrr"] = "product"
    """Whose multiband it is. CMRR's single-band scans hold the blips."""
    custom_keys: bool = False
    """Whether the header gives the multiband factor, as some sites' stylesheets do."""
    volumes_in: Literal["repetition", "set", "phase"] = "repetition"
    correction_flag: bool = False
    """Whether the readouts have flag 29."""

    @cached_property
    def _steps(self) -> list[int]:
        """The image's lines, as a full scan numbers them. The scanner counts from the first of these."""
        return sorted(event.step for event in map(self._imaging, self._events) if event)

    def _references(self, signals: list[Complex], order: list[int]) -> Iterator[Reference]:
        if self.trajectory != "epi":
            yield from super()._references(signals, order)
            return
        if self.acceleration > 1 and self.calibration == "separate":
            centre = self.matrix[1] // 2
            lines = min(_REFERENCE_LINES, 2 * (centre - self._steps[0]), 2 * (self._steps[-1] - centre))
            shots = self.acceleration if self.acceleration > 2 else 1
            lines -= lines % (2 * shots)
            scan = replace(self, acceleration=1, partial_fourier=1, shots=shots, lines=lines)
            scan = replace(scan, echo_times_s=self.echo_times_s[:1])
            if self.reference == "gre":
                scan = replace(scan, trajectory="cartesian", echo_times_s=(0.003,), concomitant_t=None)
            # A gradient echo is given the EPI's dwell time, wrongly.
            dwell_s = self._events[0].dwell_s
            events = [replace(e, flags=e.flags | mrd.CALIBRATION, dwell_s=dwell_s) for e in scan._events]
            for index in order:
                yield scan._signals(index)[0], [*events], index
        for index in order if self.multiband > 1 else ():
            blips = self._blips(index) if self.sequence == "cmrr" else 1
            yield signals[index] * blips, list(map(self._imaging, self._events)), index

    def _heads(
        self, events: list[Event], time_s: float, count: int, repetition: int, counter: int, index: int
    ) -> Array:
        heads = super()._heads(events, time_s, count, repetition, counter, index)
        flags, counters = heads["flags"], heads["idx"]
        counters["repetition"], counters[self.volumes_in] = 0, repetition
        if self.trajectory in sequences.SPIRALS:
            return heads
        counters["kspace_encode_step_1"] -= np.minimum(self._steps[0], counters["kspace_encode_step_1"])
        counters["user"][:, 5] = self.matrix[1] // 2 - self._steps[0]
        if self.correction_flag:
            flags |= mrd.COIL_CORRECTION
        if (navigators := flags & mrd.GHOST_NAVIGATOR > 0).any():
            counters["segment"] = 2 * counters["segment"] + (flags & mrd.REVERSE > 0)
            counters["average"][np.flatnonzero(navigators)[2::3]] = 1
            flags[navigators] |= mrd.flag(23, 28)
            flags[navigators.argmin()] |= mrd.FIRST_IN_SLICE
        return heads

    def _converted(self) -> Iterator[list[Readout]]:
        for block in super().blocks():
            yield [r if r.columns else r._replace(data=r.data.conj()) for r in block]

    def blocks(self) -> Iterator[list[Readout]]:
        """Yield any reference and single-band scans, then each frame of each repetition."""
        return islice(self._converted(), int(self.noise_scan), None)

    def noise_measurement(self) -> tuple[str, list[list[Readout]]]:
        """Return the header and the readouts of the noise measurement that the scan names."""
        noise = next(replace(self, slices=1, multiband=1)._converted())
        return re.sub("(?<=<protocolName>)[^<]*", "AdjCoilSens", self._header(1)), [noise]

    def _id(self, number: int) -> str:
        return f"1_1_{self.seed + 1}_{number}"

    def _header(self, measurement: int) -> str:
        system = tag("acquisitionSystemInformation", systemVendor="SIEMENS")
        own = tag("measurementID", self._id(measurement))
        xml = header(self).replace("<patientPosition>", own + "<patientPosition>")
        return xml.replace("<experimentalConditions>", system + "<experimentalConditions>")

    @property
    def xml(self) -> str:
        """The MRD header. It declares the centre line of a full scan, whatever lines are read."""
        xml = self._header(2 if self.trajectory == "cartesian" else 3)
        if self.noise_scan:
            named = tag("measurementDependency", dependencyType="Noise", measurementID=self._id(1))
            xml = xml.replace("</protocolName>", "</protocolName>" + named)
        if self.trajectory == "epi":
            last = self._steps[-1] - self._steps[0]
            xml = re.sub(r"(?<=<kspace_encoding_step_1><minimum>0</minimum><maximum>)\d+", str(last), xml)
        if self.custom_keys and self.multiband > 1:
            pairs = zip(_MULTIBAND_KEYS[self.sequence], (self.multiband, self.caipi), strict=True)
            keys = tag("userParameters", *(tag("userParameterDouble", name=n, value=v) for n, v in pairs))
            xml = xml.replace("</ismrmrdHeader>", keys + "</ismrmrdHeader>")
        return xml

"""The measurements in a ``.dat`` file, and their readouts in blocks.

twixtools gives the layouts and parses the protocol. Its own reader is not used, since it keeps an object for
every readout of the file, and reads on through damage.
"""

import re
import struct
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from twixtools import hdr_def, mdh_def, twixprot

from rtcorr.formats.twix.header import TwixProtocol, mrd_header
from rtcorr.formats.twix.heads import mrd_heads
from rtcorr.runtime.errors import InputError
from rtcorr.scan import limits
from rtcorr.scan.noise import noise_readouts
from rtcorr.scan.readout import HEAD_BYTES, Bytes, Readout, Span

_BLOCK_BYTES = 4 * limits.MIB
_BLOCK_READOUTS = 256
_PROTOCOL_BYTES = 32 * limits.MIB
_END, _NO_SAMPLES, _NOISE = (1 << mdh_def.mask_dict[name] for name in ("ACQEND", "SYNCDATA", "NOISEADJSCAN"))
_LENGTH_MASK = (1 << 25) - 1
_SECTION = re.compile(rb"(\w{4,})\0(.{4})", re.DOTALL)
_NO_TRAJECTORY = np.empty(0, np.float32)


class _Layout(NamedTuple):
    """How an ADC is stored: a header, then each coil's own header and samples."""

    mdh: np.dtype[np.void]
    lead_bytes: int
    """Before the first coil's header. In VB there are none: each coil has a whole MDH."""
    coil_head_bytes: int


_VB_MDH, _VD_MDH = np.dtype(mdh_def.VB17_header), np.dtype(mdh_def.Scan_header)
_VB = _Layout(_VB_MDH, 0, _VB_MDH.itemsize)
_VD = _Layout(_VD_MDH, _VD_MDH.itemsize, np.dtype(mdh_def.Channel_header).itemsize)


class _Measurement(NamedTuple):
    """A protocol and its readouts, which lie between two bytes of the file."""

    uid: int
    start: int
    stop: int
    length_is_stated: bool


class _Adc(NamedTuple):
    """Where a readout lies in the file, in bytes, and what its MDH says of it."""

    start: int
    stop: int
    mdh: bytes
    mask: int
    coils: int
    samples: int


class TwixScan:
    """A file's last measurement. Since VD, the adjustments that it depends on are stored ahead of it."""

    def __init__(self, path: Path) -> None:
        self._path, self.progress = path, 0.0
        with path.open("rb") as file:
            self._layout = _VB if any(file.read(4)) else _VD  # VB starts with the protocol's length.
            *self._earlier, self._own = self._measurements(file)
            self._span = self._readouts_span(file, self._own)
            self._protocol = self._read_protocol(file, (self._own.start, self._span[0]))
        self.xml = mrd_header(self._protocol)

    @cached_property
    def noise(self) -> list[Readout]:
        """The noise of the earlier measurement that the protocol names, or else of the latest with any."""
        with self._path.open("rb") as file:
            coils = next((adc.coils for adc in self._adcs(file, [self._span])), 0)
            named = [one for one in self._earlier if one.uid == self._protocol.noise_uid]
            for measurement in named or reversed(self._earlier):
                # An adjustment measures the body coil too.
                adcs = self._adcs(file, [self._readouts_span(file, measurement)])
                wanted = (adc for adc in adcs if adc.mask & _NOISE and adc.coils == coils)
                if found := noise_readouts(self._read(file, block) for block in _in_blocks(wanted)):
                    return found
        return []

    def blocks(self, spans: Iterable[Span] | None = None) -> Iterator[list[Readout]]:
        """Yield the readouts, a few megabytes at a time."""
        if spans is None and self.noise:
            yield self.noise
        start, stop = self._span
        with self._path.open("rb") as file:
            for block in _in_blocks(self._adcs(file, [self._span] if spans is None else spans)):
                self.progress = (block[-1].stop - start) / (stop - start)
                yield self._read(file, block)
        if spans is None:
            self.progress = 1.0

    def heads(self) -> Iterator[tuple[Span, Bytes]]:
        """Yield each readout's header."""
        with self._path.open("rb") as file:
            for block in _in_blocks(self._adcs(file, [self._span])):
                for adc, head in zip(block, self._heads(block), strict=True):
                    yield (adc.start, adc.stop), head

    def _measurements(self, file: BinaryIO) -> list[_Measurement]:
        size = self._path.stat().st_size
        if self._layout is _VB:
            return [_Measurement(0, 0, size, length_is_stated=False)]
        table = hdr_def.MultiRaidFileHeader
        raid = np.frombuffer(self._bytes(file, 0, table.itemsize), table)[0]
        entries = raid["entry"][["measId_", "off_", "len_"]][: raid["hdr"]["count_"]].tolist()
        # Some export tools leave the length at 0.
        found = [
            _Measurement(uid, at, at + length if length else size, length > 0) for uid, at, length in entries
        ]
        if (needed := max(max(one.start, one.stop) for one in found)) > size:
            raise self._damaged(f"it has {size} of its {needed} bytes")
        return found

    def _readouts_span(self, file: BinaryIO, measurement: _Measurement) -> Span:
        """Return the bytes that follow a measurement's protocol."""
        start, stop = measurement.start, measurement.stop
        length = int.from_bytes(self._bytes(file, start, 4), "little")
        if not 8 < length <= min(stop - start, _PROTOCOL_BYTES):
            raise self._damaged("its protocol is cut short")
        return start + length, stop

    def _read_protocol(self, file: BinaryIO, span: Span) -> TwixProtocol:
        """Parse the sections, each of which is a name, a length and a text."""
        text, at, sections = self._bytes(file, span[0], span[1] - span[0]), 8, {}
        while found := _SECTION.match(text, at):
            name, at = found[1].decode(), found.end() + int.from_bytes(found[2], "little")
            if name in ("Config", "Dicom", "Meas", "MeasYaps"):
                sections[name] = text[found.end() : at].decode("latin-1")
        if len(sections) < 4 or at > len(text):
            raise self._damaged("its protocol lacks a section")
        try:
            parsed = {name: twixprot.parse_buffer(section) for name, section in sections.items()}
        except (LookupError, TypeError, AttributeError, ValueError):
            # The error's own text might quote the patient's details.
            raise self._damaged("its protocol cannot be read") from None
        return TwixProtocol(parsed | {"MeasYaps_raw": sections["MeasYaps"]})

    def _adcs(self, file: BinaryIO, spans: Iterable[Span]) -> Iterator[_Adc]:
        """Yield the ADCs without reading their samples, and pass over physiological and other packets."""
        layout = self._layout
        assert layout.mdh.fields
        sizes = struct.Struct(f"<I{layout.mdh.fields['EvalInfoMask'][1] - 4}xQHH")
        for at, stop in spans:
            while at < stop:
                mdh = self._bytes(file, at, layout.mdh.itemsize)
                length, mask, samples, coils = sizes.unpack_from(mdh)
                if mask & _END:
                    break
                if mask & _NO_SAMPLES:
                    length &= _LENGTH_MASK
                    plausible = length >= len(mdh)
                else:  # The stated length may be that of several packed ADCs.
                    length = layout.lead_bytes + coils * (layout.coil_head_bytes + 8 * samples)
                    plausible = samples > 0 and 0 < coils <= limits.COILS
                if not plausible or at + length > stop:
                    raise self._damaged(f"there is no whole readout at byte {at}")
                if not mask & _NO_SAMPLES:
                    yield _Adc(at, at + length, mdh, mask, coils, samples)
                at += length
            if at == self._own.stop and not self._own.length_is_stated:
                raise self._damaged("it lacks the mark of the scan's end")

    def _heads(self, block: list[_Adc]) -> list[memoryview]:
        mdh = np.frombuffer(b"".join([adc.mdh for adc in block]), self._layout.mdh)
        heads = memoryview(mrd_heads(mdh, self._protocol.dwell_us))
        return [heads[at : at + HEAD_BYTES] for at in range(0, len(heads), HEAD_BYTES)]

    def _read(self, file: BinaryIO, block: list[_Adc]) -> list[Readout]:
        readouts, layout = [], self._layout
        for adc, head in zip(block, self._heads(block), strict=True):
            start = adc.start + layout.lead_bytes
            stored = np.frombuffer(self._bytes(file, start, adc.stop - start), np.float32)
            floats = stored.reshape(adc.coils, -1)[:, layout.coil_head_bytes // 4 :].ravel()
            readouts.append(Readout.from_parts(head, _NO_TRAJECTORY, floats))
        return readouts

    def _bytes(self, file: BinaryIO, start: int, count: int) -> bytes:
        file.seek(start)
        if len(found := file.read(count)) < count:
            raise self._damaged(f"it ends before byte {start + count}")
        return found

    def _damaged(self, sign: str) -> InputError:
        return InputError(f"{self._path} is truncated or damaged ({sign}); copy or export it again")


def _in_blocks(adcs: Iterable[_Adc]) -> Iterator[list[_Adc]]:
    block, size = [], 0
    for adc in adcs:
        block.append(adc)
        if (size := size + adc.stop - adc.start) >= _BLOCK_BYTES or len(block) == _BLOCK_READOUTS:
            yield block
            block, size = [], 0
    if block:
        yield block

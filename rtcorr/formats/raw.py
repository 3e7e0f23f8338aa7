"""Opening raw data in any of its forms."""

import re
import typing
from collections.abc import Iterable, Iterator
from pathlib import Path

from rtcorr.formats.mrd_stream import Message, StreamScan, refuse_mrd_2
from rtcorr.formats.recording import Recording
from rtcorr.runtime.errors import InputError
from rtcorr.scan.readout import Bytes, Readout, Span

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
# Since VD, a 0 and the count of measurements, up to 64. In VB, the protocol's length and its first section.
_TWIX_START = re.compile(rb"\0{4}[\x01-\x40]\0{3}|.{5}\0{3}Config\0", re.DOTALL)


class Scan(typing.Protocol):
    """A header and its readouts."""

    xml: str
    progress: float
    """The fraction that `blocks` has read."""

    @property
    def noise(self) -> list[Readout]:
        """The readouts of the separate noise measurement that the header names, if that is stored with it."""

    def blocks(self, spans: Iterable[Span] | None = None) -> Iterator[list[Readout]]:
        """Yield `noise` and then all readouts in order, or only those stored in `spans`."""

    def heads(self) -> Iterator[tuple[Span, Bytes]]:
        """Yield each smallest span that `blocks` can read, with its readouts' headers but not their data."""


def open_raw(path: Path) -> Scan:
    """Return the scan in an MRD HDF5 or stream file, a Siemens ``.dat`` or a recorded run's folder."""
    if path.is_dir():
        return Recording(path)
    with path.open("rb") as file:
        start = file.read(16)
    if start.startswith(_HDF5_SIGNATURE):
        from rtcorr.formats.mrd_hdf5 import Hdf5Scan  # Slow to import.

        return Hdf5Scan(path)
    if _TWIX_START.match(start):
        from rtcorr.formats.twix.scan import TwixScan  # Slow to import.

        return TwixScan(path)
    refuse_mrd_2(start, str(path))
    if int.from_bytes(start[:2], "little") in list(Message):
        return StreamScan(path)
    raise InputError(
        f"{path} is neither an MRD HDF5 file nor an MRD stream file, nor a Siemens .dat; "
        "convert it with your vendor's MRD converter"
    )

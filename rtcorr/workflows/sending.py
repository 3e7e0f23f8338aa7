"""Sending scans to the service: a raw file, a folder's series, or their field map."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from rtcorr.fieldmaps.scanner_images import holds_map, is_magnitude_of, map_from_dicom
from rtcorr.formats.images.planes import Series, StoredSeries
from rtcorr.formats.images.reading import read_series
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.raw import Scan, open_raw
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import Warn
from rtcorr.stream.pacing import paced
from rtcorr.stream.sender import Sender
from rtcorr.workflows.map_runs import map_header, map_readouts
from rtcorr.workflows.scans import ImageScan, holds_images, with_its_phase


@dataclass(frozen=True, slots=True)
class Sending:
    """`connect` returns a new sender. Each method gives a line for each run, once that is acknowledged."""

    connect: Callable[[], Sender]
    warn: Warn
    speed: float = math.inf
    """A multiple of the scanner's pace."""
    show: Callable[[float], None] = lambda fraction: None

    def path(self, path: Path) -> Iterator[str]:
        """Send raw data, or images."""
        if holds_images(path):
            yield from self.series(found := read_series(path, self.warn), any_kind=len(found) == 1)
        else:
            yield self.scan(open_raw(path))

    def series(self, found: list[StoredSeries], *, any_kind: bool = False) -> Iterator[str]:
        """Send the field maps, EPIs and other time series among these, in their order."""
        for one in found:
            series = one.series
            if holds_map(series) and (series.volumes or 1) <= 2 and not (any_kind and not series.number):
                yield self._map(one, [other for other in found if is_magnitude_of(other.series, series)])
            elif series.parts != {"phase"} and (any_kind or is_epi(series) or (series.volumes or 1) > 1):
                yield self.scan(ImageScan(with_its_phase(one, found), self.warn))

    def scan(self, scan: Scan) -> str:
        protocol, count = parse_header(scan.xml), 0
        with self.connect() as sender:
            run, start_s = sender.start(scan.xml), time.monotonic()
            for due_s, readouts in paced(scan.blocks(), protocol):
                sender.wait(start_s + due_s / self.speed - time.monotonic())
                sender.send(readouts)
                count += sum(readout.step == 0 for readout in readouts) if protocol.images else len(readouts)
                self.show(scan.progress)
        what = "slices" if protocol.images else "readouts"
        return f"Sent {count} {what}, all acknowledged, as run {printable(run)}"

    def _map(self, main: StoredSeries, magnitudes: list[StoredSeries]) -> str:
        try:
            images = [(one.series, one.planes()) for one in (*magnitudes, main)]
            fieldmap = map_from_dicom(images, "regularised", self.warn)
        except InputError as error:
            # A mapping run that is cut short has the service warn of the map that it still uses.
            with suppress(InputError), self.connect() as sender:
                sender.start(map_header(main.series, None))
                raise
            raise InputError(f"series {main.series.number} gives no field map: {error}") from None
        with self.connect() as sender:
            run = sender.start(map_header(main.series, fieldmap))
            sender.send(map_readouts(fieldmap))
        return f"Sent the field map of series {main.series.number}, as run {printable(run)}"


def is_epi(series: Series) -> bool:
    """Return whether its headers say so."""
    return "EP" in series.sidecar.get("ScanningSequence", "")

"""Sending stored series of images to the service, and the field maps among them."""

from collections.abc import Iterator
from contextlib import suppress

from rtcorr.fieldmaps.scanner_images import holds_map, is_magnitude_of, map_from_dicom
from rtcorr.formats.images.planes import Series, StoredSeries
from rtcorr.runtime.errors import InputError, printable
from rtcorr.workflows.map_runs import map_header, map_readouts
from rtcorr.workflows.scans import ImageScan, with_its_phase
from rtcorr.workflows.sending import Sending


def send_series(sending: Sending, found: list[StoredSeries], *, any_kind: bool = False) -> Iterator[str]:
    """Send the field maps, EPIs and other time series among these, in their order. Yield a line for each."""
    for one in found:
        series = one.series
        if holds_map(series) and (series.volumes or 1) <= 2 and not (any_kind and not series.number):
            yield _send_map(sending, one, [other for other in found if is_magnitude_of(other.series, series)])
        elif series.parts != {"phase"} and (any_kind or is_epi(series) or (series.volumes or 1) > 1):
            yield sending.scan(ImageScan(with_its_phase(one, found), sending.warn))


def _send_map(sending: Sending, main: StoredSeries, magnitudes: list[StoredSeries]) -> str:
    try:
        images = [(one.series, one.planes()) for one in (*magnitudes, main)]
        fieldmap = map_from_dicom(images, "regularised", sending.warn)
    except InputError as error:
        # A mapping run that is cut short has the service warn of the map that it still uses.
        with suppress(InputError), sending.connect() as sender:
            sender.start(map_header(main.series, None))
            raise
        raise InputError(f"{main.series.label} gives no field map: {error}") from None
    with sending.connect() as sender:
        run = sender.start(map_header(main.series, fieldmap))
        sender.send(map_readouts(fieldmap))
    return f"Sent the field map of {main.series.label}, as run {printable(run)}"


def is_epi(series: Series) -> bool:
    """Return whether its headers say so."""
    return "EP" in series.sidecar.get("ScanningSequence", "")

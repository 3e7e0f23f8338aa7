"""Opening what the commands take: raw data, or a series of images."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from heapq import merge
from itertools import groupby, islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np

from rtcorr.fieldmaps.phase_scaling import phase_scaling
from rtcorr.fieldmaps.scanner_images import is_magnitude_of
from rtcorr.formats.images.as_readouts import Encoder, header_of
from rtcorr.formats.images.planes import Plane, StoredSeries
from rtcorr.formats.images.reading import holds_images, read_series
from rtcorr.formats.raw import Scan
from rtcorr.formats.sidecar import Sidecar
from rtcorr.runtime.arrays import Array, Real
from rtcorr.runtime.errors import InputError, printable
from rtcorr.scan.geometry import Warn
from rtcorr.scan.readout import Bytes, Readout, Span
from rtcorr.workflows.sequences import open_sequenced


def open_scan(path: Path, warn: Warn, given: Mapping[str, Any] | None = None) -> Scan:
    """Return the one time series of images that a path holds, or its raw scan by any sequence `given`."""
    if holds_images(path):
        return ImageScan(only_series(read_series(path, warn)), warn)
    return open_sequenced(path, given or {}, warn)


def only_series(found: list[StoredSeries]) -> StoredSeries:
    """Return the one series of magnitudes, or else the one time series, with any phase that goes with it."""
    choices = [one for one in found if one.series.parts != {"phase"}]
    choices = [one for one in choices if (one.series.volumes or 0) > 1] or choices
    if len(choices) != 1:
        listed = ", ".join(f"{one.series.number} ({one.series.name})" for one in choices or found)
        cause = f"holds the series {printable(listed, 400)}" if choices else "holds phases but no magnitudes"
        raise InputError(f"the folder {cause}; give a folder with one series of magnitudes")
    return with_its_phase(choices[0], found)


def with_its_phase(one: StoredSeries, found: list[StoredSeries]) -> StoredSeries:
    """Return a series together with its phase, where the scanner has stored that as the next series."""
    for phase in found:
        if phase.series.parts == {"phase"} and is_magnitude_of(one.series, phase.series):
            both, sources = replace(one.series, parts=one.series.parts | phase.series.parts), (one, phase)
            return StoredSeries(both, partial(_by_volume, sources))
    return one


def _by_volume(sources: Iterable[StoredSeries]) -> Iterator[Plane]:
    return merge(*(source.planes() for source in sources), key=lambda plane: plane.volume)


class ImageScan:
    """A series of images as a `Scan`. A span counts its volumes."""

    def __init__(self, stored: StoredSeries, warn: Warn) -> None:
        self._stored, self._warn, parts = stored, warn, stored.series.parts
        self._complex = parts >= {"magnitude", "phase"} or parts >= {"real", "imaginary"}
        if not (first := list(takewhile(lambda plane: plane.volume == 0, stored.planes()))):
            raise InputError("the series' first volume cannot be read; export it again")
        if not (self._complex or "magnitude" in parts):
            raise InputError("the series has no magnitudes; give those, or the real and imaginary parts")
        self.xml = header_of(stored.series, first[0].affine, complex=self._complex)
        self.noise: list[Readout] = []
        self.progress = 0.0
        self._radians: Callable[[Real], Real] = np.asarray
        if self._complex and (phases := [plane.pixels for plane in first if plane.part == "phase"]):
            facts = Sidecar(Path("phase.nii"), values=stored.series.sidecar)
            self._radians = phase_scaling([np.stack(phases, -1)], facts, Path("the phase"), warn).radians

    def blocks(self, spans: Iterable[Span] | None = None) -> Iterator[list[Readout]]:
        """Yield each volume's readouts."""
        for start, stop in [(0, None)] if spans is None else spans:
            encode = Encoder(self._stored.series)
            for index, planes in islice(groupby(self._stored.planes(), lambda p: p.volume), start, stop):
                self.progress = (index + 1) / (self._stored.series.volumes or index + 1)
                yield [readout for plane, pixels in self._joined(planes) for readout in encode(plane, pixels)]

    def heads(self) -> Iterator[tuple[Span, Bytes]]:
        for index, block in enumerate(self.blocks()):
            yield (index, index + 1), b"".join(readout.head for readout in block)

    def _joined(self, planes: Iterable[Plane]) -> Iterator[tuple[Plane, Array]]:
        """Yield a volume's slices, each with its parts as one array. One that lacks a part is left out."""
        slices: dict[tuple[int, int], dict[str, Plane]] = {}
        for plane in planes:
            slices.setdefault((plane.echo, plane.slice), {})[plane.part] = plane
        for parts in slices.values():
            values = {name: without_nans(plane.pixels, self._warn) for name, plane in parts.items()}
            if not self._complex and "magnitude" in parts:
                yield parts["magnitude"], values["magnitude"]
            elif parts.keys() >= {"real", "imaginary"}:
                yield parts["real"], values["real"] + 1j * values["imaginary"]
            elif parts.keys() >= {"magnitude", "phase"}:
                yield parts["magnitude"], values["magnitude"] * np.exp(1j * self._radians(values["phase"]))


def without_nans(pixels: Real, warn: Warn) -> Real:
    """Return pixels with zeros for those that are no numbers, as some programs write outside their mask."""
    if np.isfinite(pixels.sum()):
        return pixels
    warn("the images hold NaN or infinite values, which are taken as 0")
    return np.nan_to_num(pixels, posinf=0, neginf=0)

"""The one place where slices become volumes."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from rtcorr.runtime.arrays import Real
from rtcorr.scan.geometry import Warn, stack
from rtcorr.scan.image import Image
from rtcorr.scan.nifti_order import NiftiOrder


class VolumeBuilder:
    """Takes a run's slices in order. A volume ends when it has every slice, or a later volume has.

    Parameters
    ----------
    declared
        How many slices the header announces. If fewer come, the first volume ends when a slice repeats.
    """

    def __init__(self, declared: int | None, warn: Warn) -> None:
        self.declared, self._warn = declared, warn
        self._affines: dict[int, Real] = {}
        self._repeated = False
        self._open: dict[tuple[int, int], dict[int, Image]] = {}

    def add(self, image: Image) -> list[Image]:
        """Return the volumes that this slice brings to an end. A skipped slice has empty data."""
        assert image.slice is not None
        self._affines.setdefault(image.slice, image.affine)
        seen = (echo == image.echo and image.slice in slices for (_, echo), slices in self._open.items())
        self._repeated = self._repeated or any(seen)
        self._open.setdefault((image.repetition, image.echo), {})[image.slice] = image
        if not self._repeated and len(self._affines) != self.declared:
            return []
        full = [key for key, slices in self._open.items() if len(slices) == len(self._affines)]
        # A volume that is two repetitions behind will not fill.
        over = {key for key in self._open if key[0] < image.repetition - 1}
        over |= {key for key in self._open for last in full if key[1] == last[1] and key <= last}
        return [self._close(key) for key in sorted(over)]

    def finish(self) -> list[Image]:
        """Return the volumes that are left at the end of the run."""
        return [self._close(key) for key in sorted(self._open)]

    def _close(self, key: tuple[int, int]) -> Image:
        return volume_of(self._open.pop(key).values(), self._warn, self._affines)


def volume_of(images: Iterable[Image], warn: Warn, expected: Mapping[int, Real] = {}) -> Image:
    """Return slices of one repetition and echo as a volume. `expected` has all slices' affines."""
    slices = {image.slice or 0: image for image in images}
    images = list(slices.values())
    layout = stack({**expected} | {counter: image.affine for counter, image in slices.items()}, warn)
    first = images[0]
    data = np.empty(0, np.float32)
    if all(image.data.size for image in images):
        blank = np.zeros_like(first.data)
        data = np.stack([slices[s].data if s in slices else blank for s in layout.slices], axis=-1)
    order = NiftiOrder(layout.slices)
    problems = [order.renumbered(image.problem) for image in images if image.problem]
    absent = [index for index, counter in enumerate(layout.slices) if counter not in slices]
    problems += [f"repetition {first.repetition} lacks slice {index}" for index in absent]
    drifts_hz = [image.drift_hz for image in images if image.drift_hz is not None]
    scatters = [image.line_phase_rms_rad for image in images if image.line_phase_rms_rad is not None]
    return replace(
        first,
        data=data,
        affine=layout.affine,
        slice=None,
        method="+".join(sorted({image.method for image in images})),
        levels=max(image.levels or 0 for image in images) or None,
        expected_error=max(image.expected_error for image in images),
        problem=next(iter(problems), None),
        doubt=next((image.doubt for image in images if image.doubt), None),
        drift_hz=float(np.median(drifts_hz)) if drifts_hz else None,
        line_phases_rad=(),
        line_phase_rms_rad=max(scatters, default=None),
        received_s=max(image.received_s for image in images),
        corrected_s=max(image.corrected_s for image in images),
    )

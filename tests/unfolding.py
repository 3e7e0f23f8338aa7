"""Scans for parallel imaging: measured k-space with lines left out, and heads that are wider than the FOV."""

import re
from dataclasses import dataclass, fields, replace

import h5py
import numpy as np

from rtcorr.scan.readout import CALIBRATION
from rtcorr.simulate.scanner import Scanner
from rtcorr.simulate.subject_scanner import SiemensSubjectScanner
from scans import Scan, changed

PLANE = (-2, -1)


def to_images(kspace):
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, PLANE)), PLANE)


def to_kspace(images):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, PLANE)), PLANE)


def measured_echoes(folder):
    """The images [echo, coil, x, y] of the measured 20-coil gradient echo, without its read oversampling."""
    kspace = np.zeros((2, 20, 128, 64), np.complex64)
    with h5py.File(folder / "gre-two-echo/raw.h5") as file:
        for line in file["dataset/data"][:]:
            echo, step = (line["head"]["idx"][name] for name in ("contrast", "kspace_encode_step_1"))
            kspace[echo, :, :, step] = line["data"].view(np.complex64).reshape(20, -1)
    return to_images(kspace)[:, :, 32:96]


def folded(images, rows):
    """Images [..., y] as a FOV of fewer rows shows them."""
    narrow = np.zeros((*images.shape[:-1], rows), images.dtype)
    for y in range(images.shape[-1]):
        narrow[..., (y - images.shape[-1] // 2 + rows // 2) % rows] += images[..., y]
    return narrow


def cartesian(images, reference=None, acceleration=1, reference_lines=24):
    """A Cartesian scan of images [coil, x, y], after the central lines of any reference."""
    _, columns, rows = images.shape
    scanner = Scanner("cartesian", (16, 16), 1, 1, 1, echo_times_s=(0.005,), calibration="other")
    template, ky = Scan.of(scanner).acquisitions[1], np.arange(rows) - rows // 2

    def lines(images, chosen, flags):
        kspace = to_kspace(np.pad(images, ((0, 0), (columns // 2, columns // 2), (0, 0))))
        return [
            changed(template, kspace[..., y], kspace_encode_step_1=y, flags=flags, center_sample=columns)
            for y in np.flatnonzero(chosen)
        ]

    central = (-reference_lines <= 2 * ky) & (2 * ky < reference_lines)
    first = [] if reference is None else lines(reference, central, CALIBRATION)
    sizes = {"matrix": (columns, rows), "fov_m": (0.003 * columns, 0.003 * rows)}
    xml = replace(scanner, acceleration=acceleration, **sizes).xml
    return Scan(xml, first + lines(images, ky % acceleration == 0, 0))


@dataclass(frozen=True)
class WholeHead(SiemensSubjectScanner):
    """What lies beyond the FOV along phase gives signal too, in its own field. The head holds still."""

    def _signals(self, index, _state=None):
        own = SiemensSubjectScanner(**{field.name: getattr(self, field.name) for field in fields(self)})
        step_m = self.fov_m[1] * np.array(self.directions[1])
        tiles = (replace(own, centre_m=tuple(self.centre_m + n * step_m)) for n in (-1, 0, 1))
        return tuple(np.sum([tile._signals(index) for tile in tiles], axis=0))

    def with_rows(self, rows):
        """The scan with another FOV along phase, and the same pixels."""
        fov_m = (self.fov_m[0], self.fov_m[1] * rows / self.matrix[1])
        return replace(self, matrix=(self.matrix[0], rows), fov_m=fov_m)

    def oversampled(self, rows):
        """The scan of this image that encodes so many rows."""
        space = "<reconSpace>.*</reconSpace>"
        return Scan.of(self.with_rows(rows)).edit(space, re.search(space, self.xml)[0])

    def unwrapped(self):
        """The brain, in the rows that nothing wraps onto. The head is under 225 mm long."""
        y_m = np.abs(np.linspace(-0.5, 0.5, self.matrix[1], endpoint=False)) * self.fov_m[1]
        return self.mask() & (y_m < self.fov_m[1] - 0.225 / 2)[:, None]

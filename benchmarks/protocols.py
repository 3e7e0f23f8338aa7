"""The simulated frames that the benchmarks share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

import rtcorr
from rtcorr.runtime.arrays import pixel_offsets
from rtcorr.scan.quality import image_error
from rtcorr.simulate import head, trajectories
from rtcorr.simulate.signal import signal

FOV_M = 0.22


def points_m(pixels, z_m):
    x, y = np.meshgrid(pixel_offsets(pixels), pixel_offsets(pixels), indexing="ij")
    return np.stack([x * FOV_M, y * FOV_M, np.full_like(x, z_m)], axis=-1)


@dataclass
class Frame:
    """One slice of the simulated head, with its field scaled to `range_hz` inside the head."""

    name: str
    trajectory: np.ndarray
    times_s: np.ndarray
    pixels: int
    coils: int
    range_hz: float
    z_m: float = -0.02

    def __post_init__(self):
        points = points_m(self.pixels, self.z_m)
        self.matrix = (self.pixels, self.pixels)
        self.mask = head.inside(points)
        self._gain = self.range_hz / np.ptp(head.field_hz(points)[self.mask])
        self.fieldmap_hz = self._gain * head.field_hz(points)
        self.sensitivities = head.sensitivities(points, self.coils) if self.coils > 1 else None

    @cached_property
    def kspace(self):
        fine = points_m(2 * self.pixels, self.z_m).reshape(-1, 3)
        values = head.sensitivities(fine, self.coils) * head.density(fine) / 4
        field_hz = self._gain * head.field_hz(fine)
        return signal(values, fine[:, :2] / FOV_M, field_hz, self.trajectory, self.times_s)

    def plan(self, **options):
        known = {"fieldmap_hz": self.fieldmap_hz, "sensitivities": self.sensitivities, "mask": self.mask}
        return rtcorr.plan(self.trajectory, self.times_s, matrix=self.matrix, **(known | options))

    @cached_property
    def reference(self):
        return self.plan(method="exact", threads=2)(self.kspace)

    def error(self, image):
        return image_error(image, self.reference, self.mask)


def kadah():
    trajectory = trajectories.spiral_out(128, 16, 1024)
    return Frame("Kadah's spiral, 128², 1 coil", trajectory, 0.005 + np.arange(1024) * 10e-6, 128, 1, 220)


def single_shot(range_hz=120, z_m=-0.02):
    trajectory, times_s = trajectories.spiral_out(64, 1, 5000), 0.03 + np.arange(5000) * 4e-6
    return Frame(
        f"single-shot spiral, 64², 32 coils, {range_hz} Hz", trajectory, times_s, 64, 32, range_hz, z_m
    )

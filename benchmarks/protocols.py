"""The simulated frames that the benchmarks share."""

from dataclasses import dataclass
from functools import cached_property, partial

import nibabel
import numpy as np

import measure
import rtcorr
from restless import icbm152
from rtcorr.analysis.masks import extend, object_mask
from rtcorr.analysis.quality import image_error
from rtcorr.formats.raw import open_raw
from rtcorr.runtime.arrays import pixel_grid
from rtcorr.simulate import dynamics, head, trajectories
from rtcorr.simulate.signal import signal
from rtcorr.simulate.subject import PROTON_DENSITY, T2_STAR_S
from rtcorr.simulate.subject_scanner import SubjectScanner


@dataclass
class Frame:
    """One slice of the simple head, with its field scaled to `range_hz` inside the head.

    The head moves with the slice: `position_m` and `directions` place both in the magnet.
    """

    name: str
    trajectory: np.ndarray
    times_s: np.ndarray
    pixels: int
    coils: int
    range_hz: float
    z_m: float = -0.02
    fov_m: float = 0.22
    field_strength_t: float | None = None
    """To have concomitant fields."""
    position_m: tuple = (0, 0, 0)
    directions: tuple = ((1, 0, 0), (0, 1, 0))
    fine: float = 2

    def __post_init__(self):
        points = self.points_m(self.pixels)
        self.matrix = (self.pixels, self.pixels)
        self.mask = self.inside(points)
        self.gain = self.range_hz / np.ptp(self.unscaled_hz(points)[self.mask])
        self.fieldmap_hz = self.field_hz(points)
        self.sensitivities = self.coil_fields(points) if self.coils > 1 else None
        self.fields = []
        if self.field_strength_t:
            place = {"fov_m": self.fov_m, "position_m": self.position_m, "directions": self.directions}
            self.fields = [rtcorr.Concomitant(field_strength_t=self.field_strength_t, **place)]

    def points_m(self, pixels):
        x, y = pixel_grid((pixels, pixels)) * self.fov_m
        return np.stack([x, y, np.full_like(x, self.z_m)], axis=-1)

    def density(self, points_m):
        return head.density(points_m)

    def inside(self, points_m):
        return head.inside(points_m)

    def coil_fields(self, points_m):
        return head.sensitivities(points_m, self.coils)

    def unscaled_hz(self, points_m):
        return head.field_hz(points_m)

    def field_hz(self, points_m):
        return self.gain * self.unscaled_hz(points_m)

    def acquire(self, trajectory, times_s, *, fields=True, depths_m=(0,)):
        fine = self.points_m(round(self.fine * self.pixels)).reshape(-1, 3)
        values = self.coil_fields(fine) * self.density(fine) / (self.fine**2 * len(depths_m))
        further, directions = [], np.array(self.directions, float)
        if fields and self.field_strength_t:
            moments = dynamics.spiral_moments(trajectory, times_s[1] - times_s[0]).reshape(-1, 2, 2)
            in_magnet_m = self.position_m + fine[:, :2] @ directions
            further = [
                dynamics.concomitant(in_magnet_m, moments, self.fov_m, directions, self.field_strength_t)
            ]
        maps_hz = (fields * self.field_hz(fine + np.array([0, 0, depth])) for depth in depths_m)
        return sum(
            signal(values, fine[:, :2] / self.fov_m, hz, trajectory, times_s, further) for hz in maps_hz
        )

    @cached_property
    def kspace(self):
        return self.acquire(self.trajectory, self.times_s)

    @cached_property
    def truth(self):
        """The object, within the disc of k-space that a spiral covers."""
        spectrum = np.fft.fft2(np.fft.ifftshift(self.density(self.points_m(round(self.fine * self.pixels)))))
        k = np.rint(np.fft.fftfreq(self.pixels, 1 / self.pixels)).astype(int)
        kept = spectrum[np.ix_(k, k)] * (np.hypot(k[:, None], k) <= np.hypot(*self.trajectory.T).max() + 1e-6)
        return np.fft.fftshift(np.fft.ifft2(kept)) / self.fine**2

    def plan(self, **options):
        known = {"fieldmap_hz": self.fieldmap_hz, "sensitivities": self.sensitivities, "mask": self.mask}
        # The peers, and the papers, have no Jacobian for a spiral. jacobian.py measures what it costs.
        known |= {"fields": self.fields, "jacobian": "epi"}
        return rtcorr.plan(self.trajectory, self.times_s, matrix=self.matrix, **(known | options))

    @cached_property
    def reference(self):
        return self.plan(method="exact", threads=2)(self.kspace)

    def error(self, image):
        return image_error(image, self.reference, self.mask)


@dataclass
class BrainFrame(Frame):
    """A slice of restless.py's brain: its contrast at TE 30 ms, the shape of its field, and its coils."""

    z_m: float = -0.014

    def __post_init__(self):
        self._scanner = SubjectScanner(coils=self.coils, subject=icbm152(scalp=False))
        super().__post_init__()
        self.fieldmap_hz = extend(self.fieldmap_hz, self.density(self.points_m(self.pixels)) > 0.05)

    def _tissues(self, points_m):
        return self._scanner.subject.tissues(points_m)

    def density(self, points_m):
        shading = np.linalg.norm(self._scanner.sensitivities(points_m), axis=0)
        return shading * (self._tissues(points_m) @ (PROTON_DENSITY * np.exp(-0.03 / T2_STAR_S))[:3])

    def inside(self, points_m):
        return self._tissues(points_m).sum(axis=-1) > 0.5

    def coil_fields(self, points_m):
        fields = self._scanner.sensitivities(points_m)
        return fields / np.linalg.norm(fields, axis=0)

    def unscaled_hz(self, points_m):
        subject = self._scanner.subject
        return subject.sample(points_m, np.array([0, 0, 1.0]))[1] + subject.shim_hz(points_m)


def kadah(kind=Frame):
    trajectory = trajectories.spiral_out(128, 16, 1024)
    return kind("Kadah's spiral, 128², 1 coil", trajectory, 0.005 + np.arange(1024) * 10e-6, 128, 1, 220)


def single_shot(range_hz=120, z_m=-0.02):
    trajectory, times_s = trajectories.spiral_out(64, 1, 5000), 0.03 + np.arange(5000) * 4e-6
    return Frame(
        f"single-shot spiral, 64², 32 coils, {range_hz} Hz", trajectory, times_s, 64, 32, range_hz, z_m
    )


def measured_phantom():
    folder = measure.DATA / "spiral-phantom"
    readouts = [readout for block in open_raw(folder / "raw.h5").blocks() for readout in block]
    field_hz, reference = (
        nibabel.load(folder / f"{n}.nii.gz").get_fdata().squeeze() for n in ("fieldmap", "reference")
    )
    k, mask = 192 * np.stack([readout.trajectory for readout in readouts]), object_mask(reference)
    make = partial(
        rtcorr.plan, k, 4.6e-3 + 1e-5 * np.arange(310), matrix=(192, 192), fieldmap_hz=field_hz, mask=mask
    )
    return partial(make, jacobian="epi"), np.stack([readout.data for readout in readouts], 1)

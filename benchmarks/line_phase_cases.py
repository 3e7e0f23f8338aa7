"""Objects, corrupted scans and error measures for the line-phase benchmark."""

import measure  # isort: skip

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, optimize

from restless import icbm152
from rtcorr.simulate.subject_scanner import SubjectScanner

KINDS = ("head", "brain", "field-cycling")
FINE = 3


def to_image(kspace):
    return fft.fftshift(fft.ifft2(fft.ifftshift(kspace, (-2, -1)), norm="ortho"), (-2, -1))


def to_kspace(image):
    return fft.fftshift(fft.fft2(fft.ifftshift(image, (-2, -1)), norm="ortho"), (-2, -1))


@cache
def texture(kind):
    """A textured image without background noise, on a fine grid, and the object's share of its width."""
    if kind == "speckle":
        grain = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(512, 512)), 4)
        return np.exp(0.3 * grain / grain.std()) * (np.hypot(*np.mgrid[-256:256, -256:256]) < 250), 1.0
    if kind == "head":
        scan = SubjectScanner("cartesian", (256, 256), 1, 1, 12, centre_m=(0, 0, 0.005), subject=icbm152())
        image = scan.truth()[..., 0]
        return image * ndimage.binary_fill_holes(image > 0.05 * image.max()), 0.95
    if kind == "brain":
        image = np.load(measure.DATA / "brain-fieldmap/maps.npz")["magnitude"]
        return ndimage.zoom(image, 4).clip(0), 0.95
    image = np.abs(to_image(np.pad(np.load(measure.DATA / "field-cycling/kspace.npy")[3], 180)))
    solid = ndimage.binary_opening(ndimage.binary_fill_holes(image > 0.3 * image.max()), iterations=12)
    return image * solid, 0.83


def draw(kind, x, y):
    """The object's density at `x`, `y`, in units of its width."""
    image, share = texture(kind)
    return ndimage.map_coordinates(image, (np.stack([x, y]) * share + 0.5) * len(image), order=1)


class Outcome(NamedTuple):
    error: float
    rms_deg: float
    """Of the residual phases on the strong lines, as is `median_deg`."""
    median_deg: float
    background: float
    """RMS outside the object, over the truth's."""
    variation: float
    """Total variation along phase inside the object, over the truth's."""


@dataclass
class Case:
    clean: np.ndarray
    """k-space with noise, and without phase errors."""
    phases_rad: np.ndarray
    inside: np.ndarray
    guess: np.ndarray
    """A rough background: all that lies outside a circle around the object."""
    strong: np.ndarray
    """The lines with more signal than noise."""

    @property
    def kspace(self):
        return (self.clean * np.exp(1j * self.phases_rad)).astype(np.complex64)

    def judge(self, removed_rad):
        """Compare with the same noisy scan without phase errors, after the best shift."""
        k = np.arange(len(removed_rad)) - len(removed_rad) // 2
        turns = np.exp(1j * (self.phases_rad - removed_rad))

        def aligned(weights):
            step = 2 * np.pi / (8 * len(k))
            coarse = step * np.abs(fft.fft(weights * turns, 8 * len(k))).argmax()
            slope = optimize.minimize_scalar(
                lambda slope: -abs((weights * turns) @ np.exp(-1j * slope * k)),
                bounds=(coarse - step, coarse + step),
                options={"xatol": 1e-7},
            ).x
            left = turns * np.exp(-1j * slope * k)
            return left * np.exp(-1j * np.angle(weights @ left))

        image = np.abs(to_image(self.clean * aligned((np.abs(self.clean) ** 2).sum(0) * k**2 * self.strong)))
        truth = np.abs(to_image(self.clean))
        a, b = image[self.inside], truth[self.inside]
        residuals = np.angle(aligned(1.0 * self.strong)[self.strong], deg=True)
        core = ndimage.binary_erosion(self.inside, iterations=2)[:, 1:]
        return Outcome(
            error=np.linalg.norm(a * (a @ b) / (a @ a) - b) / np.linalg.norm(b),
            rms_deg=np.sqrt(np.mean(residuals**2)),
            median_deg=np.median(np.abs(residuals)),
            background=np.linalg.norm(image[~self.inside]) / np.linalg.norm(truth[~self.inside]),
            variation=np.abs(np.diff(image))[core].sum() / np.abs(np.diff(truth))[core].sum(),
        )


def make(rng, kind, *, scatter_deg, noise, width, pixels=128):
    """An object turned and moved at random, with a smooth phase of its own; `noise` is of its full scale."""
    axis = (np.arange(FINE * pixels) - FINE * pixels // 2) / (FINE * pixels)
    centre = rng.uniform(-1, 1, 2) * min(0.1, (1 - width) / 2)
    x, y = np.meshgrid(axis - centre[0], axis - centre[1], indexing="ij")
    turned = (x + 1j * y) * np.exp(2j * np.pi * rng.random()) / width
    u, v = turned.real, turned.imag
    density = draw(kind, u, v)
    phase = np.tensordot(rng.normal(0, 1.5, 6), [np.ones_like(u), u, v, u * u, u * v, v * v], 1)
    kept = slice(FINE * pixels // 2 - pixels // 2, FINE * pixels // 2 + (pixels + 1) // 2)
    signal = to_kspace(density / density.max() * np.exp(1j * phase))[kept, kept] / FINE
    coarse = np.s_[FINE * pixels // 2 % FINE :: FINE, FINE * pixels // 2 % FINE :: FINE]
    return Case(
        clean=signal + noise / np.sqrt(2) * (rng.normal(size=(pixels, pixels, 2)) @ [1, 1j]),
        phases_rad=rng.normal(0, np.radians(scatter_deg), pixels),
        inside=density[coarse] > 0.1 * density.max(),
        guess=np.hypot(x, y)[coarse] > 0.55 * width,
        strong=(np.abs(signal) ** 2).mean(0) > noise**2,
    )

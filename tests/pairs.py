"""Reversed pairs of a known field, made by moving each of many small points of a head."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from rtcorr.fieldmaps.pair import PairScan

SHAPE = (44, 52, 16)
AFFINE = from_matvec(np.diag([4.0, 4.0, 4.0]), (-86, -102, -30))
_POINTS_PER_VOXEL = 6


def bump(points_mm, centre_mm, width_mm):
    return np.exp(-np.sum((points_mm - centre_mm) ** 2, -1) / (2 * width_mm**2))


def field_hz(points_mm):
    """A sinus, an ear canal and a poor shim."""
    peaks = 110 * bump(points_mm, (8, 50, -15), 17) - 70 * bump(points_mm, (-45, -10, -10), 14)
    return peaks + 0.2 * points_mm[..., 0] - 0.15 * points_mm[..., 1] + 8


def head(points_mm, anatomy=0):
    texture = ndimage.gaussian_filter(np.random.default_rng(anatomy).normal(size=(48, 48, 48)), 1.0)
    tissue = ndimage.map_coordinates(texture, np.moveaxis(points_mm, -1, 0) / 5 + 24, order=1)
    radius = np.linalg.norm((points_mm - (3, -2, 0)) / (66, 80, 60), axis=-1)
    return (0.7 + 0.25 * np.tanh(tissue / texture.std())) * np.clip(20 * (1 - radius), 0, 1)


def centres_mm(shape=SHAPE, affine=AFFINE):
    return apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))


@dataclass
class Epi:
    """A scan along axis 1. The head and its field are turned about the origin, and then shifted."""

    voxels_per_hz: float
    shape: tuple = SHAPE
    affine: np.ndarray | None = None
    turn_deg: tuple = (0, 0, 0)
    shift_mm: tuple = (0, 0, 0)
    frequency_hz: float = 123e6
    gain: float = 1.0
    noise: float = 0.01
    dropout: float = 0.0
    """The share of the signal that is lost where the field stretches the image most."""
    anatomy: int = 0

    def scan(self):
        affine, (columns, lines, slices) = AFFINE if self.affine is None else self.affine, self.shape
        fine = _POINTS_PER_VOXEL
        x, y, z = np.indices((columns, lines * fine, slices)).astype(float)
        y = (y + 0.5) / fine - 0.5
        in_scanner = apply_affine(affine, np.stack([x, y, z], -1))
        turn = Rotation.from_rotvec(self.turn_deg, degrees=True).as_matrix()
        in_head = (in_scanner - self.shift_mm) @ turn
        moved = y + self.voxels_per_hz * (field_hz(in_head) + 123e6 - self.frequency_hz)
        stretch = np.maximum(np.gradient(moved - y, axis=1), 0)
        signal = head(in_head, self.anatomy) / fine * (1 - self.dropout * (stretch / stretch.max()) ** 2)
        image, below = np.zeros(self.shape), np.floor(moved)
        for line, share in ((below, 1 + below - moved), (below + 1, moved - below)):
            np.add.at(image, (x.astype(int), line.astype(int) % lines, z.astype(int)), signal * share)
        noise = np.random.default_rng(int(self.voxels_per_hz > 0)).normal(0, self.noise, (2, *self.shape))
        magnitude = self.gain * np.hypot(image + noise[0], noise[1])
        return PairScan(magnitude, affine, 1, self.voxels_per_hz, self.frequency_hz)


def error_hz(fieldmap):
    """The RMS error in the head."""
    points_mm = centres_mm(fieldmap.values_hz.shape, fieldmap.affine)
    return float(np.sqrt(np.mean((fieldmap.values_hz - field_hz(points_mm))[head(points_mm) > 0.3] ** 2)))

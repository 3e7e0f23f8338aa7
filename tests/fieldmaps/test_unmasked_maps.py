"""Maps with no magnitude, which go on through skull and air."""

import functools
from dataclasses import replace

import numpy as np
import pytest
from scipy import fft, ndimage

import physics
from rtcorr.analysis.masks import extend
from rtcorr.fieldmaps.fieldmap import SliceField
from rtcorr.fieldmaps.object_masking import masking_change_hz
from rtcorr.simulate import head
from rtcorr.simulate.scanner import Scanner
from scans import Scan, correct, save

VOXEL_M, VOXELS = 0.003, 112
HZ_PER_PPM = 127.7
SOFT_TISSUE = head.density


def in_brain(points_m):
    return head._depth(points_m) < 0.87


@functools.cache
def shimmed_hz():
    """The dipole field of a head and neck with a skull and a sinus; and that of the brain, held beyond it."""
    x, y, z = points_m = VOXEL_M * (np.indices((VOXELS,) * 3) - VOXELS // 2)
    points_m = np.moveaxis(points_m, 0, -1)
    body = head.inside(points_m) | ((np.hypot(x, y - 0.01) < 0.06) & (z < 0))
    sinus, brain = np.linalg.norm(points_m - (0.005, -0.05, -0.045), axis=-1) < 0.015, in_brain(points_m)
    ppm = -9.4 * (body & ~sinus) - 2.0 * (~brain & (head._depth(points_m) < 0.95))
    kx, ky, kz = np.meshgrid(*[fft.fftfreq(VOXELS)] * 2, fft.rfftfreq(VOXELS), indexing="ij")
    field_hz = HZ_PER_PPM * fft.irfftn(fft.rfftn(ppm) * (1 / 3 - kz**2 / (kx**2 + ky**2 + kz**2 + 1e-12)))
    shims = np.stack([x**0, x, y, z, x * y, x * z, y * z, x * x - y * y, 2 * z * z - x * x - y * y], -1)
    fitted = brain & (z > -0.025)
    field_hz -= shims @ np.linalg.lstsq(shims[fitted], field_hz[fitted])[0]
    return field_hz, extend(field_hz, ndimage.binary_erosion(brain))


def dipole_hz(points_m):
    at = np.moveaxis(points_m, -1, 0) / VOXEL_M + VOXELS // 2
    everywhere_hz, brain_hz = (ndimage.map_coordinates(values, at, order=1) for values in shimmed_hz())
    return np.where(in_brain(points_m), brain_hz, everywhere_hz)


@pytest.fixture
def dipole_head(monkeypatch):
    monkeypatch.setattr(head, "field_hz", dipole_hz)
    monkeypatch.setattr(head, "density", lambda points_m: SOFT_TISSUE(points_m) * in_brain(points_m))


# No other test has this centre, so none shares these scans' cached readouts.
EPI = Scanner("epi", slices=1, repetitions=1, coils=8, centre_m=(0.001, 0, -0.011))
SCANS = {
    "spiral": replace(EPI, trajectory="spiral", shots=2, echo_times_s=(0.005,)),
    "EPI": EPI,
    "accelerated": replace(EPI, acceleration=2),
    "multiband": replace(EPI, slices=2, multiband=2, thickness_m=0.03, centre_m=(0.001, 0, 0.004)),
}


def errors(scanner, outside, folder):
    """Against the truth: with the map alone, and with its magnitude beside it."""
    raw, truth, field_hz = Scan.of(scanner).write(folder / "raw.h5"), scanner.truth(), scanner.fieldmap_hz()
    centres = np.stack([head.density(scanner.points_m(n)) for n in range(scanner.slices)], -1)
    if outside == "noise":
        field_hz = np.where(centres > 0, field_hz, np.random.default_rng(0).normal(0, 100, truth.shape))
    save(folder / "masked_magnitude.nii", centres, scanner.affine)
    maps = (save(folder / name, field_hz, scanner.affine) for name in ("alone.nii", "masked.nii"))
    options = ("--multiband", 2) * (scanner.multiband > 1)
    images = (correct(raw, "--fieldmap", path, *options)[..., 0] for path in maps)
    return [physics.error(image, truth, centres > 0) for image in images]


@pytest.mark.usefixtures("dipole_head")
@pytest.mark.parametrize("outside", ["dipoles", "noise"])
@pytest.mark.parametrize("scan", SCANS)
def test_a_map_with_no_magnitude_does_as_well_as_a_masked_one(tmp_path, scan, outside):
    alone, masked = errors(SCANS[scan], outside, tmp_path)
    assert alone < 1.15 * masked


@pytest.mark.parametrize("centre", [(0.0, -0.1), (0.02, -0.33)], ids=["enclosed", "at the edge"])
def test_what_has_dropped_out_keeps_its_map(centre):
    x, y = physics.grid((64, 64))
    inside, distance = physics.phantom(x, y) > 0, np.hypot(x - centre[0], y - centre[1])
    true_hz = 200 * np.exp(-((distance / 0.08) ** 2))
    field = SliceField(np.where(inside, true_hz, 500), np.ones_like(inside), 0 * x, masked=False)
    change_hz = masking_change_hz(field, lambda _: 1.0 * (inside & (distance > 0.08)))
    assert not change_hz[ndimage.binary_erosion(inside, iterations=2)].any()
    assert (field.field_hz + change_hz).max() <= 200


def test_a_map_that_is_smooth_or_masked_needs_no_image():
    x, y = physics.grid((32, 32))
    smooth = SliceField(physics.field(x, y, 300), x < 1, 0 * x, masked=False)
    masked = SliceField(500.0 * (physics.phantom(x, y) > 0), x < 1, 0 * x)
    assert masking_change_hz(smooth, None) == masking_change_hz(masked, None) == 0

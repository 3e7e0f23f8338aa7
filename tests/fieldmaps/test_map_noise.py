"""A finished map is smoothed as its noise calls for, and not otherwise."""

import numpy as np
import pytest

import physics
from rtcorr.fieldmaps.estimation import signal_mask, smooth_and_extend
from rtcorr.fieldmaps.images import map_from_array, map_from_nifti
from rtcorr.fieldmaps.map_noise import denoise
from rtcorr.fieldmaps.storage import save_map
from scans import load, save

X, Y = (values[..., None] for values in physics.grid((64, 64)))
FIELD_HZ, HEAD = physics.field(X, Y, 150), physics.phantom(X, Y) > 0
NOISE = np.random.default_rng(0).standard_normal(HEAD.shape)


def read(path, smoothing="regularised"):
    return map_from_nifti(path, smoothing, lambda _: None)


def slope_error_hz(field_hz):
    return np.diff(field_hz - FIELD_HZ, axis=1)[HEAD[:, 1:] & HEAD[:, :-1]].std()


@pytest.mark.parametrize("field_hz", [FIELD_HZ, np.rint(FIELD_HZ), np.where(HEAD, FIELD_HZ, 100 * NOISE)])
def test_a_clean_map_stays_bit_for_bit(tmp_path, field_hz):
    path = save(tmp_path / "map.nii", field_hz, np.eye(4))
    np.testing.assert_array_equal(read(path).values_hz, load(path))


@pytest.mark.parametrize("outside", ["field", "noise", "masked"])
@pytest.mark.parametrize(("noise_hz", "share"), [(2, 0.45), (8, 0.15)])
def test_more_noise_gets_more_smoothing(tmp_path, outside, noise_hz, share):
    noisy_hz = FIELD_HZ + NOISE * np.where(HEAD | (outside == "field"), noise_hz, 200)
    if outside == "masked":
        save(tmp_path / "map_magnitude.nii", HEAD, np.eye(4))
    smoothed_hz = read(save(tmp_path / "map.nii", noisy_hz, np.eye(4))).values_hz
    # Without a mask, the pixels next to the air's noise are left alone.
    assert slope_error_hz(smoothed_hz) < (0.6 if outside == "noise" else share) * slope_error_hz(noisy_hz)


def test_a_map_from_phases_keeps_its_slope_at_the_objects_edge():
    ramp_hz, disc = 5.0 * np.indices(HEAD.shape)[1], np.hypot(X, Y) < 0.5 * X.max()
    field_hz = smooth_and_extend(np.where(disc, ramp_hz, np.nan), None, disc, np.ones(3), "regularised")
    np.testing.assert_allclose(np.gradient(field_hz, axis=1)[disc], 5, rtol=0.05)


def test_an_array_is_smoothed_too(tmp_path):
    np.save(tmp_path / "map.npy", noisy_hz := FIELD_HZ + 4 * NOISE)
    assert slope_error_hz(map_from_array(tmp_path / "map.npy", "regularised").values_hz) < 2
    np.testing.assert_array_equal(map_from_array(tmp_path / "map.npy", "none").values_hz, noisy_hz)


def test_a_map_that_rtcorr_wrote_or_that_must_not_be_smoothed_stays(tmp_path):
    path = save(tmp_path / "map.nii", FIELD_HZ + 4 * NOISE, np.eye(4))
    save_map(read(path, "none"), tmp_path / "again.nii")
    np.testing.assert_array_equal(read(tmp_path / "again.nii").values_hz, load(path))


def test_of_two_measured_maps_only_the_noisy_one_is_smoothed(measured):
    with np.load(measured / "brain-fieldmap" / "maps.npz") as maps:
        for size, changes in (("", False), ("64", True)):
            field_hz, magnitude = maps[f"fieldmap{size}_hz"][..., None], maps[f"magnitude{size}"][..., None]
            smoothed_hz = denoise(field_hz, magnitude, signal_mask(magnitude), np.ones(3), "regularised")
            assert (smoothed_hz is not field_hz) == changes

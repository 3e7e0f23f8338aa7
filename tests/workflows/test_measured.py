"""Data from real scanners."""

import re

import numpy as np
import pytest

from physics import edge_r
from scans import finish, load, run, start

PHANTOM = np.s_[36:156, 36:156]


def corrected(folder, output, *options):
    run("correct", folder / "raw.h5", "-o", output / "out.nii", *options)
    return load(output / "out.nii")


@pytest.mark.parametrize("options", [("--levels", 16, "--threads", 2), ()], ids=str)
def test_the_spiral_phantom_streams_and_equals_offline(measured, serve, tmp_path, options):
    folder = measured / "spiral-phantom"
    options = ("--fieldmap", folder / "fieldmap.nii.gz", *options)
    service = serve(*options)
    watch = start("watch", "--from", service.publish, "-o", tmp_path / "live.nii.gz")
    finish(start("send", folder / "raw.h5", "--to", service.ingest))
    finish(watch)
    live, reference = load(tmp_path / "live.nii.gz"), load(folder / "reference.nii.gz").squeeze()
    assert edge_r(live.squeeze(), reference, PHANTOM) >= 0.85
    np.testing.assert_allclose(live, corrected(folder, tmp_path, *options), atol=1e-5 * live.max())
    assert edge_r(corrected(folder, tmp_path).squeeze(), reference, PHANTOM) < 0.35


def test_check_recommends_an_offset_for_the_published_map(measured, tmp_path):
    folder = measured / "spiral-phantom"
    options = ("--fieldmap", folder / "published_fieldmap.nii.gz")
    said = run("check", folder / "raw.h5", *options, "--reference", folder / "reference.nii.gz")
    image = corrected(folder, tmp_path, *options, *re.search("Recommended +(.*)", said)[1].split())
    assert edge_r(image.squeeze(), load(folder / "reference.nii.gz").squeeze(), PHANTOM) >= 0.8


def test_the_epi_phantom_is_unwarped(measured, tmp_path):
    folder = measured / "epi-phantom"
    images = (
        corrected(folder, tmp_path, "--fieldmap", folder / "fieldmap.nii.gz", "--fieldmap-sign", s)
        for s in (1, -1)
    )
    right, wrong = (edge_r(image.squeeze(), load(folder / "reference.nii.gz").squeeze()) for image in images)
    uncorrected = edge_r(corrected(folder, tmp_path).squeeze(), load(folder / "reference.nii.gz").squeeze())
    assert right > uncorrected > wrong


@pytest.mark.parametrize(("how", "low", "high"), [("auto", 0, 0.07), ("data", 0, 0.07), ("none", 0.4, 1)])
def test_the_ramp_sampled_epis_ghost(measured, tmp_path, how, low, high):
    image = corrected(measured / "epi-ramp", tmp_path, "--ghost-correction", how).squeeze()
    assert (
        low < image[np.ix_(np.r_[10:15, 65:70], np.r_[0:6, 74:80])].mean() / image[20:60, 20:60].mean() < high
    )


@pytest.mark.parametrize(
    ("name", "wrap_hz", "percentiles"),
    [
        ("gre-two-echo/raw.h5", 406, (-22, -4, 14)),
        ("dcm2niix-fieldmaps/Si_3_gre_field_magph_e2_ph.nii", 406, None),
        ("dcm2niix-fieldmaps/GE_6_CV_Neuro_HH_Adv_fieldmaphz.nii", 434, None),
    ],
)
def test_measured_maps_are_smooth_and_unwrapped(measured, tmp_path, name, wrap_hz, percentiles):
    assert "warning" not in run("fieldmap", measured / name, "-o", tmp_path / "map.nii")
    field_hz, magnitude = load(tmp_path / "map.nii"), load(tmp_path / "map_magnitude.nii")
    inside = magnitude > 0.25 * np.percentile(magnitude, 99)
    steps_hz = np.abs(np.diff(field_hz, axis=0))[inside[1:] & inside[:-1]]
    assert np.isfinite(field_hz).all()
    assert np.median(steps_hz) < 3
    assert np.mean(steps_hz > wrap_hz / 2) < 5e-4  # The scalp's fat has steps of its own.
    if percentiles:
        np.testing.assert_allclose(np.percentile(field_hz[inside], [1, 50, 99]), percentiles, atol=2)
    if "GE" in name:
        assert field_hz[inside].max() > wrap_hz / 2

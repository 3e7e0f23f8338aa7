"""Finished images through the commands."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest

from rtcorr import InputError
from rtcorr.analysis.quality import image_error, pair_correlation
from scans import EPI, SPIRAL, Scan, correct, difference, load, run, save, true_map

AFFINE = np.array([[0, -2.5, 0.3, 40], [3, 0, 0.2, -50], [0, 0, -4, 10], [0, 0, 0, 1]])


def series(folder, values, affine=AFFINE, name="bold", **sidecar):
    (folder / f"{name}.json").write_text(json.dumps(sidecar))
    return save(folder / f"{name}.nii.gz", values, affine)


def corrected(source, folder, *options):
    said = run("correct", source, "-o", folder / "out.nii", *options)
    return nibabel.load(folder / "out.nii", mmap=False), said


@pytest.mark.parametrize("shape", [(21, 16, 3, 2), (256, 200, 1, 1)])
def test_without_a_map_the_output_is_the_input(tmp_path, shape):
    values = np.random.default_rng(0).random(shape).astype(np.float32)
    values[..., 0, 0] *= shape[2] == 1
    image, said = corrected(series(tmp_path, values, RepetitionTime=1.5), tmp_path)
    np.testing.assert_array_equal(image.get_fdata(), values)
    np.testing.assert_allclose(image.affine[:, [0, 1, 3]], AFFINE[:, [0, 1, 3]], atol=1e-4)
    assert shape[2] == 1 or np.allclose(image.affine, AFFINE, atol=1e-4)
    assert (image.header.get_zooms()[3], "warning" in said) == (1.5, False)


@pytest.mark.parametrize(
    ("direction", "shift"), [("j", (0, 2)), ("j-", (0, -2)), ("i", (2, 0)), ("i-", (-2, 0))]
)
def test_a_uniform_field_moves_images_as_bids_says(tmp_path, direction, shift):
    # 100 Hz · 1 ms · 20 lines is two voxels.
    truth = np.pad(np.random.default_rng(0).random((10, 10, 2)) + 1, ((4, 6), (7, 3), (0, 0)))
    fieldmap = save(tmp_path / "map.nii", np.full(truth.shape, 100), AFFINE)
    moved = np.roll(truth, shift, (0, 1))
    for sidecar, options in [
        ({"PhaseEncodingDirection": direction, "TotalReadoutTime": 0.019}, ()),
        ({"PhaseEncodingDirection": direction, "EffectiveEchoSpacing": "0.001"}, ()),
        ({}, ("--phase-encoding", direction, "--readout-time-s", 0.019)),
    ]:
        image, said = corrected(
            series(tmp_path, moved, **sidecar), tmp_path, "--fieldmap", fieldmap, *options
        )
        np.testing.assert_allclose(image.get_fdata()[..., 0], truth, atol=1e-4)
        assert "spline" in said


@pytest.mark.parametrize(
    ("sidecar", "message"),
    [
        ({"TotalReadoutTime": 0.03}, "no PhaseEncodingDirection.*--phase-encoding"),
        ({"PhaseEncodingDirection": "j"}, "no TotalReadoutTime.*--readout-time-s"),
        ({"PhaseEncodingDirection": "AP", "TotalReadoutTime": 0.03}, "must be i, j"),
        ({"PhaseEncodingDirection": "j", "TotalReadoutTime": 30}, "bold.json is 30; give it in seconds"),
        ({"PhaseEncodingDirection": "j", "TotalReadOutTime": 0.03}, "'TotalReadOutTime'.*spelling"),
        ({"PhaseEncodingDirection": "j", "TotalReadoutTime": 0.03, "ReconMatrixPE": 64}, "ReconMatrixPE"),
    ],
)
def test_what_is_missing_is_asked_for(tmp_path, sidecar, message):
    fieldmap = save(tmp_path / "map.nii", np.full((16, 16, 2), 10), AFFINE)
    with pytest.raises(InputError, match=message):
        corrected(series(tmp_path, np.ones((16, 16, 2)), **sidecar), tmp_path, "--fieldmap", fieldmap)


@pytest.mark.parametrize("kind", ["epi", "epi with phase", "spiral"])
def test_images_of_a_simulated_head_come_out_as_its_raw_data_do(tmp_path, kind):
    scanner = replace(SPIRAL if kind == "spiral" else EPI, matrix=(48, 48), coils=1, repetitions=1, blips=-1)
    scan, fieldmap = Scan.of(scanner), ("--fieldmap", true_map(scanner, tmp_path))
    raw = scan.write(tmp_path / "raw.h5")
    plain, options = correct(raw, "--complex"), ()
    sidecar = {"PhaseEncodingDirection": "j-", "EffectiveEchoSpacing": 1e-6 * scanner.echo_spacing_us}
    if kind == "spiral":
        np.save(tmp_path / "k.npy", [one.traj[:, :2] for one in scan.acquisitions[:4]])
        options = (
            "--trajectory",
            tmp_path / "k.npy",
            "--trajectory-raster-us",
            scan.acquisitions[0].sample_time_us,
        )
        sidecar = {}
        with pytest.raises(InputError, match="give the phase with it"):
            correct(series(tmp_path, abs(plain), scanner.affine), *fieldmap, *options)
    images = series(tmp_path, abs(plain), scanner.affine, **sidecar)
    if kind != "epi":
        series(tmp_path, np.angle(plain) * 4096 / np.pi // 2 * 2, scanner.affine, "bold_ph")
    result = correct(images, *fieldmap, *options, *["--complex"] * (kind != "epi"))
    errors = [
        image_error(abs(one[..., 0]), scanner.truth(), scanner.mask())
        for one in (plain, result, correct(raw, *fieldmap))
    ]
    assert errors[1] < min(0.7 * errors[0], errors[2] + 0.02)
    assert (abs(np.angle(result)).max() > 1) == (kind != "epi")


def test_in_vivo_with_the_measured_map(tmp_path, measured):
    session, volumes = measured / "brain-session", {}
    for name in ("se_PA", "se_AP"):
        image, said = corrected(session / f"{name}.nii.gz", tmp_path, "--fieldmap", session / "dicom")
        volumes[name] = image.get_fdata()[..., 0]
        assert said.count("warning") - said.count("covers only") == said.count("shim differs") == 1
    uncorrected = [load(session / f"{name}.nii.gz") for name in volumes]
    assert pair_correlation(*volumes.values(), uncorrected) >= 0.865
    lobe = np.s_[52:57, 35:42, 9]
    assert volumes["se_PA"][lobe].mean() / volumes["se_AP"][lobe].mean() <= 1.2

    said = run("check", session / "se_PA.nii.gz", "--fieldmap", session / "fieldmap")
    assert "Recommended   --fieldmap-sign 1 --fieldmap-offset 0" in said
    said = corrected(
        session / "se_PA.nii.gz", tmp_path, "--fieldmap", session / "fieldmap", "--fieldmap-sign", -1
    )[1]
    assert "reverse --fieldmap-sign" in said


def test_a_dicom_folder_with_a_reversed_pair_gives_a_map(tmp_path, measured):
    # One volume, as it is and with the opposite direction, so the field must be nil.
    (folder := tmp_path / "pair").mkdir()
    shutil.copy(measured / "brain-session" / "dicom" / "7_1.dcm", folder)
    file = pydicom.dcmread(folder / "7_1.dcm")
    file.SeriesInstanceUID, file.SOPInstanceUID, file.SeriesNumber = "2.25.1", "2.25.2", 8
    for frame in file.PerFrameFunctionalGroupsSequence:
        frame[0x0021, 0x11FE][0][0x0021, 0x111C].value = 1 - frame[0x0021, 0x11FE][0][0x0021, 0x111C].value
    file.save_as(folder / "8_1.dcm")
    assert "distorted alike" in run("fieldmap", folder, "-o", tmp_path / "map.nii")
    assert np.abs(load(tmp_path / "map.nii")).max() < 1


def test_a_dicom_folder_is_corrected_and_refined_as_its_conversion_is(tmp_path, measured):
    session = measured / "brain-session"
    converted = corrected(session / "bold.nii.gz", tmp_path, "--fieldmap", session / "fieldmap")[
        0
    ].get_fdata()
    options = ("--fieldmap", session / "dicom", "--track-drift")
    image, said = corrected(session / "dicom", tmp_path, *options, "--report", tmp_path / "report.png")
    assert difference(image.get_fdata(), converted[..., :3]) < 1e-4
    assert "--track-drift has no effect" in said
    said = run("refine", session / "dicom", *options, "--workers", 1, "-o", tmp_path / "refined.nii")
    assert (said.count("written"), said.count("skipped"), said.count("--levels")) == (1, 0, 0)
    assert difference(load(tmp_path / "refined.nii"), image.get_fdata()) < 1e-6
    assert "direct sum" not in (tmp_path / "refined.html").read_text()

    shutil.copytree(measured / "neurofeedback-run" / "dicom", tmp_path / "two")
    shutil.copytree(session / "dicom", tmp_path / "two" / "more")
    with pytest.raises(InputError, match="holds the series"):
        corrected(tmp_path / "two", tmp_path)


def test_sending_raw_data_loads_no_correction():
    code = "import sys, rtcorr.workflows.sending, rtcorr.formats.images.reading\n"
    code += "sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0

"""A run holds itself against the magnitude of its map."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from rtcorr import InputError
from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.formats.mrd_header import parse_header
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.threads import Inline
from rtcorr.simulate.scanner import Scanner
from scans import Scan, changed, correct, load, run, save

SPIRAL = Scanner(
    matrix=(48, 48), slices=2, repetitions=1, coils=6, shots=2, helmet=True, centre_m=(0.02, -0.025, -0.02),
    fov_m=(0.26, 0.26),
)  # fmt: skip
EPI = replace(SPIRAL, trajectory="epi", shots=1)


def said(folder, scanner, *options, scan=None, change=lambda volume: volume, command="correct"):
    fieldmap = save(folder / "map.nii", change(scanner.fieldmap_hz()), scanner.affine)
    save(folder / "map_magnitude.nii", change(scanner.truth()), scanner.affine)
    (folder / "map.json").write_text('{"Units": "Hz"}')
    raw = (scan or Scan.of(scanner)).write(folder / "raw.h5")
    output = ("-o", folder / "out.nii") if command == "correct" else ()
    return run(command, raw, "--fieldmap", fieldmap, *output, *options)


@pytest.mark.parametrize(
    "scanner",
    [
        SPIRAL,
        EPI,
        replace(SPIRAL, field_scale=0.02, noise=0.03),
        replace(SPIRAL, trajectory="spiral-in-out", readout_s=0.03),
        replace(SPIRAL, trajectory="cartesian", echo_times_s=(0.005,)),
        replace(EPI, acceleration=2, coils=12),
        replace(EPI, partial_fourier=0.75, echo_times_s=(0.02, 0.05)),
        replace(EPI, multiband=2, caipi=2, coils=16, thickness_m=0.04, centre_m=(0, 0, 0.01)),
    ],
)
def test_a_clean_scan_gives_no_warning(tmp_path, scanner):
    assert "warning" not in said(tmp_path, scanner, "--multiband", scanner.multiband)


@pytest.mark.parametrize("scanner", [SPIRAL, EPI, replace(EPI, acceleration=2, coils=12)])
def test_a_wrong_sign_is_told_and_the_image_left_as_asked(tmp_path, scanner):
    assert "reverse --fieldmap-sign" in said(tmp_path, scanner, "--fieldmap-sign", -1)
    image = load(tmp_path / "out.nii")
    unchecked = correct(tmp_path / "raw.h5", "--fieldmap", tmp_path / "map.nii", "--fieldmap-sign", -1)
    assert np.array_equal(image, unchecked)


@pytest.mark.parametrize("scanner", [SPIRAL, EPI])
@pytest.mark.parametrize("command", ["correct", "check"])
def test_conjugate_data_are_told(tmp_path, scanner, command):
    scan = Scan.of(scanner := replace(scanner, centre_m=(0, 0, -0.02))).map(
        lambda a: changed(a, a.data.conj())
    )
    assert "turned half round; give --conjugate" in said(tmp_path, scanner, scan=scan, command=command)


def test_data_that_are_not_centred_are_told(tmp_path):
    offset_fov = np.divide(SPIRAL.centre_m[:2], SPIRAL.fov_m)
    scan = Scan.of(SPIRAL).map(
        lambda a: changed(a, a.data * np.exp(-2j * np.pi * 48 * a.traj[:, :2] @ offset_fov))
    )
    assert "give --fov-shift none\n" in said(tmp_path, SPIRAL, scan=scan)


def smaller(volume):
    return ndimage.affine_transform(volume, [1.25, 1.25, 1], [-6, -6, 0], order=1, mode="nearest")


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda volume: np.roll(volume[::-1], 1, 0), "mirrored along read"),
        (lambda volume: np.roll(volume[:, ::-1], 1, 1), "mirrored along phase"),
        (lambda volume: volume.swapaxes(0, 1), "swapped in read and phase"),
        (lambda volume: np.roll(volume, -4, 0), "shifted by 22 mm along read and 0 mm"),
        (lambda volume: np.random.default_rng(0).permuted(volume), "hardly alike"),
        (smaller, "1.25 times the size"),
    ],
)
def test_a_misplaced_image_is_told(tmp_path, change, words):
    assert words in said(tmp_path, replace(EPI, field_scale=0.2, centre_m=(0, 0, 0)), change=change)


def test_a_resumed_run_checks_the_images_that_it_had_stored():
    fieldmap = FieldMap(-EPI.fieldmap_hz(), EPI.mask(), EPI.affine, EPI.truth())

    def corrected(substitute):
        results, verdicts = [], []
        context = Setup(Settings(), fieldmap).for_run(parse_header(EPI.xml), lambda _: None)
        pipeline = Pipeline(
            context, Inline(), [results.append], substitute=substitute, verdict=verdicts.append
        )
        for block in EPI.blocks():
            pipeline.add(block)
        pipeline.finish()
        return [result.image for result in results], verdicts

    stored, verdicts = corrected(lambda blank, sequence: None)
    assert verdicts == corrected(lambda blank, sequence: stored[sequence])[1] == [False]
    assert corrected(lambda blank, sequence: blank)[1] == []


def test_check_recommends_nothing_on_weak_evidence(tmp_path):
    noise = save(tmp_path / "noise.nii", np.random.default_rng(0).random((48, 48, 2)), EPI.affine)
    text = said(tmp_path, EPI, "--reference", noise, command="check")
    assert "no reading matches well enough" in text
    assert "Recommended" not in text


def test_no_input_or_other_output_is_overwritten(tmp_path):
    said(tmp_path, SPIRAL)
    raw, fieldmap, output = (tmp_path / name for name in ("raw.h5", "map.nii", "out.nii"))
    for outputs in (("-o", fieldmap), ("-o", output, "--save-gain", output)):
        with pytest.raises(InputError, match="named twice"):
            run("correct", raw, "--fieldmap", fieldmap, *outputs)

"""The readers of image files, against dcm2niix and on files that are not as they should be."""

import gzip
import json
import logging
import re
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from pydicom import uid
from pydicom.encaps import encapsulate

from converter import assemble, convert
from rtcorr import InputError
from rtcorr.formats.images.planes import ForeignFileError, UnfinishedFileError
from rtcorr.formats.images.reading import read_image_file, read_series

KEYS = (
    "RepetitionTime", "EchoTime", "PhaseEncodingDirection", "EffectiveEchoSpacing", "TotalReadoutTime",
    "ImagingFrequency", "MagneticFieldStrength", "Manufacturer", "FlipAngle", "ScanningSequence", "ImageType",
    "SliceThickness", "ShimSetting", "PatientPosition", "EchoTime1", "EchoTime2",
)  # fmt: skip
MOSAIC = "realtime-exports/siemens/001_000013_000002.dcm"
SLICE = "realtime-exports/ge/i2862299.MRDC.20"
ENHANCED = "brain-session/dicom/7_2.dcm"
NIBABEL_DATA = Path(nibabel.__file__).parent / "tests" / "data"


def copy(source, target):
    return shutil.copytree(source, target, copy_function=shutil.copyfile).chmod(0o755) or target


def assert_as_converted(stored, converted, *which, keys=KEYS):
    (values, affine), (expected, expected_affine, sidecar) = assemble(stored, *which), converted
    np.testing.assert_allclose(values, expected, rtol=1e-4, atol=1e-4 * np.abs(expected).max() * (not keys))
    np.testing.assert_allclose(affine, expected_affine, atol=0.02)
    for key in keys:
        wanted = sidecar.get(key)
        is_number = isinstance(wanted, float)
        assert stored.series.sidecar.get(key) == (pytest.approx(wanted, rel=1e-5) if is_number else wanted), (
            key
        )


@pytest.mark.parametrize(
    "folder", ["realtime-exports/siemens", "realtime-exports/ge", "neurofeedback-run/dicom"]
)
def test_a_run_equals_dcm2niixs_and_each_file_knows_its_place(measured, tmp_path, folder):
    (stored,) = read_series(measured / folder, pytest.fail)
    (converted,) = convert(measured / folder, tmp_path / "out").values()
    assert_as_converted(stored, converted)

    alone = np.full_like(converted[0], np.nan)
    for path in (measured / folder).iterdir():
        series, planes = read_image_file(path)
        assert (series.key, series.slices) == (stored.series.key, alone.shape[2])
        for plane in planes:
            alone[:, :, plane.slice, plane.volume] = plane.pixels
    np.testing.assert_array_equal(alone, converted[0])


def test_enhanced_files_equal_dcm2niixs(measured, tmp_path):
    run, magnitudes, phase = read_series(measured / "brain-session/dicom", pytest.fail)
    converted = convert(measured / "brain-session/dicom", tmp_path / "out")
    assert_as_converted(run, converted["7"])
    assert_as_converted(magnitudes, converted["8_e1"])
    assert_as_converted(magnitudes, converted["8_e2"], "magnitude", 1, keys=["FlipAngle"])
    assert_as_converted(phase, converted["9_e2_ph"], "phase", 1)
    assert magnitudes.series.echo_times_s == {0: 0.01, 1: 0.01246}
    series, planes = read_image_file(measured / ENHANCED)
    assert (series.volumes, {plane.volume for plane in planes}) == (20, {1})


def test_philips_real_time_export_equals_dcm2niixs_once_its_header_is_filled_in(measured, tmp_path):
    """dcm2niix refuses these files' image types and cardiac phase 0, and needs the stack's geometry."""
    folder = measured / "realtime-exports/philips"
    (stored,) = read_series(folder, pytest.fail)
    text = (folder / "Dump-0002.par").read_text()
    rows = [line.split() for line in text.splitlines() if line[:1].isdigit()]
    middle = np.array([row[19:22] for row in rows], float).mean(axis=0)
    text = re.sub(r"(mixes +: +)2", r"\g<1>1", text)
    text = re.sub(r"(Angulation mid.*:).*", r"\1 " + " ".join(rows[0][16:19]), text)
    text = re.sub(r"(Off Centre mid.*:).*", r"\1 " + " ".join(map(str, middle)), text)
    text = re.sub(r"(?m)^(\d+ 1 1) 0 (16|17)", lambda m: f"{m[1]} 1 {0 if m[2] == '16' else 3}", text)
    (tmp_path / "filled.par").write_text(text)
    shutil.copyfile(folder / "Dump-0002.rec", tmp_path / "filled.rec")
    converted = convert(tmp_path / "filled.par", tmp_path / "out")

    assert len(converted) == 2
    for name, (expected, expected_affine, _) in converted.items():
        values, affine = assemble(stored, "phase" if "_ph" in name else "magnitude")
        np.testing.assert_allclose(values[..., 2:3], expected, atol=2e-4 * expected.max())
        np.testing.assert_allclose(affine, expected_affine, atol=0.06)
    assert stored.series.volumes == 4
    assert [stored.series.sidecar[key] for key in KEYS[:2]] == pytest.approx([1, 0.025], rel=1e-3)
    assert not stored.series.sidecar.keys() & {"PhaseEncodingDirection", "TotalReadoutTime"}


@pytest.mark.parametrize(
    "name", ["cor_20APtrans_15RLrot_SENSE_15", "sag_15AP_SENSE_13", "tra_-30AP_10RL_20FH_SENSE_14"]
)
def test_angulated_par_files_equal_dcm2niixs(tmp_path, name):
    par = shutil.copyfile(NIBABEL_DATA / f"Phantom_EPI_3mm_{name}_1.PAR", tmp_path / "scan.PAR")
    np.random.default_rng(0).integers(0, 4000, 80 * 80 * 40, np.uint16).tofile(tmp_path / "scan.REC")
    (converted,) = convert(par, tmp_path / "out").values()
    assert_as_converted(*read_series(tmp_path / "scan.REC", pytest.fail), converted, keys=[])


def test_slices_without_vendor_tags_are_placed_by_the_folder_whatever_their_names(measured, tmp_path):
    folder = measured / "realtime-exports/ge"
    for number, path in enumerate(sorted(folder.iterdir())):
        image = pydicom.dcmread(path)
        image.remove_private_tags()
        del image.ImagesInAcquisition
        image.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        (place := tmp_path / str(number % 3)).mkdir(exist_ok=True)
        image.save_as(place / f"{number * 7 % 54}")
    shutil.copyfile(tmp_path / "0/0", tmp_path / "a copy")
    assert read_image_file(tmp_path / "0/0")[0].slices is None
    (stored,), (expected,) = (read_series(path, pytest.fail) for path in (tmp_path, folder))
    for found, wanted in zip(assemble(stored), assemble(expected), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-3)
    assert "PhaseEncodingDirection" not in stored.series.sidecar

    (tmp_path / "0/0").unlink()
    (tmp_path / "a copy").unlink()
    warnings = []
    with pytest.raises(InputError, match="no DICOM or PAR/REC series"):
        read_series(tmp_path, warnings.append)
    assert "lacks some slices" in warnings[0]


@pytest.mark.parametrize("name", [MOSAIC, SLICE, ENHANCED])
def test_a_file_cut_anywhere_is_unfinished_and_names_no_patient(measured, tmp_path, name, caplog, recwarn):
    caplog.set_level(logging.DEBUG)
    content, path = (measured / name).read_bytes(), tmp_path / "DOE_JANE.MR.7.IMA"
    pixels = content.rindex(b"\xe0\x7f\x10\x00")
    for size in [
        0,
        100,
        130,
        *range(132, 900, 37),
        *range(900, pixels, pixels // 12),
        pixels + 5,
        len(content) - 1,
    ]:
        # A share may give a file its whole size first.
        for padding in {0, (len(content) - size) * (size < pixels)}:
            path.write_bytes(content[:size] + bytes(padding))
            with pytest.raises(UnfinishedFileError, match=r"^the file of \d+ bytes from [\d:]+ is cut short"):
                read_image_file(path)
    assert not caplog.records
    assert not recwarn.list


def test_a_par_is_unfinished_until_it_and_its_rec_are_whole(measured, tmp_path):
    par, rec = (
        (measured / f"realtime-exports/philips/Dump-0001.{end}").read_bytes() for end in ("par", "rec")
    )
    path = tmp_path / "Dump-0001.par"
    for par_bytes, rec_bytes in [(par, None), (par, rec[:-1]), (par[:-400], rec), (par[:9], rec), (b"", rec)]:
        path.write_bytes(par_bytes)
        if rec_bytes:
            path.with_suffix(".rec").write_bytes(rec_bytes)
        with pytest.raises(UnfinishedFileError, match=r"^Dump-0001\.par "):
            read_image_file(path)
    path.write_bytes(par)
    assert {plane.volume for plane in read_image_file(path)[1]} == {1}


def test_an_overlay_in_the_spare_bits_is_no_part_of_the_image(measured, tmp_path):
    image = pydicom.dcmread(measured / MOSAIC)
    image.PixelData, image.BitsStored = np.full((320, 320), 4096 + 7, "<u2").tobytes(), 12
    image.save_as(tmp_path / "overlaid")
    assert (read_image_file(tmp_path / "overlaid")[1][0].pixels == 7).all()


def compress(image):
    image.file_meta.TransferSyntaxUID, image.PixelData = uid.JPEGLosslessSV1, encapsulate([bytes(64)])


def enlarge(image):
    image.Rows, image.Columns, image.PixelData = 5 * 1025, 5, bytes(2 * 25 * 1025)


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        (compress, InputError, "is compressed"),
        (enlarge, InputError, "over the limit of 1024"),
        (lambda image: setattr(image, "Rows", 60000), InputError, "does not fit its pixels"),
        (lambda image: setattr(image, "SOPClassUID", uid.CTImageStorage), ForeignFileError, "no MR image"),
        (lambda image: image.remove_private_tags(), InputError, "without Siemens' CSA header"),
        (lambda image: delattr(image, "ImagePositionPatient"), InputError, "does not say where it lies"),
    ],
)
def test_an_unusable_file_gives_one_line(measured, tmp_path, change, kind, words):
    change(image := pydicom.dcmread(measured / MOSAIC))
    image.save_as(path := tmp_path / "DOE_JANE.dcm")
    with pytest.raises(InputError, match=words) as caught:
        read_image_file(path)
    assert caught.type is kind
    assert not re.search("DOE|\n", str(caught.value))


def test_a_folder_goes_on_past_bad_files_and_a_lost_volume_leaves_its_gap(measured, tmp_path):
    folder = copy(measured / "realtime-exports/siemens", tmp_path / "DOE_JANE")
    content = (measured / MOSAIC).read_bytes()
    (folder / Path(MOSAIC).name).write_bytes(content[:-100])
    (folder / "DOE.dcm.gz").write_bytes(gzip.compress(content, 1))
    (folder / ".DS_Store").write_text("hidden")
    for number in range(5):
        (folder / f"DOE_{number}.txt").write_text("Jane Doe")
    warnings = []
    (stored,) = read_series(folder, warnings.append)
    assert np.isnan(assemble(stored)[0]).any(axis=(0, 1, 2)).tolist() == [False, True, False]
    for line, words in zip(
        warnings, ["000002.dcm is left out: it is cut", "archive", "5 files"], strict=True
    ):
        assert words in line
    (folder / "001_000013_000003.dcm").unlink()
    assert {plane.volume for plane in stored.planes()} == {0}
    assert len(warnings) == 4
    assert "doe" not in str(warnings).lower()


@pytest.mark.parametrize(
    "names",
    [("sub-1_task-a_part-mag_bold.nii.gz", "sub-1_task-a_part-phase_bold.nii"), ("b.nii", "b_ph.nii.gz")],
)
def test_a_nifti_comes_with_its_phase_and_its_inherited_sidecar(tmp_path, names):
    (folder := tmp_path / "sub-1" / "func").mkdir(parents=True)
    values = np.random.default_rng(0).uniform(1, 9, (2, 5, 4, 3, 6))
    affine = np.array([[0, 2, 0.5, 7], [-3, 0, 0, 8], [0, -0.25, 4, 9], [0, 0, 0, 1]])
    for name, part in zip(names, values, strict=True):
        nibabel.Nifti1Image(part, affine, dtype=np.int16).to_filename(folder / name)
    for path in (tmp_path / "task-a_bold.json", folder / "b.json"):
        path.write_text(json.dumps({"EchoTime": 0.03, "PhaseEncodingDirection": "j-"}))
    (stored,) = read_series(folder / names[0], pytest.fail)
    for part, expected in zip(("magnitude", "phase"), values, strict=True):
        found, found_affine = assemble(stored, part)
        np.testing.assert_allclose(found, expected, atol=1e-3)
        np.testing.assert_allclose(found_affine, affine)
    assert (stored.series.echo_times_s, stored.series.sidecar["PhaseEncodingDirection"]) == ({0: 0.03}, "j-")
    with pytest.raises(InputError, match="is a phase image"):
        read_series(folder / names[1], pytest.fail)

    (folder / names[0]).write_bytes((folder / names[0]).read_bytes()[:-60])
    with pytest.raises(InputError, match="copy it again"):
        list(read_series(folder / names[0], pytest.fail)[0].planes())

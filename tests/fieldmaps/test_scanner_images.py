"""Field maps from a scanner's own files."""

import numpy as np
import pydicom
import pytest

from rtcorr import InputError
from rtcorr.fieldmaps.scanner_images import map_from_dicom
from rtcorr.formats.images.reading import read_image_file
from rtcorr.pipeline.settings import Settings
from rtcorr.workflows.inputs import load_map


def test_a_dicom_folder_and_its_files_in_memory_give_the_map_of_dcm2niixs_conversion(measured):
    folder, settings = measured / "brain-session", Settings()
    expected = load_map(folder / "fieldmap", settings, pytest.fail)
    files = [read_image_file(path) for path in sorted((folder / "dicom").iterdir(), reverse=True)]
    for found in (
        load_map(folder / "dicom", settings, pytest.fail),
        map_from_dicom(files, settings.fieldmap_smoothing, pytest.fail),
    ):
        np.testing.assert_array_equal(found.known, expected.known)
        np.testing.assert_allclose(found.values_hz, expected.values_hz, atol=0.01)
        np.testing.assert_allclose(found.affine, expected.affine, atol=1e-3)
        np.testing.assert_array_equal(found.magnitude, expected.magnitude)
        for name in ("frequency_hz", "wrap_hz", "shim", "table_mm"):
            assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-9)
        assert {len(digest) for digest in found.examination.values()} == {6}


def test_no_map_two_maps_and_part_of_one_are_refused(measured, tmp_path):
    folder = measured / "brain-session/dicom"
    with pytest.raises(InputError, match="no series is a field map"):
        load_map(folder / "7_1.dcm", Settings(), pytest.fail)
    series, planes = read_image_file(folder / "9_1.dcm")
    with pytest.raises(InputError, match="series 9, of the field map, lacks slices"):
        map_from_dicom([(series, planes[:-1])], "none", pytest.fail)
    image = pydicom.dcmread(folder / "9_1.dcm")
    for image.SeriesNumber in (9, 12):
        image.save_as(tmp_path / f"{image.SeriesNumber}.dcm")
    with pytest.raises(InputError, match="series 9, 12 could each be"):
        load_map(tmp_path, Settings(), pytest.fail)

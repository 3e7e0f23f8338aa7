"""`rtcorr watch --to dicom:DIR`, read back by dcm2niix."""

import numpy as np
import pydicom
import pytest
from nibabel.affines import from_matvec
from scipy.spatial.transform import Rotation

from converter import assemble, convert
from rtcorr.consumers.outlet import Volume
from rtcorr.consumers.targets import parse_target
from rtcorr.formats.images.reading import read_series
from rtcorr.runtime.errors import StreamError

TILT = Rotation.from_euler("xyz", [17, -9, 24], degrees=True).as_matrix()
SAGITTAL = np.array([[0, 0, 1], [1, 0, 0], [0, 1, 0]])
CORONAL = np.array([[0, 1, 0], [0, 0, 1], [1, 0, 0]])


def write(target, values, affine, warn=pytest.fail):
    outlet = parse_target(target)()
    outlet.warn = warn
    for index in range(values.shape[3]):
        outlet.send(Volume(index, values[..., index], affine, 0.8))


@pytest.mark.parametrize("kind", ["dicom", "dicom-slices"])
@pytest.mark.parametrize("handedness", [1, -1])
@pytest.mark.parametrize(
    ("axes", "shape"),
    [(TILT, (12, 9, 5)), (SAGITTAL, (8, 11, 4)), (TILT @ CORONAL, (10, 10, 2))],
    ids=["oblique", "sagittal", "coronal"],
)
def test_dcm2niix_reads_back_our_voxels_in_their_places(tmp_path, kind, handedness, axes, shape):
    values = np.random.default_rng(0).uniform(0, 1e-6, (*shape, 3)).astype(np.float32) * (1, 3, 0.5)
    affine = from_matvec(axes * (2, 2.5, 3.5 * handedness), [-31, 12, 47])
    write(f"{kind}:{tmp_path / 'out'}", values, affine)

    ((found, found_affine, sidecar),) = convert(tmp_path / "out", tmp_path / "back").values()
    ours = assemble(*read_series(tmp_path / "out", pytest.fail))
    np.testing.assert_array_equal(ours[0], found)
    np.testing.assert_allclose(ours[1], found_affine, atol=1e-3)
    if kind == "dicom-slices" and handedness == 1:  # dcm2niix stacks single slices left-handed.
        values, affine = values[:, :, ::-1], affine @ from_matvec(np.diag([1, 1, -1]), [0, 0, shape[2] - 1])
    np.testing.assert_allclose(found, values * 8192 / values[..., 0].max(), atol=0.51)
    np.testing.assert_allclose(found_affine, affine, atol=1e-3)
    assert sidecar["RepetitionTime"] == 0.8


def test_runs_get_their_own_names_and_uids_and_are_marked(tmp_path):
    for slices in (3, 1):
        write(f"dicom:{tmp_path}", np.ones((4, 4, slices, 2)), np.eye(4))
    paths = sorted(tmp_path.iterdir())
    assert [path.name for path in paths] == [f"001_00000{s}_00000{v}.dcm" for s in (1, 2) for v in (1, 2)]
    images = [pydicom.dcmread(path) for path in paths]
    assert [
        len({image[key].value for image in images}) for key in ("SeriesInstanceUID", "SOPInstanceUID")
    ] == [2, 4]
    assert {(image.ImageType[0], image.ContentQualification) for image in images} == {("DERIVED", "RESEARCH")}


def test_clipping_is_told_once_and_a_blank_volume_sets_no_scale(tmp_path):
    warnings = []
    write(f"dicom:{tmp_path}", np.ones((4, 4, 4, 4)) * (0, 1, 5, 6), np.eye(4), warnings.append)
    assert [pydicom.dcmread(path).pixel_array.min() for path in sorted(tmp_path.iterdir())] == [
        0,
        8192,
        32767,
        32767,
    ]
    (warning,) = warnings
    assert warning.startswith("64 voxels of volume 3")


def test_a_sheared_stack_is_no_mosaic(tmp_path):
    with pytest.raises(StreamError, match="use dicom-slices"):
        write(f"dicom:{tmp_path}", np.ones((4, 4, 4, 1)), from_matvec(np.eye(3) + np.eye(3, k=2)))

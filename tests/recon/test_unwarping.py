import json

import nibabel
import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage

from rtcorr.analysis.quality import pair_correlation
from rtcorr.fieldmaps.images import map_from_nifti
from rtcorr.recon.unwarping import Unwarping


def test_a_whole_shift_moves_the_signal_back_and_wraps_round():
    corrected = Unwarping(np.full((1, 6), 2.0), 1)(np.array([[1, 0, 0, 5, 3, 0]], np.int16))

    np.testing.assert_allclose(corrected, [[0, 5, 3, 0, 1, 0]], atol=1e-5)
    assert corrected.dtype == np.float32


@pytest.mark.parametrize(("jacobian", "expected"), [(True, [2, 6, 10, 14]), (False, [1, 3, 5, 7])])
def test_a_line_stretched_twofold_gets_its_brightness_back(jacobian, expected):
    corrected = Unwarping(np.arange(8.0)[:, None], 0, jacobian=jacobian)(np.arange(1.0, 9)[:, None])

    np.testing.assert_allclose(corrected[:4, 0], expected, atol=1e-4)


def test_a_fold_is_dark_and_never_negative():
    assert not Unwarping(-2 * np.arange(8.0), 0)(np.ones(8)).any()


@pytest.mark.parametrize("shape", [(20, 31), (17, 30, 5), (3, 2, 1)])
@pytest.mark.parametrize("axis", [0, 1, -1])
def test_it_equals_scipys_spline(shape, axis):
    random = np.random.default_rng(0)
    image, shift = np.asfortranarray(random.random(shape)), random.normal(0, 9, shape)
    at = np.indices(shape).astype(float)
    at[axis] += shift
    before = image.copy()

    corrected = Unwarping(shift, axis, jacobian=False)(image)

    expected = ndimage.map_coordinates(image, at, mode="grid-wrap").clip(0)
    np.testing.assert_allclose(corrected, expected, atol=1e-5)
    np.testing.assert_array_equal(image, before)


def test_an_image_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="shape"):
        Unwarping(np.zeros((4, 6)), 1)(np.zeros((6, 4)))


def test_a_measured_map_brings_a_brains_reversed_pair_together(measured):
    folder = measured / "brain-session"
    fieldmap = map_from_nifti(folder / "fieldmap/9_gre_field_mapping_e2_ph.nii.gz", "regularised", print)
    corrected = []
    for name, sign in (("se_PA", 1), ("se_AP", -1)):
        image, sidecar = nibabel.load(folder / f"{name}.nii.gz"), (folder / f"{name}.json").read_text()
        voxels_per_hz = sign * json.loads(sidecar)["EffectiveEchoSpacing"] * image.shape[1]
        shift = voxels_per_hz * fieldmap.on_volume(image.affine, image.shape)
        corrected.append(Unwarping(shift, 1)(image.get_fdata()))

    temporal_lobe = [image[52:57, 35:42, 9].mean() for image in corrected]
    # The map's slab is oblique, and misses the face.
    slices = (image.affine @ from_matvec(np.eye(3), (0, 0, index)) for index in range(image.shape[2]))
    covered = np.stack([fieldmap.on_slice(one, image.shape[:2]).beyond_mm < 0.01 for one in slices], -1)
    assert pair_correlation(corrected[0][covered], corrected[1][covered]) >= 0.865
    assert pair_correlation(*corrected) >= 0.81
    assert temporal_lobe[0] / temporal_lobe[1] <= 1.2

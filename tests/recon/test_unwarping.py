import numpy as np
import pytest
from scipy import ndimage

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

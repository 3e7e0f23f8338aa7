"""The four-lane FFT against NumPy's."""

import os
import subprocess
import sys

import numpy as np
import pytest

from rtcorr.fourier import fft, fftw


def noise(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2)).view(complex)[..., 0]


# Every radix with and without twiddles, two to four stages, and lengths that are left to FFTW.
@pytest.mark.parametrize(
    "points", [1, 2, 3, 4, 5, 8, 10, 16, 6, 9, 15, 25, 20, 50, 80, 96, 160, 256, 270, 14, 17]
)
def test_lines_are_transformed_in_place_and_their_neighbours_are_left(points):
    values = fftw.buffer(points + 1, 6, 4)
    transform = fft.of_lanes(values[:points, 1::2].swapaxes(0, 1))
    values[:] = wanted = noise(*values.shape)
    wanted[:points, 1::2] = np.fft.ifft(wanted[:points, 1::2], axis=0, norm="forward")
    transform()
    np.testing.assert_allclose(values, wanted, atol=1e-4)


@pytest.mark.parametrize("inverse", [True, False])
@pytest.mark.parametrize("matrix", [(4, 8), (64, 40), (24, 96), (10, 12), (8, 28)], ids=str)
def test_an_image_is_transformed_either_way(matrix, inverse):
    source, target = fftw.buffer(*matrix), fftw.buffer(*matrix)
    transform = fft.of_image(source, target, inverse=inverse)
    source[:] = image = noise(*matrix)
    transform()
    wanted = np.fft.ifft2(image, norm="forward") if inverse else np.fft.fft2(image)
    np.testing.assert_allclose(target, wanted, atol=1e-4)


def test_the_code_for_a_processor_without_avx_512_is_right_too(tmp_path):
    generic = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "pytest", __file__, "-k", "transformed", "-p", "no:cacheprovider"]
    done = subprocess.run(command, env=generic, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout

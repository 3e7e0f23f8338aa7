"""The coils' compiled loops against plain sums, at sizes that do not fill their vectors."""

import numpy as np
import pytest

from rtcorr.coils.combination import project
from rtcorr.coils.compression import Mixer
from rtcorr.coils.signal import Signal
from rtcorr.coils.unmixing import Unmixing


def noise(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@pytest.mark.parametrize("roll", [0, 1, 6, -3, 14])
def test_projection_rolls_the_weights(roll):
    weights, images = noise(2, 3, 5, 11)
    wanted = np.sum(np.roll(weights, roll, -1).conj() * images, axis=0)
    assert project(weights, images, roll) == pytest.approx(wanted, abs=1e-5)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("samples", [3, 64, 333])
def test_the_mixer_is_a_matrix_product(samples, threads):
    vectors, data = noise(8, 11), noise(11, samples)
    assert Mixer(vectors, np.zeros(1))(data, threads) == pytest.approx(vectors @ data, abs=1e-4)


@pytest.mark.parametrize("samples", [3, 8, 23])
def test_a_signal_has_each_samples_peak_and_each_coils_energy(samples):
    data = noise(5, samples)
    data[:, [0, -1]] = 0
    signal = Signal.of(data, None)
    assert signal.peaks == pytest.approx(np.maximum(data.real**2, data.imag**2).max(axis=0))
    assert signal.energies == pytest.approx(np.sum(np.abs(data) ** 2, axis=1), rel=1e-5)
    assert (signal.zeros, signal.total) == (2, pytest.approx(np.sum(np.abs(data) ** 2), rel=1e-5))


@pytest.mark.parametrize("shift", [1 / 3, 1 / 4])
def test_unmixing_separates_slices_that_are_shifted_by_whole_pixels_or_not(shift):
    coils, slices, ones = noise(3, 12, 4, 9), noise(3, 4, 9), [np.ones((4, 9))] * 3
    ramps = np.exp(-2j * np.pi * shift * np.outer(range(3), np.fft.fftfreq(9, 1 / 9)))
    moved = np.fft.ifft(np.fft.fft(coils) * ramps[:, None, None])
    images = np.einsum("scxy,sxy->cxy", moved, slices).astype(np.complex64)
    assert Unmixing(list(coils), ones, ones, shift, 1)(images) == pytest.approx(slices, abs=1e-3)

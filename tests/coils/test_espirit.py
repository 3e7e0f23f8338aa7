"""ESPIRiT's maps against the sensitivities that made the images."""

import numpy as np
import pytest

import physics
from rtcorr.analysis.masks import object_mask
from rtcorr.coils.combination import root_sum_of_squares
from rtcorr.coils.espirit import NOTICEABLE, enough_for_espirit, espirit, wraps_round
from rtcorr.coils.sensitivities import estimate_sensitivities
from unfolding import folded, to_images, to_kspace

X, Y = physics.grid((50, 63))
OBJECT, COILS = physics.phantom(X, Y), physics.coil_maps(X, Y, 8)
KY = np.arange(-10, 10)


def reference(images):
    read = np.isin(np.arange(images.shape[-1]) - images.shape[-1] // 2, KY)
    images = to_images(to_kspace(images) * read).astype(np.complex64)
    return images, estimate_sensitivities(images, object_mask(root_sum_of_squares(images)))


def missed(images, sets):
    """The RMS share of the images that orthonormal sets [set, coil, x, y] do not span."""
    spanned = np.einsum("scxy,sdxy,dxy->cxy", sets, sets.conj(), images)
    return np.linalg.norm(images - spanned) / np.linalg.norm(images)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
def test_few_lines_give_the_sensitivities_and_keep_the_rough_ones_phase(scale):
    images, rough = reference(OBJECT * COILS)
    maps = espirit(images * np.float32(scale), rough, KY)
    assert missed(OBJECT * COILS, maps.sets[:1]) < 0.005 < 0.01 < missed(OBJECT * COILS, rough[None])
    assert np.abs(np.angle(np.sum(maps.sets[0] * rough.conj(), axis=0))).max() < 1e-3
    assert not maps.penalties[0, OBJECT > 0].any()
    assert maps.penalties[0, 0, 0] > 0.5
    assert maps.beyond(63) < NOTICEABLE / 10
    assert not wraps_round(images, rough)


def test_two_sets_span_an_object_that_wraps_round():
    narrow = folded(OBJECT * COILS, 40)
    images, rough = reference(narrow)
    maps = espirit(images, rough, KY)
    assert missed(narrow, maps.sets) < 0.015 < 0.05 < missed(narrow, maps.sets[:1])
    assert np.isinf(maps.penalties[1, :, 16:24]).all()
    assert maps.beyond(40) > NOTICEABLE
    assert wraps_round(images, rough)


def test_noise_alone_gives_one_set_of_unit_norm():
    noise = np.random.default_rng(0).standard_normal((8, 32, 40, 2)) @ [1, 1j]
    maps = espirit(*reference(noise), KY)
    assert len(maps.sets) == 1
    assert root_sum_of_squares(maps.sets[0]) == pytest.approx(1, abs=1e-4)


def test_it_needs_three_coils_and_nine_central_lines():
    assert enough_for_espirit(COILS[:3], np.arange(-4, 5))
    assert not enough_for_espirit(COILS[:2], None)
    assert not enough_for_espirit(COILS, np.arange(-4, 4))
    assert not enough_for_espirit(COILS, np.arange(14, 30))

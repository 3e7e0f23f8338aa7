"""The Jacobian in the library, and in images that are refined."""

import io
from dataclasses import asdict

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import physics
import rtcorr
from rtcorr.recon.image_refinement import ImageRefinement
from rtcorr.recon.plans import applied_field_of
from rtcorr.recon.request import Request
from rtcorr.scan.applied_field import AppliedField
from scans import difference

X, Y = physics.grid((32, 32))
FIELD_HZ, TRAIN_S = physics.field(X, Y, 60), 0.032
SLOPE = np.gradient(FIELD_HZ, axis=1) * TRAIN_S
K = np.stack(np.meshgrid(np.arange(32.0) - 16, np.arange(32.0) - 16), -1).reshape(1, -1, 2)
TIMES_S = 0.01 + TRAIN_S * np.arange(1024) / 1024
DATA = physics.acquire(K, TIMES_S, X, Y, FIELD_HZ, physics.phantom(X, Y)[None])


def plan(jacobian):
    return rtcorr.plan(K, TIMES_S, matrix=(32, 32), fieldmap_hz=FIELD_HZ, method="exact", jacobian=jacobian)


def test_the_library_takes_the_same_choices():
    auto, full, none = (plan(how)(DATA) for how in ("auto", "full", "none"))
    np.testing.assert_array_equal(auto, full)
    assert difference(none * (1 + SLOPE), full) < 1e-4
    with pytest.raises(rtcorr.InputError, match="jacobian"):
        plan("half")


@pytest.mark.parametrize("new", ["auto", "none"])
@pytest.mark.parametrize("old", ["auto", "none"])
def test_refinement_undoes_the_jacobian_that_was_applied(old, new):
    applied = AppliedField.unpack(applied_field_of(plan(old)).pack())
    refined = ImageRefinement(applied, FIELD_HZ, Request(jacobian=new))(plan(old)(DATA))
    assert difference(refined, plan(new)(DATA)) < 1e-3


def test_refinement_undoes_an_old_recordings_damping():
    stored = asdict(applied_field_of(plan("full"))) | {"jacobian_detail": 0.25}
    del stored["with_jacobian"]
    np.savez(buffer := io.BytesIO(), **stored)
    damped = plan("none")(DATA) * (1 + 0.25 * SLOPE + 0.75 * gaussian_filter(SLOPE, 4)).astype(np.float32)
    refined = ImageRefinement(AppliedField.unpack(buffer.getvalue()), FIELD_HZ, Request())(damped)
    assert difference(refined, plan("full")(DATA)) < 1e-3 < 0.01 < difference(damped, refined)


def test_refinement_mends_coarse_levels_where_the_epi_was_stretched():
    field_hz, fine = physics.field(X, Y, 110), physics.grid((32, 32), 2)
    data = physics.acquire(K, TIMES_S, *fine, physics.field(*fine, 110), physics.phantom(*fine)[None] / 4)
    inside = physics.phantom(X, Y) > 0
    live, exact = (
        rtcorr.plan(K, TIMES_S, matrix=(32, 32), fieldmap_hz=field_hz, mask=inside, **options)
        for options in ({"levels": 12}, {"method": "exact"})
    )
    refined = ImageRefinement(applied_field_of(live), field_hz, Request())(live(data))
    assert physics.error(refined, exact(data), inside) < 0.5 * physics.error(live(data), exact(data), inside)

"""Close-fitting coils in a wide field, against the direct sum."""

import functools
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import rtcorr
from physics import acquire, conjugate_phase, error, field, grid, phantom, spiral
from rtcorr.recon.plans import apply, build
from rtcorr.simulate import head

MATRIX = (40, 42)


def noise(*shape):
    return np.random.default_rng(shape).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@functools.cache
def helmet_case(coils, peak_hz, trajectory="spiral"):
    if trajectory == "spiral":
        k, density = spiral(40, 1, 2000)
    else:
        kx, ky = np.meshgrid(*(np.arange(n) - n / 2 for n in MATRIX))
        kx[1::2] = kx[1::2, ::-1]
        k, density = np.stack([kx, ky], -1).reshape(1, -1, 2), np.ones((1, kx.size))
    times_s, (x, y) = 0.01 + np.linspace(0, 0.02, k.shape[1]), grid(MATRIX)
    loops = head.helmet(np.stack([0.22 * x, 0.22 * y, np.full_like(x, -0.02)], -1), coils)
    field_hz, mask = field(x, y, peak_hz), phantom(x, y) > 0
    signal, pure_noise = (
        acquire(k, times_s, x, y, field_hz, loops * phantom(x, y)),
        noise(coils, *k.shape[:2]),
    )
    both = conjugate_phase(np.concatenate([signal, pure_noise]), k, times_s, density, field_hz)
    image, noise_image = np.sum(both.reshape(2, *loops.shape) * loops.conj(), axis=1)
    known = {"fieldmap_hz": field_hz, "sensitivities": loops, "mask": mask, "density": density}
    plan = functools.partial(rtcorr.plan, k, times_s, matrix=MATRIX, jacobian="none", **known)
    return SimpleNamespace(
        signal=signal, noise=pure_noise, image=image, noise_image=noise_image, mask=mask, plan=plan
    )


def distance(image, reference, mask):
    return np.linalg.norm((image - reference)[mask]) / np.linalg.norm(reference[mask])


@pytest.mark.parametrize(
    ("coils", "peak_hz", "trajectory", "route"),
    [
        (32, 130, "spiral", "coil by coil"),
        (32, 300, "spiral", "weak coils"),
        (10, 300, "spiral", "weak coils"),  # They do not compress, and do not fill their last block.
        (10, 400, "spiral", "(gridding per term;"),
        (32, 400, "epi", "coil by coil"),
    ],
)
def test_weak_virtual_coils_get_fewer_terms_and_keep_the_signal_and_the_noise(
    coils, peak_hz, trajectory, route
):
    case = helmet_case(coils, peak_hz, trajectory)
    plan = case.plan()
    assert route in str(plan)
    assert min(plan._recipe.reach) < max(plan._recipe.reach)
    image = plan(case.signal)
    assert error(image, case.image, case.mask) < min(0.005, 2 * plan.expected_error)
    assert distance(image, case.image, case.mask) < 0.01
    # Noise that is the same to 10% costs no more than 0.5% of the signal-to-noise ratio.
    assert distance(plan(case.noise), case.noise_image, case.mask) < 0.1
    np.testing.assert_allclose(case.plan(threads=3)(case.signal), image, atol=1e-4 * np.abs(image).max())


@pytest.mark.parametrize("route", ["per term", "strong per term", "timing map"])
def test_each_route_saves_its_terms_within_the_tolerance(route):
    case = helmet_case(32, 130)
    recipe = replace(case.plan()._recipe, route=route, bands=0)
    data = case.signal.reshape(32, -1).astype(np.complex64)
    fewer, all_terms = (apply(build(recipe.problem, r), data, 1) for r in (recipe, replace(recipe, reach=())))
    assert 0 < distance(fewer, all_terms, case.mask) < 0.003
    assert error(fewer, case.image, case.mask) < 0.005


@pytest.mark.parametrize("options", [{"levels": 128}, {"method": "chebyshev"}], ids=str)
def test_other_bases_keep_every_term(options):
    case = helmet_case(10, 300)
    plan = case.plan(**options)
    assert not plan._recipe.reach
    assert error(plan(case.signal), case.image, case.mask) < 2 * plan.expected_error < 0.04


@pytest.mark.parametrize("options", [{}, {"method": "exact"}], ids=str)
def test_whitening_joins_the_compression(options):
    case, white = helmet_case(32, 130), noise(32, 35)
    plan, data = case.plan(**options), noise(35, 2000)
    assert distance(apply(plan, data, 1, None, white), plan((white @ data)[:, None]), case.mask) < 1e-5


def test_a_bad_sample_is_found_in_any_coil():
    case = helmet_case(32, 300)
    data = case.signal.copy()
    data[31, 0, -1] = np.inf
    with pytest.raises(rtcorr.InputError, match="NaN"):
        case.plan()(data)


def test_weak_coils_go_without_terms_of_the_jacobian_too():
    case = helmet_case(32, 130)
    plan, exact = case.plan(jacobian="full"), case.plan(jacobian="full", method="exact")
    assert "for the Jacobian" in str(plan)
    assert min(plan._recipe.reach) < max(plan._recipe.reach)
    assert error(plan(case.signal), exact(case.signal), case.mask) < 0.005

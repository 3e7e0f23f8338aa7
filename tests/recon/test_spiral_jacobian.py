"""A spiral's Jacobian, against a case worked by hand and a direct sum."""

import functools
import pickle
from dataclasses import replace

import numpy as np
import pytest

import physics
import rtcorr
from rtcorr.recon.image_refinement import ImageRefinement
from rtcorr.recon.jacobian import JacobianChange, time_gradients
from rtcorr.recon.plans import applied_field_of, build
from rtcorr.recon.request import Request
from rtcorr.scan.applied_field import AppliedField
from rtcorr.trajectories.arrays import make_sampling

N, TE_S, READOUT_S = 48, 0.03, 0.02
X, Y = physics.grid((N, N))
FINE = physics.grid((N, N), 2)
MASK = physics.phantom(X, Y) > 0


def steady_spiral(kind="out", shots=3):
    """Its radius grows steadily, so |∇t| is READOUT_S / (N/2) everywhere. Also returns times and areas."""
    progress = (np.arange(1500) + 0.5) / 1500
    radius = N / 2 * progress
    k = radius * np.exp(2j * np.pi * (radius + np.arange(shots)[:, None]) / shots)
    density = np.broadcast_to(2 * np.pi * radius * (N / 2 / 1500) / shots, k.shape)
    k = np.stack([k.real, k.imag], -1)
    if kind == "in":
        return k[:, ::-1], TE_S - READOUT_S * progress[::-1], density[:, ::-1]
    return k, TE_S + READOUT_S * progress, density


def blob(x, y):
    return np.exp(-((x - 0.03) ** 2 + (y + 0.05) ** 2) / 0.04)


def ramp(x, y, slope):
    return slope * (0.6 * x - 0.8 * y)


@functools.cache
def on_a_ramp(kind, slope):
    k, times_s, density = steady_spiral(kind)
    data = physics.acquire(k, times_s, *FINE, ramp(*FINE, slope), blob(*FINE)[None] / 4)
    known = {"matrix": (N, N), "fieldmap_hz": ramp(X, Y, slope), "density": density, "mask": MASK}
    return functools.partial(rtcorr.plan, k, times_s, **known), data


@pytest.mark.parametrize(("kind", "plain"), [("out", 1 / 0.75), ("in", 1 / 1.25)])
def test_a_linear_field_crowds_the_echo_as_worked_by_hand(kind, plain):
    # 300 Hz/FOV × 20 ms / 24 cycles/FOV is a quarter: the samples at the echo lie that much closer, or wider.
    plan, data = on_a_ramp(kind, 300)
    middle = blob(X, Y) > 0.7

    def brightness(**options):
        return np.mean(np.abs(plan(**options)(data))[middle] / blob(X, Y)[middle])

    for released in ({"jacobian": "none"}, {"jacobian": "epi"}, {"method": "svd"}, {"method": "exact"}):
        assert brightness(**released) == pytest.approx(plain, rel=0.01)
    # What is left uncorrected is 6% of 24 cycles/FOV over the latest time.
    expected = 1 + (plain - 1) * 0.06 * 24 / (0.05 if kind == "out" else 0.03) / 300
    for corrected in ({}, {"levels": 64}, {"method": "exact", "jacobian": "full"}):
        # The fit of ∇t rounds the cone's tip, which takes a little more.
        assert brightness(**corrected) == pytest.approx(expected, rel=0.015)


def test_it_equals_the_direct_sum_with_weights_worked_by_hand():
    plan, data = on_a_ramp("out", 300)
    k, times_s, density = steady_spiral()
    gradient = k / np.linalg.norm(k, axis=-1, keepdims=True) * READOUT_S / (N / 2)
    weights = density * (1 + gradient @ (np.array([0.6, -0.8]) * (300 - 0.06 * 24 / 0.05)))
    expected = physics.conjugate_phase(data, k, times_s, weights, ramp(X, Y, 300))[0]
    assert np.linalg.norm((plan()(data) - expected)[MASK]) < 0.01 * np.linalg.norm(expected[MASK])


@pytest.mark.parametrize("slope", [40, 600], ids=["gentle", "the echo has left"])
def test_it_is_left_out_where_it_cannot_help(slope):
    plan, data = on_a_ramp("out", slope)
    assert "Jacobian" not in str(plan())
    np.testing.assert_array_equal(plan()(data), plan(jacobian="none")(data))


def test_a_trajectory_that_revisits_k_space_has_none():
    k, times_s, _ = steady_spiral(shots=1)
    twice = np.stack([times_s, times_s[::-1]])
    assert time_gradients(make_sampling(np.concatenate([k, k]), twice, (N, N), None)) is None


@functools.cache
def in_a_smooth_field():
    (k, density), times_s = physics.spiral(N, 2, 1600), TE_S + np.linspace(0, READOUT_S, 1600)
    values = physics.coil_maps(*FINE, 3) * physics.phantom(*FINE) / 4
    data = physics.acquire(k, times_s, *FINE, physics.field(*FINE, 80), values)
    known = {"matrix": (N, N), "density": density, "mask": MASK, "sensitivities": physics.coil_maps(X, Y, 3)}
    plan = functools.partial(rtcorr.plan, k, times_s, fieldmap_hz=physics.field(X, Y, 80), **known)
    still = plan(method="none")(physics.acquire(k, times_s, *FINE, 0 * FINE[0], values))
    return plan, data, plan(method="exact", jacobian="full")(data), still


def test_it_halves_the_error_in_a_smooth_field():
    plan, data, _, truth = in_a_smooth_field()
    plain, weighted = (physics.error(plan(jacobian=how)(data), truth, MASK) for how in ("none", "auto"))
    assert weighted < 0.5 * plain


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "segmented"}, {"method": "chebyshev"}, {"precorrection": "linear"}, {"tolerance": 1e-3}],
    ids=str,
)
def test_each_basis_meets_the_tolerance_and_names_its_yardstick(options):
    plan, data, exact, _ = in_a_smooth_field()
    made = pickle.loads(pickle.dumps(plan(jacobian="full", **options)))
    found = physics.error(made(data), exact, MASK)
    assert found < min(options.get("tolerance", 0.005), 2.5 * made.expected_error)
    assert str(made).endswith("against the direct sum with the Jacobian")


def test_a_recipe_gives_another_map_its_own():
    plan, data, exact, _ = in_a_smooth_field()
    first = plan(fieldmap_hz=physics.field(X, Y, 70))
    problem = replace(first._problem, fieldmap_hz=physics.field(X, Y, 80), combination=first._combination)
    stale, renewed = (physics.error(one(data), exact, MASK) for one in (first, build(problem, first._recipe)))
    assert renewed < 0.4 * stale


def test_a_finished_image_gets_it_and_the_signal_model_does_not():
    plan, data = on_a_ramp("out", 300)
    assert physics.error(plan().correct_image(plan(method="none")(data)), plan()(data), MASK) < 0.01
    values = (blob(X, Y) * MASK).ravel()
    np.testing.assert_array_equal(plan().operator @ values, plan(jacobian="none").operator @ values)


def test_refined_images_keep_it():
    plan, data = on_a_ramp("out", 300)
    live = plan(levels=32)
    applied, image, best = AppliedField.unpack(applied_field_of(live).pack()), live(data), plan()(data)
    refined = ImageRefinement(applied, ramp(X, Y, 300), Request("svd"))(image)
    assert np.linalg.norm((refined - best)[MASK]) < np.linalg.norm((image - best)[MASK])
    assert np.abs(refined[MASK]).mean() == pytest.approx(np.abs(best[MASK]).mean(), rel=0.02)
    with pytest.raises(rtcorr.InputError, match="--jacobian cannot be changed without the raw data"):
        ImageRefinement(applied, ramp(X, Y, 300), Request(jacobian="none"))


def test_a_tracked_change_of_slope_changes_the_brightness_as_worked_by_hand():
    k, times_s, density = steady_spiral()
    change = JacobianChange(make_sampling(k, times_s, (N, N), density), ramp(X, Y, 228.8))
    # Slopes of 200 and 248 Hz/FOV are corrected for, and each 12 of them take 1%.
    np.testing.assert_allclose(change(ramp(X, Y, 48))[MASK], (100 - 248 / 12) / (100 - 200 / 12), rtol=0.005)

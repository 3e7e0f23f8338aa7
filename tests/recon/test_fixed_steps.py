"""The solver of accelerated spirals: its tiles, its fixed steps, and its limit where the echo is lost."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import physics
import rtcorr
from rtcorr import InputError
from rtcorr.coils.combination import Combination
from rtcorr.fields.terms import total
from rtcorr.fourier.interpolation import KERNELS
from rtcorr.recon.echo_loss import echo_margin
from rtcorr.recon.fixed_steps import step_lengths
from rtcorr.recon.operators import OnDemand
from rtcorr.recon.plans import build, search
from rtcorr.recon.problem import Problem
from rtcorr.recon.request import Request, unfolding
from rtcorr.recon.tiles import Tiled
from rtcorr.simulate.subject_scanner import SubjectScanner
from rtcorr.trajectories.arrays import make_sampling
from rtcorr.workflows.simulation import write_true_map
from scans import Scan, correct, difference

# Two of six interleaves, oversampled along the readout.
MATRIX = (90, 87)
X, Y = physics.grid(MATRIX)
K, TIMES_S = physics.spiral(87, 6, 3000)[0][::3], 0.01 + np.arange(3000) * 6e-6
FIELD_HZ, OBJECT = physics.field(X, Y, 150), physics.phantom(X, Y)
MASK, ACTIVE = np.hypot(X / 0.38, Y / 0.42) < 1, np.hypot(X + 0.1, Y + 0.12) < 0.04
# Ten coils, each of which sees mostly its own side.
COILS = physics.coil_maps(X, Y, 10) ** 3
COILS /= np.linalg.norm(COILS, axis=0)


def plan(**options):
    known = {"matrix": MATRIX, "fieldmap_hz": FIELD_HZ, "sensitivities": COILS, "mask": MASK}
    return rtcorr.plan(K, TIMES_S, **known | options)


def noise(seed, *shape):
    return np.random.default_rng(seed).standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0]


@pytest.fixture(scope="module")
def signals():
    """The direct sums of the object, of an activation of 3%, and of white noise in the mask."""
    values = [COILS * image for image in (OBJECT, 0.03 * OBJECT * ACTIVE, noise(0, *MATRIX) * MASK)]
    return physics.acquire(K, TIMES_S, X, Y, FIELD_HZ, np.concatenate(values)).reshape(3, 10, 2, -1)


@pytest.fixture(scope="module")
def default():
    made = plan()
    assert "10 fixed steps, tile by tile" in str(made)
    return made


def problem_of(*fields):
    sampling, coils = make_sampling(K, TIMES_S, MATRIX, None), COILS.astype(np.complex64)
    return Problem(sampling, FIELD_HZ, MASK, Combination.from_smooth(coils), total(fields, sampling))


def test_tiles_are_adjoint_and_match_the_direct_sum(signals):
    fine, image = Tiled(problem_of(), KERNELS[1], 0.003), noise(0, *MATRIX) * MASK
    exact, data = fine.thinned(signals[2].reshape(10, -1)), noise(1, 10, fine.samples)
    assert fine.samples < 0.5 * 6000
    assert fine.weights.sum() == pytest.approx(problem_of().sampling.weights.sum(), rel=1e-4)
    for operator, least, most in ((fine, 0, 0.005), (fine.rough(0.05), 0.01, 0.055)):
        assert least < difference(operator.forward(image), exact) < most
        there, back = np.vdot(data, operator.forward(image)), np.vdot(operator.adjoint(data), image)
        assert there == pytest.approx(back, rel=1e-3)


def test_tiles_hold_further_fields_and_square_pixels():
    problem = problem_of(
        rtcorr.ThroughPlane(4000 * (X + 2 * Y * Y + 0.2), thickness_m=0.005),
        rtcorr.Concomitant(field_strength_t=1.5, fov_m=0.2, position_m=(0.02, 0, 0.08)),
    )
    problem, image = replace(problem, precorrection="linear"), noise(0, *MATRIX) * MASK
    tiled = Tiled(problem, KERNELS[1], 0.003, rect=True)
    exact = tiled.thinned(np.ascontiguousarray(OnDemand(problem, rect=True).forward(image)))
    assert difference(tiled.forward(image), exact) < 0.006


def test_every_frame_gets_the_same_linear_treatment(default, signals):
    rest, task, other = signals
    assert difference(default(rest + task) - default(rest), default(task)) < 1e-3
    assert difference(default(rest - 2j * other), default(rest) - 2j * default(other)) < 1e-5
    for scale in (1e-12, 1e12):
        assert difference(default(rest * scale) / scale, default(rest)) < 1e-5
    assert not default(0 * rest).any()


def test_activation_and_noise_are_those_of_a_converged_solve(default, signals):
    found, inside = [], OBJECT > 0
    for made in (default, plan(iterations=40)):
        rest, task = np.abs(made(signals[0])), np.abs(made(signals[0] + signals[1]))
        deviation = np.std(made(noise(2, 10, 2, 3000))[inside])
        found.append([task[ACTIVE].mean() / rest[ACTIVE].mean() - 1, rest[inside].mean() / deviation])
    (bold, tsnr), (converged_bold, converged_tsnr) = found
    assert converged_bold == pytest.approx(0.03, rel=0.1)
    assert bold == pytest.approx(converged_bold, rel=0.05)
    assert tsnr > 0.97 * converged_tsnr


def test_a_named_method_keeps_its_image_and_the_default_is_as_good(default, signals):
    tiled, whole = plan(method="iterative"), plan(method="iterative", precorrection="centre")
    assert "10 iterations, tile by tile" in str(tiled)
    assert "tile" not in str(whole)
    published = whole(signals[0])
    assert difference(tiled(signals[0])[MASK], published[MASK]) < 0.01
    errors = [physics.error(image, OBJECT, OBJECT > 0) for image in (default(signals[0]), published)]
    assert errors[0] < 1.03 * errors[1] < 0.05


def test_a_recipe_serves_another_map(signals):
    problem, request = replace(problem_of(), fieldmap_hz=-0.5 * FIELD_HZ), unfolding(Request())
    recipe = search(problem, request, OBJECT)
    assert recipe.tiled
    images = [build(one, recipe)(signals[0]) for one in (problem, replace(problem, fieldmap_hz=FIELD_HZ))]
    stale, right = (physics.error(image, OBJECT, OBJECT > 0) for image in images)
    assert right < 0.05 < 0.5 * stale


def test_threads_and_pickling_change_nothing_and_a_bad_sample_is_found(default, signals):
    other = pickle.loads(pickle.dumps(default))
    other._threads = 2
    np.testing.assert_array_equal(other(signals[0]), default(signals[0]))
    damaged = signals[0].copy()
    damaged[3, 1, 1501] = np.nan
    with pytest.raises(InputError, match="kspace"):
        default(damaged)


@pytest.mark.parametrize("count", [2, 11, 101, 1001])
def test_no_eigenvalue_grows_even_where_the_typical_object_has_none(count):
    values = np.linspace(1e-3, 5.2, 3000)
    residual, direction = np.ones_like(values), np.zeros_like(values)
    for kept, length in step_lengths(np.array([0.2, 1.0, 5.0]), np.array([0.5, 0.5, 1e-9]), count):
        direction = residual + kept * direction
        residual = residual - length * values * direction
    assert np.abs(residual).max() < 1
    assert count < 100 or np.abs(residual[values > 0.05]).max() < 1e-3


@pytest.mark.parametrize(("slope_hz_per_fov", "margin"), [(0, 1), (800, 0.49), (1300, 0.16)])
def test_the_echo_leaves_k_space_when_the_last_sample_cannot_reach_it(slope_hz_per_fov, margin):
    # By hand: the spiral ends at 43.5 cycles/FOV after 28 ms, so the margin is 1 − slope · 0.028 / 43.5.
    k = physics.spiral(87, 6, 3000)[0]
    problem = Problem(make_sampling(k, TIMES_S, MATRIX, None), -slope_hz_per_fov * Y, MASK, None)
    assert echo_margin(problem) == pytest.approx(margin, abs=0.03)


@pytest.mark.parametrize("trajectory", ["spiral", "epi"])
def test_above_the_sinus_the_limited_solver_is_no_worse_than_one_pass(tmp_path, trajectory):
    scanner = SubjectScanner(trajectory, slices=1, repetitions=1, coils=4, centre_m=(0.004, -0.006, -0.022))
    raw, fieldmap = Scan.of(scanner).write(tmp_path / "raw.h5"), write_true_map(tmp_path, scanner)
    one_pass, published, limited = (
        physics.error(
            correct(raw, "--fieldmap", fieldmap, "--method", *options)[..., 0],
            scanner.truth(dephased=True),
            scanner.mask(),
        )
        for options in (["svd"], ["iterative"], ["iterative", "--jacobian", "full"])
    )
    assert limited < one_pass < published

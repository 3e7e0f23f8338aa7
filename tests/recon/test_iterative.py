"""The iterative solver, its operators, and dephasing across the slice."""

from dataclasses import replace

import numpy as np
import pytest

import physics
import rtcorr
from rtcorr import InputError
from rtcorr.simulate.scanner import Scanner
from scans import Scan, correct, difference, load, save, true_map

MATRIX = (18, 15)
X, Y = physics.grid(MATRIX)
K = physics.spiral(15, 2, 160)[0]
TIMES_S = 0.008 + np.arange(160) * 6e-5
FIELD_HZ, GRADIENT = physics.field(X, Y, 70), 6000 * (X + 2 * Y * Y + 0.2)
COEFFICIENTS = np.random.default_rng(0).standard_normal((2, 1, 9)) * np.linspace(0, 1, 160)[:, None] * 40
COEFFICIENTS[..., 0] /= 40
COEFFICIENTS[..., 1:3] = -2 * np.pi * K / 0.2


def model(coils, dephased=False, probed=False, rect=False):
    """The matrix [coil × sample, pixel], term by term."""
    k, times_s = K.reshape(-1, 2), np.tile(TIMES_S, 2)[:, None]
    x, y, z = 0.2 * X.ravel() + 0.01, 0.2 * Y.ravel(), 0.03 + 0 * X.ravel()
    phase = -2 * np.pi * k @ [X.ravel(), Y.ravel()]
    if probed:
        terms = [x**0, x, y, z, x * y, z * y, 2 * z * z - x * x - y * y, x * z, x * x - y * y]
        phase = COEFFICIENTS.reshape(-1, 9) @ terms
    waves = np.exp(1j * phase - 2j * np.pi * times_s * FIELD_HZ.ravel())
    waves *= np.sinc(times_s * GRADIENT.ravel() * 0.005 * dephased)
    waves *= np.prod(np.sinc(rect * k / MATRIX), axis=1)[:, None]
    return np.concatenate([waves * coil.ravel() for coil in coils])


@pytest.mark.parametrize("coils", [1, 5])
@pytest.mark.parametrize(
    ("basis", "effects"),
    [
        ("svd", {}),
        ("svd", {"dephased": True, "probed": True, "rect": True}),
        ("chebyshev", {"dephased": True}),
        ("segmented", {}),
        ("exact", {"dephased": True, "probed": True, "rect": True}),
    ],
    ids=str,
)
def test_operators_are_adjoint_and_match_the_matrix(coils, basis, effects):
    maps = physics.coil_maps(X, Y, coils) if coils > 1 else None
    fields = [rtcorr.ThroughPlane(GRADIENT, thickness_m=0.005)] * effects.get("dephased", 0)
    fields += [rtcorr.Harmonics(COEFFICIENTS, fov_m=0.2, position_m=(0.01, 0, 0.03))] * effects.get(
        "probed", 0
    )
    operator = rtcorr.plan(
        K, TIMES_S, matrix=MATRIX, fieldmap_hz=FIELD_HZ, sensitivities=maps, fields=fields,
        method="iterative", basis=basis, pixel_basis="rect" if effects.get("rect") else "point",
    ).operator  # fmt: skip
    exact, random = (
        model(np.ones((1, *MATRIX)) if maps is None else maps, **effects),
        np.random.default_rng(1),
    )
    image, data = (random.standard_normal(2 * n).view(complex) for n in exact.shape[::-1])
    assert difference(operator @ image, exact @ image) < 0.005
    assert difference(operator.H @ data, exact.conj().T @ data) < 0.005
    assert np.vdot(data, operator @ image) == pytest.approx(np.vdot(operator.H @ data, image), rel=1e-4)


def test_the_solver_does_not_depend_on_scale_or_threads():
    maps = physics.coil_maps(X, Y, 8)
    data = (model(maps) @ physics.phantom(X, Y).ravel()).reshape(8, 2, -1)
    one, two = (
        rtcorr.plan(
            K, TIMES_S, matrix=MATRIX, fieldmap_hz=FIELD_HZ, sensitivities=maps, method="iterative", threads=n
        )
        for n in (1, 2)
    )
    for scale in (1e-12, 1e12):
        assert difference(two(data * scale) / scale, one(data)) < 1e-4
    assert not one(0 * data).any()


@pytest.mark.parametrize(("trajectory", "coils"), [("spiral", 1), ("spiral", 8), ("epi", 1), ("epi", 4)])
def test_it_beats_one_pass_in_a_strong_field(tmp_path, trajectory, coils):
    scanner = Scanner(trajectory, slices=1, repetitions=1, coils=coils, centre_m=(0, 0, -0.024), noise=0.002)
    raw, fieldmap = Scan.of(scanner).write(tmp_path / "raw.h5"), true_map(scanner, tmp_path)
    one_pass, solved = (
        physics.error(
            correct(raw, "--fieldmap", fieldmap, "--method", m)[..., 0], scanner.truth(), scanner.mask()
        )
        for m in ("svd", "iterative")
    )
    assert solved < (0.5 if trajectory == "spiral" else 0.9) * one_pass


@pytest.fixture(scope="module")
def frontal():
    """64², 24 cm, a 22 ms spiral at TE 20 ms, and 5 mm with up to 5.5 Hz/mm, summed over sub-slices."""

    def gradient(x, y):
        return 5500 * np.exp(-((x - 0.03) ** 2 + (y + 0.2) ** 2) / 0.045)

    (x, y), coarse = physics.grid((64, 64), 2), physics.grid((64, 64))
    k, times_s, values = (
        physics.spiral(64, 1, 5000)[0],
        0.02 + np.arange(5000) * 4.4e-6,
        physics.phantom(x, y)[None] / 4,
    )
    depths_m = 0.005 * ((np.arange(7) + 0.5) / 7 - 0.5)
    data = np.mean(
        [
            physics.acquire(k, times_s, x, y, physics.field(x, y, 25) + z * gradient(x, y), values)
            for z in depths_m
        ],
        0,
    )
    known = {"matrix": (64, 64), "mask": physics.phantom(*coarse) > 0}
    truth = rtcorr.plan(k, times_s, **known)(physics.acquire(k, times_s, x, y, 0 * x, values))

    def error(profile, **options):
        fields = (
            []
            if profile is None
            else [rtcorr.ThroughPlane(gradient(*coarse), thickness_m=0.005, profile=profile)]
        )
        made = rtcorr.plan(
            k,
            times_s,
            fieldmap_hz=physics.field(*coarse, 25),
            fields=fields,
            method="iterative",
            **known,
            **options,
        )
        return physics.error(made(data), truth, known["mask"])

    return error


@pytest.mark.parametrize("basis", ["svd", "taylor4", "exact"])
def test_through_plane_meets_its_target(frontal, basis):
    assert frontal("rect", basis=basis) < 0.055


def test_b0_alone_leaves_the_loss_and_a_measured_profile_serves(frontal):
    assert frontal(None) > 0.12
    assert frontal([(-0.0025, 1), (0, 1), (0.0025, 1)]) == pytest.approx(frontal("rect"), rel=0.01)
    assert frontal("rect", basis="taylor2") > frontal("rect", basis="taylor4")


def test_lost_signal_does_not_explode_the_noise():
    gradient = 25_000 * (X > 0.1)  # The first null of the sinc, at 8 ms and 5 mm.
    made = rtcorr.plan(K, TIMES_S, matrix=MATRIX, fields=[rtcorr.ThroughPlane(gradient, thickness_m=0.005)])
    noise = np.random.default_rng(0).standard_normal((1, 2, 320)).view(complex)
    plain = np.abs(rtcorr.plan(K, TIMES_S, matrix=MATRIX)(noise))
    assert np.abs(made(noise)).max() < 10 * plain.max()
    assert made.recovery_gain[X > 0.1].max() < 0.01
    assert np.allclose(made.recovery_gain[X <= 0.1], 1, atol=1e-3)


@pytest.mark.parametrize("trajectory", ["spiral", "epi"])
def test_the_flag_takes_the_gradient_from_the_map(tmp_path, trajectory):
    scanner = Scanner(
        trajectory, (48, 48), 1, 1, 4, thickness_m=0.007, centre_m=(0, 0, -0.012), sub_slices=5, noise=0.001
    )
    around = replace(scanner, slices=5, thickness_m=0.004)
    raw, fieldmap = Scan.of(scanner).write(tmp_path / "raw.h5"), true_map(around, tmp_path)
    np.save(tmp_path / "profile.npy", [(-0.0035, 1), (0, 1), (0.0035, 1)])
    gain = ("--through-plane", "rect", "--save-gain", tmp_path / "gain.nii")
    before, after, measured = (
        correct(raw, "--fieldmap", fieldmap, "--method", "iterative", *options)[..., 0]
        for options in ((), gain, ("--slice-profile", tmp_path / "profile.npy"))
    )
    thin, mask = Scan.of(replace(scanner, sub_slices=1)), scanner.mask()
    ideal = correct((thin, tmp_path), "--fieldmap", fieldmap, "--method", "iterative")[..., 0]
    assert physics.error(after, ideal, mask) < 0.7 * physics.error(before, ideal, mask)
    assert difference(measured, after) < 0.005
    slope_hz_per_m = np.gradient(around.fieldmap_hz(), 0.004, axis=2)[..., 2:3]
    assert np.allclose(
        load(tmp_path / "gain.nii")[mask], 1 / np.sinc(slope_hz_per_m * 0.007 * 0.03)[mask], rtol=0.08
    )
    with pytest.raises(InputError, match="two or more slices"):
        correct(raw, "--fieldmap", save(tmp_path / "one.nii", scanner.fieldmap_hz(), scanner.affine), *gain)

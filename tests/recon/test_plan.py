"""`rtcorr.plan` against direct sums and cases worked by hand."""

import functools
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import rtcorr
from physics import acquire, coil_maps, conjugate_phase, error, field, grid, phantom, spiral


def make_case(k, times_s, density, matrix, peak_hz, coils=1):
    x, y = grid(matrix, 2)
    values = (coil_maps(x, y, coils) if coils > 1 else np.ones((1, 1, 1))) * phantom(x, y) / 4
    data = acquire(k, times_s, x, y, field(x, y, peak_hz), values)
    x, y = grid(matrix)
    case = SimpleNamespace(
        data=data, field_hz=field(x, y, peak_hz), mask=phantom(x, y) > 0, truth=phantom(x, y)
    )
    case.coils, case.k, case.times_s, case.density = coil_maps(x, y, coils), k, times_s, density
    case.images = conjugate_phase(data, k, times_s, density, case.field_hz)
    # The images are plain conjugate phase. A spiral's Jacobian has its own tests.
    case.plan = functools.partial(
        rtcorr.plan, k, times_s, matrix=matrix, fieldmap_hz=case.field_hz, density=density, jacobian="epi"
    )
    return case


@functools.cache
def spiral_case(kind="out", shots=4, coils=1, matrix=(48, 48), peak_hz=90):
    k, density = spiral(max(matrix), shots, 3200 // shots)
    k, density = k * np.divide(matrix, max(matrix)), density * np.prod(matrix) / max(matrix) ** 2
    times_s = np.linspace(0, 0.012, k.shape[1])
    if kind == "in":
        k, density = -k[:, ::-1], density[:, ::-1]
    if kind == "in-out":
        k, density = np.concatenate([-k[:, ::-1], k], 1), np.concatenate([density[:, ::-1], density], 1) / 2
        times_s = np.linspace(0, 0.024, k.shape[1])
    if kind == "staggered":
        times_s = times_s + 1e-3 * np.arange(shots)[:, None]
    return make_case(k, 0.004 + times_s, density, matrix, peak_hz, coils)


@pytest.fixture(scope="module")
def kadah():
    k, density = spiral(128, 16, 1024)
    x, y = grid((128, 128))
    peak_hz = 220 / np.ptp(field(x, y, 1)[phantom(x, y) > 0])
    return make_case(k, 0.005 + 1e-5 * np.arange(1024), density, (128, 128), peak_hz)


@pytest.mark.parametrize(
    ("options", "bound"),
    [
        ({"levels": 16}, 0.008),
        ({"levels": 128}, 0.0025),
        ({"method": "svd", "levels": 8}, 0.0025),
        ({}, 0.005),
    ],
)
@pytest.mark.parametrize("masked", [True, False])
def test_kadahs_protocol_meets_its_targets(kadah, options, bound, masked):
    plan = kadah.plan(mask=kadah.mask if masked else None, **options)
    found = error(plan(kadah.data), kadah.images[0], kadah.mask)
    assert found <= bound
    assert found / 2.5 < plan.expected_error < 2.5 * found


def test_fitted_levels_beat_uniform_ones(kadah):
    plans = (
        kadah.plan(mask=kadah.mask, levels=8, level_spacing=spacing) for spacing in ("fitted", "uniform")
    )
    fitted, uniform = (error(plan(kadah.data), kadah.images[0], kadah.mask) for plan in plans)
    assert fitted < uniform


@pytest.mark.parametrize("method", ["exact", "svd", "segmented", "auto"])
def test_a_point_comes_back_in_place_with_its_phase(method):
    # One point at pixel (20, 9), 70 Hz off: every sample adds in phase, to Σw / N² times its value.
    k, density = spiral(32, 2, 900)
    times_s, value = 0.003 + np.linspace(0, 0.01, 900), 2 * np.exp(0.7j)
    data = value * np.exp(-2j * np.pi * (k @ [4 / 32, -7 / 32] + 70 * times_s))
    field_hz = 70 + np.add.outer(np.arange(32) - 20, 2 * (np.arange(32) - 9))
    image = rtcorr.plan(k, times_s, matrix=(32, 32), fieldmap_hz=field_hz, density=density, method=method)(
        data[None]
    )
    assert image.dtype == np.complex64
    assert np.unravel_index(np.abs(image).argmax(), image.shape) == (20, 9)
    assert image[20, 9] == pytest.approx(value * density.sum() / 32**2, rel=0.04)


@pytest.mark.parametrize("method", ["auto", "svd", "segmented", "exact"])
@pytest.mark.parametrize(
    "options",
    [{"shots": 1}, {}, {"kind": "in"}, {"kind": "in-out"}, {"kind": "staggered"}, {"matrix": (45, 38)}],
    ids=str,
)
def test_each_spiral_meets_the_tolerance_in_scale_and_phase(options, method):
    case = spiral_case(**options)
    image, expected = case.plan(method=method, mask=case.mask)(case.data), case.images[0]
    assert error(image, expected, case.mask) < (1e-4 if method == "exact" else 0.005)
    assert np.linalg.norm((image - expected)[case.mask]) < 0.02 * np.linalg.norm(expected[case.mask])


@pytest.mark.parametrize("tolerance", [0.02, 1e-3, 2e-4, 1e-5])
def test_auto_follows_the_tolerance(tolerance):
    case = spiral_case()
    assert (
        error(case.plan(tolerance=tolerance, mask=case.mask)(case.data), case.images[0], case.mask)
        < tolerance
    )


def test_correction_nears_the_truth_and_the_wrong_sign_does_not():
    case = spiral_case("in", peak_hz=150)
    options = ({}, {"method": "none"}, {"fieldmap_hz": -case.field_hz})
    right, none, wrong = (error(case.plan(**o)(case.data), case.truth, case.mask) for o in options)
    assert 1.3 * right < none < wrong


@pytest.mark.parametrize("kind", ["out", "in-out"])
def test_computed_density_gives_the_objects_scale(kind):
    case = spiral_case(kind, peak_hz=0)
    image = case.plan(density=None)(case.data)
    assert error(image, case.images[0], case.mask) < 0.015
    assert np.abs(image)[case.mask].mean() == pytest.approx(case.truth[case.mask].mean(), rel=0.04)


def test_a_trajectory_that_crosses_itself_falls_back():
    time = np.linspace(0, 1, 6000)
    k = 16 * np.sin(2 * np.pi * 17 * time) * np.exp(2j * np.pi * 9 * time)
    k = np.stack([k.real, k.imag], -1)[None]
    case = make_case(k, 0.01 * time, np.hypot(*k.T).T + 0.1, (32, 32), 80)
    plan = case.plan(mask=case.mask)
    assert "per term" in str(plan)
    assert error(plan(case.data), case.images[0], case.mask) < 0.005


@pytest.mark.parametrize("coils", [2, 6])
def test_coils_give_a_root_sum_of_squares_or_the_matched_sum(coils):
    case = spiral_case(coils=coils)
    summed = case.plan(mask=case.mask)(case.data)
    assert summed.dtype == np.float32
    assert error(summed, np.linalg.norm(case.images, axis=0), case.mask) < 0.005
    expected = (case.coils.conj() * case.images).sum(0) / (np.abs(case.coils) ** 2).sum(0)
    matched = case.plan(mask=case.mask, sensitivities=case.coils * case.mask)(case.data)
    assert np.linalg.norm((matched - expected)[case.mask]) < 0.01 * np.linalg.norm(expected[case.mask])


@pytest.mark.parametrize("method", ["exact", "svd", "segmented"])
@pytest.mark.parametrize("blips", [1, -1])
def test_epi_is_unwarped_and_gets_the_jacobian(method, blips):
    n, axis = 48, np.arange(48) - 24.0
    k = np.stack(
        [np.where(np.arange(n)[:, None] % 2, axis[::-1], axis), np.repeat(axis[::blips, None], n, 1)], -1
    )
    k, times_s = k.reshape(1, -1, 2), 0.005 + np.arange(n * n) * 6e-4 / n
    case, still = (make_case(k, times_s, np.ones(k.shape[:2]), (n, n), peak_hz) for peak_hz in (80, 0))
    image = case.plan(method=method, density=None)(case.data)
    assert error(image, still.images[0], case.mask) < 0.03
    assert error(case.images[0], still.images[0], case.mask) > 0.06  # Without the Jacobian.


@pytest.mark.parametrize("options", [{}, {"levels": 64}, {"method": "exact"}], ids=str)
def test_correct_image_deblurs_another_reconstruction(options):
    case = spiral_case()
    blurred = conjugate_phase(case.data, case.k, case.times_s, case.density, 0 * case.field_hz)[0]
    image = case.plan(mask=case.mask, **options).correct_image(blurred)
    assert error(image, case.images[0], case.mask) < 0.01 < 0.04 < error(blurred, case.images[0], case.mask)


@pytest.mark.parametrize("options", [{"levels": 128}, {}, {"method": "exact"}, {"tolerance": 5e-4}], ids=str)
@pytest.mark.parametrize("coils", [1, 6])
def test_threads_change_nothing(options, coils):
    case = spiral_case(coils=coils)
    expected, plan = case.plan(**options)(case.data), case.plan(threads=3, **options)
    with ThreadPoolExecutor(4) as pool:
        for gain, image in enumerate(pool.map(lambda gain: plan(case.data * gain), range(6))):
            np.testing.assert_allclose(image, gain * expected, atol=1e-4 * np.abs(expected).max())


def test_a_frame_allocates_little_beyond_its_output():
    case = spiral_case(coils=6)
    plan, data = case.plan(sensitivities=case.coils, mask=case.mask), case.data.astype(np.complex64)
    first = plan(data)
    tracemalloc.start()
    second = plan(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * second.nbytes
    assert not np.shares_memory(first, second)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fieldmap_hz": np.zeros((4, 4))}, r"fieldmap_hz has shape \[4, 4\]"),
        ({"fieldmap_hz": np.full((48, 48), np.nan)}, "NaN"),
        ({"fieldmap_hz": 1e5 * np.eye(48)}, "in Hz"),
        ({"method": "magic"}, "use one of"),
        ({"levels": 0}, "levels"),
        ({"tolerance": 5}, "fraction"),
        ({"threads": 0}, "threads"),
        ({"mask": np.zeros((48, 48))}, "mask is empty"),
        ({"matrix": (8, 8)}, "cycles/FOV"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(rtcorr.InputError, match=message):
        spiral_case().plan(**options)


@pytest.mark.parametrize("options", [{}, {"levels": 8}, {"method": "none"}, {"method": "exact"}], ids=str)
def test_bad_frames_are_refused(options):
    case = spiral_case(coils=2)
    plan, data = case.plan(**options), case.data.copy()
    with pytest.raises(rtcorr.InputError, match="kspace has shape"):
        plan(data[..., 1:])
    data[1, 2, 700] = np.nan
    with pytest.raises(rtcorr.InputError, match="1 NaN"):
        plan(data)


@pytest.mark.parametrize(("peak_hz", "route"), [(60, "(timing map;"), (330, "bands")])
def test_many_coils_are_compressed_within_the_tolerance(peak_hz, route):
    case = spiral_case(shots=3, coils=22, peak_hz=peak_hz)
    noise = np.random.default_rng(0).normal(0, 0.05 * np.abs(case.data[..., -300:]).mean(), case.data.shape)
    images = conjugate_phase(case.data + noise, case.k, case.times_s, case.density, case.field_hz)
    expected = (case.coils.conj() * images).sum(0) / (np.abs(case.coils) ** 2).sum(0)
    for threads in (1, 2):
        plan = case.plan(mask=case.mask, sensitivities=case.coils, threads=threads)
        assert "virtual coils" in str(plan)
        assert route in str(plan)
        image = plan(case.data + noise)
        assert error(image, expected, case.mask) < 0.005
        assert np.linalg.norm((image - expected)[case.mask]) < 0.02 * np.linalg.norm(expected[case.mask])
    noise[21, 2, -1] = np.nan
    with pytest.raises(rtcorr.InputError, match="NaN"):
        plan(case.data + noise)


def test_independent_coils_are_not_compressed():
    case, (x, y) = spiral_case(), grid((48, 48))
    patches = np.array(
        [np.exp(-((x - a) ** 2 + (y - b) ** 2) / 0.01) for a in (-0.2, 0, 0.2) for b in (-0.2, 0, 0.2)]
    )
    assert "virtual" not in str(case.plan(mask=case.mask, sensitivities=patches))

"""Random phases are added to lines and shots of known objects, and must be found again."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import ismrmrd
import numpy as np
import pytest
from scipy import ndimage

import physics
from rtcorr.recon.line_phase import remove_line_phase, search, shot_phases
from rtcorr.recon.line_phase.lines import LineImages
from rtcorr.recon.line_phase.sparsity import sparsity
from rtcorr.runtime.errors import InputError


def to_image(kspace):
    return np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace, (-2, -1))), (-2, -1))


def magnitude(kspace):
    return np.linalg.norm(to_image(kspace).reshape(-1, *kspace.shape[-2:]), axis=0)


def noisy(values, level):
    return (values + level * (np.random.default_rng(1).normal(size=(*values.shape, 2)) @ [1, 1j])).astype("F")


def scan(matrix=(64, 64), coils=1, shape=physics.phantom):
    """k-space [coil, read, phase] of an object on a finer grid, with about 0.5% noise."""
    x, y = physics.grid(matrix, 3)
    values = shape(x, y) * physics.coil_maps(x, y, coils)
    full = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(values, (1, 2))), (1, 2)) / 9
    read, phase = (slice(3 * n // 2 - n // 2, 3 * n // 2 - n // 2 + n) for n in matrix)
    return noisy(full[:, read, phase], 0.005 * np.sqrt(np.prod(matrix)))


def scatter(kspace, degrees, seed=0):
    phases = np.random.default_rng(seed).normal(0, np.radians(degrees), kspace.shape[-1])
    return (kspace * np.exp(1j * phases)).astype(np.complex64), phases


def error(kspace, clean):
    truth = magnitude(clean)
    return physics.error(magnitude(kspace), truth, truth > 0.2 * truth.max())


@pytest.mark.parametrize("degrees", [5, 30, 70, 120])
@pytest.mark.parametrize(("matrix", "coils"), [((64, 64), 1), ((75, 51), 6), ((300, 48), 2)])
def test_ghosts_are_removed_and_the_image_is_registered(matrix, coils, degrees):
    clean = scan(matrix, coils)
    kspace, _ = scatter(clean, degrees)

    result = remove_line_phase(kspace, reference=magnitude(clean))

    assert result.problem is None
    assert error(result.kspace, clean) < 0.01
    assert result.kspace.dtype == np.complex64
    np.testing.assert_allclose(result.kspace, kspace * np.exp(-1j * result.phases_rad), rtol=1e-5)


def test_phases_are_the_injected_ones_less_their_mean_and_slope():
    kspace, phases = scatter(scan()[0], 30)
    lines = np.arange(64)
    expected = phases - np.polyval(np.polyfit(lines, phases, 1), lines)

    result = remove_line_phase(kspace)

    assert result.kspace.shape == (64, 64)
    residuals_deg = np.degrees(result.phases_rad - expected)
    assert np.median(np.abs(residuals_deg)) < 2
    assert residuals_deg[2:-2].std() < 2  # The outermost lines are biased by ringing: see docs/line-phase.md.
    np.testing.assert_allclose(np.polyfit(lines, result.phases_rad, 1), 0, atol=1e-9)
    assert result.rms_rad == pytest.approx(expected.std(), rel=0.03)


def test_a_reference_moves_the_image_by_part_of_a_pixel_unless_it_is_unrelated():
    clean = scan()[0]
    moved = clean * np.exp(-2j * np.pi * 3.4 * (np.arange(64) - 32) / 64)
    kspace, _ = scatter(clean, 30)
    alone = remove_line_phase(kspace)

    result = remove_line_phase(kspace, reference=to_image(moved))
    unrelated = remove_line_phase(kspace, reference=np.random.default_rng(0).random((64, 64)))

    assert error(result.kspace, moved) < 0.01
    assert result.rms_rad == alone.rms_rad
    np.testing.assert_array_equal(unrelated.kspace, alone.kspace)


@pytest.mark.parametrize("seed", range(3))
def test_a_mask_places_an_off_centre_object_when_the_phases_cannot(seed):
    clean = scan(shape=lambda x, y: physics.phantom(2 * x - 0.3, 2 * y - 0.5))
    inside = magnitude(clean) > 0.2 * magnitude(clean).max()
    background = ~ndimage.binary_dilation(inside, iterations=2)

    image = magnitude(remove_line_phase(scatter(clean, 180, seed)[0], background=background).kspace)

    assert (image[background] ** 2).sum() < 0.01 * (image**2).sum()


def test_partial_fourier_with_an_oversampled_readout():
    clean = scan((128, 64), 4, lambda x, y: physics.phantom(2 * x, y))
    clean[..., :16] = 0

    result = remove_line_phase(scatter(clean, 50)[0], reference=magnitude(clean))

    assert error(result.kspace, clean) < 0.02
    assert not result.phases_rad[:16].any()


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_clean_data_are_left_exactly_and_scale_does_not_matter(scale):
    clean = scan(coils=3) * np.float32(scale)

    result = remove_line_phase(clean, reference=np.roll(magnitude(scan()), 5, 1))

    assert (result.problem, result.rms_rad, result.phases_rad.any()) == (None, 0, False)
    np.testing.assert_array_equal(result.kspace, clean)
    assert remove_line_phase(scatter(clean, 30)[0]).rms_rad == pytest.approx(0.47, abs=0.03)


@pytest.mark.parametrize(
    ("kspace", "cause"),
    [
        (scatter(scan(shape=lambda x, y: (1 + physics.phantom(x, y)) * (abs(x) < 0.3)), 40)[0], "background"),
        (noisy(np.zeros((64, 64)), 1), "noise"),
        (np.zeros((16, 16)), "lines hold data"),
        (np.ones((16, 3)), "lines hold data"),
    ],
)
def test_hopeless_frames_are_flagged_and_unchanged(kspace, cause):
    result = remove_line_phase(kspace)

    assert cause in result.problem
    assert not result.phases_rad.any()
    np.testing.assert_array_equal(result.kspace, kspace)


def test_a_search_that_is_cut_short_is_flagged(monkeypatch):
    monkeypatch.setattr(search, "_STEPS", 1)
    kspace, _ = scatter(scan(shape=lambda x, y: physics.phantom(2 * x, 2 * y)), 40)

    result = remove_line_phase(kspace)

    assert "converge" in result.problem
    np.testing.assert_array_equal(result.kspace, kspace)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kspace": np.ones(8)}, "kspace has shape"),
        ({"kspace": np.full((8, 8), np.nan)}, "NaN"),
        ({"background": np.ones((8, 9), bool)}, "background has shape"),
        ({"background": np.ones((8, 8), bool)}, "true outside the object"),
        ({"background": np.full((8, 8), 0.5)}, "must be a mask"),
        ({"reference": np.ones((9, 8))}, "reference has shape"),
        ({"reference": np.full((8, 8), np.inf)}, "infinite"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        remove_line_phase(**{"kspace": np.ones((8, 8)), **arguments})


def test_threads_give_identical_results():
    frames = [scatter(scan(), 60, seed)[0] for seed in range(4)]

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(remove_line_phase, frames))

    for frame, result in zip(frames, together, strict=True):
        np.testing.assert_array_equal(result.phases_rad, remove_line_phase(frame).phases_rad)


def test_the_analytic_gradient_matches_differences():
    kspace, phases = scatter(scan(), 20)
    lines = LineImages(kspace, most_rows=64, oversampling=1.25)
    gradient = lines.gradient(0 * phases, sparsity(lines.image(0 * phases), 100)[1])

    ahead, behind = (sparsity(lines.image(step * phases), 100)[0] for step in (0.01, -0.01))

    assert gradient @ phases == pytest.approx((ahead - behind) / 0.02, rel=0.01)


def test_measured_field_cycling_scans(measured):
    fields = np.load(measured / "field-cycling/kspace.npy")
    for clean in (*fields, *fields.swapaxes(1, 2)):
        result = remove_line_phase(clean)
        assert (result.problem, result.phases_rad.any()) == (None, False)
    clean = fields[3].T
    assert error(remove_line_phase(scatter(clean, 70)[0], reference=magnitude(clean)).kspace, clean) < 0.03


def test_a_measured_scan_with_twenty_coils(measured):
    with ismrmrd.Dataset(measured / "gre-two-echo/raw.h5", mode="r") as file:
        readouts = [file.read_acquisition(number) for number in range(file.number_of_acquisitions())]
    first = (r for r in readouts if r.idx.contrast == r.idx.slice == 0 and r.data.shape == (20, 128))
    clean = np.stack([r.data for r in sorted(first, key=lambda r: r.idx.kspace_encode_step_1)], -1)

    result = remove_line_phase(scatter(clean, 70)[0], reference=magnitude(clean))

    assert error(result.kspace, clean) < 0.01
    assert not remove_line_phase(clean).phases_rad.any()


def test_a_brain_keeps_its_texture(measured):
    brain = np.pad(np.load(measured / "brain-fieldmap/maps.npz")["magnitude"], 32)
    clean = scan(shape=lambda x, y: brain / brain.max())

    result = remove_line_phase(scatter(clean, 45)[0], reference=magnitude(clean))

    found, true = (np.abs(np.diff(magnitude(k)[20:44, 20:44])).sum() for k in (result.kspace, clean))
    assert found == pytest.approx(true, rel=0.02)
    assert error(result.kspace, clean) < 0.02


@cache
def shot_images(sequence, shots, offset=0.0):
    """Each shot's B0-corrected images [shot, coil, x, y]. The EPI's shots are in no regular order."""
    if sequence == "spiral":
        k, density = physics.spiral(48, shots, 3200 // shots)
        times = np.broadcast_to(np.linspace(0, 0.02 / shots, k.shape[1]), density.shape)
    else:
        axis, order = np.arange(48) - 24, np.random.default_rng(0).permutation(shots)
        k = np.stack([np.stack(np.meshgrid(axis, axis[s::shots]), -1).reshape(-1, 2) for s in order])
        density, times = np.ones(k.shape[:2]), 0.02 + k[..., 1] * 5e-4 / shots
    x, y = physics.grid((48, 48), 2)
    values = physics.phantom(1.1 * x, 1.1 * ((y - offset + 0.5) % 1 - 0.5)) * physics.coil_maps(x, y, 3) / 4
    data = physics.acquire(k, times, x, y, physics.field(x, y, 40), values)
    field = physics.field(*physics.grid((48, 48)), 40)
    parts = (np.s_[s : s + 1] for s in range(shots))
    images = [physics.conjugate_phase(data[:, s], k[s], times[s], density[s], field) for s in parts]
    return noisy(np.stack(images), 0.005 / np.sqrt(shots))


def residual_deg(images, phases, **guides):
    result = shot_phases(images * np.exp(1j * np.asarray(phases))[:, None, None, None], **guides)
    assert result.problem is None
    left = np.exp(1j * (phases - result.phases_rad))
    return np.angle(left / left.sum(), deg=True).std()


@pytest.mark.parametrize(
    ("sequence", "shots"), [("epi", 2), ("epi", 3), ("epi", 8), ("spiral", 2), ("spiral", 8), ("spiral", 32)]
)
def test_shot_phases_are_found_and_clean_shots_are_left(sequence, shots):
    images = shot_images(sequence, shots)

    clean = shot_phases(images)

    assert (clean.problem, clean.phases_rad.any()) == (None, False)
    for degrees in (20, 70, 120):
        assert residual_deg(images, np.random.default_rng(degrees).normal(0, np.radians(degrees), shots)) < 2


@pytest.mark.parametrize("degrees", [100, 150, 180])
def test_two_segments_are_not_shifted_by_half_the_field_of_view(degrees):
    assert residual_deg(shot_images("epi", 2), np.radians([0, degrees])) < 2


def test_a_reference_places_segments_that_are_off_centre():
    images = shot_images("epi", 4, offset=0.25)
    truth = np.linalg.norm(images.sum(0), axis=0)
    phases = np.radians([0, 170, -80, 60])

    assert not shot_phases(images).phases_rad.any()
    assert residual_deg(images, phases, reference=truth) < 2


def test_shots_with_nothing_to_find_are_left():
    for images in (np.zeros((4, 1, 16, 16)), noisy(np.zeros((4, 2, 32, 32)), 1), shot_images("epi", 2)[:1]):
        assert not shot_phases(images).phases_rad.any()

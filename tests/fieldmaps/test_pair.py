from dataclasses import replace

import numpy as np
import pytest
from nibabel.affines import from_matvec
from scipy import ndimage
from scipy.spatial.transform import Rotation

from pairs import AFFINE, SHAPE, Epi, centres_mm, error_hz, head
from rtcorr.analysis.quality import image_error, pair_correlation
from rtcorr.fieldmaps import pair_kernels
from rtcorr.fieldmaps.estimation import signal_mask
from rtcorr.fieldmaps.images import map_from_nifti
from rtcorr.fieldmaps.pair import PairScan, map_from_pair, mean_volume
from rtcorr.fieldmaps.pair_images import scan_from_nifti
from rtcorr.recon.unwarping import Unwarping
from rtcorr.runtime.errors import InputError

# The field's RMS is 24 Hz in the head, and 25 Hz move the signal by a voxel.
UP, DOWN = Epi(0.04).scan(), Epi(-0.04).scan()


def solve(a, b, *expected):
    """Return a map that gives exactly these warnings."""
    warnings = []
    fieldmap = map_from_pair(a, b, warnings.append)
    assert len(warnings) == len(expected), warnings
    assert all(text in warning for text, warning in zip(expected, warnings, strict=True)), warnings
    return fieldmap


def test_a_stronger_field_is_where_the_positive_scan_moved_up():
    block = np.zeros((24, 32, 1))
    block[5:17, 10:19] = np.arange(3, 12)[:, None]
    up = PairScan(np.roll(block, 2, 1), np.eye(4), 1, 0.05)
    down = PairScan(np.roll(block, -2, 1), np.eye(4), 1, -0.05)

    fieldmap = solve(up, down)

    np.testing.assert_allclose(fieldmap.values_hz[block > 0], 40, atol=0.5)
    np.testing.assert_array_equal(fieldmap.known, block > 0)
    np.testing.assert_allclose(fieldmap.magnitude, block, atol=0.2)


def test_it_finds_the_field_and_the_undistorted_head_in_either_order():
    truth = head(centres_mm())
    for pair in ((UP, DOWN), (DOWN, UP)):
        fieldmap = solve(*pair)
        assert error_hz(fieldmap) < 0.8
        assert image_error(fieldmap.magnitude, truth, truth > 0.3) < 0.06
        assert np.mean(fieldmap.known[truth > 0.3]) > 0.99
        assert not fieldmap.known[~ndimage.binary_dilation(truth > 0, iterations=2)].any()
    assert image_error(UP.magnitude, truth, truth > 0.3) > 0.15


TILTED = from_matvec(
    Rotation.from_rotvec((1, 0, 2), degrees=True).as_matrix() * (3.7, 3.5, 4.4), (-80, -100, -34)
)


@pytest.mark.parametrize(
    ("second", "within_hz"),
    [
        (Epi(-0.025), 1),
        (Epi(-0.04, gain=5000), 0.8),
        (Epi(-0.04, frequency_hz=123e6 + 30), 0.8),
        (Epi(-0.045, shape=(48, 58, 16), affine=TILTED), 1.5),
        (Epi(-0.04, turn_deg=(1.5, -1, 1.5), shift_mm=(2, 0, -1.5)), 2),
    ],
    ids=["readout", "scale", "frequency", "grid", "motion"],
)
def test_the_second_scan_may_differ(second, within_hz):
    assert error_hz(solve(UP, second.scan())) < within_hz


def test_a_step_in_frequency_over_2_ppm_is_allowed_for_and_told_of():
    # 2 ppm are 246 Hz. The short trains keep the head in view.
    up, usual, large = (
        Epi(s, frequency_hz=123e6 - hz).scan() for s, hz in ((0.01, 0), (-0.01, 240), (-0.01, 250))
    )
    assert error_hz(solve(up, usual)) < 3
    assert error_hz(solve(up, large, "scans are 250 Hz apart, which is much for drift")) < 3


def test_a_large_motion_is_followed_and_told_of():
    moved = Epi(-0.04, turn_deg=(4, 3, -5), shift_mm=(-5, 0, 4)).scan()
    assert error_hz(solve(UP, moved, "and 7.")) < 3


def test_a_shift_along_the_phase_axis_passes_for_a_frequency():
    # Half a voxel between the two is what 6.25 Hz would make.
    shifted = solve(UP, Epi(-0.04, shift_mm=(0, 2, 0)).scan())
    change_hz = (shifted.values_hz - solve(UP, DOWN).values_hz)[shifted.known]
    assert np.median(change_hz) == pytest.approx(-6.25, abs=0.5)


@pytest.mark.parametrize("fault", [{"dropout": 0.8}, {"noise": 0.08}])
def test_dropout_and_noise_cost_less_than_a_fifth_of_a_voxel(fault):
    assert error_hz(solve(Epi(0.04, **fault).scan(), Epi(-0.04, **fault).scan())) < 5


def test_the_order_of_storage_does_not_matter():
    def stored_otherwise(scan):
        """With the phase axis last, and reversed."""
        affine = scan.affine @ from_matvec(np.diag([1, -1, 1]), (0, SHAPE[1] - 1, 0))
        magnitude = scan.magnitude[:, ::-1].swapaxes(1, 2)
        return PairScan(magnitude, affine[:, [0, 2, 1, 3]], 2, -scan.voxels_per_hz)

    assert error_hz(solve(UP, stored_otherwise(DOWN))) < 0.8
    assert error_hz(solve(stored_otherwise(UP), DOWN)) < 0.8


@pytest.mark.parametrize("slices", [1, 2])
def test_a_slice_or_two_are_enough(slices):
    scans = (
        Epi(shift, shape=(44, 52, slices), affine=AFFINE + np.eye(4, k=1) * [0, 0, 0, 16])
        for shift in (0.04, -0.04)
    )
    assert error_hz(solve(*(epi.scan() for epi in scans))) < 1.5


def test_the_map_never_folds_an_image_even_if_the_field_did():
    fieldmap = map_from_pair(Epi(0.09).scan(), Epi(-0.09).scan(), print)
    assert 0.8 < np.abs(np.diff(0.09 * fieldmap.values_hz, axis=1)).max() < 1


def test_the_map_keeps_the_first_scans_facts():
    facts = {"examination": {"study": "a"}, "shim": (1.0, 2.0, 3.0), "table_mm": (0.0, 0.0, 5.0)}
    fieldmap = solve(replace(UP, **facts), replace(DOWN, frequency_hz=123e6 + 1))
    assert {name: getattr(fieldmap, name) for name in facts} == facts
    assert fieldmap.frequency_hz == 123e6


NOISE = np.abs(np.random.default_rng(0).normal(size=SHAPE))
STRIPES = np.sin(np.indices(SHAPE)[0] / 4) ** 2


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"voxels_per_hz": 0.04}, "same direction"),
        ({"axis": 0}, "different axes, 90°"),
        ({"magnitude": NOISE}, "second scan of the pair shows no object"),
        ({"magnitude": 0 * NOISE}, "no object"),
        ({"magnitude": 0 * NOISE + 7}, "no object"),
        ({"magnitude": np.where(NOISE > 3, np.nan, DOWN.magnitude)}, "NaN"),
        ({"magnitude": STRIPES}, "different anatomy"),
        ({"magnitude": DOWN.magnitude[:, 20:30]}, "16 or more voxels"),
        ({"magnitude": np.broadcast_to(1.0, (512, 512, 512))}, "at most"),
        ({"affine": AFFINE + np.eye(4, k=1) * [0, 0, 0, 70]}, "covers 0%"),
        ({"voxels_per_hz": -40}, "readout time of 40 s"),
    ],
)
def test_what_is_no_pair_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        map_from_pair(UP, replace(DOWN, **changes), print)


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"shim": (1.0, 5.0)}, "shim differs"),
        ({"examination": {"study": "b"}}, "different examinations"),
        ({"frequency_hz": 123.2e6}, "too far to be drift"),
        ({"echo_time_s": 0.03}, "differ in echo time"),
        ({"magnitude": UP.magnitude}, "distorted alike"),
        ({"magnitude": DOWN.magnitude[..., :9]}, "only continued over the rest"),
    ],
)
def test_a_doubtful_pair_gets_a_warning(changes, warning):
    first = replace(UP, shim=(1.0, 2.0), examination={"study": "a"}, echo_time_s=0.06)
    solve(first, replace(DOWN, **changes), warning)


def test_diffusion_weighted_volumes_are_not_averaged_in():
    assert mean_volume([np.full((2, 2, 1), level) for level in (100, 30, 104, np.nan)]).mean() == 102


@pytest.fixture(scope="module")
def brains(measured):
    names = ("brain-session/se_PA", "brain-session/se_AP", "brain-pair-ge/se_j", "brain-pair-ge/se_j-")
    return [scan_from_nifti(measured / f"{name}.nii.gz", pytest.fail) for name in names]


def corrected_r(fieldmap, scans):
    images = [Unwarping(scan.voxels_per_hz * fieldmap.values_hz, 1)(scan.magnitude) for scan in scans]
    return pair_correlation(*images, [scan.magnitude for scan in scans])


def test_a_siemens_brain_agrees_with_itself_and_with_its_measured_map(brains, measured):
    fieldmap = solve(*brains[:2])
    path = measured / "brain-session/fieldmap/9_gre_field_mapping_e2_ph.nii.gz"
    other, shape = map_from_nifti(path, "regularised", print), fieldmap.known.shape
    to_other = np.linalg.solve(other.affine, fieldmap.affine)
    both = ndimage.affine_transform(other.known, to_other, output_shape=shape, order=0)
    both &= signal_mask(brains[0].magnitude + brains[1].magnitude)
    inside = ndimage.binary_erosion(both, iterations=2)
    ours_hz, measured_hz = fieldmap.values_hz[inside], other.on_volume(fieldmap.affine, shape)[inside]

    assert corrected_r(fieldmap, brains[:2]) >= 0.984
    assert np.corrcoef(ours_hz, measured_hz)[0, 1] >= 0.93
    assert np.polyfit(measured_hz, ours_hz, 1)[0] == pytest.approx(1, abs=0.05)


def test_a_ge_brain_agrees_with_itself(brains):
    assert corrected_r(solve(*brains[2:]), brains[2:]) >= 0.975


def test_two_peoples_brains_are_refused(brains):
    aligned = replace(brains[3], affine=from_matvec(np.eye(3), (-3, -3, 35)) @ brains[3].affine)
    with pytest.raises(InputError, match="different anatomy"):
        map_from_pair(brains[0], aligned, print)


def test_warming_up_leaves_the_fit_nothing_to_compile():
    pair_kernels.warm_up()
    map_from_pair(Epi(0.04).scan(), Epi(-0.04).scan(), print)
    names = ("sample_lines", "sample_volume", "multiply", "factorise", "solve_lines")
    assert [len(getattr(pair_kernels, name).signatures) for name in names] == [1] * 5

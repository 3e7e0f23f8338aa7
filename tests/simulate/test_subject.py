"""The realistic head: its field against a sphere, its fast sums against the direct one, and its truth."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import physics
from rtcorr import InputError
from rtcorr.analysis.motion import MotionTracker
from rtcorr.analysis.poses import grid_centre_mm, pose_of
from rtcorr.simulate import movement, tissues
from rtcorr.simulate.scanner import FINE
from rtcorr.simulate.signal import signal
from rtcorr.simulate.subject import Subject
from rtcorr.simulate.subject_scanner import SiemensSubjectScanner, SubjectScanner
from rtcorr.simulate.susceptibility import dipole_fields, direction_weights, shim_terms
from scans import Scan, correct, difference, load, run, true_map

SUBJECT = Subject(spacing_m=0.005)
SMALL = SubjectScanner("epi", (32, 32), 1, 1, 3, noise=0, subject=SUBJECT, centre_m=(0.004, -0.003, 0.008))
POSE = (1.5, -1.0, 2.0, 0.035, -0.02, 0.025)


def frames(scanner):
    return np.array([np.hstack([readout.data for readout in block]) for block in scanner.blocks()])


@pytest.mark.parametrize("b0", [(0, 0, 1), (0.36, -0.48, 0.8)])
def test_a_sphere_has_a_dipoles_field_outside_and_none_inside(b0):
    offsets = np.moveaxis(np.indices((40, 44, 42)), 0, -1) - (19.3, 22.1, 20.4)
    distance = np.linalg.norm(offsets, axis=-1)
    field = dipole_fields(tissues.fraction(6 - distance, 2)) @ direction_weights(np.array(b0))
    # χ/3 · (a/r)³ · (3 cos²θ − 1), which is 2χ/3 at the poles.
    expected = (6 / distance) ** 3 * (3 * (offsets @ b0 / distance) ** 2 - 1) / 3
    shell = (distance > 8) & (distance < 15)
    assert difference(field[shell], expected[shell]) < 0.03
    assert np.abs(field[distance < 4]).max() < 0.01


@pytest.mark.parametrize(
    "changes",
    [
        {"matrix": (20, 16)},
        {"shots": 2, "blips": -1, "partial_fourier": 0.75, "echo_times_s": (0.012, 0.03)},
        {"trajectory": "cartesian", "echo_times_s": (0.005, 0.0075)},
        {"trajectory": "spiral", "matrix": (20, 16)},
        {"trajectory": "spiral-in-out", "shots": 2, "echo_times_s": (0.012, 0.035)},
        {"trajectory": "spiral", "concomitant_t": 0.55},
    ],
    ids=str,
)
def test_the_fast_sums_equal_the_direct_one(changes):
    scanner = replace(replace(SMALL, matrix=(16, 16)), **changes)
    points_m, random = scanner.points_m(0, FINE), np.random.default_rng(0)
    shape = (*points_m.shape[:2], 2)
    values, field_hz = random.random(shape, "f"), 500 * random.random(shape, "f") - 180
    decay_per_s = random.choice(np.float32([5, 21, 40]), shape)
    values[:3], values[:, -5:] = 0, 0
    offsets, expected = scanner._offsets(FINE).reshape(-1, 2), 0
    k, times_s, further = scanner._joined("k"), scanner._times_s, scanner._dynamics(points_m.reshape(-1, 3))
    for depth in range(2):
        for rate in (5, 21, 40):
            own = scanner.sensitivities(points_m) * (values * (decay_per_s == rate))[..., depth] / 8
            found = signal(own.reshape(3, -1), offsets, field_hz[..., depth].ravel(), k, times_s, further)
            expected += found * np.exp(-rate * times_s) * scanner._off_centre(0)
    assert difference(scanner._samples(0, values, field_hz, decay_per_s), expected) < 5e-4


def test_poses_are_those_that_the_motion_tracker_finds():
    scanner = replace(SMALL, matrix=(48, 48), slices=16, coils=1, sub_slices=1, centre_m=(0.01, -0.008, 0.02))
    reference = scanner.truth()
    fit = MotionTracker(reference, scanner.affine, scanner.mask())(scanner.at(POSE).truth())
    found = pose_of(fit.transform, grid_centre_mm(reference.shape, scanner.affine))
    np.testing.assert_allclose(found[:3], POSE[:3], atol=0.1)
    np.testing.assert_allclose(found[3:], POSE[3:], atol=0.002)


def test_the_heads_field_moves_and_turns_with_it_but_the_shim_and_the_coils_stay():
    scanner = replace(SMALL, slices=8, sub_slices=1)
    points_m = np.stack([scanner.points_m(index) for index in range(8)], axis=2)

    def own_hz(pose):
        return scanner.at(pose).fieldmap_hz() - SUBJECT.shim_hz(points_m)

    raised = (0, 0, 4, 0, 0, 0)
    np.testing.assert_allclose(own_hz(raised)[..., 1:], own_hz(movement.REST)[..., :-1], atol=0.01)
    np.testing.assert_array_equal(scanner.at(raised).shading(), scanner.shading())
    assert np.ptp(scanner.shading()[scanner.mask()]) > 0.5

    # A nod that lifts the nose turns B0 towards the face, which is −y in the head.
    (cos, sin), centre_m = (np.cos(0.1), np.sin(0.1)), points_m.mean(axis=(0, 1, 2))
    x, y, z = np.moveaxis(points_m - centre_m, -1, 0)
    in_head_m = centre_m + np.stack([x, cos * y - sin * z, sin * y + cos * z], axis=-1)
    turned, carried = (SUBJECT.sample(in_head_m, np.array(b0))[1] for b0 in ((0, -sin, cos), (0, 0, 1)))
    np.testing.assert_allclose(own_hz((0, 0, 0, 0.1, 0, 0)), turned, atol=0.01)
    assert (turned - carried)[scanner.mask()].std() > 3


def test_the_shim_leaves_no_second_order_field_in_the_brain():
    scanner = replace(SMALL, slices=36, centre_m=(0, 0, 0))
    terms = shim_terms(np.stack([scanner.points_m(index) for index in range(36)], axis=2)[scanner.mask()])
    field_hz = scanner.fieldmap_hz()[scanner.mask()]
    assert (terms @ np.linalg.lstsq(terms, field_hz)[0]).std() < 0.1 * field_hz.std()
    assert 10 < field_hz.std() < 30


def test_each_slice_has_its_own_pose_when_the_head_moves_within_a_volume():
    scanner = replace(SMALL, slices=2, repetitions=2, poses=(movement.REST, POSE), bold_per_s=0)
    stepped, moving = frames(scanner), frames(replace(scanner, within_volumes=True))
    assert difference(stepped[2:], frames(scanner.at(POSE))[:2]) < 1e-6
    # The second volume's first slice comes a quarter of a TR before its middle.
    assert difference(moving[2], frames(scanner.at(0.75 * np.array(POSE)))[0]) < 1e-5
    assert difference(moving[2], stepped[2]) > 0.01


def test_the_approach_to_the_steady_state_and_a_breath_by_hand():
    def cortex(points_m):
        return tissues.fraction(tissues.depth_m(points_m, (0, 0, 0), (0.02,) * 3))[..., None] * (1, 0, 0)

    ball = Subject(cortex, scalp=False, spacing_m=0.008)
    scanner = replace(SMALL, subject=ball, centre_m=(0, 0, 0), repetitions=12, repetition_time_s=0.5, coils=1)
    steady = frames(scanner)[0]

    def against_steady(**changes):
        echo = 64 * (3 + 16) + 31
        return frames(replace(scanner, **changes))[:, 0, echo] / steady[0, echo]

    mz = [1.0]
    for _ in range(50):
        mz.append(1 - (1 - mz[-1] * np.cos(np.radians(40))) * np.exp(-0.5 / 1.35))
    expected = np.array(mz[:12]) / mz[-1]
    np.testing.assert_allclose(against_steady(dummy_scans=0), expected, rtol=1e-3)
    assert np.abs(np.angle(against_steady(breathing_hz=1))).max() == pytest.approx(2 * np.pi * 0.03, rel=0.05)


def test_a_corrected_scan_shows_the_truth_and_its_bold_amplitude(tmp_path):
    scanner = replace(SMALL, matrix=(48, 48), repetitions=2, repetition_time_s=30, block_s=16, bold_per_s=2)
    series = correct((Scan.of(scanner), tmp_path), "--fieldmap", true_map(scanner, tmp_path))
    rest, active, response = scanner.truth(), scanner.active(), scanner.response()[1]
    assert physics.error(series[..., 0], rest, scanner.mask()) < 0.04
    expected = scanner.truth(response)[active].mean() / rest[active].mean() - 1
    assert 0.5 < expected / np.expm1(0.03 * 2 * response) < 1
    assert series[active, 1].mean() / series[active, 0].mean() - 1 == pytest.approx(expected, rel=0.05)
    far = ~ndimage.binary_dilation(active, iterations=6) & scanner.mask()
    assert difference(series[far, 1], series[far, 0]) < 0.002


def test_a_slope_across_the_slice_dephases_it(tmp_path):
    low = replace(SMALL, centre_m=(0, 0, -0.026), thickness_m=0.006, trajectory="cartesian", coils=1)
    thick, thin = (correct((Scan.of(replace(low, sub_slices=n)), tmp_path))[..., 0] for n in (4, 1))
    assert (thick / thin)[low.mask()].min() < 0.5 < 0.9 < np.median((thick / thin)[low.mask()])


def test_siemens_multiband_with_a_head_that_has_moved_since_the_references(tmp_path):
    moved = (0.3, -0.3, 0.3, 0.005, 0, 0)
    scanner = SiemensSubjectScanner(
        "epi", (32, 32), 2, 2, 12, thickness_m=0.004, centre_m=(0, 0, 0.02), multiband=2, caipi=2, noise=1e-4,
        subject=SUBJECT, poses=(movement.REST, moved),
    )  # fmt: skip
    series = correct((Scan.of(scanner), tmp_path), "--fieldmap", true_map(scanner, tmp_path))
    errors = [physics.error(series[..., 1], one.truth(), one.mask()) for one in (scanner.at(moved), scanner)]
    assert errors[0] < min(errors[1], 0.06)


def test_tissue_volumes_are_placed_by_their_affine():
    affine = np.array([[0, -2, 0, 30], [2, 0, 0, -40], [0, 0, 2, -10], [0, 0, 0, 1.0]])
    grey, empty = np.zeros((2, 30, 30, 30))
    grey[20, 5, 15] = 1  # At MNI (20, 0, 20).
    sample = tissues.from_volumes(grey, empty, empty, affine)
    found = sample(np.array([[-0.02, -0.017, 0.01], [-0.02, -0.017, 0.0105], [0.02, -0.017, 0.01]]))
    np.testing.assert_allclose(found, [[1, 0, 0], [0.75, 0, 0], [0, 0, 0]], atol=1e-5)
    with pytest.raises(InputError, match="fractions from 0 to 1"):
        tissues.from_volumes(255 * grey, empty, empty, affine)


def test_the_command_writes_a_moving_run_with_its_poses(tmp_path):
    small = ("--matrix", 16, "--slices", 2, "--repetitions", 5, "--coils", 2, "-o", tmp_path)
    run("simulate", "--head", "realistic", "--motion", "restless", "--motion-deg", 1.5, *small)
    poses = np.genfromtxt(tmp_path / "poses.tsv", names=True)
    turns = np.linalg.norm([poses[f"rot_{axis}"] for axis in "xyz"], axis=0)
    assert (turns[0], np.degrees(turns.max())) == pytest.approx((0, 1.5), abs=1e-3)
    assert correct(tmp_path / "raw.h5").shape == (*load(tmp_path / "truth.nii.gz").shape, 5)
    with pytest.raises(InputError, match="add --head realistic"):
        run("simulate", "--motion", "task", *small)
    run("simulate", *small)
    assert not (tmp_path / "fieldmap_magnitude.nii.gz").exists()


def test_a_mapping_scan_measures_the_field_of_its_pose(tmp_path):
    slab = replace(SMALL, slices=3, centre_m=(0, 0, 0.002))
    mapping = replace(slab.at(POSE), trajectory="cartesian", echo_times_s=(4.92e-3, 7.38e-3))
    run("fieldmap", Scan.of(mapping).write(tmp_path / "echoes.h5"), "-o", tmp_path / "map.nii.gz")
    inner = ndimage.binary_erosion(mapping.mask(), np.ones((3, 3, 1)))
    found_hz = load(tmp_path / "map.nii.gz")
    own, at_rest = (np.median(np.abs(found_hz - one.fieldmap_hz())[inner]) for one in (mapping, slab))
    assert own < min(0.5, at_rest / 3)

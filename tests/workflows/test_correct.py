"""`rtcorr correct`: images, geometry, files and refusals."""

import tracemalloc
from dataclasses import replace

import nibabel
import numpy as np
import pytest
from scipy.ndimage import binary_dilation
from scipy.spatial.transform import Rotation

import physics
from rtcorr import InputError
from rtcorr.simulate.scanner import Scanner
from scans import EPI, SPIRAL, Scan, changed, correct, difference, finish, load, run, save, start, true_map


@pytest.mark.parametrize("trajectory", ["spiral", "spiral-in", "spiral-in-out"])
def test_spirals_near_the_truth(tmp_path, trajectory):
    scanner = Scanner(trajectory, (64, 64), slices=2, repetitions=1, coils=4, centre_m=(0, 0, 0.005))
    raw = Scan.of(scanner).write(tmp_path / "raw.h5")
    before, after = (correct(raw, *o)[..., 0] for o in ((), ("--fieldmap", true_map(scanner, tmp_path))))
    errors = [physics.error(image, scanner.truth(), scanner.mask()) for image in (before, after)]
    assert errors[1] < 0.06
    assert errors[0] > 2 * errors[1]


@pytest.mark.parametrize("method", ["auto", "segmented", "svd", "exact"])
def test_ramp_sampled_epi_meets_its_target(tmp_path, method):
    scanner = Scanner("epi", slices=1, repetitions=1, coils=4, centre_m=(0.012, -0.005, -0.008), noise=0)
    truth, mask = scanner.truth(), scanner.mask()
    assert 2.3 < np.abs(scanner.fieldmap_hz()[mask]).max() * 64 * 0.54e-3 < 2.7  # The shift in pixels.
    raw = Scan.of(scanner).write(tmp_path / "raw.h5")
    image = correct(raw, "--fieldmap", true_map(scanner, tmp_path), "--method", method)[..., 0]
    assert physics.error(image, truth, mask) < 0.045 < 0.18 < physics.error(correct(raw)[..., 0], truth, mask)
    assert image[~binary_dilation(mask, iterations=3)].mean() < 0.02 * image[mask].mean()
    assert image[mask].mean() == pytest.approx(truth[mask].mean(), rel=0.02)


@pytest.mark.parametrize(
    "changes",
    [
        {"blips": -1},
        {"shots": 2},
        {"shots": 4, "blips": -1},
        {"centre_m": (0.03, 0, 0), "fov_m": (0.26, 0.22)},
    ],
    ids=str,
)
@pytest.mark.parametrize("navigators", [True, False])
def test_other_epis_near_the_truth(tmp_path, changes, navigators):
    scanner = replace(EPI, matrix=(64, 64), slices=1, repetitions=1, noise=0.001, **changes)
    scan = Scan.of(scanner).map(lambda a: a if navigators or not a.is_flag_set(24) else [])
    image = correct((scan, tmp_path), "--fieldmap", true_map(scanner, tmp_path))[..., 0]
    assert physics.error(image, scanner.truth(), scanner.mask()) < 0.045


def test_a_uniform_offset_is_removed_once_despite_navigators(tmp_path):
    scanner = replace(EPI, field_scale=0, slices=1, repetitions=1, noise=0)
    times_s = iter(event.times_s for event in scanner._events)
    scan = Scan.of(scanner).map(lambda a: changed(a, a.data * np.exp(-2j * np.pi * 120 * next(times_s))))
    uniform = save(tmp_path / "uniform.nii", np.full((32, 32, 1), 120), scanner.affine)
    expected = correct((Scan.of(scanner), tmp_path))
    assert difference(correct((scan, tmp_path), "--fieldmap", uniform), expected) < 0.005
    assert difference(correct((scan, tmp_path)), expected) > 0.2


def test_navigators_follow_a_ghost_that_drifts(tmp_path):
    def drift(one):
        return changed(one, one.data * np.exp(0.3j * one.idx.repetition * one.is_flag_set(22)))

    expected, raw = correct((Scan.of(EPI), tmp_path)), Scan.of(EPI).map(drift).write(tmp_path / "raw.h5")
    assert difference(correct(raw), expected) < 1e-3
    assert difference(correct(raw, "--ghost-correction", "data"), expected) > 0.1


@pytest.mark.parametrize("method", ["auto", "segmented", "exact"])
def test_the_jacobian_is_whole_or_left_out(tmp_path, method):
    scanner = Scanner("epi", slices=1, repetitions=1, coils=1, centre_m=(0, 0, -0.02))
    raw, mask = Scan.of(scanner).write(tmp_path / "raw.h5"), scanner.mask()
    # The image does not show this map's ripple, whose Jacobian is applied all the same.
    field_hz = scanner.fieldmap_hz() + 6 * np.sin(np.arange(64))[:, None]
    options = ("--fieldmap", save(tmp_path / "map.nii", field_hz, scanner.affine), "--method", method)
    auto, full, none = (correct(raw, *options, "--jacobian", how)[..., 0] for how in ("auto", "full", "none"))
    np.testing.assert_array_equal(auto, full)
    jacobian = 1 + np.gradient(field_hz, axis=1) * 64 * 0.54e-3
    assert difference((none * jacobian)[mask], full[mask]) < 0.01 < 0.1 < difference(none[mask], full[mask])


def test_a_noisy_map_prints_less_on_an_epi(tmp_path):
    scanner = Scanner("epi", slices=1, repetitions=1, coils=2, centre_m=(0, 0, -0.02))
    raw, truth, mask = Scan.of(scanner).write(tmp_path / "raw.h5"), scanner.truth(), scanner.mask()
    noisy_hz = scanner.fieldmap_hz() + 4 * np.random.default_rng(0).standard_normal(truth.shape)
    noisy = ("--fieldmap", save(tmp_path / "noisy.nii", noisy_hz, scanner.affine))
    assert "warning" not in run("correct", raw, "-o", tmp_path / "out.nii", *noisy)
    images = (load(tmp_path / "out.nii"), correct(raw, *noisy, "--fieldmap-smoothing", "none"))
    smoothed, as_given = (physics.error(image[..., 0], truth, mask) for image in images)
    assert smoothed < 0.6 * as_given


@pytest.mark.parametrize("trajectory", ["spiral", "epi", "cartesian"])
@pytest.mark.parametrize(("matrix", "handed"), [((40, 40), 1), ((37, 44), -1)])
def test_a_marker_lands_in_its_true_place(tmp_path, trajectory, matrix, handed):
    axes = Rotation.from_euler("xyz", [25, -14, 160], degrees=True).as_matrix().T * [[1], [1], [handed]]
    centre_m, fov_m = np.array([0.021, -0.034, 0.017]), (0.2, 0.24)
    scanner = Scanner(
        trajectory, matrix, 3, 1, 1, 1, fov_m, 0.005, tuple(centre_m), tuple(map(tuple, axes)), field_scale=0
    )
    # A Gaussian spot in the top slice; its signal is known in closed form.
    offset_m = np.array([0.0312, -0.0457])
    marker_lps_mm = 1e3 * (centre_m + offset_m @ axes[:2] + 0.005 * axes[2])
    events = iter(scanner._events * 3)

    def spot(one):
        event = next(events)
        k_per_m, missed = event.k / fov_m, 0 if event.missed_kx is None else event.missed_kx / fov_m[0]
        turns = k_per_m @ offset_m + missed * (centre_m @ axes[0])
        on_top = (np.array(one.position[:]) - 1e3 * centre_m) @ axes[2] > 2
        return changed(one, (on_top + 1e-6) * np.exp(-2j * np.pi * turns - (k_per_m**2).sum(1) / 900)[None])

    run("correct", Scan.of(scanner).map(spot).write(tmp_path / "raw.h5"), "-o", tmp_path / "out.nii.gz")
    image = nibabel.load(tmp_path / "out.nii.gz")
    weights = np.maximum(image.get_fdata()[..., 0] / image.get_fdata().max() - 0.05, 0)
    found = np.tensordot(np.indices(weights.shape), weights, 3) / weights.sum()
    for affine in (image.get_sform(), image.get_qform()):
        assert np.abs(found - np.linalg.solve(affine, [*marker_lps_mm * [-1, -1, 1], 1])[:3]).max() < 0.1


def test_the_file_has_the_right_type_affine_and_timing(tmp_path):
    raw, fieldmap = Scan.of(SPIRAL).write(tmp_path / "raw.h5"), true_map(SPIRAL, tmp_path)
    said = run(
        "correct", raw, "--fieldmap", fieldmap, "-o", tmp_path / "a.nii.gz", "--report", tmp_path / "a.png"
    )
    image = nibabel.load(tmp_path / "a.nii.gz")
    assert "expected error" in said
    assert "% against the direct sum" in said
    assert (image.shape, image.get_data_dtype()) == ((32, 32, 3, 3), np.float32)
    assert image.header.get_zooms() == (6.875, 6.875, 6, 2)
    np.testing.assert_allclose(image.affine[:3, 3], [110, 110, -6])
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    phased = correct(raw, "--fieldmap", fieldmap, "--complex")
    assert phased.dtype == np.complex64
    np.testing.assert_allclose(np.abs(phased), image.get_fdata(), rtol=1e-5)


def test_methods_and_combinations_share_one_scale(tmp_path):
    raw, fieldmap = Scan.of(SPIRAL).write(tmp_path / "raw.h5"), true_map(SPIRAL, tmp_path)
    exact = correct(raw, "--fieldmap", fieldmap, "--method", "exact", "--jacobian", "full")
    mask = SPIRAL.mask()
    for options, bound in [
        ((), 0.005),
        (("--levels", 64, "--threads", 3), 0.005),
        (("--coil-combination", "rss"), 0.01),
    ]:
        assert difference(correct(raw, "--fieldmap", fieldmap, *options)[mask], exact[mask]) < bound


def test_the_coil_combination_adds_nothing_to_the_time_course(tmp_path):
    # Once the weights are fixed the image is linear in the data: the last frame is the sum of the two before.
    scan = Scan.of(replace(SPIRAL, slices=1, repetitions=7, noise=0.1))
    *_, first, second, third = np.split(np.array(scan.acquisitions, object), 7)
    for a, b, c in zip(first, second, third, strict=True):
        b.data[0] *= 3
        c.data[:] = a.data + b.data
    images = correct((scan, tmp_path), "--complex")
    assert difference(images[..., 4] + images[..., 5], images[..., 6]) < 1e-5


def test_the_simulated_activation_is_found(tmp_path):
    run("simulate", "-o", tmp_path, "--matrix", 48, "--slices", 1, "--coils", 4, "--repetitions", 40)
    series = correct(tmp_path / "raw.h5", "--fieldmap", tmp_path / "echoes.h5")
    active, response = load(tmp_path / "activation.nii.gz") > 0, Scanner(repetitions=40).response()
    effect = series @ (response - response.mean()) / (response.var() * 40)
    assert np.median(effect[active] / series[active].mean(-1)) == pytest.approx(0.04, abs=0.012)
    assert binary_dilation(active)[effect > 0.6 * effect.max()].all()
    assert (tmp_path / "events.tsv").read_text().splitlines()[1] == "20\t20\ttask"


def test_each_echo_gets_its_file(tmp_path):
    scanner = replace(SPIRAL, echo_times_s=(0.004, 0.02), slices=1, noise=0)
    correct_with = ("--fieldmap", true_map(scanner, tmp_path), "--complex", "-o", tmp_path / "out.nii.gz")
    run("correct", Scan.of(scanner).write(tmp_path / "raw.h5"), *correct_with)
    first, second = (load(tmp_path / name)[scanner.mask()] for name in ("out.nii.gz", "out_echo-2.nii.gz"))
    assert np.abs(np.angle(second / first)).mean() < 0.05  # Both have the phase at time zero.


def test_memory_does_not_grow_with_the_run(tmp_path):
    from rtcorr.formats.mrd_hdf5 import write_hdf5

    peaks = []
    for repetitions in (3, 100, 1000):
        scanner = replace(SPIRAL, slices=1, shots=1, repetitions=repetitions)
        write_hdf5(tmp_path / "raw.h5", scanner.xml, scanner.blocks())
        tracemalloc.start()
        run("correct", tmp_path / "raw.h5", "-o", tmp_path / "out.nii")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 20e6  # The file holds 50 MB.
    assert load(tmp_path / "out.nii").shape[3] == 1000


def with_nan(scan):
    scan.acquisitions[-2].data[1, 5] = np.nan
    return scan


def without(scan, *indices):
    scan.acquisitions = [one for index, one in enumerate(scan.acquisitions) if index not in indices]
    return scan


MULTIBAND = (
    "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband>"
    "</parallelImaging></encoding>"
)
REFUSED = {
    "NaN or infinite samples": with_nan,
    "has only 3 of its 4 readouts": lambda s: without(s, 17),
    "volume 0, slice 0 has only 3": lambda s: without(s, 3),
    "volume 1, slice 2 is missing": lambda s: without(s, 16, 17, 18, 19),
    "volume 2, slice 0 is missing": lambda s: s.map(
        lambda a: changed(a, repetition=(0, 1, 3)[a.idx.repetition])
    ),
    "gaps of": lambda s: s.map(lambda a: [] if a.idx.kspace_encode_step_1 % 2 else a),
    "3D scans": lambda s: s.map(lambda a: changed(a, kspace_encode_step_2=a.idx.slice)),
    "set counter": lambda s: s.map(lambda a: changed(a, set=a.idx.repetition)),
    "comes twice": lambda s: s.map(lambda a: changed(a, repetition=0)),
    "number of coils changes": lambda s: s.map(lambda a: changed(a, a.data[: 4 - a.idx.repetition])),
    "compressed": lambda s: s.map(lambda a: changed(a, flags=1 << 52)),
    "carry no trajectory": lambda s: s.map(lambda a: changed(a, trajectory=a.traj[:, :0])),
    "trajectory holds NaN": lambda s: s.map(lambda a: changed(a, trajectory=a.traj * np.nan)),
    "fits no known unit": lambda s: s.map(lambda a: changed(a, trajectory=a.traj * 1e5)),
    "perpendicular unit": lambda s: s.map(lambda a: changed(a, read_dir=(0, 1, 0))),
    "no image readouts": lambda s: s.map(lambda a: changed(a, flags=1 << 18)),
    "single-band calibration": lambda s: s.edit("</encoding>", MULTIBAND),
    "well-formed XML": lambda s: s.edit("</encoding>", ""),
    "over the limit": lambda s: s.edit("<x>32<", "<x>60000<"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_scans_are_refused_and_leave_no_file(tmp_path, message):
    raw = REFUSED[message](Scan.of(SPIRAL)).write(tmp_path / "raw.h5")
    with pytest.raises(InputError, match=message):
        correct(raw)
    assert list(tmp_path.iterdir()) == [raw]


@pytest.mark.parametrize("lines", [range(29, 35), [25]])
def test_a_lone_epi_frame_with_lines_missing_is_refused(tmp_path, lines):
    with pytest.raises(InputError, match="lacks lines"):
        correct((without(Scan.of(replace(EPI, slices=1, repetitions=1)), *lines), tmp_path))


def test_an_aborted_scan_is_kept_on_request(tmp_path):
    whole = correct((Scan.of(SPIRAL), tmp_path))
    raw = without(Scan.of(SPIRAL), *range(30, 36)).write(tmp_path / "raw.h5")
    assert "zeros stand for" in run("correct", raw, "-o", tmp_path / "kept.nii", "--keep-incomplete")
    kept = load(tmp_path / "kept.nii")
    np.testing.assert_array_equal(kept[..., :2], whole[..., :2])
    assert not kept[:, :, 1, 2].any()


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("truncated", "truncated"),
        ("stream", "truncated"),
        ("nan", "NaN"),
        ("missed", "does not cover any slice"),
        ("shape", "has shape [5, 6, 1]"),
        ("absent", "No such file"),
        ("flag", "--levels is 'many"),
        ("unknown", "No such option"),
    ],
)
def test_the_process_says_one_line_and_keeps_an_older_output(tmp_path, fault, message):
    scan, raw, output = Scan.of(SPIRAL), tmp_path / "raw", tmp_path / "out.nii.gz"
    (with_nan(scan) if fault == "nan" else scan).write(raw)
    if fault in ("truncated", "stream"):
        raw.write_bytes((raw.read_bytes() if fault == "truncated" else scan.stream())[:-5000])
    np.save(tmp_path / "small.npy", np.ones((5, 6)))
    far = save(tmp_path / "far.nii", SPIRAL.fieldmap_hz(), SPIRAL.affine + 80 * np.eye(4, k=1) * [0, 0, 0, 1])
    options = {
        "missed": ["--fieldmap", far],
        "shape": ["--fieldmap", tmp_path / "small.npy"],
        "flag": ["--levels", "many\n\x1b[31m"],
        "unknown": ["--level"],
    }
    output.write_bytes(b"older")
    before = set(tmp_path.iterdir())
    process = start(
        "correct", raw.with_name("x") if fault == "absent" else raw, "-o", output, *options.get(fault, [])
    )
    (line,) = finish(process, 2 if fault == "unknown" else 1).splitlines()
    assert message in line
    assert line.isprintable()
    assert (set(tmp_path.iterdir()), output.read_bytes()) == (before, b"older")

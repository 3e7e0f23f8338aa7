"""Fields measured by probes: from .npz files, Skope's files and trajectory columns."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.interpolate import make_interp_spline
from scipy.spatial.transform import Rotation

import physics
import rtcorr
from rtcorr import InputError
from rtcorr.simulate.scanner import Scanner
from scans import Scan, changed, correct, difference, probe_file, run, sphere, true_map

TILTED = tuple(map(tuple, Rotation.from_euler("xz", (15, 20), degrees=True).as_matrix().T))
SPIRAL = Scanner(
    "spiral", (32, 32), 1, 1, 4, shots=2, centre_m=(0.008, -0.012, 0.02), directions=TILTED, readout_s=0.012,
    eddy_hz=20, field_scale=0.5, noise=0,
)  # fmt: skip


def terms(points_m):
    """Wilm's table 1."""
    x, y, z = points_m.T
    r2 = x * x + y * y + z * z
    return np.array([
        x**0, x, y, z, x * y, z * y, 3 * z * z - r2, x * z, x * x - y * y, 3 * y * x * x - y**3, x * y * z,
        (5 * z * z - r2) * y, 5 * z**3 - 3 * z * r2, (5 * z * z - r2) * x,
        (x * x - y * y) * z, x**3 - 3 * x * y * y,
    ])  # fmt: skip


def in_device_frame(scanner):
    """Coefficients [shot, time, 16] for a subject who lies head first and supine."""
    times_s, phase_rad = scanner.probes(positions_m := sphere(30))
    return times_s, phase_rad.swapaxes(1, 2) @ np.linalg.pinv(terms(positions_m * (1, -1, -1)))


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("probes")
    raw, fieldmap = Scan.of(SPIRAL).write(folder / "raw.h5"), ("--fieldmap", true_map(SPIRAL, folder))
    return raw, fieldmap, correct(raw, *fieldmap, "--probes", probe_file(folder, SPIRAL))


def test_each_order_comes_nearer_to_the_image_without_eddy_currents(case, tmp_path):
    raw, fieldmap, third = case
    clean = correct((Scan.of(replace(SPIRAL, eddy_hz=0)), tmp_path), *fieldmap, "--method", "iterative")
    lower = [
        correct(raw, *fieldmap, "--probes", probe_file(tmp_path, SPIRAL), "--probe-order", n) for n in (1, 2)
    ]
    errors = [
        physics.error(image, clean, SPIRAL.mask()) for image in (correct(raw, *fieldmap), *lower, third)
    ]
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 0.02


def test_epi_with_fields_per_diffusion_direction(tmp_path):
    b0 = Scanner(
        "epi", (40, 40), 1, 1, 4, centre_m=(0.01, 0.005, 0.02), spin_echo=True, field_scale=0.5, noise=0
    )
    volumes = [b0, *(replace(b0, eddy_hz=35, seed=seed) for seed in (1, 2))]
    scan = Scan(
        replace(b0, repetitions=3).xml,
        [changed(a, repetition=n) for n, one in enumerate(volumes) for a in Scan.of(one).acquisitions],
    )
    path = probe_file(
        tmp_path, b0, phase_rad=lambda _: np.array([one.probes(sphere())[1] for one in volumes])
    )
    options = ((scan, tmp_path), "--fieldmap", true_map(b0, tmp_path), "--time-origin", "echo")
    plain, probed, mask = correct(*options), correct(*options, "--probes", path), b0.mask()
    assert physics.error(probed[..., 0], b0.truth(), mask) < 0.04
    for n in (1, 2):
        assert (
            physics.error(probed[..., n], probed[..., 0], mask)
            < 0.02
            < 0.08
            < physics.error(plain[..., n], plain[..., 0], mask)
        )


def test_wrapped_delayed_phases_with_static_frequencies(case, tmp_path):
    static_hz, times_s = np.linspace(-300, 200, 16), SPIRAL.probes(sphere())[0]
    later_s = np.arange(-5e-5, times_s[-1] + 5e-5, 3e-6)

    def measure(phase_rad):
        resampled = make_interp_spline(times_s, phase_rad, axis=-1)(later_s)
        return np.angle(np.exp(1j * (resampled - 2 * np.pi * np.outer(static_hz, later_s + 5e-5))))

    path = probe_file(
        tmp_path, SPIRAL, phase_rad=measure, times_s=lambda _: later_s + 5e-5, static_hz=lambda _: static_hz
    )
    assert difference(correct(case[0], *case[1], "--probes", path, "--probe-delay-us", 50), case[2]) < 0.003


def test_wrapped_phases_of_an_epi_start_from_the_nominal_k(tmp_path):
    scanner = Scanner("epi", (32, 32), 1, 1, 2, eddy_hz=15, noise=0)
    plain, wrapped = (
        correct(
            (Scan.of(scanner), tmp_path),
            "--probes",
            probe_file(tmp_path, scanner, sphere(20), phase_rad=change),
        )
        for change in (np.array, lambda phase: np.angle(np.exp(1j * phase)))
    )
    assert difference(wrapped, plain) < 1e-3


def test_swapped_probes_are_noticed(case, tmp_path):
    path = probe_file(tmp_path, SPIRAL, phase_rad=lambda phase: phase[:, :, [*range(7), 8, 7, *range(9, 16)]])
    assert "far from the nominal" in run("check", case[0], "--probes", path)


def test_skope_files_are_turned_from_the_device_frame(case, tmp_path):
    times_s, coefficients = in_device_frame(SPIRAL)
    coefficients.astype(">f8").tofile(tmp_path / "7_scan.kspha")
    np.zeros((*coefficients.shape[:2], 4), ">f8").tofile(tmp_path / "7_scan.kcoco")
    data = {"k": {"channels": [1] * 16, "nrInterleaveSamples": len(times_s)}, "phase": {"dt": times_s[1]}}
    definition = {"scanDef": {"data": data, "sequenceParameters": {"nrInterleaves": 2}}}
    (path := tmp_path / "7_scan.scan").write_text(json.dumps(definition))
    assert difference(correct(case[0], *case[1], "--probes", path), case[2]) < 0.003
    with pytest.raises(InputError, match="no patientPosition"):
        correct(
            (Scan.of(SPIRAL).edit("<patientPosition>.*</patientPosition>", ""), tmp_path), "--probes", path
        )
    (tmp_path / "7_scan.kspha").write_bytes(b"short")
    with pytest.raises(InputError, match="whole dynamics"):
        correct(case[0], "--probes", path)


def test_coefficients_in_the_trajectory_columns(case, tmp_path):
    coefficients = in_device_frame(SPIRAL)[1]
    scan = Scan.of(SPIRAL).map(
        lambda a: changed(a, trajectory=np.hstack([a.traj, coefficients[a.idx.kspace_encode_step_1]]))
    )
    assert (
        difference(correct((scan, tmp_path), *case[1], "--trajectory-columns", "kx,ky,h0-h15"), case[2])
        < 0.003
    )


def test_probes_stand_in_for_a_missing_trajectory(tmp_path):
    scanner = replace(SPIRAL, centre_m=(0, 0, 0))
    path, bare = (
        probe_file(tmp_path, scanner),
        Scan.of(scanner).map(lambda a: changed(a, trajectory=a.traj[:, :0])),
    )
    assert (
        difference(*(correct((scan, tmp_path), "--probes", path) for scan in (bare, Scan.of(scanner)))) < 1e-3
    )


@pytest.mark.parametrize(
    "fault", [np.zeros, lambda n: np.full(n, np.nan), lambda n: np.random.default_rng(0).uniform(-3, 3, n)]
)
def test_a_dead_probe_is_named_and_left_out(case, tmp_path, fault):
    def kill(phase_rad):
        phase_rad[..., 5, :] = fault(phase_rad.shape[-1])
        return phase_rad

    path = probe_file(tmp_path, SPIRAL, positions_m=sphere(20), phase_rad=kill)
    assert "probe 5 (counting from 0) is dead" in run("check", case[0], "--probes", path)
    assert difference(correct(case[0], *case[1], "--probes", path), case[2]) < 0.003


def test_a_poor_layout_is_reported(case, tmp_path):
    assert "badly conditioned" in run(
        "check", case[0], "--probes", probe_file(tmp_path, SPIRAL, positions_m=sphere(60)[:16])
    )


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"positions_m": sphere(10)}, ("--probe-order", 3), "too few probes for order 3"),
        ({"times_s": lambda t: t / 2}, (), "do not cover the readout"),
        ({"times_s": lambda t: None}, (), "lacks times_s"),
        ({"positions_m": 1e3 * sphere()}, (), "give them in metres"),
        ({"phase_rad": lambda p: p[:, :1]}, (), "have 1 shots, but a frame has 2"),
        ({"phase_rad": lambda p: np.tile(p, (3, 1, 1, 1))}, (), "--probe-frames"),
        ({"phase_rad": np.negative}, (), "nothing like the nominal"),
        ({"static_Hz": lambda _: np.zeros(16)}, (), "did you mean static_hz"),
        ({}, ("--concomitant",), "one effect twice"),
    ],
)
def test_unusable_probe_data_is_refused_by_name(case, tmp_path, changes, options, words):
    with pytest.raises(InputError, match=words):
        correct(case[0], "--probes", probe_file(tmp_path, SPIRAL, **changes), *options)


def test_a_field_camera_drives_a_simulation(measured):
    with np.load(measured / "field-camera" / "fields.npz") as stored:
        times_s = stored["adc_time_s"].ravel()
        coefficients = make_interp_spline(
            stored["time_s"].ravel(), np.hstack([stored["kspha"], stored["kcoco"]])
        )(times_s)
    # The start of the spiral, over a FOV that it samples nearly fully.
    fov_m, position_m = 0.1, np.array([0.02, -0.03, 0.04])
    used = np.maximum.accumulate(np.hypot(*coefficients[:, 1:3].T)) * fov_m / (2 * np.pi) < 20
    coefficients, times_s, (x, y) = coefficients[used], times_s[used], physics.grid((40, 40), 2)
    points_m = position_m + fov_m * np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
    px, py, pz = points_m.T
    phase = coefficients @ np.vstack([terms(points_m), pz * pz, px * px + py * py, px * pz, py * pz])
    data = (physics.phantom(x, y) * physics.coil_maps(x, y, 8)).reshape(8, -1) @ np.exp(1j * phase).T / 4
    field, coarse = (
        rtcorr.Harmonics(coefficients[None], fov_m=fov_m, position_m=position_m),
        physics.grid((40, 40)),
    )
    known = {
        "matrix": (40, 40),
        "sensitivities": physics.coil_maps(*coarse, 8),
        "mask": physics.phantom(*coarse) > 0,
    }
    fast, exact = (
        rtcorr.plan(field.trajectory, times_s, fields=[field], basis=b, **known)(data[:, None])
        for b in ("svd", "exact")
    )
    assert physics.error(fast, exact, known["mask"]) < 0.01
    assert physics.error(fast, physics.phantom(*coarse), known["mask"]) < 0.12

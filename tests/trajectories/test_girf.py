"""--girf: cases worked by hand, and scans simulated from the gradients with a measured GIRF."""

import shutil
from dataclasses import replace

import h5py
import ismrmrd
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import CubicSpline
from scipy.io import savemat
from scipy.spatial.transform import Rotation
from scipy.special import j1

import physics
import rtcorr
from rtcorr import InputError
from rtcorr.formats.girf import read_girf
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.recording import Recording
from rtcorr.simulate.scanner import Scanner
from rtcorr.trajectories.girf import Girf
from rtcorr_refine.live_images import index_images, read_images
from scans import ECHOES, EPI, SPIRAL, Scan, changed, correct, difference, load, run

TILTED = Rotation.from_euler("xyz", (40, -25, 30), degrees=True).as_matrix().T
CENTRE_M, FOV_M = np.array([0.03, -0.02, 0.04]), 0.22
# The scanner's X, Y and Z, as rows, in LPS.
AXES = {"HFS": np.diag([1, -1, -1]), "FFDL": np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 1]])}
# Centre and radius in FOVs, and value.
DISCS = [
    (0.02, -0.01, 0.36, 0.6),
    (0.15, 0.1, 0.07, 0.4),
    (-0.12, 0.18, 0.05, -0.35),
    (0.03, -0.2, 0.09, 0.25),
]
RASTER_S = 5e-6 * np.arange(16384)


def delays(folder, delays_us=(0, 0, 0), **more):
    frequencies_hz = np.arange(0, 40e3, 50)
    arrays = {"freq": frequencies_hz, "GIRF_FT": np.exp(-2e-6j * np.pi * np.outer(frequencies_hz, delays_us))}
    np.savez(folder / "delays.npz", **arrays | more)
    return folder / "delays.npz"


def lying(position):
    return replace(parse_header(SPIRAL.xml), patient_position=position)


@pytest.mark.parametrize(("position", "late"), [("HFS", 0), ("FFP", 0), ("HFDR", 1), ("FFDL", 1)])
def test_a_delay_of_x_holds_back_the_axis_of_the_subject_that_lies_along_it(tmp_path, position, late):
    # k = a t² on each axis, so one that is 4 µs late lacks a (2 t τ − τ²).
    times_s, rates = 2e-6 * np.arange(1000), np.array([5e7, -3e7, 2e7])
    girf = Girf(read_girf(delays(tmp_path, (4, 0, 0))))
    found = girf.deviation(np.outer(times_s**2, rates), times_s, np.zeros(1, int), lying(position))
    wanted = np.outer(-2 * times_s * 4e-6 + 16e-12, rates * (np.arange(3) == late))
    np.testing.assert_allclose(found.k_per_m, wanted, atol=0.01)  # Of up to 0.8.
    np.testing.assert_allclose(found.turns_at(np.full(3, 0.1)), 0.1 * wanted.sum(axis=1), atol=1e-3)


def test_the_b0_term_is_in_rad_per_s_for_each_mt_per_m(tmp_path):
    # 100 rad/s per mT/m, and 10 mT/m toward the head for 1 ms, make 1 rad.
    girf = Girf(read_girf(delays(tmp_path, b0ec_FT=np.tile([0, 0, 100], (800, 1)))))
    times_s = np.linspace(0, 1e-3, 201)
    found = girf.deviation(np.outer(times_s, [0, 0, 425775]), times_s, np.zeros(1, int), lying("HFS"))
    np.testing.assert_allclose(2 * np.pi * found.b0_turns, 1e3 * times_s, atol=5e-3)


@pytest.fixture(scope="module")
def scanner(measured):
    """Plays a nominal k[time, 2] in cycles/FOV, on the GIRF's own raster, through the files as they are."""
    spectra = []
    for axis in "XYZ":
        with h5py.File(measured / "girf" / f"GIRF_{axis}.mat") as file:
            spectra.append([file[name][0].view(complex) for name in ("GIRF_FT", "b0ec_FT")])
    spectra = np.fft.ifftshift(spectra, axes=-1) * (np.abs(np.fft.fftfreq(len(RASTER_S), 5e-6)) < 40e3)

    def play(nominal, times_s, position):
        """Return the true k at the samples, and the phase that is left on the slice's centre."""
        to_device = TILTED[:2] @ AXES[position].T
        gradient_hz_per_m = np.gradient(nominal(RASTER_S) / FOV_M @ to_device, 5e-6, axis=0).T
        true, b0 = np.fft.ifft(spectra * np.fft.fft(gradient_hz_per_m)[:, None]).real.swapaxes(0, 1)
        rates = np.vstack([true - gradient_hz_per_m, [1, -1, -1] @ b0 / 42577.5 / (2 * np.pi)])
        errors = CubicSpline(RASTER_S, cumulative_trapezoid(rates, RASTER_S, initial=0).T)(times_s)
        turns = errors[:, 3] + errors[:, :3] @ AXES[position] @ CENTRE_M
        return nominal(times_s) + FOV_M * errors[:, :3] @ to_device.T, np.exp(-2j * np.pi * turns)

    return play


def signal(k):
    """The discs' Fourier transform, as one coil's."""
    radius = np.hypot(*k.T) + 1e-9
    shapes = (
        v * r * j1(2 * np.pi * r * radius) / radius * np.exp(-2j * np.pi * k @ (x, y)) for x, y, r, v in DISCS
    )
    return 4096 * sum(shapes)[None]


def placed(kind, pixels, position, **more):
    return Scanner(kind, (pixels, pixels), 1, 1, 1, **more).xml.replace("HFS", position)


def readout(data, k, dwell_us, **fields):
    one = ismrmrd.Acquisition.from_array(data.astype("F"), None if k is None else k.astype("f"))
    one.position[:], (one.read_dir[:], one.phase_dir[:], one.slice_dir[:]) = 1e3 * CENTRE_M, TILTED
    return changed(one, sample_time_us=dwell_us, **fields)


def error(image, reference):
    return physics.error(image, reference, reference > 0.2 * reference.max())


def spirals(measured, scanner, position, pixels=64):
    """The real spiral up to this matrix: as scanned, and as if its true trajectory and phase were known."""
    values = np.loadtxt(measured / "girf" / "gradients523.txt", skiprows=1)
    gradients_hz_per_m = 42577.5 * values[18] * values[20:].reshape(2, 4, -1)
    paths = FOV_M * cumulative_trapezoid(gradients_hz_per_m, dx=1e-5, initial=0).transpose(1, 2, 0)
    at_s = 0.005 + 1e-5 * np.arange(paths.shape[1])
    times_s = np.arange(at_s[0], at_s[np.argmax(np.hypot(*paths[0].T) > pixels / 2)], 4e-6)
    end_s = times_s[-1] + 1e-4
    scanned, known = (Scan(placed("spiral", pixels, position, shots=4), []) for _ in range(2))
    for shot, path in enumerate(paths):
        spline = CubicSpline(at_s, path)
        k, phasors = scanner(lambda t, spline=spline: spline(np.clip(t, at_s[0], end_s)), times_s, position)
        scanned.acquisitions += [readout(signal(k) * phasors, spline(times_s), 4, kspace_encode_step_1=shot)]
        known.acquisitions += [readout(signal(k), k, 4, kspace_encode_step_1=shot)]
    return scanned, known


@pytest.mark.parametrize("position", AXES)
def test_an_oblique_spiral_off_centre_comes_near_the_image_from_its_true_trajectory(
    measured, scanner, tmp_path, position
):
    scanned, known = spirals(measured, scanner, position)
    raw, wanted = scanned.write(tmp_path / "raw.h5"), correct((known, tmp_path))
    assert error(correct(raw), wanted) > 0.15
    assert error(correct(raw, "--girf", measured / "girf"), wanted) < 0.003
    pairs = zip(scanned.acquisitions, known.acquisitions, strict=True)
    moved = max(np.hypot(*(true.traj - nominal.traj).T).max() for nominal, true in pairs)
    said = run("check", raw, "--girf", measured / "girf" / "GIRF_Y.mat")
    assert float(said.split("moves k by up to ")[1][:4]) == pytest.approx(moved, abs=0.02)


def test_an_oblique_epi_loses_its_ghost(measured, scanner, tmp_path):
    # Three navigators, a pause, and 48 lines. Each lobe lasts 540 µs, with 96 samples from 35 µs on.
    fine_s, starts_s = (
        1e-6 * np.arange(40000),
        1e-6 * np.r_[3460 + 540 * np.arange(3), 6000 + 540 * np.arange(48)],
    )

    def area(start_s, *corners_us):
        shape = np.interp(1e6 * (fine_s - start_s), corners_us, [0, 1, 1, 0])
        return cumulative_trapezoid(shape, initial=0) / shape.sum()

    signs, width = np.r_[-1, 1, -1, np.tile([1, -1], 24)], 48 * 430 / (430 - 30**2 / 110)
    kx = width * sum(sign * area(at, 0, 110, 430, 540) for sign, at in zip(signs, starts_s, strict=True))
    kx += width / 2 * area(3e-3, 0, 110, 300, 410)
    ky = sum(area(at, -30, -1, 1, 30) for at in starts_s[4:]) - 24 * area(5.4e-3, 0, 110, 300, 410)
    times_s = (starts_s[:, None] + 1e-6 * (35 + 5 * np.arange(96))).ravel()

    def nominal(at_s):
        return np.column_stack([np.interp(at_s, fine_s, k) for k in (kx, ky)])

    def scan(data):
        readouts = []
        for n, line in enumerate(np.split(data, len(signs), axis=1)):
            flags = (signs[n] < 0) << (ismrmrd.ACQ_IS_REVERSE - 1) | (n < 3) << (
                ismrmrd.ACQ_IS_PHASECORR_DATA - 1
            )
            step = 24 if n < 3 else n - 3
            readouts += [
                readout(line, None, 5, flags=int(flags), kspace_encode_step_1=step, scan_counter=n + 1)
            ]
        return Scan(placed("epi", 48, "HFS"), readouts), tmp_path

    k, phasors = scanner(nominal, times_s, "HFS")
    scanned, options = scan(signal(k) * phasors), ("--fov-shift", "applied", "--ghost-correction")
    wanted = correct(scan(signal(nominal(times_s))), *options, "none")
    assert difference(correct(scanned, *options, "none"), wanted) > 0.5
    for ghost in ("none", "auto"):
        assert difference(correct(scanned, *options, ghost, "--girf", measured / "girf"), wanted) < 0.025


def test_each_form_of_file_gives_the_same_response(measured, tmp_path):
    wanted = read_girf(measured / "girf")
    assert wanted["freq"][:2] == pytest.approx([0, 200e3 / 16384])
    for axis in "XYZ":  # As the later toolbox saves them: with repetitions, and the dwell time for freq.
        with h5py.File(measured / "girf" / f"GIRF_{axis}.mat") as file:
            arrays = {
                name: np.outer(file[name][0].view(complex), [0.5, 1.5]) for name in ("GIRF_FT", "b0ec_FT")
            }
        savemat(tmp_path / f"2021Nov_PosNeg_G{axis.lower()}.mat", arrays | {"dwellTimeSig": 5})
    savemat(
        tmp_path / "all.mat",
        {"freq": wanted["freq"] / 1e3} | {n: wanted[n].T for n in ("GIRF_FT", "b0ec_FT")},
    )
    for path in (tmp_path, tmp_path / "2021Nov_PosNeg_Gz.mat", tmp_path / "all.mat"):
        for name, values in read_girf(path).items():
            np.testing.assert_allclose(values, wanted[name], rtol=1e-12)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"GIRF_FT": np.ones(800)}, "three axes"),
        ({"GIRF_FT": np.full((800, 3), 42.6)}, "not near 1"),
        ({"GIRF_FT": np.full((800, 3), np.nan)}, "NaN"),
        ({"b0ec_FT": np.ones(7)}, "differ in size"),
        ({"freq": np.linspace(0, 0.5, 800)}, "Hz or kHz"),
        ({"freq": "kHz"}, "lacks GIRF_FT or freq"),
        ({"version": 2}, "later rtcorr"),
    ],
)
def test_a_wrong_file_is_refused(tmp_path, arrays, message):
    with pytest.raises(InputError, match=message):
        read_girf(delays(tmp_path, **arrays))


def test_missing_and_cut_files_are_refused(measured, tmp_path):
    for axis in "XY":
        shutil.copyfile(measured / "girf" / f"GIRF_{axis}.mat", tmp_path / f"GIRF_{axis}.mat")
    for path, message in (
        (tmp_path, "0 sets"),
        (tmp_path / "GIRF_X.mat", "three axes"),
        (tmp_path / "a", "exist"),
    ):
        with pytest.raises(InputError, match=message):
            read_girf(path)
    (tmp_path / "GIRF_Z.mat").write_bytes((tmp_path / "GIRF_X.mat").read_bytes()[:5000])
    with pytest.raises(InputError, match=r"GIRF_Z\.mat is not a whole"):
        read_girf(tmp_path)


def test_what_it_cannot_go_with_is_refused(tmp_path):
    girf, multiband = delays(tmp_path), replace(EPI, repetitions=1, multiband=2)
    for scan, options, message in (
        (Scan.of(SPIRAL), ("--gradient-delay-us", 2), "cannot go with --girf"),
        (Scan.of(SPIRAL), ("--trajectory-columns", "h1-h3"), "cannot go with measured fields"),
        (Scan.of(multiband), ("--multiband", 2), "cannot go with multiband"),
        (Scan.of(SPIRAL).edit("<patientPosition>HFS</patientPosition>", ""), (), "no patientPosition"),
    ):
        with pytest.raises(InputError, match=message):
            correct((scan, tmp_path), "--girf", girf, *options)


def test_a_mapping_scan_is_read_with_it(tmp_path):
    echoes = replace(SPIRAL, slices=1, repetitions=1, echo_times_s=(0.002, 0.004))
    raw, maps = Scan.of(echoes).write(tmp_path / "echoes.h5"), []
    for options in ((), ("--gradient-delay-us", 20), ("--girf", delays(tmp_path, (20, 20, 20)))):
        run("fieldmap", raw, "-o", tmp_path / "map.nii", *options)
        maps.append(load(tmp_path / "map.nii")[echoes.mask()])
    assert difference(maps[2], maps[1]) < difference(maps[0], maps[1]) / 5


def test_a_live_run_has_it_and_keeps_a_copy(serve, tmp_path):
    girf, scan = delays(tmp_path, (20, 5, 0)), Scan.of(SPIRAL)
    service = serve("--girf", girf, "--threads", 1)
    for one in (Scan.of(ECHOES), scan):
        with rtcorr.Sender(service.ingest, warn=lambda _: None) as sender:
            sender.start(one.xml)
            sender.send(one.acquisitions)
    recording = service.runs[-1]
    assert Recording(recording).ending["error"] is None
    options = ((scan, tmp_path), "--fieldmap", recording / "fieldmap.npz")
    wanted = correct(*options, "--girf", girf)
    assert difference(correct(*options), wanted) > 0.02
    girf.unlink()
    first = next(read_images(recording, index_images(recording).slices[0]))[0]
    assert difference(np.abs(first.data), wanted[..., 0, 0]) < 1e-4
    assert difference(rtcorr.correct(recording).get_fdata(), wanted) < 1e-4

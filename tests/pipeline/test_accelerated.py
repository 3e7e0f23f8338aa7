"""Whitening, compression, parallel imaging, partial Fourier and multiband, against the simulated truth."""

from dataclasses import asdict, dataclass, replace

import nibabel
import numpy as np
import pytest
from scipy.ndimage import binary_dilation

import physics
import rtcorr
from rtcorr import InputError
from rtcorr.simulate.scanner import Scanner
from scans import Scan, changed, correct, difference, load, run, true_map

HEAD = Scanner("epi", slices=1, repetitions=1, coils=16, helmet=True, centre_m=(0.004, -0.006, 0.005))
CARTESIAN = replace(
    HEAD, trajectory="cartesian", matrix=(64, 72), fov_m=(0.2, 0.225), echo_times_s=(0.005,),
    acceleration=3, calibration="embedded", noise_scan=True,
)  # fmt: skip
MULTIBAND = Scanner(
    "epi", (48, 48), 6, 2, 32, thickness_m=0.02, centre_m=(0.003, 0, 0.012), field_scale=0.4, noise=0.001,
    helmet=True, multiband=6, block_s=0.1, repetition_time_s=8,
)  # fmt: skip
SMALL = replace(MULTIBAND, matrix=(32, 32), slices=4, coils=12, multiband=2, caipi=2, repetitions=4)


def error_of(scanner, folder, *options, scan=None):
    image = correct((scan or Scan.of(scanner), folder), "--fieldmap", true_map(scanner, folder), *options)
    return physics.error(image[..., 0], scanner.truth(), scanner.mask())


@pytest.mark.parametrize(
    "changes",
    [
        {"trajectory": "spiral", "shots": 2},
        {},
        {"blips": -1, "noise_scan": True},
        {"coils": 8, "helmet": False},
        {"partial_fourier": 0.75},
    ],
    ids=str,
)
def test_twofold_acceleration_meets_its_target(tmp_path, changes):
    assert error_of(replace(HEAD, acceleration=2, **changes), tmp_path) < 0.045


def test_acceleration_is_recognised_from_the_sampling_alone(tmp_path):
    scanner = replace(HEAD, trajectory="spiral", shots=2, acceleration=2)
    scan = Scan.of(scanner).edit("<parallelImaging>.*</parallelImaging>", "")
    assert error_of(scanner, tmp_path, scan=scan) < 0.045


@pytest.mark.parametrize("mapped", [True, False])
def test_a_converter_style_cartesian_scan_unaliases(tmp_path, mapped):
    # The last four lines are not read, and the header says so.
    scan = Scan.of(CARTESIAN).map(lambda a: a if a.idx.kspace_encode_step_1 < 68 else [])
    raw = scan.edit("<maximum>71<", "<maximum>67<").write(tmp_path / "raw.h5")
    image = correct(raw, *("--fieldmap", true_map(CARTESIAN, tmp_path)) * mapped)[..., 0]
    truth, mask = CARTESIAN.truth(), CARTESIAN.mask()
    assert physics.error(image, truth, mask) < 0.045
    assert image[mask].mean() == pytest.approx(truth[mask].mean(), rel=0.02)
    assert image[~binary_dilation(mask, iterations=3)].mean() < 0.03 * image[mask].mean()


def test_a_calibration_in_a_second_encoding_space(tmp_path):
    scanner = replace(HEAD, acceleration=2, calibration="other")
    echoes = replace(HEAD, trajectory="cartesian", echo_times_s=(0.003,))
    lines = [a for a in Scan.of(echoes).acquisitions if 20 <= a.idx.kspace_encode_step_1 < 44]
    scan = Scan.of(scanner)
    scan.acquisitions[:0] = [changed(a, flags=1 << 19, encoding_space_ref=1) for a in lines]
    scan.edit("</encoding>", "</encoding><encoding>" + echoes.xml.split("encoding>")[1] + "encoding>")
    assert error_of(scanner, tmp_path, scan=scan) < 0.045


def test_a_mapping_scan_calibrates_the_coils(tmp_path):
    scanner = replace(HEAD, acceleration=2, calibration="other")
    echoes = replace(HEAD, trajectory="cartesian", slices=2, echo_times_s=(4.92e-3, 7.38e-3), noise=0.001)
    image = correct((Scan.of(scanner), tmp_path), "--fieldmap", Scan.of(echoes).write(tmp_path / "echoes.h5"))
    assert physics.error(image[..., 0], scanner.truth(), scanner.mask()) < 0.05


def test_plan_unfolds_with_given_sensitivities():
    (x, y), (k, _) = physics.grid((32, 32), 2), physics.spiral(32, 4, 500)
    times_s, coarse = np.arange(500) * 1e-5, physics.grid((32, 32))
    data = physics.acquire(
        k, times_s, x, y, physics.field(x, y, 60), physics.phantom(x, y) * physics.coil_maps(x, y, 8)
    )
    known = {"fieldmap_hz": physics.field(*coarse, 60), "sensitivities": physics.coil_maps(*coarse, 8)}
    full = rtcorr.plan(k, times_s, matrix=(32, 32), **known)(data)
    half, one_pass = (
        rtcorr.plan(k[::2], times_s, matrix=(32, 32), method=m, **known) for m in ("auto", "svd")
    )
    inside = physics.phantom(*coarse) > 0
    assert half.method == "iterative"
    assert (
        physics.error(half(data[:, ::2]), full, inside)
        < 0.04
        < 0.1
        < physics.error(one_pass(data[:, ::2]), full, inside)
    )


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"calibration": "other"}, (), "no calibration for parallel imaging"),
        ({"coils": 1}, (), "cannot unfold 2 overlapping pixels with 1 coils"),
        ({}, ("--coil-combination", "rss"), "needs the coils' sensitivities"),
        ({"shots": 2}, ("--line-phase",), "is accelerated"),
    ],
)
def test_what_cannot_be_unfolded_is_refused(tmp_path, changes, options, words):
    scanner = replace(HEAD, **{"matrix": (32, 32), "acceleration": 2, "coils": 4, **changes})
    with pytest.raises(InputError, match=words):
        correct((Scan.of(scanner), tmp_path), *options)


def test_whitening_lowers_the_noise_and_keeps_the_signal(tmp_path):
    scanner = replace(HEAD, matrix=(32, 32), coils=8, repetitions=12, noise_scan=True, block_s=100)
    raw, mask = Scan.of(scanner).write(tmp_path / "raw.h5"), scanner.mask()
    white, plain = (correct(raw, flag)[mask] for flag in ("--whiten", "--no-whiten"))
    assert white.std(-1).mean() < 0.8 * plain.std(-1).mean()
    errors = [difference(series.mean(-1), scanner.truth()[mask]) for series in (white, plain)]
    assert errors[0] < 1.05 * errors[1]
    assert white.mean() == pytest.approx(plain.mean(), rel=0.01)


def test_compression_keeps_the_stated_energy(tmp_path):
    raw = Scan.of(replace(HEAD, matrix=(32, 32), noise=0)).write(tmp_path / "raw.h5")
    whole = correct(raw, "--coil-combination", "rss")
    kept = [np.sum(correct(raw, "--coil-combination", "rss", "--coil-energy", e) ** 2) for e in (0.6, 0.9)]
    shares = np.array(kept) / np.sum(whole**2)
    assert 0.58 < shares[0] < 0.8
    assert 0.88 < shares[1] < 0.97
    assert error_of(replace(HEAD, acceleration=2), tmp_path, "--coil-energy", 0.999) < 0.045


def test_partial_fourier_beats_zero_filling(tmp_path):
    scanner = replace(HEAD, partial_fourier=0.75)
    assert (
        error_of(scanner, tmp_path) < 0.04 < 0.05 < error_of(scanner, tmp_path, "--partial-fourier", "zero")
    )


@dataclass(frozen=True)
class OneSliceChanges(Scanner):
    """The task doubles the signal of one slice, and changes no other."""

    changed: int = 2

    def _signals(self, index):
        rest = super()._signals(index)[0]
        return rest, rest * (index == self.changed) / float(self.response()[-1])


def test_multiband_six_leaks_little_and_puts_each_slice_in_its_place(tmp_path):
    scanner = OneSliceChanges(**asdict(MULTIBAND) | {"noise": 0})
    raw = Scan.of(scanner).write(tmp_path / "raw.h5")
    run(
        "correct",
        raw,
        "--multiband",
        6,
        "--complex",
        "--fieldmap",
        true_map(scanner, tmp_path),
        "-o",
        tmp_path / "o.nii",
    )
    images = load(tmp_path / "o.nii")
    assert np.allclose(nibabel.load(tmp_path / "o.nii").affine, scanner.affine, atol=1e-3)
    for index in range(6):
        assert (
            physics.error(images[..., index, 0], scanner.truth()[..., index], scanner.mask()[..., index])
            < 0.05
        )
    change = np.linalg.norm(images[..., 1] - images[..., 0], axis=(0, 1))
    assert np.linalg.norm(np.delete(change, 2)) < 0.03 * change[2]


def test_multiband_activation_stays_in_its_slices(tmp_path):
    scanner = replace(MULTIBAND, noise=0)
    images = correct(
        (Scan.of(scanner), tmp_path), "--multiband", 6, "--fieldmap", true_map(scanner, tmp_path)
    )
    change, active = np.abs(images[..., 1] - images[..., 0]), scanner.active()
    own = active.any(axis=(0, 1))
    assert 0 < own.sum() < 6
    assert change[..., ~own].max() < 0.05 * change[active].max()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"caipi": 3, "blips": -1, "noise_scan": True},
        {"acceleration": 2, "coils": 24},
        {"caipi": 1, "coils": 24},
        {"partial_fourier": 0.75},
        {"echo_times_s": (0.015, 0.04)},
    ],
    ids=str,
)
def test_other_multiband_scans_match_single_band(tmp_path, changes):
    scanner = replace(SMALL, repetitions=1, **changes)
    fieldmap = ("--fieldmap", true_map(scanner, tmp_path))
    single = correct((Scan.of(replace(scanner, multiband=1)), tmp_path), *fieldmap)
    image = correct((Scan.of(scanner), tmp_path), "--multiband", 2, *fieldmap)
    assert physics.error(image[..., 0], single[..., 0], scanner.mask()) < 0.03


@pytest.mark.parametrize(("height_m", "noise"), [(0.07, 0.003), (0.1, 0.003), (0, 0.03)])
def test_multiband_with_empty_slices_or_much_noise(tmp_path, height_m, noise):
    scanner = replace(
        SMALL,
        repetitions=1,
        matrix=(36, 36),
        caipi=3,
        thickness_m=0.03,
        centre_m=(0, 0, height_m),
        noise=noise,
    )
    image, single = (
        correct((Scan.of(replace(scanner, multiband=n)), tmp_path), "--multiband", n) for n in (2, 1)
    )
    assert physics.error(image[..., 0], single[..., 0], scanner.mask()) < 0.02 + 5 * noise


def test_a_lost_frame_is_not_taken_for_multiband(tmp_path):
    scanner = replace(SMALL, slices=2, multiband=1, acceleration=2)
    scan = Scan.of(scanner).map(
        lambda a: a if a.is_flag_set(20) or (a.idx.repetition, a.idx.slice) != (0, 1) else []
    )
    image, whole = correct((scan, tmp_path), "--keep-incomplete"), correct((Scan.of(scanner), tmp_path))
    assert not image[:, :, 1, 0].any()
    assert difference(image[..., 1:], whole[..., 1:]) < 1e-4


def test_a_blank_calibration_is_refused(tmp_path):
    scan = Scan.of(replace(SMALL, multiband=1, acceleration=2))
    scan.map(lambda a: changed(a, 0 * a.data) if a.is_flag_set(20) and a.idx.slice == 1 else a)
    with pytest.raises(InputError, match="all zeros"):
        correct((scan, tmp_path))


def test_the_header_gives_the_multiband_factor(tmp_path):
    tag = "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging>"
    image = correct((Scan.of(SMALL).edit("</encoding>", tag + "</encoding>"), tmp_path))
    assert np.array_equal(image, correct((Scan.of(SMALL), tmp_path), "--multiband", 2, "--caipi-shift", 2))


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({}, (), "give --multiband 2"),
        ({}, ("--multiband", 4), "not multiband 4"),
        ({}, ("--multiband", 3), "single-band calibration"),
        ({}, ("--multiband", 2, "--caipi-shift", 1), "account for only"),
        ({"multiband": 1}, ("--multiband", 2), "single-band calibration"),
        ({"coils": 1}, ("--multiband", 2), "cannot unfold"),
    ],
)
def test_overlapped_slices_are_never_written(tmp_path, changes, options, words):
    with pytest.raises(InputError, match=words):
        correct((Scan.of(replace(SMALL, **changes)), tmp_path), *options)

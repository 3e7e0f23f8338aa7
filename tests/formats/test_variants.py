"""Data as scanners really write it must give the clean file's result."""

import random
from dataclasses import replace

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io

import physics
from rtcorr import InputError
from scans import EPI, SPIRAL, Scan, changed, correct, difference, load, run, save, true_map

N, FOV_M = 32, 0.22

PLAIN = ("--jacobian", "epi")


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    """The map's option and the clean image, by scanner."""
    results = {}
    for scanner in (SPIRAL, EPI):
        folder = tmp_path_factory.mktemp("clean")
        options = ("--fieldmap", true_map(scanner, folder))
        results[scanner] = options, correct((Scan.of(scanner), folder), *options, "--complex")
    return results


def scaled(factor):
    return lambda scan: scan.map(lambda a: changed(a, trajectory=a.traj * factor))


def third_column(values):
    return lambda scan: scan.map(lambda a: changed(a, trajectory=np.column_stack([a.traj, values(a)])))


def auxiliaries(scan):
    def junk(one, number):
        return changed(
            one, np.full((2, 17), 1e4), np.zeros((17, 0)), flags=1 << number - 1, sample_time_us=99
        )

    scan.map(
        lambda a: [junk(a, n) for n in (19, 20, 23, 26, 27, 28, 29, 30)] + [a] if a.is_flag_set(7) else a
    )
    scan.acquisitions.append(changed(scan.acquisitions[-1], flags=1 << 26))
    return scan


def discarded(scan):
    def pad(one):
        data = np.pad(one.data, ((0, 0), (3, 5)), constant_values=1e5)
        trajectory = np.pad(one.traj, ((3, 5), (0, 0)), constant_values=0.4)
        return changed(
            one, data, trajectory, discard_pre=3, discard_post=5, center_sample=one.center_sample + 3
        )

    return scan.map(pad)


def segmented(scan):
    parts = list(enumerate((slice(0, 100), slice(100, 200), slice(200, None))))
    return scan.map(lambda a: [changed(a, a.data[:, part], a.traj[part], segment=n) for n, part in parts])


def averaged(scan):
    """The averages differ, and each comes a whole volume after the other."""
    scan.map(lambda a: [changed(a, a.data * (0.5 + n), average=n) for n in (0, 1)])
    scan.acquisitions.sort(key=lambda a: (a.idx.repetition, a.idx.average))
    return scan


def reordered(key):
    def change(scan):
        random.Random(1).shuffle(scan.acquisitions)
        scan.acquisitions.sort(key=key)
        return scan

    return change


def raised_counters(scan):
    def shift(one):
        step, counters = (
            one.idx.kspace_encode_step_1 + 5,
            ("slice", "repetition", "contrast", "average", "set"),
        )
        return changed(
            one, kspace_encode_step_1=step, **{name: getattr(one.idx, name) + 3 for name in counters}
        )

    return scan.map(shift)


def attached(scan):
    events = iter(EPI._events * 6)
    nominal = iter(replace(EPI, gradient_delay_s=0)._events * 6)
    scan.edit("<trajectoryDescription>.*</trajectoryDescription>", "")
    scan.edit("</TE>", "</TE><echo_spacing>0.54</echo_spacing>")
    return scan.map(
        lambda a: changed(a, trajectory=np.column_stack([next(nominal).k[:, 0], next(events).k[:, 1]]) / N)
    )


BOTH = {
    "unknown elements": lambda s: s.edit("<encoding>", "<odd a='1'><b>x</b></odd><encoding><novel/>"),
    "empty elements": lambda s: s.edit("</encoding>", "<echoTrainLength/></encoding>").edit(
        "<TR>", "<TI/><TR>"
    ),
    "no namespace, with a BOM": lambda s: s.edit(' xmlns="[^"]*"', "").edit(r"\A", "\ufeff"),
    "no limits": lambda s: s.edit("<encodingLimits>.*</encodingLimits>", ""),
    "overstated limits": lambda s: s.edit(r"<maximum>\d+", "<maximum>99"),
    "auxiliary scans": auxiliaries,
    "discarded samples": discarded,
    "averages": averaged,
    "no flags": lambda s: s.map(lambda a: changed(a, flags=a.flags & ~0xC0)),
    "end flags everywhere": lambda s: s.map(lambda a: changed(a, flags=a.flags | 1 << 7 | 1 << 13 | 1 << 24)),
    "counters above 0": raised_counters,
    "slices numbered backward": lambda s: s.map(lambda a: changed(a, slice=7 - a.idx.slice)),
    "slices outermost": lambda s: replace(s, acquisitions=sorted(s.acquisitions, key=lambda a: a.idx.slice)),
}
SPIRALS = {
    "radians": scaled(2 * np.pi),
    "cycles/FOV": scaled(N),
    "1/m": scaled(N / FOV_M),
    "rad/m": scaled(2 * np.pi * N / FOV_M),
    "kz of zero": third_column(lambda a: np.zeros(len(a.traj))),
    "constant kz": third_column(lambda a: np.full(len(a.traj), 0.3)),
    "measured kz": third_column(lambda a: 1e-3 * np.sin(np.arange(len(a.traj)))),
    "ADC segments": segmented,
    "segments out of order": lambda s: reordered(lambda a: a.idx.repetition)(segmented(s)),
    "shots out of order": reordered(lambda a: (a.idx.repetition, a.idx.slice)),
    "slices between shots": reordered(lambda a: (a.idx.repetition, a.idx.kspace_encode_step_1)),
    "shots in the segment counter": lambda s: s.map(
        lambda a: changed(a, segment=a.idx.kspace_encode_step_1, kspace_encode_step_1=0)
    ),
    "samples as the encoded matrix": lambda s: s.edit(
        "<encodedSpace><matrixSize><x>32", "<encodedSpace><matrixSize><x>312"
    ),
}
EPIS = {
    "polarity in the segment counter": lambda s: s.map(lambda a: changed(a, segment=int(a.is_flag_set(22)))),
    "no scan counters": lambda s: s.map(lambda a: changed(a, scan_counter=0)),
    "lines sorted by ky": lambda s: reordered(
        lambda a: (a.idx.repetition, a.idx.slice, a.scan_counter if a.is_flag_set(24) else 1e6)
    )(s),
    "attached trajectory": attached,
}
CASES = [
    pytest.param(scanner, change, id=f"{scanner.trajectory}: {name}")
    for scanner, changes in ((SPIRAL, BOTH | SPIRALS), (EPI, BOTH | EPIS))
    for name, change in changes.items()
]


@pytest.mark.parametrize(("scanner", "change"), CASES)
def test_raw_variants(tmp_path, clean, scanner, change):
    options, expected = clean[scanner]
    assert difference(correct((change(Scan.of(scanner)), tmp_path), *options, "--complex"), expected) < 1e-3


@pytest.mark.parametrize("scanner", [SPIRAL, EPI], ids=["spiral", "epi"])
def test_no_sequence_parameters_changes_only_the_phase_and_a_spirals_jacobian(tmp_path, clean, scanner):
    options, _ = clean[scanner]
    expected = correct((Scan.of(scanner), tmp_path), *options, *PLAIN)
    raw = Scan.of(scanner).edit("<sequenceParameters>.*</sequenceParameters>", "").write(tmp_path / "bare.h5")
    assert physics.error(correct(raw, *options, *PLAIN), expected, scanner.mask()) < 0.005
    assert ("has no TE" in run("correct", raw, *options, "-o", tmp_path / "out.nii")) == (scanner is SPIRAL)


def test_times_in_seconds(tmp_path, clean):
    options, expected = clean[SPIRAL]
    for edits in (["<TR>2000", "<TR>2"], ["<TR>2000</TR><TE>30", "<TR>2</TR><TE>0.03"]):
        (tmp_path / "raw.h5").unlink(missing_ok=True)
        raw = Scan.of(SPIRAL).edit(*edits).write(tmp_path / "raw.h5")
        run("correct", raw, *options, "--complex", "-o", tmp_path / "out.nii")
        assert nibabel.load(tmp_path / "out.nii").header.get_zooms()[3] == 2
        assert difference(load(tmp_path / "out.nii"), expected) < 1e-6


@pytest.mark.parametrize("form", ["other group", "read-only", "trailing NUL", "stream"])
def test_containers(tmp_path, clean, form):
    (options, expected), scan, raw = clean[SPIRAL], Scan.of(SPIRAL), tmp_path / "raw.dat"
    if form == "stream":
        raw.write_bytes(b"\1\0" + b"any".ljust(1024, b"\0") + scan.stream())
    else:
        scan.write(raw, "my scan" if form == "other group" else "dataset")
    if form == "trailing NUL":
        with h5py.File(raw, "a") as file:
            del file["dataset/xml"]
            file["dataset/xml"] = np.array([scan.xml.encode() + b"\0junk"])
    raw.chmod(0o444)
    before = raw.read_bytes()
    np.testing.assert_array_equal(correct(raw, *options, "--complex"), expected)
    assert raw.read_bytes() == before


def test_a_density_column_is_used_at_any_scale(tmp_path, clean):
    options, expected = clean[SPIRAL]

    def area(one):
        radius = np.hypot(*one.traj.T)
        return 77 * np.maximum(radius, radius[1] / 4) * np.gradient(radius)

    image = correct((third_column(area)(Scan.of(SPIRAL)), tmp_path), *options)
    assert difference(image[SPIRAL.mask()], np.abs(expected)[SPIRAL.mask()]) < 0.03
    tapered = third_column(lambda a: area(a) * np.exp(-30 * (a.traj**2).sum(1)))(Scan.of(SPIRAL))
    assert physics.error(correct((tapered, tmp_path), *options), expected, SPIRAL.mask()) > 0.1


@pytest.mark.parametrize("factor", [1, 2 * np.pi, 2 * N, 2 * N / FOV_M, 4 * np.pi * N / FOV_M])
def test_a_trajectory_may_stop_short_of_the_edge(tmp_path, factor):
    # On a matrix twice as fine, every other pixel is one of the clean image's.
    scanner = replace(SPIRAL, coils=1, slices=1, repetitions=1)
    scan = scaled(factor / 2)(Scan.of(scanner)).edit("<x>32</x><y>32", "<x>64</x><y>64")
    assert difference(4 * correct((scan, tmp_path))[::2, ::2], correct((Scan.of(scanner), tmp_path))) < 0.01


def test_ambiguous_units_are_asked_for(tmp_path):
    # Over 900 mm, cycles/FOV and 1/m differ by only a tenth.
    scan = scaled(N)(Scan.of(SPIRAL)).edit("<x>220</x><y>220", "<x>900</x><y>900")
    with pytest.raises(InputError, match=r"cycles/fov or 1/m.*--trajectory-units"):
        correct((scan, tmp_path))
    settled = correct((scan, tmp_path), "--trajectory-units", "cycles/FOV")
    assert difference(settled, correct((Scan.of(SPIRAL), tmp_path))) < 1e-4


@pytest.mark.parametrize("form", ["npy", "complex mat", "flat", "segments"])
def test_a_trajectory_from_a_side_file(tmp_path, clean, form):
    (options, expected), scan = clean[SPIRAL], Scan.of(SPIRAL)
    k = np.stack([one.traj for one in scan.acquisitions[:4]]) * N / FOV_M
    side = tmp_path / ("k.mat" if form == "complex mat" else "k.npy")
    if form == "complex mat":
        scipy.io.savemat(side, {"ktraj": (k @ [1, 1j]).T, "other": np.ones(9)})
    else:
        np.save(side, k.reshape(-1, 2) if form == "flat" else k)
    scan = (segmented(scan) if form == "segments" else scan).map(
        lambda a: changed(a, trajectory=a.traj[:, :0])
    )
    assert difference(correct((scan, tmp_path), *options, "--trajectory", side, "--complex"), expected) < 1e-3


def test_a_described_hargreaves_spiral(tmp_path):
    from rtcorr.formats.mrd_header import parse_header
    from rtcorr.trajectories.hargreaves import spiral

    given = {"interleaves": 4, "fov_coefficients": 1, "SamplingTime_ns": 2000, "MaxGradient_G_per_cm": 0.9}
    given |= {"MaxSlewRate_G_per_cm_per_s": 6000, "FOVCoeff_1_cm": 22, "krmax_per_cm": N / 44}
    entries = "".join(
        f"<userParameterDouble><name>{n}</name><value>{v}</value></userParameterDouble>"
        for n, v in given.items()
    )
    description = (
        f"<trajectoryDescription><identifier>HargreavesVDS2000</identifier>{entries}</trajectoryDescription>"
    )
    scan = Scan.of(replace(SPIRAL, slices=1, repetitions=1)).edit(
        "</trajectory>", "</trajectory>" + description
    )
    k = spiral(parse_header(scan.xml), [0, 1, 2, 3], 9999)

    with pytest.raises(InputError, match="no scanner plays"):
        spiral(parse_header(scan.xml.replace("<value>22<", "<value>1e-320<")), [0], 9999)

    # It is Archimedean at the Nyquist spacing, negated, with interleaves a quarter turn clockwise apart,
    # and rides first the slew limit and then the amplitude limit.
    z = k @ [1, 1j]
    np.testing.assert_allclose(
        z, -np.abs(z) * np.exp(0.5j * np.pi * (np.abs(z) - np.arange(4)[:, None])), atol=1e-9
    )
    gradient = np.diff(z[0]) / 22 / 4258 / 2e-6
    assert np.abs(z[0, -1]) == pytest.approx(N / 2, rel=0.01)
    assert np.abs(gradient[-50:]) == pytest.approx(0.9, rel=0.01)
    assert np.abs(np.diff(gradient[:60])) / 2e-6 == pytest.approx(6000, rel=0.05)

    x, y = physics.grid((N, N), 2)
    data = physics.acquire(k, 0, x, y, 0 * x, physics.phantom(x, y)[None])
    shots = list(zip(scan.acquisitions, data[0], k, strict=True))
    plain = Scan(scan.xml, [changed(a, samples[None], own / N) for a, samples, own in shots])
    # The ADC runs on past the spiral's end.
    scan.acquisitions = [changed(a, np.r_[samples, [1e4] * 9][None], own[:, :0]) for a, samples, own in shots]
    assert difference(correct((scan, tmp_path)), correct((plain, tmp_path))) < 1e-4


def test_over_32767_samples(tmp_path):
    k = physics.spiral(N, 1, 40_000)[0]
    x, y = physics.grid((N, N), 2)
    data = physics.acquire(k, 0, x, y, 0 * x, physics.phantom(x, y)[None] / 4)
    scanner = replace(SPIRAL, slices=1, repetitions=1, shots=1)
    scan = Scan.of(scanner).map(lambda a: changed(a, data[0], k[0] / N, sample_time_us=0.5))
    truth = physics.phantom(*physics.grid((N, N)))
    assert difference(correct((scan, tmp_path))[truth > 0, 0, 0], truth[truth > 0]) < 0.13


@pytest.mark.parametrize("scanner", [SPIRAL, EPI], ids=["spiral", "epi"])
def test_a_negative_read_direction_is_not_a_reversed_readout(tmp_path, clean, scanner):
    flipped = replace(scanner, directions=((-1, 0, 0), (0, 1, 0), (0, 0, 1)))
    options, expected = clean[scanner]  # The map stays as it was, and is resampled.
    run("correct", Scan.of(flipped).write(tmp_path / "raw.h5"), *options, "-o", tmp_path / "out.nii")
    np.testing.assert_allclose(nibabel.load(tmp_path / "out.nii").affine, flipped.affine, atol=1e-4)
    assert physics.error(np.roll(load(tmp_path / "out.nii")[::-1], 1, 0), expected, scanner.mask()) < 0.03


def test_zero_directions_are_taken_as_axial(tmp_path, clean):
    options, expected = clean[SPIRAL]
    scan = Scan.of(SPIRAL).map(
        lambda a: changed(a, **dict.fromkeys(("read_dir", "phase_dir", "slice_dir"), (0, 0, 0)))
    )
    said = run("correct", scan.write(tmp_path / "raw.h5"), *options, "--complex", "-o", tmp_path / "out.nii")
    assert "taken as axial" in said
    np.testing.assert_array_equal(load(tmp_path / "out.nii"), expected)


def centred_late(one):
    turns = one.traj * N @ np.array(one.position[:2]) / 220
    return changed(one, one.data * np.exp(-2j * np.pi * turns))


def with_k0(one):
    k0 = np.linspace(0, 2, len(one.traj))
    return changed(one, one.data * np.exp(1j * k0), np.column_stack([one.traj[:, ::-1], 0 * k0, k0]))


@pytest.mark.parametrize(
    ("profile", "change"),
    [
        ("conjugate = true", lambda a: changed(a, a.data.conj())),
        ('fov_shift = "none"', centred_late),
        ('trajectory_columns = ["ky", "kx", "kz", "k0"]', with_k0),
        # The file's trajectory is one sample ahead of what the gradients did.
        ("gradient_delay_us = 38.4615", lambda a: changed(a, a.data[:, :-1], a.traj[1:])),
    ],
)
def test_each_setting_of_a_profile_undoes_its_own_quirk(tmp_path, profile, change):
    scanner = replace(SPIRAL, centre_m=(0.01, -0.015, 0), slices=1, repetitions=1)
    (tmp_path / "site.toml").write_text(
        f'fieldmap = "{true_map(scanner, tmp_path).name}"\n[scanner]\n{profile}\n'
    )
    expected, mask = (
        correct((Scan.of(scanner), tmp_path), "--fieldmap", tmp_path / "map.nii.gz"),
        scanner.mask(),
    )
    raw = Scan.of(scanner).map(change).write(tmp_path / "raw.h5")
    bound = 0.03 if "delay" in profile else 1e-3
    assert physics.error(correct(raw, "--config", tmp_path / "site.toml"), expected, mask) < bound
    assert physics.error(correct(raw, "--fieldmap", tmp_path / "map.nii.gz"), expected, mask) > 0.04


def test_a_spin_echo_counts_time_from_the_echo(tmp_path):
    scanner = replace(SPIRAL, echo_times_s=(1e-9,), coils=1, slices=1, repetitions=1)
    scan, options = (
        Scan.of(scanner).edit("<TE>[^<]*", "<TE>40"),
        ("--fieldmap", true_map(scanner, tmp_path), "--complex"),
    )
    phases = [
        np.angle(correct((scan, tmp_path), *options, "--time-origin", o)) for o in ("echo", "excitation")
    ]
    assert np.abs(phases[0][scanner.mask()]).mean() < 0.1 < 1 < np.abs(phases[1][scanner.mask()]).mean()


def test_staggered_shots_are_timed_by_ky():
    from rtcorr.trajectories.timing import echo_numbers

    ky, segments = np.array([-4, -2, 0, 2, -3, -1, 1, 3.0]), np.zeros(8, int)
    assert echo_numbers(ky, segments, 0, staggered=False).tolist() == [-2, -1, 0, 1, -2, -1, 0, 1]
    assert echo_numbers(ky, segments, 0, staggered=True).tolist() == [-2, -1, 0, 1, -1.5, -0.5, 0.5, 1.5]


def test_an_epi_without_its_echo_spacing_names_the_option(tmp_path, clean):
    (options, expected), scan = clean[EPI], attached(Scan.of(EPI)).edit("<echo_spacing>.*</echo_spacing>", "")
    with pytest.raises(InputError, match="--echo-spacing-ms"):
        correct((scan, tmp_path), *options)
    assert difference(correct((scan, tmp_path), *options, "--echo-spacing-ms", 0.54), np.abs(expected)) < 1e-3


def coarser():
    scanner = replace(SPIRAL, matrix=(24, 20), slices=4, thickness_m=0.009, fov_m=(0.24, 0.24))
    return scanner.fieldmap_hz(), scanner.affine


def reoriented():
    image = nibabel.Nifti1Image(SPIRAL.fieldmap_hz(), SPIRAL.affine).as_reoriented([[2, -1], [0, 1], [1, -1]])
    return image.get_fdata(), image.affine


MAPS = {
    "coarser": coarser,
    "other axis order": reoriented,
    "NaN outside": lambda: (np.where(SPIRAL.mask(), SPIRAL.fieldmap_hz(), np.nan), SPIRAL.affine),
    "zeros outside": lambda: (SPIRAL.fieldmap_hz() * SPIRAL.mask(), SPIRAL.affine),
    "four axes": lambda: (SPIRAL.fieldmap_hz()[..., None], SPIRAL.affine),
}


@pytest.mark.parametrize("name", MAPS)
def test_map_variants(tmp_path, clean, name):
    raw, mask = Scan.of(SPIRAL).write(tmp_path / "raw.h5"), SPIRAL.mask()
    options = ("--fieldmap", save(tmp_path / "m.nii", *MAPS[name]()))
    plain = correct(raw, *clean[SPIRAL][0], *PLAIN)
    assert physics.error(correct(raw, *options, *PLAIN), plain, mask) < 0.004
    # A map that ends at the object's rim cannot show the slope there, which the Jacobian needs.
    errors = [
        physics.error(one[..., 0], SPIRAL.truth(), mask) for one in (correct(raw, *options), clean[SPIRAL][1])
    ]
    assert errors[0] < 1.1 * errors[1]


def test_masked_zeros_are_unknown_rather_than_on_resonance(tmp_path):
    from rtcorr.fieldmaps.images import map_from_nifti

    masked = save(tmp_path / "m.nii", 80 * SPIRAL.mask(), SPIRAL.affine)
    np.testing.assert_allclose(map_from_nifti(masked, "none", print).values_hz, 80)


def test_a_map_of_some_slices_warns(tmp_path, clean):
    part = save(tmp_path / "part.nii", SPIRAL.fieldmap_hz()[..., :2], SPIRAL.affine)
    said = run(
        "correct", Scan.of(SPIRAL).write(tmp_path / "raw.h5"), "--fieldmap", part, "-o", tmp_path / "out.nii"
    )
    assert "does not cover slice 2" in said  # The top slice, which is read second.
    assert difference(load(tmp_path / "out.nii")[:, :, :2], np.abs(clean[SPIRAL][1][:, :, :2])) < 1e-3


@pytest.mark.parametrize("name", ["map.npy", "map.mat"])
def test_bare_arrays_lie_on_the_output_grid(tmp_path, clean, name):
    np.save(tmp_path / "map.npy", SPIRAL.fieldmap_hz())
    scipy.io.savemat(tmp_path / "map.mat", {"anything": SPIRAL.fieldmap_hz(), "te": 3})
    image = correct((Scan.of(SPIRAL), tmp_path), "--fieldmap", tmp_path / name, "--complex")
    assert difference(image, clean[SPIRAL][1]) < 1e-4

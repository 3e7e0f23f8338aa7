"""Each kind of sequence gives the object in its true place, from a scan with a dummy header."""

import numpy as np
import pypulseq as pp
import pytest

import pulseq_scans as scans
from pulseq_scans import N, Writer, spiral, write_scan
from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.formats.mrd_header import parse_header
from rtcorr.formats.mrd_stream import write_stream
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.errors import InputError
from rtcorr.scan.readout import GHOST_NAVIGATOR, NOISE
from rtcorr.workflows.correct import correct_blocks
from rtcorr.workflows.scans import open_scan

LINES, SLICES_M = range(-N // 2, N // 2), (-0.005, 0.005, 0.0)


def true_map():
    affine = np.diag([10.0, 10, 5, 1])
    affine[:3, 3] = -140, -140, -10
    values = scans.field_hz(scans.lps_of((29, 29, 5), affine))
    return FieldMap(values, np.ones(values.shape, bool), affine)


def images(raw, fieldmap=None, warn=pytest.fail, **given):
    """Return a scan's protocol, and each image with its error."""
    scan, results = open_scan(raw, warn, given), []
    setup = Setup(Settings.model_validate({"threads": 1, **given}), fieldmap)
    correct_blocks(scan.blocks(), setup.for_run(protocol := parse_header(scan.xml), warn), results.append)
    found = [result.image for result in results]
    assert not any(image.problem for image in found)
    return protocol, found, max(scans.error(one.data[..., None], one.affine) for one in found)


def spirals(w, shots=1, blocks=1, angle=0.0, offsets_m=(0.0,), **labels):
    for shot in range(shots):
        for offset_m in offsets_m:
            w.excite(offset_m, **labels)
            w.path(spiral(shots, angle + 2 * np.pi * shot / shots), blocks)


def slices_of_spirals(w):
    for _ in range(2):
        spirals(w, shots=2, blocks=2, offsets_m=SLICES_M)


def turning_spirals(w):
    for volume in range(3):
        spirals(w, angle=2.4 * volume)


def labelled_turning_interleaves(w):
    for volume in range(2):
        spirals(w, shots=3, angle=0.7 * volume, REP=volume + 5)


def averages(w):
    for average in range(2):
        spirals(w, shots=2, AVG=average)


def spiral_echoes(w):
    w.excite()
    w.add(pp.make_adc(16, dwell=1e-5))
    w.add(pp.make_delay(2e-3))
    w.path(spiral())
    w.path(spiral(angle=1))


def rewound_echoes(w):
    w.excite()
    for _ in range(2):
        w.path(np.r_[spiral(), spiral()[-1] * np.cos(np.linspace(0, np.pi / 2, 40)) ** 2], blocks=2)


def out_and_in(w):
    w.excite()
    w.path(np.r_[spiral(), spiral()[-2::-1]], blocks=2)


def spin_echo_spiral(w):
    w.excite()
    w.move((3, -5))
    w.refocus()
    w.add(pp.make_delay(2e-3))
    w.path(spiral())


def noise_and_dummies(w):
    w.add(pp.make_adc(64, dwell=1e-5))
    w.excite()
    for shot in (0, 0, 0, 1):
        w.excite()
        w.path(spiral(2, np.pi * shot))


def radial(w):
    for angle in np.arange(40) * np.pi / 40:
        w.excite()
        w.path(np.sin(np.linspace(-1, 1, 81) * np.pi / 2) * N / 2 * np.exp(1j * angle))


def epi_with_navigators(w):
    for offset_m in SLICES_M * 2:
        w.excite(offset_m)
        w.epi(navigators=3)


def epi_along_y(w):
    w.excite()
    w.epi(axes="yx")


def epi_echoes_after_a_reference(w):
    w.excite()
    w.epi([0] * N)
    w.excite()
    w.epi()
    w.epi(LINES[::-1])


def segmented_epi(w):
    for shot in range(2):
        w.excite(wait_s=2e-3 + 4.5e-4 * shot)
        w.epi(LINES[shot::2])


def echoes_in_turn(w):
    for ky in LINES:
        for wait_s in (4e-3, 2e-3):
            w.excite(wait_s=wait_s)
            w.line(ky)


def lines_in_two_blocks(w):
    for ky in LINES:
        w.excite()
        w.path(np.sin(np.linspace(-1, 1, 81) * np.pi / 2) * N / 2 + 1j * ky, blocks=2)


def turbo_spin_echo(w):
    for shot in range(N // 3):
        w.excite(wait_s=1e-3)
        for ky in LINES[shot :: N // 3]:
            w.refocus()
            w.line(ky)
            w.move((0, 0))


def spectral_spatial_slices(w):
    # Five sub-pulses under a gradient that goes to and fro. The phase of the shape moves the slice.
    times_s = 1e-5 * (np.arange(200) + 0.5)
    hz_per_m = 4e6 * np.sin(np.pi * times_s / 4e-4)
    kz_per_m = -4e6 * 4e-4 / np.pi * np.cos(np.pi * times_s / 4e-4)
    shape = np.abs(hz_per_m) * np.sinc(kz_per_m * scans.THICKNESS_M) * np.hanning(200)
    gradient = pp.make_arbitrary_grad(
        "z", hz_per_m, first=0, last=0, system=pp.Opts(max_grad=1e9, max_slew=1e12)
    )
    for offset_m in SLICES_M * 2:
        signal = shape * np.exp(2j * np.pi * kz_per_m * offset_m)
        rf = pp.make_arbitrary_rf(
            signal, 0.5, dwell=1e-5, no_signal_scaling=True, use="excitation", center=1e-3
        )
        rf.signal = rf.signal * 50 / shape.max()
        w.add(rf, gradient)
        w.add(scans.trap("z", -4e6 * 4e-4 / np.pi))
        w.offsets_m.append(offset_m)
        w._k = np.zeros(2)
        w.path(spiral())


def half_pulses(w):
    rf, half = w._rf, len(w._rf.t) // 2
    rf.signal, rf.t, rf.shape_dur, rf.center = rf.signal[:half], rf.t[:half], rf.shape_dur / 2, rf.t[half - 1]
    for sign in (1, -1):
        w._gz, w._rephaser = (pp.scale_grad(one, sign) for one in (w._gz, w._rephaser))
        spirals(w, shots=2)


# With the header's trajectory, and the counts of slices, echoes and volumes.
KINDS = [
    (slices_of_spirals, "spiral", (3, 1, 2)),
    (turning_spirals, "spiral", (1, 1, 3)),
    (labelled_turning_interleaves, "spiral", (1, 1, 2)),
    (averages, "spiral", (1, 1, 1)),
    (spiral_echoes, "spiral", (1, 2, 1)),
    (rewound_echoes, "spiral", (1, 2, 1)),
    (out_and_in, "spiral", (1, 2, 1)),
    (spin_echo_spiral, "spiral", (1, 1, 1)),
    (noise_and_dummies, "spiral", (1, 1, 1)),
    (spectral_spatial_slices, "spiral", (3, 1, 2)),
    (half_pulses, "spiral", (1, 1, 1)),
    (radial, "radial", (1, 1, 1)),
    (epi_with_navigators, "epi", (3, 1, 2)),
    (epi_along_y, "epi", (1, 1, 1)),
    (epi_echoes_after_a_reference, "epi", (1, 2, 1)),
    (segmented_epi, "epi", (1, 1, 1)),
    (echoes_in_turn, "cartesian", (1, 2, 1)),
    (lines_in_two_blocks, "cartesian", (1, 1, 1)),
    (turbo_spin_echo, "cartesian", (1, 1, 1)),
]


def written(build, folder, **how):
    build(writer := Writer())
    return write_scan(writer, folder / "scan.mrd", **how)


@pytest.mark.parametrize(("build", "trajectory", "counts"), KINDS, ids=[kind[0].__name__ for kind in KINDS])
def test_the_object_is_corrected_in_its_place(tmp_path, build, trajectory, counts):
    protocol, found, error = images(written(build, tmp_path, field=True), true_map())
    assert (protocol.trajectory, protocol.recon.matrix) == (trajectory, (N, N))
    assert tuple(map(protocol.declared, ("slice", "contrast", "repetition"))) == counts
    assert len({(one.slice, one.echo, one.repetition) for one in found}) == np.prod(counts)
    assert error < 0.05


def test_the_field_matters_to_those_images(tmp_path):
    assert images(written(epi_along_y, tmp_path, field=True))[2] > 0.1


def test_times_count_from_the_pulses_centre_and_a_spin_echo_refocuses(tmp_path):
    scan = open_scan(written(spin_echo_spiral, tmp_path), pytest.fail)
    (readout,) = next(scan.blocks())
    # From the excitation's centre: the rest of its block, 2 ms, a 0.4 ms gradient and half a 0.2 ms pulse.
    first_s = 2.5e-3 + pp.calc_duration(Writer()._gz) / 2
    second_s = 1e-4 + 2e-3 + 4e-4 + 5e-6
    assert parse_header(scan.xml).echo_times_s == pytest.approx([first_s + second_s], abs=2e-6)
    np.testing.assert_allclose(readout.trajectory[:3, 2], second_s - first_s + 1e-5 * np.arange(3), atol=1e-6)
    assert readout.dwell_us == pytest.approx(10)


def test_a_rewinder_is_not_taken_for_the_echo(tmp_path):
    times_s = parse_header(open_scan(written(rewound_echoes, tmp_path), pytest.fail).xml).echo_times_s
    assert times_s == pytest.approx([2.2e-3, 2.2e-3 + 12.4e-3], abs=1e-4)


def test_interleaves_that_turn_with_no_labels_are_warned_of(tmp_path):
    raw = written(lambda w: [spirals(w, shots=2, angle=angle) for angle in (0, 1)], tmp_path)
    open_scan(raw, (said := []).append)
    assert ["3 times over; if those are volumes" in text for text in said] == [True]


@pytest.mark.parametrize("waits_s", [(4e-3,), (2e-3, 4e-3)])
def test_first_volumes_at_another_echo_time_are_left_out(tmp_path, waits_s):
    def build(w):
        for wait_s in (*waits_s, 2e-3, 2e-3):
            w.excite(wait_s=wait_s)
            w.path(spiral())

    protocol, found, error = images(written(build, tmp_path, field=True), true_map(), (said := []).append)
    assert protocol.echo_times_s == pytest.approx([2.2e-3], abs=1e-4)
    assert [one.repetition for one in found] == list(range(len(waits_s) + 1))
    assert ["other echo times, which are left out" in text for text in said] == [True]
    assert error < 0.03


@pytest.mark.parametrize("axes", ["xy", "yx"])
def test_an_unlabelled_cartesian_prescan_unfolds_the_spirals_and_stays_out_of_them(tmp_path, axes):
    def build(w):
        for ky in LINES:
            w.excite()
            w.line(ky, axes=axes)
        for _ in range(2):
            w.excite()
            w.path(spiral(3))

    protocol, found, error = images(written(build, tmp_path, coils=4), warn=(said := []).append)
    assert (protocol.trajectory, len(found)) == ("spiral", 2)
    assert ["taken as a calibration" in text for text in said] == [True]
    assert error < 0.08


def interleaves_as_sets(w):
    for shot in range(2):
        w.excite(SET=shot)
        w.path(spiral(2, np.pi * shot))


def modulated_receiver(w):
    w.excite()
    waveform = np.diff(spiral()) / scans.FOV_M / 1e-5
    x, y = (
        pp.make_arbitrary_grad(axis, part, first=0, last=0, system=scans.SYSTEM)
        for axis, part in (("x", waveform.real), ("y", waveform.imag))
    )
    w.add(x, y, pp.make_adc(len(waveform), dwell=1e-5, phase_modulation=spiral()[1:].real / N))


@pytest.mark.parametrize(
    ("build", "doubt"),
    [
        (interleaves_as_sets, "give them the same REP, SET and PHS"),
        (lambda w: [spirals(w, SLC=n) for n in range(2)], "SLC counts 2 slices and the pulses excite 1"),
        (modulated_receiver, "phase modulation"),
    ],
)
def test_what_may_give_a_wrong_image_is_warned_of(tmp_path, build, doubt):
    open_scan(written(build, tmp_path), (said := []).append)
    assert [doubt in text for text in said] == [True]


def test_unlabelled_navigators_and_noise_get_their_flags(tmp_path):
    readouts = next(open_scan(written(epi_with_navigators, tmp_path), pytest.fail).blocks())
    assert [bool(r.flags & GHOST_NAVIGATOR) for r in readouts] == ([True] * 3 + [False] * N) * 6
    readouts = next(open_scan(written(noise_and_dummies, tmp_path), pytest.fail).blocks())
    assert [(bool(r.flags & NOISE), r.auxiliary) for r in readouts] == [
        (1, 1),
        (0, 1),
        (0, 1),
        (0, 0),
        (0, 0),
    ]


def test_the_scanner_may_split_adcs_and_play_the_sequence_again(tmp_path):
    protocol, found, error = images(written(lambda w: spirals(w, 2, 2), tmp_path, split=3, rounds=3))
    assert [one.repetition for one in found] == [0, 1, 2]
    assert protocol.declared("repetition") == 3
    assert protocol.repetition_time_s == pytest.approx(2 * (0.02 + 0.002 + 0.006), abs=1.5e-3)
    assert error < 0.03


def test_slices_that_the_scanner_has_placed_are_not_moved_again(tmp_path):
    spirals(writer := Writer(), offsets_m=SLICES_M)
    writer.write(tmp_path / "scan.seq")
    readouts = []
    for readout, offset_m in zip(scans.readouts(writer), SLICES_M, strict=True):
        head = np.frombuffer(readout.head, scans.HEAD).copy()
        head["position"] = 0, 0, -1e3 * offset_m
        readouts.append(readout._replace(head=head.tobytes()))
    write_stream(tmp_path / "scan.mrd", scans.header(), [readouts])
    assert images(tmp_path / "scan.mrd")[2] < 0.03


def test_the_older_orientation_mapping_mirrors_x(tmp_path):
    raw = written(spirals, tmp_path, x_sign=1)
    assert images(raw, sequence_axes="compat")[2] < 0.03
    assert images(raw)[2] > 0.2


@pytest.mark.parametrize("embedded", [False, True])
def test_labelled_reference_lines_unfold_an_accelerated_scan(tmp_path, embedded):
    def build(w):
        for ky in LINES:
            if (central := abs(ky + 0.5) < 8) or (embedded and ky % 2 == 0):
                w.excite()
                w.line(ky, REF=int(central), IMA=int(central and embedded and ky % 2 == 0))
        if not embedded:
            w.excite(REF=0)
            w.epi(LINES[::2])

    protocol, _, error = images(
        written(build, tmp_path, coils=4), ghost_correction="auto" if embedded else "none"
    )
    assert protocol.acceleration == 2
    assert error < 0.08


def stack_of_spirals(w):
    for partition in (-1, 0):
        w.excite()
        w.add(scans.trap("z", partition / scans.THICKNESS_M))
        w.path(spiral())


def multiband(w):
    w._rf.signal = w._rf.signal * np.cos(2 * np.pi * w._gz.amplitude * 0.02 * (w._rf.t - w._rf.center))
    spirals(w)


def uneven(w):
    for ky in (*LINES, 0, 1):
        w.excite()
        w.line(ky)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (stack_of_spirals, "3D"),
        (multiband, "2 slices at once"),
        (uneven, "24 shots 1 times and others 2 times"),
        (lambda w: (w.excite(), w.epi([0] * N)), "no phase encoding"),
        (lambda w: (w.excite(), w.epi(range(5, 12))), "miss the centre"),
        (lambda w: (w.excite(), w.add(pp.make_adc(64, dwell=1e-5))), "encodes no image"),
    ],
)
def test_what_gives_no_image_is_refused_with_its_cause(tmp_path, build, cause):
    with pytest.raises(InputError, match=f"scan.seq cannot be used: .*{cause}"):
        images(written(build, tmp_path))


def test_rf_spoiling_that_the_receiver_ignores_is_warned_of(tmp_path):
    def build(w):
        for shot in range(2):
            w._rf.phase_offset = 2.0 * shot
            w.excite()
            w.path(spiral(2, np.pi * shot))

    open_scan(written(build, tmp_path), (said := []).append)
    assert ["phase does not follow" in text for text in said] == [True]

"""What is guessed about a trajectory needs evidence, and what lacks it is said."""

from dataclasses import replace

import numpy as np
import pytest

import physics
from rtcorr import InputError
from rtcorr.formats.mrd_header import parse_header
from rtcorr.pipeline.settings import Settings
from rtcorr.scan.frame import Frame
from rtcorr.scan.protocol import Protocol, Space
from rtcorr.scan.readout import REVERSE, FrameKey, Readout, flag
from rtcorr.simulate.scanner import Scanner
from rtcorr.trajectories.columns import interpret
from rtcorr.trajectories.kind import Kind
from rtcorr.trajectories.source import Evidence
from rtcorr.trajectories.trajectory import Trajectory, arrange

N = 48
SPACE = Space((N, N), (0.22, 0.22), 0.003)
PROTOCOL = Protocol(SPACE, SPACE)
K, AREAS = physics.spiral(N, 2, 1400)
BLANK = Readout.from_parts(bytes(340), np.zeros(0), np.zeros(0, "f"))


def readouts(k, dwell_us=10, attached=True, **fields):
    """One for each shot of k[shot, sample, column]."""
    fields |= {"samples": k.shape[1], "columns": k.shape[2] * attached, "dwell_us": dwell_us}
    return [BLANK._replace(step=n, scan_counter=n, trajectory=shot, **fields) for n, shot in enumerate(k)]


def arranged(shots, protocol):
    return arrange(Frame(FrameKey(0, 0, 0), {shot.place: shot for shot in shots}), protocol)


def trajectory(shots, protocol=PROTOCOL, warn=pytest.fail, side_file=None, **options):
    return Trajectory(arranged(shots, protocol), Evidence(protocol, Settings(**options), warn, side_file))


def lines(ky=range(-N // 2, N // 2)):
    return np.stack(np.meshgrid(np.arange(-N / 2, N / 2), np.array(ky, float)), -1)


def spokes():
    angles, radius = np.pi * np.arange(80) / 80, np.arange(0.5 - N, N) / 2
    return np.stack([np.outer(np.cos(angles), radius), np.outer(np.sin(angles), radius)], -1)


@pytest.mark.parametrize("acceleration", [1, 2, 3])
def test_a_unit_circle_is_not_taken_for_radians(acceleration):
    k, protocol = physics.spiral(N, 6, 500)[0][::acceleration], replace(PROTOCOL, acceleration=acceleration)
    with pytest.raises(InputError, match=r"unit-circle.*--trajectory-units"):
        trajectory(readouts(2 * k / N), protocol)
    given = trajectory(readouts(2 * k / N), protocol, trajectory_units="±1")
    np.testing.assert_allclose(given.sampling.k, k.reshape(-1, 2))


@pytest.mark.parametrize(("units", "scale"), [("normalised", 1 / N), ("radians", 2 * np.pi / N)])
def test_a_low_resolution_at_the_nyquist_spacing_is_read(units, scale):
    assert trajectory(readouts(physics.spiral(N // 3, 2, 300)[0] * scale)).units == units


def test_a_low_resolution_calibration_may_be_oversampled():
    assert trajectory(readouts(spokes() / 3 / N, flags=flag(20))).units == "normalised"


def third_column(k, column, **options):
    said, table = [], np.dstack([k / N, np.broadcast_to(column, k.shape[:2])]).reshape(-1, 3)
    return interpret(table, Evidence(PROTOCOL, Settings(**options), said.append)).density, said


@pytest.mark.parametrize(
    ("k", "areas"),
    [
        (K, AREAS),
        tuple(values[::4] for values in physics.spiral(N, 8, 400)),
        (spokes(), np.hypot(*spokes().T).T),
        (lines(range(-6, N // 2)), 1 + 0.01 * np.cos(np.arange(N))),
    ],
    ids=["spiral", "accelerated", "radial", "partial Fourier"],
)
def test_areas_are_taken_as_density(k, areas):
    density, said = third_column(k, 7 * areas)
    assert density is not None
    assert not said


@pytest.mark.parametrize("column", [np.linspace(0, 5e-4, 1400), np.hypot(*K[0].T), np.linspace(3, 17, 1400)])
def test_a_column_that_is_no_density_is_ignored_unless_it_is_named(column):
    density, (said,) = third_column(K, column)
    assert density is None
    assert "ignored" in said
    assert third_column(K, column, trajectory_columns="kx,ky,density")[0] is not None


@pytest.mark.parametrize("column", [np.linspace(5e-4, 0, 1400), np.linspace(1, 1.01, 1400)])
def test_a_falling_or_level_column_is_not_used_in_silence(column):
    assert "--trajectory-columns" in third_column(K, column)[1][0]


@pytest.mark.parametrize("size", ["0.22", "22000", "220000"])
def test_an_impossible_fov_is_parsed_and_then_refused(size):
    protocol = parse_header(Scanner(matrix=(N, N)).xml.replace(">220<", f">{size}<"))
    with pytest.raises(InputError, match=r"field of view.*millimetres"):
        trajectory(readouts(K / N), protocol)


def rewinder(k, bend=0.0):
    """From each shot's last point to the centre."""
    way = np.linspace(1, 0, 61)[1:]
    path = (k[:, -1:] @ [1, 1j]) * way * np.exp(1j * bend * (1 - way))
    return np.stack([path.real, path.imag], -1)


@pytest.mark.parametrize("bend", [0, 2])
@pytest.mark.parametrize("form", ["out", "in", "in/out", "cut short"])
def test_a_spirals_winders_are_dropped(form, bend):
    after, before = rewinder(K, bend), -rewinder(K, bend)[:, ::-1]
    k, wound, centre = {
        "out": (K, [K, after], 0),
        "cut short": (K, [K, after[:, :30]], 0),
        "in": (-K[:, ::-1], [before, -K[:, ::-1]], 1399),
        "in/out": (np.hstack([-K[:, ::-1], K]), [before, -K[:, ::-1], K, after], 1400),
    }[form]
    clean = trajectory(readouts(k / N, centre_sample=centre))
    found = trajectory(readouts(np.hstack(wound) / N, centre_sample=centre + 60 * (wound[0] is before)))
    assert found.kind == clean.kind
    np.testing.assert_allclose(found.sampling.k, clean.sampling.k)
    np.testing.assert_allclose(found.sampling.since_excitation_s, clean.sampling.since_excitation_s)


def test_a_rewinder_may_have_an_adc_of_its_own():
    shots = readouts(K / N) + readouts(rewinder(K) / N, segment=1)
    assert [span.stop - span.start for *_, span in trajectory(shots).pieces] == [1400, 0, 1400, 0]


def rosette():
    time = np.linspace(0, np.pi, 4000)
    path = N / 2 * np.sin(31 * time) * np.exp(7j * time)
    return np.stack([path.real, path.imag], -1)[None]


@pytest.mark.parametrize(
    "k",
    [rosette(), np.hstack([K, -K[:, ::-1] * (-1, 1)]), spokes()[:, 30:], lines()[:, 10:]],
    ids=["rosette", "spiral-out/in", "asymmetric spokes", "asymmetric lines"],
)
def test_other_paths_keep_all_samples(k):
    assert trajectory(readouts(k / N)).sampling.shape == k.shape[:2]


TRAIN = replace(PROTOCOL, echo_train_length=N, echo_spacing_s=7e-4, echo_times_s=(0.03,))


@pytest.mark.parametrize("blips", [1, -1])
def test_a_flyback_epi_declared_other_is_timed_as_an_epi(blips):
    shots = [one._replace(scan_counter=100 + blips * one.step) for one in readouts(lines() / N)]
    found = trajectory(shots, TRAIN)
    assert found.kind == Kind.EPI
    assert found.sampling.seconds_per_ky == pytest.approx(blips * 7e-4)


@pytest.mark.parametrize(
    ("changes", "warns"),
    [
        ({"trajectory": "cartesian", "echo_spacing_s": 9e-3}, False),
        ({"echo_train_length": 1}, False),
        ({"echo_spacing_s": 9e-3}, True),
        ({"echo_train_length": 0}, True),
        ({"trajectory": "cartesian"}, True),
    ],
)
def test_other_lines_stay_cartesian(changes, warns):
    said = []
    assert trajectory(readouts(lines() / N), replace(TRAIN, **changes), said.append).kind == Kind.CARTESIAN
    assert bool(said) == warns


def spiral_at(times_us):
    radius = N / 2 * (np.asarray(times_us) / 14000) ** 2
    path = radius * np.exp(1j * np.pi * (radius + np.arange(2)[:, None]))
    return np.stack([path.real, path.imag], -1) / N


@pytest.mark.parametrize(
    ("dwell_us", "raster_us", "points", "given"),
    [(2.5, 10, 1400, None), (4, 10, 1401, None), (7, 28, 500, None), (20, 4, 3500, None), (5, 13, 1100, 13)],
)
def test_a_file_on_the_gradient_raster_is_interpolated(dwell_us, raster_us, points, given):
    k, file = spiral_at(np.arange(0, 14000, dwell_us)), spiral_at(raster_us * np.arange(points))
    shots = readouts(k, dwell_us, attached=False)
    for form in (file, (file @ [1, 1j]).T):
        found = trajectory(shots, side_file=form, trajectory_raster_us=given)
        missed = np.abs(found.sampling.k.reshape(k.shape) - N * k)
        assert missed[:, :-3].max() < 0.01
        assert missed.max() < 0.1  # The last samples lie past the last point.


@pytest.mark.parametrize(("points", "given"), [(1100, None), (2801, None), (1100, 10)])
def test_a_raster_that_is_unknown_or_too_short_is_refused(points, given):
    shots = readouts(spiral_at(np.arange(0, 14000, 5)), 5, attached=False)
    with pytest.raises(InputError, match="--trajectory-raster-us"):
        trajectory(shots, side_file=spiral_at(13 * np.arange(points)), trajectory_raster_us=given)


def test_a_raster_that_starts_late_warns():
    said, shots = [], readouts(spiral_at(np.arange(0, 14000, 5)), 5, attached=False)
    trajectory(shots, warn=said.append, side_file=spiral_at(10 * np.arange(1, 1401)))
    assert "--gradient-delay-us" in said[0]


@pytest.mark.parametrize(
    ("first", "stride", "period"),
    [(2**16 - 9, 1, 2**16), (2**32 - 9, 1, 2**32), (2**16 - 9, 1, 2**32), (5, 1000, 2**16)],
)
def test_a_scan_counter_may_wrap(first, stride, period):
    shots = [one._replace(scan_counter=(first + stride * one.step) % period) for one in readouts(lines())]
    assert [one.step for one in arranged(shots[::-1], replace(PROTOCOL, trajectory="epi"))] == list(range(N))


@pytest.mark.parametrize("centre", [16, 23])
def test_a_reversed_lines_centre_may_count_either_way(centre):
    shots = readouts(lines()[:, 8:], attached=False, centre_sample=16)
    shots[1::2] = [one._replace(flags=REVERSE, centre_sample=centre) for one in shots[1::2]]
    kx = trajectory(shots, replace(TRAIN, trajectory="epi")).sampling.k[:, 0].reshape(N, -1)
    assert kx[0].tolist() == kx[1, ::-1].tolist() == list(range(-16, 24))

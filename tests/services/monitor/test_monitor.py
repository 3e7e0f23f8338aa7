"""The dashboard's measures, against cases with known answers."""

import time
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import rtcorr
from dashboard import Feed
from rtcorr.runtime import clock
from rtcorr.simulate import head
from rtcorr.simulate.scanner import Scanner
from rtcorr_monitor import examination
from rtcorr_monitor.analysis import Analysis
from rtcorr_monitor.board import Board
from rtcorr_monitor.display import Sheet, upright
from rtcorr_monitor.events import read_task
from rtcorr_monitor.history import History, View
from rtcorr_monitor.options import MonitorOptions
from rtcorr_monitor.status import assess
from service import until

COS, SIN = np.cos(0.25), np.sin(0.25)
SLAB = Scanner(
    slices=24, centre_m=(0.003, -0.004, 0.01), directions=((0, -COS, SIN), (1, 0, 0), (0, SIN, COS))
)
RUN = rtcorr.Run(id="run", name="task", repetitions=9, repetition_time_s=2.0)


def moved_head(shift_mm, turn_degrees, random):
    """The head after a turn about the slab's centre and a shift, averaged over 3 × 3 × 3 points per voxel."""
    shape = (*SLAB.matrix, SLAB.slices)
    centre = SLAB.affine[:3] @ (*(np.array(shape) - 1) / 2, 1)
    fine = np.stack(np.meshgrid(*((np.arange(3 * n) - 1) / 3 for n in shape), indexing="ij"), -1)
    ras_mm = fine @ SLAB.affine[:3, :3].T + SLAB.affine[:3, 3]
    resting_mm = (ras_mm - centre - shift_mm) @ Rotation.from_rotvec(
        turn_degrees, degrees=True
    ).as_matrix() + centre
    values = head.density(resting_mm * (-1e-3, -1e-3, 1e-3)).reshape(shape[0], 3, shape[1], 3, shape[2], 3)
    return values.mean((1, 3, 5)) + 0.005 * random.standard_normal(shape)


def image(data, repetition, **fields):
    fields = {"method": "svd", "affine": SLAB.affine} | fields
    return rtcorr.Image(data=np.float32(data), repetition=repetition, slice=None, **fields)


def test_motion_is_found_to_a_tenth_of_a_millimetre():
    poses = np.array(
        [
            (0, 0, 0, 0, 0, 0),
            (0, 0, 0, 0, 0, 0),
            (0.3, 0, 0, 0, 0, 0),
            (0.3, -0.8, 0.5, 0, 0, 1),
            (-1.5, 2, -1.2, 1.5, -1, 2),
            (3, -2, 2.5, -2, 3, -4),
        ]
    )
    analysis, random = Analysis(2, None), np.random.default_rng(0)
    for number, pose in enumerate(poses):
        measures = analysis.add(image((1 + number / 100) * moved_head(pose[:3], pose[3:], random), number))
    found = np.column_stack([measures.series[name] for name in ("x", "y", "z", "pitch", "roll", "yaw")])
    to_mm = np.array([1, 1, 1, *[np.radians(50)] * 3])
    assert np.abs((found - poses) * to_mm).max() < 0.1
    assert measures.series["fd_mm"][1:4] == pytest.approx([0, 0.3, 1.3 + np.radians(50)], abs=0.1)
    assert "The head moved" in assess(View(RUN, measures, 0, RUN), 0, 0, 0.5).warnings[0]


def test_signal_measures_equal_their_definitions(tmp_path):
    scanner = Scanner(matrix=(32, 32), slices=1, repetitions=40)
    (events := tmp_path / "events.tsv").write_bytes(b"\xef\xbb\xbfonset\tduration\r\n20\t20\r\n60\t20\r\n")
    task, times = read_task(events), np.arange(40)
    noise = 0.005 * np.random.default_rng(0).standard_normal((40, 32, 32, 1))
    gains = (
        1 + times[:, None, None, None] / 1000 + 0.04 * np.multiply.outer(scanner.response(), scanner.active())
    )
    volumes, analysis = np.abs(np.float32(scanner.truth() * gains + noise)), Analysis(2, task)
    for number, volume in enumerate(volumes):
        measures = analysis.add(image(volume, number, affine=scanner.affine))
    inside = volumes[:, measures.mask].astype(float)
    scale = 100 / inside[0].mean()
    assert measures.series["signal"] == pytest.approx(scale * inside.mean(1) - 100, abs=1e-3)
    assert measures.series["dvars"][1:] == pytest.approx(
        scale * np.sqrt((np.diff(inside, axis=0) ** 2).mean(1)), rel=1e-3
    )
    design = np.column_stack([np.ones(40), times, [task(2 * time + 1) for time in times]])
    squares = np.linalg.lstsq(design, inside)[1]
    assert measures.tsnr[measures.mask] == pytest.approx(inside.mean(0) / np.sqrt(squares / 37), rel=1e-3)
    assert np.array_equal(measures.activation > 0, scanner.active())
    assert np.abs([measures.series["x"], measures.series["y"]]).max() < 0.1  # Activation is not motion.
    assert (task(19), task(39)) == pytest.approx((0, 1), abs=0.06)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffOnset\tDURATION\r\n2.5\t20\r\n\r\n60\tn/a\r\n",
        'trial_type,"onset",duration\n"left, hard",2.5,20\nright,60,0\n,,\n',
        "Finger tapping\n\nOnset (s);Duration (s)\n2,5;20,000\n60;\n",
        "onset   duration  trial_type\n 2.5  20  left hand\n60 0 right\n# the end\n",
    ],
)
def test_events_are_read_as_users_save_them(tmp_path, text):
    (path := tmp_path / "events.tsv").write_bytes(text.encode())
    task = read_task(path)
    assert (list(task.onsets_s), list(task.durations_s)) == ([2.5, 60], [20, 0])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("20\t20\n", "no line that names onset and duration"),
        ("onset\tduration\n", "holds no event"),
        ("onset\tduration\n1,250\t2\n", "line 2 .* has '1,250'"),
        ("onset,duration\n2,5,20\n", "3 cells for 2 columns"),
        ("kind onset duration\nblock 1 2.5 20\n", "4 cells for 3 columns"),
        ("onset\tduration\n#N/A\t2\n3\t2\n", "has '#N/A'"),
        ('onset\tduration\tword\n1\t2\t"so\n5\t2\tthen\n', "not a BIDS events file"),
        ("onset\tduration\n1\t-2\n", "duration of -2 s"),
    ],
)
def test_unclear_events_are_refused(tmp_path, text, cause):
    (path := tmp_path / "events.tsv").write_text(text)
    with pytest.raises(rtcorr.InputError, match=cause):
        read_task(path)


@pytest.mark.parametrize(
    ("gains", "first"),
    [
        ([], 0),
        ([1.5, 1.15, 1.04], 3),
        ([1, 0.5], 0),  # A dark second volume does not make the first unsteady.
        (1 + 0.5 * 0.6 ** np.arange(30), 9),  # Volume 9 is 0.4% above the next five: under half the noise.
    ],
)
def test_measures_start_with_the_steady_state(gains, first):
    scanner = Scanner(matrix=(32, 32), slices=2)
    gains = np.array([*gains, *[1] * (30 - len(gains))])
    noise = 0.004 * np.random.default_rng(0).standard_normal((30, 32, 32, 2))
    whole, steady = Analysis(2, None), Analysis(2, None)
    for number, volume in enumerate(np.multiply.outer(gains, scanner.truth()) + noise):
        found = whole.add(image(volume, number, affine=scanner.affine))
        if number >= first:
            expected = steady.add(image(volume, number, affine=scanner.affine))
    assert found.first_measured == first
    assert found.median_tsnr == pytest.approx(expected.median_tsnr, rel=1e-3)
    assert np.isnan(found.series["fd_mm"][:first]).all()
    assert found.series["fd_mm"][first:] == pytest.approx(expected.series["fd_mm"])


@pytest.mark.parametrize("step_s", [-7200, 7200])
def test_a_step_of_the_wall_clock_changes_nothing(monkeypatch, step_s):
    with Feed() as feed, Board(MonitorOptions(source=feed.address)) as board:
        feed.examination, old_map = "visit", {"map_source": "file", "map_s": clock.now_s() - 3.5 * 3600}
        feed.volume(first := feed.start("first", **old_map), 0)
        until(lambda: board.view.measures)
        monkeypatch.setattr(clock, "_last", clock._last)  # So that the step ends with the test.
        monkeypatch.setattr(time, "time", lambda wall=time.time: wall() + step_s)
        feed.change(first, 1, state="ended")
        feed.volume(second := feed.start("second", **old_map), 0)
        # A released service stamps images by the wall clock.
        feed.volume(second, 1, corrected_s=100.0 + min(step_s, 0))
        until(lambda: board.view.measures and board.view.measures.number == 1)
    status = assess(board.view, 0, time.monotonic(), 0.5)
    assert (status.state, status.detail, status.warnings) == ("live", "second · 2 of 40 volumes", ())
    assert "-" not in status.figures[0][1]
    assert examination.facts(board.view, None, time.monotonic())[0].text.startswith("the service's file, 3 h")


def test_a_run_keeps_the_screen_from_scouts_and_from_late_news():
    history, volume = History(None), replace(SLAB, matrix=(32, 32), slices=4).truth()
    history.take(replace(RUN, started_s=100), 0)
    history.take(image(volume, 7, run="run", missed=7), 1)
    history.take(replace(RUN, id="scout", role="other", started_s=101), 2)
    view = history.take(replace(RUN, id="old", state="interrupted", error="gone", started_s=50), 3)
    status = assess(view, 0, 3, 0.5)
    # The volumes from before the dashboard joined are not missed ones.
    assert (status.state, status.detail, status.warnings) == ("live", "task · 8 of 9 volumes", ())
    assert len(view.scans) == 3


def test_the_status_says_what_is_wrong():
    analysis, volume = Analysis(2, None), replace(SLAB, matrix=(32, 32), slices=4).truth()

    def status(run, measures, silent_s=0, quiet_s=0):
        found = assess(View(run, measures, 0, run), silent_s, quiet_s, 0.5)
        return found.state, " ".join(found.warnings), found.figures[1][1]

    assert status(None, None)[0] == status(RUN, None)[0] == "waiting"
    assert status(None, None, silent_s=3)[0] == "disconnected"
    good = analysis.add(image(volume, 0))
    assert status(RUN, good) == ("live", "", "0")
    assert status(replace(RUN, state="ended"), good, quiet_s=99) == ("waiting", "", "0")
    assert status(RUN, good, quiet_s=6)[:2] == (
        "late",
        "No volume has come for 6 s. Check the scanner and its link.",
    )
    assert status(replace(RUN, error="bad data"), good)[:2] == ("failed", "The scan has failed: bad data.")
    assert status(RUN, good, quiet_s=9)[0] == "interrupted"
    assert status(replace(RUN, repetitions=1), good, quiet_s=9) == ("waiting", "", "0")
    state, text, missed = status(
        RUN, analysis.add(image(volume, 3, missed=2, corrected_s=2.5, method="none"))
    )
    assert (state, missed) == ("late", "2")
    assert all(words in text for words in ("2.5 s behind", "not corrected", "did not reach this page: 2"))
    holed = analysis.add(image(0 * volume, 4, problem="repetition 4 lacks slice 1"))
    assert status(RUN, holed)[2] == "3"
    assert "The latest is volume 4" in status(RUN, holed)[1]
    assert len(holed.kept) == 2


def test_slices_are_shown_upright_and_a_click_finds_its_voxel():
    values = np.random.default_rng(0).random((6, 4, 5))
    turned, affine = upright(values, SLAB.affine)
    assert np.array_equal(turned, values.swapaxes(0, 1)[:, ::-1])
    assert affine @ (1, 2, 3, 1) == pytest.approx(SLAB.affine @ (5 - 2, 1, 3, 1))
    sheet = Sheet.of(turned.shape, affine)
    glyph = sheet.glyph(turned, 0, 1)
    x, y = sheet.point((3, 1, 4))
    pixel = glyph["image"][0][int((y - glyph["y"][0]) / sheet.spacing_mm[1]), int(x / sheet.spacing_mm[0])]
    assert (sheet.voxel(x, y), pixel) == ((3, 1, 4), 1 + round(254 * turned[3, 1, 4]))
    assert sheet.voxel(-1, y) is sheet.voxel(x, 1) is None

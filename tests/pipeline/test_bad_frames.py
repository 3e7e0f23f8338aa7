"""Bad first frames, spikes, and data that are missing or come twice."""

from dataclasses import replace

import numpy as np
import pytest

import rtcorr
from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.formats.mrd_header import parse_header
from rtcorr.pipeline.pipeline import Pipeline
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.runtime.threads import Inline
from rtcorr.scan.readout import DUMMY, GHOST_NAVIGATOR
from rtcorr.simulate.scanner import Scanner
from scans import Scan, changed, correct, difference, run, true_map

SPIRAL = Scanner(matrix=(32, 32), slices=2, repetitions=8, coils=8, shots=2, noise=0.001, field_scale=0.5)
EPI = replace(SPIRAL, trajectory="epi", shots=1)
SCANNERS = {
    "spiral": SPIRAL,
    "epi": EPI,
    "in-out": replace(SPIRAL, trajectory="spiral-in-out", drift_hz=7, readout_s=0.03),
    "grappa": replace(EPI, acceleration=2),
    "multiband": replace(EPI, multiband=2, caipi=2, coils=12, helmet=True, thickness_m=0.04),
}


def readouts(scanner):
    return [readout for block in scanner.blocks() for readout in block]


def corrected(scanner, readouts, *, live=False):
    """Return the images and the warnings. Live, each readout comes alone, after a pause."""
    fieldmap = FieldMap(scanner.fieldmap_hz(), scanner.mask(), scanner.affine)
    setup, results, warnings = (
        Setup(Settings(track_drift=True, multiband=scanner.multiband), fieldmap),
        [],
        [],
    )
    pipeline = Pipeline(setup.for_run(parse_header(scanner.xml), warnings.append), Inline(), [results.append])
    for block in ([one] for one in readouts) if live else [readouts]:
        pipeline.add(block)
        pipeline.settle(np.inf if live else -np.inf)
    pipeline.finish()
    return [result.image for result in results if result.image.echo == 0], warnings


def spoil(readouts, fault, repetition):
    peak, random, hit = max(np.abs(r.data).max() for r in readouts), np.random.default_rng(1), set()
    for readout in readouts:
        if readout.repetition == repetition and not readout.auxiliary:
            data = readout.data.copy()
            noise = 1e-4 * peak * random.standard_normal((len(data), 2 * data.shape[1])).view(complex)
            if fault == "RF off":
                data[:] = noise
            elif fault == "zeros":
                data *= readout.step not in (1, 16)
            elif fault == "dead coils":
                data[1:3] = noise[1:3]
            elif not readout.flags & GHOST_NAVIGATOR and readout.slice not in hit:
                hit.add(readout.slice)
                data[3, 3 * data.shape[1] // 4] = 10 * peak
            readout = readout._replace(data=data)
        yield readout


CASES = [(name, fault) for name in SCANNERS for fault in ("RF off", "spike", "dead coils", "zeros")]


@pytest.mark.parametrize(("name", "fault"), [c for c in CASES if c[0] != "multiband" or c[1] == "RF off"])
def test_a_bad_first_frame_does_not_spoil_the_run(name, fault):
    scanner = SCANNERS[name]
    clean, warnings = corrected(scanner, readouts(scanner))
    assert (warnings, [image.doubt for image in clean if image.doubt]) == ([], [])
    images, warnings = corrected(scanner, spoilt := list(spoil(readouts(scanner), fault, 0)))
    assert any("leave out the volumes before 1" in text for text in warnings)
    for image, wanted in zip(images[-2:], clean[-2:], strict=True):
        assert difference(np.abs(image.data), np.abs(wanted.data)) < 0.01 * (1 + 2 * bool(scanner.drift_hz))
        assert not image.doubt
    assert np.array_equal(corrected(scanner, spoilt, live=True)[0][-1].data, images[-1].data)


@pytest.mark.parametrize("name", ["spiral", "epi"])
@pytest.mark.parametrize(
    ("fault", "words"), [("RF off", "RF"), ("spike", "spike"), ("dead coils", "weights")]
)
@pytest.mark.parametrize("repetition", [1, 5])
def test_a_later_bad_frame_is_flagged_and_changes_no_other(name, fault, words, repetition):
    scanner = SCANNERS[name]
    images, warnings = corrected(scanner, list(spoil(readouts(scanner), fault, repetition)))
    assert np.array_equal(images[-1].data, corrected(scanner, readouts(scanner))[0][-1].data)
    assert warnings
    assert [i.repetition for i in images if words in (i.doubt or "")] == [repetition] * 2


@pytest.mark.parametrize("fault", ["RF off", "dead coils"])
def test_several_bad_first_frames_do_not_spoil_the_run(fault):
    spoilt = clean = readouts(EPI)
    for repetition in range(3):
        spoilt = list(spoil(spoilt, fault, repetition))
    last, wanted = (np.abs(corrected(EPI, one)[0][-1].data) for one in (spoilt, clean))
    assert difference(last, wanted) < 0.01


def test_a_bad_second_echo_is_learnt_again():
    clean = readouts(scanner := replace(EPI, echo_times_s=(0.015, 0.04)))
    spoilt = [b if a.echo else a for a, b in zip(clean, spoil(clean, "RF off", 0), strict=True)]
    assert ["learnt again" in text for text in corrected(scanner, spoilt)[1]] == [True]


def test_frames_are_watched_though_the_slices_move():
    def moved(readout):
        return readout._replace(
            pose=(readout.geometry + 1e-3 * readout.repetition * np.eye(4, 3)[:, :1]).astype("f").tobytes()
        )

    images, _ = corrected(SPIRAL, list(map(moved, spoil(readouts(SPIRAL), "RF off", 6))))
    assert [image.repetition for image in images if image.doubt] == [6, 6]


def test_motion_at_the_top_of_the_head_is_no_fault():
    scanner = replace(EPI, slices=6, thickness_m=0.006, helmet=True, coils=12, centre_m=(0, 0, 0.07))
    still, moved = readouts(scanner), readouts(replace(scanner, centre_m=(0, 0, 0.067)))
    mixed = [a._replace(data=(b if a.repetition > 5 else a).data) for a, b in zip(still, moved, strict=True)]
    assert not any(image.doubt for image in corrected(scanner, mixed)[0])


def test_a_late_readout_is_left_out():
    every = readouts(SPIRAL)
    images, warnings = corrected(SPIRAL, [*every[:24], every[9], *every[24:]])
    assert (len(images), ["came after that frame had ended" in text for text in warnings]) == (16, [True])


@pytest.mark.parametrize("live", [False, True])
@pytest.mark.parametrize("half", [range(16), range(16, 32)])
@pytest.mark.parametrize("repetitions", [1, 3])
def test_a_first_frame_with_half_its_lines_is_flagged(live, half, repetitions):
    scanner = replace(EPI, repetitions=repetitions)
    kept = [r for r in readouts(scanner) if r.repetition or r.step in half or r.flags & GHOST_NAVIGATOR]
    images, _ = corrected(scanner, kept, live=live)
    assert sorted(image.repetition for image in images if not image.complete) == [0, 0]


def test_lost_first_volumes_are_told_but_dummy_scans_are_not():
    every = readouts(SPIRAL)
    assert "begins 2 TR late" in corrected(SPIRAL, [r for r in every if r.repetition > 1])[1][0]
    assert "begins 1 TR late" in corrected(SPIRAL, [r for r in every if r.repetition > 0])[1][0]
    assert not corrected(SPIRAL, [r._replace(flags=r.flags | DUMMY * (r.repetition < 2)) for r in every])[1]
    assert not corrected(SPIRAL, [r._replace(repetition=r.repetition + 1) for r in every])[1]


def test_a_declared_slice_that_never_comes_is_told():
    assert (
        "declares 2 slices, but only 1" in corrected(SPIRAL, [r for r in readouts(SPIRAL) if r.slice])[1][0]
    )


@pytest.mark.parametrize("scanner", [replace(SPIRAL, shots=1), EPI], ids=["spiral", "epi"])
@pytest.mark.parametrize("place", [0, 7, -1])
def test_a_readout_that_comes_twice_changes_nothing(scanner, place):
    every = readouts(scanner)
    place = [n for n, r in enumerate(every) if not r.flags & GHOST_NAVIGATOR][place]
    clean, images = (corrected(scanner, one)[0] for one in (every, [*every[: place + 1], *every[place:]]))
    assert np.array_equal([image.data for image in images], [image.data for image in clean])


def test_a_line_that_comes_again_with_other_samples_flags_only_its_frame():
    every = readouts(EPI)
    place = next(n for n, r in enumerate(every) if (r.repetition, r.step) == (4, 9))
    every.insert(place, every[place]._replace(data=2 * every[place].data))
    assert [image.repetition for image in corrected(EPI, every)[0] if not image.complete] == [4]


def test_the_service_relearns_as_offline_does_and_counts_a_lost_volume(tmp_path, serve):
    scan = Scan.of(SPIRAL).map(lambda a: changed(a, a.data * (1 if a.idx.repetition else 1e-3)))
    raw = scan.map(lambda a: [] if a.idx.repetition == 4 else a).write(tmp_path / "raw.h5")
    service = serve(*(options := ("--fieldmap", true_map(SPIRAL, tmp_path))))
    with rtcorr.Subscriber(service.publish, by="volume", timeout_s=100) as subscriber:
        run("send", raw, "--to", service.ingest, "--rate", 100)
        *_, last = subscriber.next_run()
    assert difference(np.abs(last.data), correct(raw, *options, "--keep-incomplete")[..., -1]) < 1e-5
    assert service.metric("rtcorr_volumes_lost_total") == 1
    assert any("repetition 4 never came" in entry.get("reason", "") for entry in service.log())

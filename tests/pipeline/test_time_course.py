"""Drift, line phases and blends of echoes, through the commands."""

import csv
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import physics
import scans
from rtcorr import InputError
from rtcorr.simulate.scanner import Scanner
from scans import Scan, changed, correct, difference, load, run, true_map
from service import until

RUN = Scanner("epi", (32, 32), 2, 12, 4, thickness_m=0.006, noise=0, block_s=100)
LINES = Scanner("cartesian", (64, 64), 1, 2, 4, fov_m=(0.22, 0.28), echo_times_s=(0.005,), block_s=100)


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


@pytest.mark.parametrize(
    ("changes", "options"),
    [
        ({}, ()),
        ({"trajectory": "spiral"}, ()),
        ({"spin_echo": True}, ("--time-origin", "echo")),
        ({"multiband": 2, "coils": 12, "helmet": True, "thickness_m": 0.03}, ("--multiband", 2)),
    ],
    ids=["epi", "spiral", "spin echo", "multiband"],
)
def test_drift_is_followed_across_wraps_and_removed(tmp_path, changes, options):
    scanner = replace(RUN, drift_hz=25, noise=0.0002, **changes)
    raw, mask = Scan.of(scanner).write(tmp_path / "raw.h5"), scanner.mask()
    options += ("--fieldmap", true_map(scanner, tmp_path))
    stale, tracked = (
        correct(raw, *options, *more) for more in ((), ("--track-drift", "--table", tmp_path / "t.tsv"))
    )
    assert physics.error(tracked[..., -1], tracked[..., 0], mask) < 0.005
    assert physics.error(stale[..., -1], stale[..., 0], mask) > 0.05
    for row in rows_of(tmp_path / "t.tsv"):
        assert float(row["drift_hz"]) == pytest.approx(25 * int(row["repetition"]) / 11, abs=0.1)


@pytest.mark.parametrize("trajectory", ["epi", "spiral"])
def test_tracking_costs_no_tsnr_and_keeps_the_activation(tmp_path, trajectory):
    scanner = replace(RUN, trajectory=trajectory, slices=1, repetitions=60, noise=0.005, block_s=20)
    raw, fieldmap = Scan.of(scanner).write(tmp_path / "raw.h5"), true_map(scanner, tmp_path)
    design, found = np.column_stack([np.ones(60), scanner.response()]), []
    for flag in ("--no-track-drift", "--track-drift"):
        series = correct(raw, "--fieldmap", fieldmap, flag)
        (mean, _), residual = np.linalg.lstsq(design, series[scanner.mask()].T)[:2]
        amplitude = np.linalg.lstsq(design, series[scanner.active()].mean(axis=0))[0][1]
        found.append((np.median(mean / np.sqrt(residual)), amplitude))
    assert found[1][0] > 0.99 * found[0][0]
    assert found[1][1] == pytest.approx(found[0][1], rel=0.02)
    assert found[0][1] > 0.01


def test_the_first_echo_unwraps_the_later_ones(tmp_path):
    scanner = replace(RUN, repetitions=3, echo_times_s=(0.015, 0.04, 0.065), drift_hz=20)
    correct((Scan.of(scanner), tmp_path), "--track-drift", "--table", tmp_path / "t.tsv")
    for row in rows_of(tmp_path / "t.tsv"):
        assert float(row["drift_hz"]) == pytest.approx(10 * int(row["repetition"]), abs=0.1)


def test_drift_without_an_echo_time_is_refused(tmp_path):
    scan = Scan.of(replace(RUN, trajectory="spiral", repetitions=2)).edit("<TE>.*</TE>", "")
    with pytest.raises(InputError, match="--track-drift needs"):
        correct((scan, tmp_path), "--track-drift")


@pytest.mark.parametrize(("moved_mm", "warned"), [(0.5, False), (9, True)])
def test_a_head_that_leaves_its_map_is_reported(tmp_path, moved_mm, warned):
    scanner = replace(RUN, matrix=(48, 48), repetitions=1, centre_m=(0, 0, -0.012))
    scan, later = Scan.of(scanner), Scan.of(replace(scanner, centre_m=(0, 1e-3 * moved_mm, -0.012)))
    for one, other in zip(list(scan.acquisitions), later.acquisitions, strict=True):
        scan.acquisitions.append(changed(one, other.data, repetition=1))
    raw, fieldmap = scan.write(tmp_path / "raw.h5"), true_map(scanner, tmp_path)
    text = run("correct", raw, "--fieldmap", fieldmap, "--track-drift", "-o", tmp_path / "out.nii")
    assert ("the head has moved" in text) == warned


@pytest.mark.parametrize(
    ("changes", "counter"),
    [
        ({}, "kspace_encode_step_1"),
        ({"trajectory": "epi", "shots": 4, "echo_times_s": (0.02,)}, "segment"),
        (
            {"trajectory": "spiral", "shots": 8, "readout_s": 0.008, "fov_m": (0.26, 0.26)},
            "kspace_encode_step_1",
        ),
    ],
    ids=["lines", "segmented EPI", "interleaved spiral"],
)
def test_line_phases_are_removed_with_the_field(tmp_path, changes, counter):
    scanner, table = replace(LINES, **changes), tmp_path / "t.tsv"
    phases = np.radians(45) * np.random.default_rng(1).standard_normal((2, 64))
    scan = Scan.of(scanner).map(
        lambda a: changed(a, a.data * np.exp(1j * phases[a.idx.repetition, getattr(a.idx, counter)]))
    )
    raw, fieldmap = scan.write(tmp_path / "raw.h5"), ("--fieldmap", true_map(scanner, tmp_path))
    clean, mask = correct((Scan.of(scanner), tmp_path), *fieldmap), scanner.mask()
    ghosted, fixed = correct(raw, *fieldmap), correct(raw, *fieldmap, "--line-phase", "--table", table)
    # The lines' mean slope is a shift, which nothing can know. The second frame is registered to the first.
    waves = np.exp(2j * np.pi * np.outer(np.linspace(-1, 1, 81), np.fft.fftfreq(64)))
    moved = np.fft.ifft(np.fft.fft(clean[:, :, 0, 0])[None] * waves[:, None])[..., None]
    assert min(physics.error(fixed[..., 0], one, mask) for one in moved) < 0.03
    assert physics.error(fixed[..., 1], fixed[..., 0], mask) < 0.03
    assert physics.error(ghosted[..., 0], clean[..., 0], mask) > 0.06
    for row in rows_of(table):
        assert len(row["line_phases_rad"].split(",")) == changes.get("shots", 64)
        assert 0.2 < float(row["line_phase_rms_rad"]) < 1.2
        assert row["doubt"] == "n/a"


def test_clean_lines_are_left_alone_and_hopeless_ones_flagged(tmp_path):
    raw = Scan.of(LINES).write(tmp_path / "raw.h5")
    assert difference(correct(raw, "--line-phase"), correct(raw)) < 1e-5
    random = np.random.default_rng(0)
    noise = Scan.of(LINES).map(lambda a: changed(a, random.standard_normal((4, 256)).view(complex)))
    text = run(
        "correct",
        noise.write(tmp_path / "noise.h5"),
        "--line-phase",
        "--table",
        tmp_path / "t.tsv",
        "-o",
        tmp_path / "o.nii",
    )
    assert "left as they are" in text
    assert all(row["doubt"] != "n/a" for row in rows_of(tmp_path / "t.tsv"))
    with pytest.raises(InputError, match="one effect twice"):
        correct(raw, "--line-phase", "--track-drift")
    with pytest.raises(InputError, match="single shot"):
        correct((Scan.of(RUN), tmp_path), "--line-phase")


def test_spiral_in_out_gives_both_images_and_their_blend(tmp_path):
    scanner = replace(
        RUN,
        trajectory="spiral-in-out",
        slices=1,
        repetitions=2,
        readout_s=0.03,
        t2_star_s=0.025,
        field_scale=0.3,
    )
    raw = Scan.of(scanner).write(tmp_path / "raw.h5")
    run("correct", raw, "--fieldmap", true_map(scanner, tmp_path), "-o", tmp_path / "o.nii")
    blend, inward, outward = (load(tmp_path / f"o{tag}.nii")[..., 0] for tag in ("", "_in", "_out"))
    mask = scanner.mask()
    # The inward half reads the edge of k-space early, so it is sharpened, and the outward half is blurred.
    assert np.std(inward[mask]) > 1.1 * np.std(outward[mask])
    assert physics.error(blend, (inward**2 + outward**2) / (inward + outward), mask) < 0.01
    assert physics.error(blend, scanner.truth(), mask) < 0.06


def test_echoes_are_combined_by_t2_star_and_saved_as_bids(tmp_path):
    times_s = np.array([0.014, 0.034, 0.054])
    scanner = replace(RUN, repetitions=2, echo_times_s=tuple(times_s), t2_star_s=0.04, field_scale=0.2)
    raw = Scan.of(scanner).write(tmp_path / "sub-1_task-rest.h5")
    options = ("--fieldmap", true_map(scanner, tmp_path), "--combine-echoes")
    run("correct", raw, *options, "-o", tmp_path / "o.nii")
    *echoes, combined = (load(tmp_path / f"o{tag}.nii") for tag in ("", "_echo-2", "_echo-3", "_combined"))
    weights, mask = times_s * np.exp(-times_s / 0.04), scanner.mask()
    assert difference(combined[mask], np.tensordot(weights / weights.sum(), echoes, 1)[mask]) < 0.01
    options += ("--method", "auto", "--workers", 1, "--bids", tmp_path / "bids")
    assert "give --scale 10000" in run("refine", raw, *options)
    assert "--scale" not in run("refine", raw, *options, "--scale", 1e4)
    start = str(tmp_path / "bids/sub-1/func/sub-1_task-rest")
    assert np.allclose(load(start + "_desc-rtcorrCombined_bold.nii.gz"), 1e4 * combined, atol=0.1)
    for number, time_s in enumerate(times_s, 1):
        sidecar = Path(f"{start}_echo-{number}_desc-rtcorr_bold.json")
        assert json.loads(sidecar.read_text())["EchoTime"] == pytest.approx(time_s)


def test_a_consumer_can_have_the_combined_echo(tmp_path, serve):
    scanner = replace(RUN, repetitions=3, echo_times_s=(0.014, 0.034), t2_star_s=0.04)
    raw, service = Scan.of(scanner).write(tmp_path / "raw.h5"), serve("--combine-echoes")
    options = ("watch", "--from", service.publish, "--to", f"folder:{tmp_path / 'fed'}", "--echo")
    watchers = [scans.start(*options, echo) for echo in (3000, 7)]
    until(lambda: service.metric("rtcorr_subscribers") == 2)
    run("send", raw, "--to", service.ingest, "--rate", "max")
    scans.finish(watchers[0])
    assert "no echo 7" in scans.finish(watchers[1], 1)
    run("correct", raw, "--combine-echoes", "-o", tmp_path / "o.nii")
    fed = np.stack([load(path) for path in sorted((tmp_path / "fed").glob("*.nii"))], -1)
    assert difference(fed, load(tmp_path / "o_combined.nii")) < 1e-5

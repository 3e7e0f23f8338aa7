"""Unfolding from few reference lines, with noise and a tight FOV: measured, and on the realistic head."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import binary_dilation

import physics
import rtcorr
from rtcorr.analysis.masks import object_mask
from rtcorr.pipeline import slice_plan
from scans import Scan, correct, difference, run, true_map
from unfolding import WholeHead, cartesian, folded, measured_echoes

# The FOV is 165 mm along phase, so scalp and brain wrap round. In a FOV that holds it all,
# this coarse scan is 5% from the truth by column, and 7% by iteration.
TIGHT = WholeHead(
    "epi", (48, 36), 1, 1, 16, fov_m=(0.22, 0.165), centre_m=(0.004, -0.006, 0.005), acceleration=3,
    reference="gre", sub_slices=1,
)  # fmt: skip


def error_of(scanner, folder, *options, scan=None, mask=None):
    image = correct((scan or Scan.of(scanner), folder), "--fieldmap", true_map(scanner, folder), *options)
    return physics.error(image[..., 0], scanner.truth(), scanner.unwrapped() if mask is None else mask)


@pytest.mark.parametrize(
    ("rows", "noise", "lines", "most_error", "most_alias"),
    [(64, 0, 24, 0.01, 0.05), (64, 0, 12, 0.012, 0.06), (64, 0.03, 24, 0.075, 0.3), (48, 0, 24, 0.025, 0.05)],
)
def test_a_measured_scan_unfolds_threefold(measured, tmp_path, rows, noise, lines, most_error, most_alias):
    echoes = folded(measured_echoes(measured), rows)
    full = correct((cartesian(echoes[1]), tmp_path)).squeeze()
    inside = object_mask(full)
    mean = full[inside].mean()
    echoes = echoes + noise * mean * np.random.default_rng(0).standard_normal((*echoes.shape, 2)) @ [1, 1j]
    image = correct((cartesian(echoes[1], echoes[0], 3, lines), tmp_path)).squeeze()
    assert difference(image[inside], full[inside]) < most_error
    assert image[~binary_dilation(inside, iterations=2)].max() < most_alias * mean


@pytest.mark.parametrize(
    ("changes", "options", "most"),
    [
        ({}, (), 0.045),
        ({}, ("--regularisation", 0), 0.08),
        ({"reference": "epi"}, (), 0.05),  # Its ghost is fitted with no background to go by.
        ({"coils": 32, "noise_scan": True}, (), 0.05),
        ({"concomitant_t": 3.0}, ("--concomitant",), 0.06),  # Not by column.
        ({"acceleration": 1, "multiband": 2, "slices": 2, "thickness_m": 0.02}, ("--multiband", 2), 0.04),
    ],
    ids=str,
)
def test_a_head_that_is_wider_than_the_fov_leaves_no_alias(tmp_path, changes, options, most):
    assert error_of(replace(TIGHT, **changes), tmp_path, *options) < most


@pytest.mark.parametrize("options", [(), ("--pixel-basis", "rect")], ids=str)
def test_what_lies_in_the_phase_oversampling_stays_out_of_the_image(tmp_path, options):
    mask = TIGHT.mask()
    mask[:, [0, 1, -2, -1]] = False
    assert error_of(TIGHT, tmp_path, *options, scan=TIGHT.oversampled(48), mask=mask) < (
        0.085 if options else 0.04
    )


def test_a_wrap_that_cannot_be_removed_is_told(tmp_path, monkeypatch):
    monkeypatch.setattr(slice_plan, "has_columns", lambda _: False)
    for scanner in (TIGHT, TIGHT.with_rows(54)):
        raw = Scan.of(scanner).write(tmp_path / f"{scanner.matrix[1]}.h5")
        said = run("correct", raw, "--pixel-basis", "rect", "-o", raw.with_suffix(".nii"))
        assert ("wider than the FOV" in " ".join(said.split())) == (scanner is TIGHT)


def test_live_equals_offline_and_a_recording_that_names_no_sensitivities_had_walshs(serve, tmp_path):
    scan, options = Scan.of(TIGHT), ("--fieldmap", true_map(TIGHT, tmp_path))
    service = serve(*options)
    with rtcorr.Subscriber(service.publish, timeout_s=60) as subscriber:
        with rtcorr.Sender(service.ingest) as sender:
            sender.start(scan.xml)
            sender.send(scan.acquisitions)
        (live,) = subscriber.next_run()
    service.stop()
    offline, walsh = (correct((scan, tmp_path), *options, *o) for o in ((), ("--sensitivities", "walsh")))
    assert difference(np.abs(live.data).squeeze(), offline.squeeze()) < 1e-5
    recording = shutil.copytree(service.runs[0], tmp_path / "run")
    assert difference(correct(recording), offline) < 1e-5 < 0.1 < difference(walsh, offline)
    description = json.loads((path := recording / "run.json").read_text())
    del description["settings"]["sensitivities"]
    path.write_text(json.dumps(description))
    assert difference(correct(recording), walsh) < 1e-5

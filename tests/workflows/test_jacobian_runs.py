"""A spiral's Jacobian through the commands: recordings, refinement and `check`."""

import json
from dataclasses import replace

import numpy as np
import pytest

from rtcorr.formats.mrd_hdf5 import write_hdf5
from scans import SPIRAL, correct, difference, load, run, true_map

STEEP = replace(SPIRAL, slices=1, repetitions=2, coils=2, shots=2, centre_m=(0, 0, -0.01))


def write(scanner, folder):
    write_hdf5(folder / "raw.h5", scanner.xml, scanner.blocks())
    return folder / "raw.h5", "--fieldmap", true_map(scanner, folder)


def refine(*arguments, output):
    run("refine", *arguments, "-o", output, "--workers", 1)
    return load(output)


@pytest.fixture(scope="module")
def steep(tmp_path_factory):
    scan = write(STEEP, tmp_path_factory.mktemp("steep"))
    plain, full = (correct(*scan, "--method", "exact", "--jacobian", how) for how in ("auto", "full"))
    assert difference(plain, full) > 0.03
    return scan, plain, full


def test_a_recording_gives_its_live_result_and_its_refinement_keeps_that(steep, serve, tmp_path):
    (raw, *fieldmap), plain, full = steep
    service = serve(*fieldmap)
    run("send", raw, "--to", service.ingest, "--rate", "max")
    recording = service.runs[-1]
    np.testing.assert_array_equal(correct(recording), correct(raw, *fieldmap))
    assert difference(refine(recording, "--method", "exact", output=tmp_path / "new.nii"), full) < 1e-5

    # Release b4313a5 wrote no such key, and gave a spiral no Jacobian whatever the setting.
    description = json.loads((recording / "run.json").read_text())
    del description["spiral_jacobian"]
    for setting in ("auto", "full"):
        description["settings"]["jacobian"] = setting
        (recording / "run.json").write_text(json.dumps(description))
        np.testing.assert_array_equal(correct(recording), correct(raw, *fieldmap, "--jacobian", "none"))
    assert difference(correct(recording, "--method", "exact"), plain) < 1e-5
    np.testing.assert_array_equal(correct(recording, "--jacobian", "auto"), correct(raw, *fieldmap))


def test_no_stage_undoes_it(steep, tmp_path):
    (scan, plain, full), output = steep, tmp_path / "out.nii"
    assert difference(refine(*scan, "--method", "exact", output=output), plain) < 1e-5
    ladder = ("--levels", 8, "--stage", "method=svd,tolerance=0.001")
    inside = STEEP.mask()
    assert difference(refine(*scan, *ladder, output=output)[inside], full[inside]) < 0.002
    facts = json.loads(output.with_suffix(".json").read_text())["RTCorr"]
    assert (facts["Method"], facts["SpiralJacobian"]) == ("svd", True)
    assert facts["Error"] < 0.002
    assert difference(refine(*scan, "--method", "exact", output=output)[inside], full[inside]) < 0.002


@pytest.mark.parametrize(("field_scale", "advised"), [(0.1, False), (1.5, True)])
def test_check_says_when_the_solver_is_clearly_better(tmp_path, field_scale, advised):
    scanner = replace(STEEP, matrix=(48, 48), readout_s=0.02, echo_times_s=(0.003,), noise=0.001)
    scanner = replace(scanner, centre_m=(0, 0, -0.025), field_scale=field_scale)
    scan = write(scanner, tmp_path)
    assert ("--method iterative would be clearly better" in run("check", *scan)) == advised
    truth, inside = scanner.truth(), scanner.mask()
    one_pass, solved = (
        difference(correct(*scan, "--method", method)[..., 0][inside], truth[inside])
        for method in ("auto", "iterative")
    )
    assert (solved < one_pass - 0.02) == advised

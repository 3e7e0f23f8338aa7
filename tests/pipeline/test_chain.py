"""What the chain allows: maps that change, volume stages, and options that say when they do nothing."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

import physics
from rtcorr.fieldmaps.fieldmap import FieldMap
from rtcorr.formats.mrd_header import parse_header
from rtcorr.pipeline import chain, slice_plan
from rtcorr.pipeline.settings import Settings
from rtcorr.pipeline.setup import Setup
from rtcorr.pipeline.volume_chain import LiveVolumes
from rtcorr.simulate.scanner import Scanner
from rtcorr.workflows.correct import correct_blocks
from rtcorr_refine import workers
from scans import EPI, SPIRAL, Scan, correct, difference, load, run, true_map


def context(scanner, **options):
    fieldmap = FieldMap(scanner.fieldmap_hz(), np.ones(scanner.mask().shape, bool), scanner.affine)
    return Setup(Settings(**options), fieldmap).for_run(parse_header(scanner.xml), lambda _: None)


def images(blocks, run):
    correct_blocks(blocks, run, (results := []).append)
    return [result.image for result in results]


@pytest.mark.parametrize("scanner", [SPIRAL, EPI], ids=["spiral", "epi"])
@pytest.mark.parametrize("method", ["auto", "segmented", "chebyshev", "iterative"])
def test_a_new_map_is_applied_with_no_new_search(scanner, method, monkeypatch):
    before = replace(scanner, slices=1, repetitions=2, field_scale=0.6, noise=0, centre_m=(0, 0, -0.01))
    after, searches, search = replace(before, field_scale=0.4), [], slice_plan.search
    blocks = [next(before.blocks()), list(after.blocks())[1]]
    changing, later = context(before, method=method), context(after, method=method)
    wanted, stale = images(after.blocks(), later)[1], images(blocks, context(before, method=method))[1]
    sources = changing.maps.on_slice, later.maps.on_slice
    changing.maps.on_slice = lambda counter, affine, repetition=0: sources[repetition](counter, affine)
    monkeypatch.setattr(slice_plan, "search", lambda *given: searches.append(1) or search(*given))
    errors = [
        physics.error(one.data, wanted.data, before.mask()[..., 0])
        for one in (images(blocks, changing)[1], stale)
    ]
    assert len(searches) == 1
    assert errors[0] < errors[1] / 3


def running_sum(run):
    total = 0

    def stage(volume):
        nonlocal total
        total = total + np.abs(volume.data)
        return replace(volume, data=total)

    return [stage]


def test_a_volume_stage_runs_live_offline_and_in_refinement(tmp_path, serve, monkeypatch):
    raw, options = Scan.of(SPIRAL).write(tmp_path / "raw.h5"), ("--fieldmap", true_map(SPIRAL, tmp_path))
    wanted = np.cumsum(correct(raw, *options), axis=-1)
    run("send", raw, "--to", (service := serve(*options)).ingest, "--rate", 100)
    service.stop()
    monkeypatch.setattr(chain, "volume_stages", running_sum)
    assert difference(correct(raw, *options), wanted) < 1e-5

    volumes, live = [], context(SPIRAL)
    correct_blocks(SPIRAL.blocks(), live, sink := LiveVolumes(live, lambda: SPIRAL.slices, volumes.append))
    sink.close(ending=True)
    assert difference(np.stack([volume.data for volume in volumes], -1), wanted) < 0.01

    # Other processes would not have the stage.
    monkeypatch.setattr(workers, "ProcessPoolExecutor", lambda count, *_: ThreadPoolExecutor(count))
    run("refine", service.runs[0], "--method", "auto", "--workers", 1, "-o", tmp_path / "refined.nii")
    assert difference(load(tmp_path / "refined.nii"), wanted) < 0.01


def test_an_epi_says_what_it_ignores_and_measures_its_error(tmp_path):
    raw, fieldmap = Scan.of(EPI).write(tmp_path / "raw.h5"), true_map(EPI, tmp_path)
    options = ("--method", "iterative", "--iterations", 3, "--basis", "chebyshev")
    text = run("correct", raw, "-o", tmp_path / "out.nii", "--fieldmap", fieldmap, *options)
    assert "--iterations has no effect on this scan" in text
    assert "--basis has no effect on this scan" in text
    errors = [
        images(one.blocks(), context(one, method="iterative"))[0].expected_error
        for one in (replace(EPI, field_scale=scale, repetitions=1) for scale in (0.2, 1))
    ]
    assert 0 < errors[0] < errors[1]


def test_multiband_takes_phase_oversampling(tmp_path):
    scanner = Scanner(
        "epi", (32, 40), 4, 1, 12, fov_m=(0.22, 0.275), thickness_m=0.02, field_scale=0.3, noise=0.001,
        helmet=True, multiband=2, caipi=2,
    )  # fmt: skip
    options = ("--fieldmap", true_map(scanner, tmp_path), "--multiband", 2)
    whole = correct((Scan.of(scanner), tmp_path), *options)[:, 4:36, :, 0]
    scan = Scan.of(scanner).edit(r"(<reconSpace>.*?<y>)40(.*?<y>)275", r"\g<1>32\g<2>220")
    assert physics.error(correct((scan, tmp_path), *options)[..., 0], whole, scanner.mask()[:, 4:36]) < 0.03

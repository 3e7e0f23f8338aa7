"""`rtcorr refine`: ladders, checkpoints, workers and clusters."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

import physics
import rtcorr
from rtcorr.formats.mrd_hdf5 import write_hdf5
from scans import EPI, SPIRAL, Scan, correct, difference, finish, load, run, save, start, true_map
from service import free_port, scrape, until

LONG = replace(SPIRAL, slices=4, repetitions=60, shots=1)
LEVELS_128 = ("--method", "segmented", "--levels", 128, "--jacobian", "full")
# Tens of milliseconds per frame, so that there is time to kill something.
SLOW = ("--method", "exact", "--jacobian", "full")


def refine(raw, output, *options, workers=1):
    return run("refine", raw, "-o", output, "--workers", workers, *options)


def facts(output):
    return json.loads(output.with_name(output.name.partition(".")[0] + ".json").read_text())["RTCorr"]


def outcomes(output):
    return [(step["origin"], step["outcome"]) for step in facts(output)["Stages"]]


def write(scanner, folder):
    write_hdf5(folder / "raw.h5", scanner.xml, scanner.blocks())
    return folder / "raw.h5", ("--fieldmap", true_map(scanner, folder))


def record(service, raw):
    run("send", raw, "--to", service.ingest, "--rate", "max")
    return service.runs[-1]


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    raw, fieldmap = write(LONG, tmp_path_factory.mktemp("long"))
    return raw, fieldmap, correct(raw, *fieldmap, *LEVELS_128), correct(raw, *fieldmap, *SLOW)


@pytest.mark.parametrize("workers", [1, 3])
def test_a_stage_equals_correct(tmp_path, long, workers):
    raw, fieldmap, expected, exact = long
    refine(raw, output := tmp_path / "out.nii.gz", *fieldmap, "--levels", "4,128", workers=workers)
    assert np.array_equal(load(output), expected)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.html", "out.json", "out.nii.gz"]

    coarse, mask = correct(raw, *fieldmap, "--levels", 4), LONG.mask()
    first, second = facts(output)["Stages"]
    assert first["error"] == pytest.approx(physics.error(coarse[..., 1], exact[..., 1], mask), rel=0.2)
    assert second["error"] == pytest.approx(physics.error(expected[..., 1], exact[..., 1], mask), rel=0.3)
    assert second["change"] == pytest.approx(physics.error(coarse[..., 0], expected[..., 0], mask), rel=0.2)


def test_several_runs_of_every_form(tmp_path, serve):
    """An EPI as a stream file and as a recording, two echoes, and a file that is cut short."""
    scanner = replace(EPI, repetitions=5)
    fieldmap = ("--fieldmap", true_map(scanner, tmp_path))
    (stream := tmp_path / "stream.mrd").write_bytes(Scan.of(scanner).stream())
    (cut := tmp_path / "cut.mrd").write_bytes(stream.read_bytes()[:-900])
    echoes = replace(SPIRAL, slices=2, repetitions=5, echo_times_s=(0.02, 0.04))
    echoes = Scan.of(echoes).write(tmp_path / "echoes.h5")
    recorded, out = record(serve(), stream), tmp_path / "out"
    errors = finish(start("refine", cut, stream, recorded, echoes, "-o", out, *fieldmap, "--levels", 128), 1)
    assert "cut.mrd: " in errors
    assert "1 of 4 runs failed" in errors
    assert "Traceback" not in errors
    assert not (out / "cut.nii.gz").exists()
    for name in ("stream", recorded.name):
        assert np.array_equal(load(out / f"{name}.nii.gz"), correct(stream, *fieldmap, *LEVELS_128))
    run("correct", echoes, "-o", tmp_path / "echoes.nii.gz", *fieldmap, *LEVELS_128)
    for name in ("echoes.nii.gz", "echoes_echo-2.nii.gz"):
        assert np.array_equal(load(out / name), load(tmp_path / name))
    assert json.loads((out / "echoes_echo-2.json").read_text())["EchoTime"] == 0.04


def test_the_default_ladder_passes_the_direct_sum(tmp_path, long, serve):
    raw, fieldmap, _, exact = long
    recorded = record(serve(*fieldmap), raw)
    refine(recorded, output := tmp_path / "out.nii")
    assert outcomes(output)[:2] == [("live images", "found"), ("raw data", "skipped")]
    assert np.array_equal(
        load(output), correct(raw, *fieldmap, "--method", "iterative", "--jacobian", "full")
    )
    live_error = physics.error(correct(recorded), exact, LONG.mask())
    one_pass, solved = facts(output)["Stages"][-2:]
    assert (one_pass["coil_shortcuts"], one_pass["outcome"]) == (False, "written")
    assert one_pass["error"] < min(live_error / 4, 5e-4)
    assert solved["error"] < 0.005
    errors = [physics.error(image[..., 0], LONG.truth(), LONG.mask()) for image in (load(output), exact)]
    assert errors[0] < errors[1]

    written = output.stat().st_mtime_ns
    assert "up to date" in refine(recorded, output)
    assert "skipped" in refine(recorded, output, "--levels", 16)
    assert output.stat().st_mtime_ns == written
    refine(recorded, output, "--levels", 16, "--every-stage")
    assert np.array_equal(load(output), correct(raw, *fieldmap, "--levels", 16))

    # The live images are better than this ladder, so they are the result.
    refine(recorded, output := tmp_path / "coarse.nii", "--levels", 4)
    assert outcomes(output)[1:] == [("raw data", "skipped"), ("live images", "written")]
    assert difference(load(output), correct(recorded)) < 1e-5

    # Another map is another aim, however coarse its stage.
    refine(recorded, output, "--levels", 4, "--fieldmap-offset", 9, "--complex")
    assert np.array_equal(load(output), correct(recorded, "--levels", 4, "--fieldmap-offset", 9, "--complex"))


def test_stages_from_flags_and_config_and_stopping_early(tmp_path, long):
    raw, fieldmap, *_ = long
    (config := tmp_path / "site.toml").write_text(
        'levels = 2\n[refine]\nstop-below = 0.05\nstages = [{levels = 6}, {levels = 16}, {method = "exact"}]'
    )
    for _ in range(2):
        refine(raw, output := tmp_path / "out.nii", *fieldmap, "--config", config)
        assert [step["levels"] for step in facts(output)["Stages"]] == [6, 16]
    refine(raw, output, *fieldmap, "--config", config, "--stage", "method=svd, levels=7,coil-combination=rss")
    expected = correct(raw, *fieldmap, "--method", "svd", "--levels", 7, "--coil-combination", "rss")
    assert np.array_equal(load(output), expected)


@pytest.mark.parametrize("scanner", [SPIRAL, EPI], ids=["spiral", "epi"])
def test_from_images_needs_no_raw_data(tmp_path, serve, scanner):
    raw, fieldmap = write(scanner, tmp_path)
    stale = save(tmp_path / "stale.nii", 0.9 * scanner.fieldmap_hz() + 6, scanner.affine)
    coarse, wrong = (
        record(serve(*options), raw) for options in ((*fieldmap, "--levels", 6), ("--fieldmap", stale))
    )
    best = correct(raw, *fieldmap, *SLOW, "--complex")
    for number, recorded in enumerate((coarse, wrong)):
        live = correct(recorded)
        (recorded / "raw.journal").unlink()
        refine(recorded, output := tmp_path / f"out{number}.nii", "--from-images", "--complex", *fieldmap)
        errors = [physics.error(image, best, scanner.mask()) for image in (live, load(output))]
        assert errors[1] < 0.6 * errors[0], errors
        assert difference(abs(load(output)[scanner.mask()]), abs(best[scanner.mask()])) < errors[0]
        assert (facts(output)["Origin"], facts(output)["Error"]) == ("refined live images", None)
    # The phase is that of the new map too. With coils it is relative, so the first run shows it.
    assert difference(load(tmp_path / "out0.nii")[scanner.mask()], best[scanner.mask()]) < 0.05
    with pytest.raises(rtcorr.InputError, match="--conjugate cannot be changed without the raw data"):
        refine(coarse, output, "--from-images", "--conjugate")


@pytest.mark.parametrize(
    ("scanner", "options", "message"),
    [
        (SPIRAL, ("--coil-combination", "rss"), "no phase"),
        (SPIRAL, ("--method", "none"), "no field map"),
        (replace(SPIRAL, trajectory="spiral-in-out"), ("--no-spiral-halves",), "same k at different times"),
        (replace(SPIRAL, trajectory="spiral-in-out"), (), "blended or iterative"),
    ],
)
def test_images_that_cannot_be_refined_are_refused(tmp_path, serve, scanner, options, message):
    raw, fieldmap = write(scanner, tmp_path)
    with pytest.raises(rtcorr.InputError, match=message):
        refine(record(serve(*fieldmap, *options), raw), tmp_path / "out/a.nii", "--from-images")
    assert list((tmp_path / "out").iterdir()) == []


def stored_frames(folder):
    try:
        return sum(path.stat().st_size for path in folder.glob(".*.refine/*/*.journal")) // (
            32 * 32 * 4 + 500
        )
    except FileNotFoundError:  # A stage has just been put in place.
        return 0


def workers_of(process):
    return [worker for server in psutil.Process(process.pid).children() for worker in server.children()]


def test_a_killed_worker_is_replaced(tmp_path, long):
    raw, fieldmap, _, exact = long
    job = start("refine", raw, "-o", tmp_path / "out.nii", *fieldmap, *SLOW, "--workers", 2)
    until(lambda: stored_frames(tmp_path) > 20)
    workers_of(job)[0].kill()
    assert "Traceback" not in finish(job)
    assert np.array_equal(load(tmp_path / "out.nii"), exact)


@pytest.mark.parametrize("changed", [False, True], ids=["same map", "another map"])
def test_a_killed_job_resumes_but_never_with_stale_parts(tmp_path, long, changed):
    raw, _, _, exact = long
    output, fieldmap = tmp_path / "out.nii", ("--fieldmap", true_map(LONG, tmp_path))
    options = (*fieldmap, "--stage", "levels=4", "--stage", "method=exact")
    job = start("refine", raw, "-o", output, *options, "--workers", 2)
    # The first stage's checkpoints outlast its sidecar by a moment.
    until(lambda: (tmp_path / "out.json").exists() and not any(tmp_path.glob(f".*/{facts(output)['Key']}")))
    until(lambda: stored_frames(tmp_path) > 30)
    workers = workers_of(job)
    job.send_signal(signal.SIGSTOP)
    for worker in workers:
        worker.suspend()
    with pytest.raises(rtcorr.InputError, match="another rtcorr refine is working"):
        refine(raw, output, *options)
    job.kill()
    for worker in workers:
        worker.resume()
    job.communicate()  # The pipes close only when the workers have gone too.
    assert np.array_equal(load(output), correct(raw, *fieldmap, "--levels", 4))

    stored = stored_frames(tmp_path)
    torn = max(tmp_path.glob(".*.refine/*/*.journal"), key=lambda path: path.stat().st_size)
    os.truncate(torn, torn.stat().st_size - 100)
    if changed:
        save(fieldmap[1], LONG.fieldmap_hz() + 10, LONG.affine)
        exact = correct(raw, *fieldmap, *SLOW)
    reused = re.search(r"with (\d+) frames from checkpoints", text := refine(raw, output, *options))
    assert reused is None if changed else int(reused[1]) >= stored - 2
    assert ("4 levels" in text) == changed
    assert np.array_equal(load(output), exact)
    assert not list(tmp_path.glob(".*"))


def test_on_a_dask_cluster(tmp_path, long):
    from distributed import Client

    raw, fieldmap, expected, exact = long
    port = free_port()
    address, local = (
        f"tcp://127.0.0.1:{port}",
        ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"),
    )
    with ExitStack() as stack:

        def dask(*arguments):
            command = [Path(sys.executable).with_name("dask"), *map(str, arguments), *local]
            process = stack.enter_context(subprocess.Popen(command, stderr=subprocess.DEVNULL, cwd=tmp_path))
            stack.callback(process.kill)
            return process

        dask("scheduler", "--port", port)
        workers = [dask("worker", address, "--nthreads", 1, "--no-nanny") for _ in range(2)]
        client = stack.enter_context(Client(address, timeout=100))
        client.wait_for_workers(2)
        output = tmp_path / "out.nii"
        run("refine", raw, "-o", output, *fieldmap, "--levels", "32,128", "--scheduler", address)
        assert np.array_equal(load(output), expected)
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        job = start("refine", raw, "-o", output, *fieldmap, *SLOW, "--scheduler", address)
        until(lambda: stored_frames(tmp_path) > 20)
        workers[0].kill()
        finish(job)
        assert np.array_equal(load(output), exact)


def test_follow_refines_finished_runs_and_waits_for_live_ones(tmp_path, long, serve):
    raw, fieldmap, _, exact = long
    service = serve(*fieldmap)
    first = record(service, raw)
    refined = service.data / "refined"
    with rtcorr.Sender(service.ingest) as sender:
        sender.start(LONG.xml)
        until(lambda: len(service.runs) == 2)
        follower = start("refine", "--follow", service.data, *SLOW, "--http", "127.0.0.1:0", "--workers", 1)
        try:
            address = re.search(r"http://(.*)/metrics", follower.stdout.readline())[1]
            until(lambda: scrape(address, "rtcorr_refine_runs_waiting") == 1)
            until(lambda: scrape(address, "rtcorr_refine_paused") == 1)
            assert {process.nice() for process in until(lambda: workers_of(follower))} == {19}
            time.sleep(4)
            assert not list(refined.glob(".*.refine/*.npz"))
            for block in LONG.blocks():
                sender.send(block)
        except BaseException:
            follower.kill()
            raise
    try:
        until(lambda: scrape(address, "rtcorr_refine_runs_total", outcome="refined") == 2, 250)
        assert scrape(address, "rtcorr_refine_frames_total") == 2 * LONG.slices * LONG.repetitions
        assert scrape(address, "rtcorr_refine_paused") == 0
    finally:
        follower.terminate()
        finish(follower)
    assert np.array_equal(load(refined / f"{first.name}.nii.gz"), exact)
    assert len(list(refined.glob("*.nii.gz"))) == len(service.runs) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("--levels", "32,x"), "--levels is '32,x', but must list level counts"),
        (("--stage", "svd"), "must be like method=svd"),
        (("--stage", "levls=3"), "stage 1 has an unknown key 'levls'; did you mean levels"),
        (("--from-images",), "needs a finished recording"),
        (("--subject", "01"), "add --bids"),
        (("--follow", "."), "either the runs"),
        (("--fieldmap", "absent.nii"), "does not exist"),
    ],
)
def test_bad_options_leave_nothing_behind(tmp_path, long, options, message):
    with pytest.raises(rtcorr.InputError, match=message):
        refine(long[0], tmp_path / "out.nii", *long[1], *options)
    assert list(tmp_path.iterdir()) == []


def test_nothing_is_lost_or_passed_off_as_whole(tmp_path):
    fieldmap, output = ("--fieldmap", true_map(SPIRAL, tmp_path), "--levels", 8), tmp_path / "out.nii"
    scan = Scan.of(replace(SPIRAL, repetitions=5))
    del scan.acquisitions[-18]
    raw = scan.write(tmp_path / "raw.h5")
    with pytest.raises(rtcorr.InputError, match="give --fieldmap"):
        refine(raw, output)
    with pytest.raises(rtcorr.InputError, match="only 3 of its 4 readouts; --keep-incomplete"):
        refine(raw, output, *fieldmap)
    assert not output.exists()
    assert "15 frames from checkpoints" in refine(raw, output, *fieldmap, "--keep-incomplete")
    assert np.array_equal(load(output), correct(raw, *fieldmap, "--keep-incomplete"))
    assert "only 3 of its 4 readouts" in facts(output)["Warnings"][0]

    # A damaged result does not count as one.
    os.truncate(output, 1000)
    refine(raw, output, *fieldmap, "--keep-incomplete")
    assert load(output).shape == (32, 32, 3, 5)
    (tmp_path / "out.json").write_text('{"EchoTime": 0.03}')
    with pytest.raises(rtcorr.InputError, match="is not from rtcorr refine"):
        refine(raw, output, *fieldmap)


def test_a_recording_keeps_its_own_map_and_its_doubts(tmp_path, serve):
    scan = Scan.of(SPIRAL)
    service = serve("--fieldmap", true_map(SPIRAL, tmp_path))
    with pytest.raises(KeyboardInterrupt), rtcorr.Sender(service.ingest) as sender:  # noqa: PT012
        sender.start(scan.xml)
        sender.send(scan.acquisitions[:30])
        sender.wait(1)
        raise KeyboardInterrupt
    (recorded,) = until(lambda: [path.parent for path in service.data.glob("runs/*/end.json")])
    save(tmp_path / "today.nii", SPIRAL.fieldmap_hz() + 40, SPIRAL.affine)
    (config := tmp_path / "site.toml").write_text('fieldmap = "today.nii"\n[scanner]\nfieldmap_sign = -1')
    refine(recorded, output := tmp_path / "out.nii", "--levels", 8, "--config", config)
    expected = correct(recorded, "--levels", 8, "--keep-incomplete")
    assert np.array_equal(load(output), expected[..., :2])
    assert np.array_equal(correct(recorded, "--levels", 8, "--keep-incomplete", "--config", config), expected)
    for words in (
        "give --fieldmap, --fieldmap-sign",
        "live run ended with an error",
        "stopped during volume 2",
    ):
        assert words in " ".join(facts(output)["Warnings"])


@pytest.mark.parametrize("jacobian", ["auto", "none"])
def test_from_images_keeps_the_live_jacobian_and_masking(tmp_path, serve, jacobian):
    raw, _ = write(EPI, tmp_path)
    in_air = save(tmp_path / "air.nii", EPI.fieldmap_hz() + 400 * ~EPI.mask(), EPI.affine)
    options = ("--fieldmap", in_air, "--jacobian", jacobian)
    refine(record(serve(*options, "--levels", 4), raw), output := tmp_path / "out.nii", "--from-images")
    assert outcomes(output)[-1][0] == "refined live images"
    assert physics.error(load(output), correct(raw, *options, "--method", "exact"), EPI.mask()) < 0.03

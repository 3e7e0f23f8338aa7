"""The service, with real processes and sockets."""

import json
import time
from dataclasses import replace

import ismrmrd
import nibabel
import numpy as np
import pytest

import rtcorr
from rtcorr.simulate.scanner import Scanner
from scans import (
    ECHOES,
    EPI,
    SPIRAL,
    Scan,
    changed,
    correct,
    difference,
    finish,
    load,
    probe_file,
    run,
    save,
    start,
    true_map,
)
from service import RawSender, mrd_exchange, scrape, until


def stream(service, scan, by="volume"):
    """Send a scan, and return its images, its last description, and the sender's warnings."""
    said, images = [], []
    with rtcorr.Subscriber(service.publish, by=by, timeout_s=60) as subscriber:
        with rtcorr.Sender(service.ingest, warn=said.append) as sender:
            name = sender.start(scan.xml)
            for one in scan.acquisitions:
                sender.send(one)
        for event in subscriber.events():
            if isinstance(event, rtcorr.Image):
                images += [event] * (event.run == name)
            elif (event.id, event.state) == (name, "ended"):
                return images, event, said


def series(volumes):
    return np.abs(np.stack([volume.data for volume in volumes], -1))


@pytest.mark.parametrize("scanner", [SPIRAL, EPI], ids=["spiral", "epi"])
def test_live_equals_offline_through_both_protocols(serve, tmp_path, scanner):
    options = ("--fieldmap", true_map(scanner, tmp_path), "--levels", 12, "--threads", 2)
    scan, service = Scan.of(scanner), serve(*options, fresh=True)
    offline = correct(raw := scan.write(tmp_path / "raw.h5"), *options)

    watch = start("watch", "--from", service.publish, "-o", tmp_path / "live.nii.gz")
    until(lambda: service.metric("rtcorr_subscribers") == 1)
    finish(start("send", raw, "--to", service.ingest, "--rate", 20))
    finish(watch)
    assert difference(load(tmp_path / "live.nii.gz"), offline) < 1e-6
    np.testing.assert_allclose(nibabel.load(tmp_path / "live.nii.gz").affine, scanner.affine, atol=1e-4)
    assert nibabel.load(tmp_path / "live.nii.gz").header.get_zooms()[3] == 2

    with rtcorr.Subscriber(service.publish, by="volume", timeout_s=60) as subscriber:
        texts, images = mrd_exchange(service.mrd, scan.stream())
        assert difference(series(list(subscriber.next_run())), offline) < 1e-6
    assert (texts, len(images)) == ([], scanner.slices * 3)
    for image in images:
        index = round(image.position[2] / 6 + (scanner.slices - 1) / 2)
        assert difference(image.data[0, 0].T, offline[:, :, index, image.repetition]) < 1e-6

    # Each recording brings its own map and settings, and exports as the file that was sent.
    (tmp_path / "map.nii.gz").unlink()
    for folder in service.runs:
        run("correct", folder, "-o", tmp_path / "again.nii")
        assert difference(load(tmp_path / "again.nii"), offline) < 1e-6
        run("export", folder, "-o", tmp_path / "export.h5")
        with ismrmrd.File(str(tmp_path / "export.h5"), "r") as file:
            assert file["dataset"].header.sequenceParameters.TR == [2000]
            assert file["dataset"].acquisitions[:] == scan.acquisitions
    assert run("runs", "--data", service.data).count("complete") == 2


MODES = {
    "multiband": (
        Scanner(
            "epi", (32, 32), 4, 3, 8, thickness_m=0.02, helmet=True, noise_scan=True, multiband=2, drift_hz=6
        ),
        ("--multiband", 2, "--track-drift", "--concomitant"),
    ),
    "accelerated": (
        replace(SPIRAL, coils=8, acceleration=2),
        ("--iterations", 6, "--through-plane", "gaussian"),
    ),
    "spiral-in/out": (replace(SPIRAL, trajectory="spiral-in-out"), ("--semi-auto", "--method", "chebyshev")),
    "lines": (
        Scanner("cartesian", (32, 48), 2, 2, 2, fov_m=(0.22, 0.33), echo_times_s=(0.005,)),
        ("--line-phase",),
    ),
    "probes": (replace(SPIRAL, eddy_hz=20), ("--probes",)),
}


@pytest.mark.parametrize("mode", MODES)
def test_live_equals_offline_and_refinement_in_every_mode(tmp_path, serve, mode):
    scanner, options = MODES[mode]
    scan, random = Scan.of(scanner), np.random.default_rng(0)
    if mode == "lines":
        scan.map(lambda a: changed(a, a.data * np.exp(0.5j * random.standard_normal())))
    if mode == "probes":
        options += (probe_file(tmp_path, scanner),)
    raw, options = scan.write(tmp_path / "raw.h5"), (*options, "--fieldmap", true_map(scanner, tmp_path))
    offline, service = correct(raw, *options), serve(*options)
    with rtcorr.Subscriber(service.publish, by="volume", timeout_s=100) as subscriber:
        run("send", raw, "--to", service.ingest, "--rate", 20)
        volumes = [volume for volume in subscriber.next_run() if volume.echo == 0]
    assert difference(np.abs(np.stack([volume.data for volume in volumes], -1)), offline) < 1e-4
    if mode == "multiband":
        assert [volume.drift_hz for volume in volumes] == pytest.approx([0, 3, 6], abs=0.1)
        assert scrape(service.http, "rtcorr_drift_hertz") == pytest.approx(6, abs=0.1)
    if mode == "lines":
        assert scrape(service.http, "rtcorr_line_phase_rms_radians") == pytest.approx(0.5, abs=0.15)
    (tmp_path / "probes.npz").unlink(missing_ok=True)  # The recording has its own copy.
    method = "chebyshev" if "chebyshev" in options else "auto"
    run(
        "refine",
        service.runs[0],
        "--method",
        method,
        "--every-stage",
        "--workers",
        1,
        "-o",
        tmp_path / "r.nii",
    )
    assert difference(load(tmp_path / "r.nii"), offline) < 1e-4
    if mode == "multiband":
        timing = json.loads((tmp_path / "r.json").read_text())["SliceTiming"]
        assert timing == pytest.approx([0, 1, 0, 1], abs=0.003)


def test_images_come_in_order_with_their_facts(serve, tmp_path):
    service, before_s = serve("--fieldmap", true_map(SPIRAL, tmp_path), "--threads", 3), time.time()
    scan = Scan.of(replace(SPIRAL, repetitions=20)).edit("simulated spiral", "../&lt;b&gt;&#10;x")
    images, ended, said = stream(service, scan, "slice")
    assert [(image.repetition, image.slice) for image in images] == [
        (r, s) for r in range(20) for s in range(3)
    ]
    assert (ended.name, ended.slices, ended.repetition_time_s, ended.missed, said) == (
        "../<b>\nx",
        3,
        2,
        0,
        [],
    )
    for image in images:
        assert (image.run, image.method, image.complete, image.missed) == (
            service.runs[0].name,
            "svd",
            True,
            0,
        )
        assert before_s < image.received_s < image.corrected_s < time.time()
    assert images[1].affine[2, 3] == pytest.approx(6)
    assert len(run("runs", service.data).splitlines()) == 2

    assert (service.get("/healthz")[0], service.get("/readyz")[0], service.get("/../x")[0]) == (200, 200, 404)
    counted = ("frames_received_total", "frames_published_total", "frame_latency_seconds_count")
    assert [service.metric(f"rtcorr_{name}") for name in counted] == [60] * 3
    assert [service.metric(f"rtcorr_plan_cache_{kind}_total") for kind in ("misses", "hits")] == [3, 57]
    assert service.metric("rtcorr_stage_duration_seconds_count", stage="sync") > 0
    assert service.metric("rtcorr_disk_free_bytes") > 0
    assert (
        service.metric("rtcorr_queue_depth_bytes", queue="journal")
        == service.metric("rtcorr_journal_lag_seconds")
        == 0
    )


def test_logs_and_metrics_say_nothing_of_the_subject(serve):
    subject = "<subjectInformation><patientName>Sample^Name</patientName></subjectInformation>"
    service = serve()
    stream(service, Scan.of(SPIRAL).edit("<studyInformation>", subject + "<studyInformation>"))
    assert service.stop() == 0
    assert {"run started", "run ended", "stopped"} < {entry["event"] for entry in service.log()}
    assert "Sample" not in str(service.log()) + str(service.runs)
    assert "Sample^Name" in (service.runs[0] / "header.xml").read_text()


def test_it_is_ready_only_once_the_kernels_are_warm(serve, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cold"))
    service = serve(ready=False)
    assert (service.get("/healthz")[0], service.get("/readyz")) == (200, (503, "warming up\n"))
    assert len(stream(service, Scan.of(SPIRAL))[0]) == 3  # A run that comes early only waits.
    until(lambda: service.get("/readyz")[0] == 200, 280)
    assert list((tmp_path / "cold").rglob("*.nbc"))


def test_the_first_volume_does_not_wait_for_the_second(serve):
    service, scan = serve(), Scan.of(SPIRAL)
    with rtcorr.Sender(service.ingest) as sender:
        sender.start(scan.xml)
        sender.send(scan.acquisitions[:12])
        until(lambda: service.metric("rtcorr_frames_published_total") == 3)
        # A late joiner gets the description, and the run so far.
        with rtcorr.Subscriber(service.publish, by="volume", timeout_s=60) as subscriber:
            events = subscriber.events()
            description, volume = next(events), next(events)
    assert (description.state, description.matrix, volume.data.shape) == ("running", (32, 32), (32, 32, 3))


def test_a_mapping_scan_serves_later_runs_of_its_examination_only(serve, tmp_path):
    service, scan = serve(), Scan.of(SPIRAL)
    volumes, _, said = stream(service, scan)
    assert (volumes[0].method, "there is no field map" in said[0]) == ("none", True)
    stream(service, Scan.of(ECHOES))
    expected = correct((scan, tmp_path), "--fieldmap", Scan.of(ECHOES).write(tmp_path / "echoes.h5"))
    assert difference(series(stream(service, scan)[0]), expected) < 1e-6

    volumes, ended, said = stream(service, Scan.of(replace(SPIRAL, seed=3)))
    assert volumes[0].method == "none"
    assert "another examination" in said[0] == ended.warnings[0]

    service.kill()
    assert difference(series(stream(service.start(), scan)[0]), expected) < 1e-6
    anonymous = Scan.of(SPIRAL).edit("<studyInformation>.*</studyInformation>", "")
    assert "cannot confirm" in stream(service, anonymous)[2][0]

    with pytest.raises(rtcorr.StreamError, match="no field map could be made"):
        stream(service, Scan.of(ECHOES).edit("<TE>.*</TE>", ""))
    assert "latest mapping scan gave no map" in stream(service, scan)[2][0]


def test_the_map_file_can_be_replaced_between_runs(serve, tmp_path):
    path, scan = true_map(SPIRAL, tmp_path), Scan.of(SPIRAL)
    service, other = serve("--fieldmap", path), Scan.of(replace(SPIRAL, seed=3))
    first = series(stream(service, scan)[0])
    assert "another examination" in stream(service, other)[2][0]
    service.kill()
    assert "another examination" in stream(service.start(), other)[2][0]
    save(path, SPIRAL.fieldmap_hz() + 30, SPIRAL.affine)
    second = series(stream(service, other)[0])
    assert (
        difference(second, correct((other, tmp_path), "--fieldmap", path))
        < 1e-6
        < 0.05
        < difference(second, first)
    )
    path.write_bytes(b"half a file")
    assert "not corrected" in stream(service, other)[2][0]


def test_two_senders_do_not_mix_and_a_bad_one_ends_only_its_own_run(serve, tmp_path):
    service, scans = serve(), [Scan.of(SPIRAL), Scan.of(EPI)]
    with (
        rtcorr.Subscriber(service.publish, by="volume", timeout_s=60) as subscriber,
        rtcorr.Sender(service.ingest) as one,
        rtcorr.Sender(service.ingest) as other,
        RawSender(service.ingest, "../../escape") as bad,
    ):
        names = [sender.start(scan.xml) for sender, scan in zip((one, other), scans, strict=True)]
        bad.send("start", scans[0].xml.encode())
        bad.readout(0, scans[0].acquisitions[0])
        for index in range(len(scans[1].acquisitions)):
            one.send(scans[0].acquisitions[index : index + 1])
            other.send(scans[1].acquisitions[index])
            if index == 9:
                bad.link.send(b"\xc1 not msgpack")
                assert "msgpack" in bad.reply(lambda reply: reply["type"] == "error")["error"]
                bad.send("readouts", bytes(scans[0].acquisitions[1].getHead()), b"", b"short", sequence=1)
                assert "headers call for" in bad.reply(lambda reply: reply["type"] == "error")["error"]
        one.finish()
        other.finish()
        volumes = (image for image in subscriber if image.run in names)
        images = [next(volumes) for _ in range(6)]
    for name, scan in zip(names, scans, strict=True):
        assert difference(series([i for i in images if i.run == name]), correct((scan, tmp_path))) < 1e-6
    assert {path.parent for path in service.folder.rglob("raw.journal")} == set(service.runs)
    assert run("runs", service.data).count("failed") == 1


@pytest.mark.parametrize(
    ("message", "change"),
    [
        ("NaN", lambda a: changed(a, a.data * np.nan) if a.scan_counter == 14 else a),
        ("3D scans", lambda a: changed(a, kspace_encode_step_2=a.idx.repetition)),
    ],
)
def test_bad_data_fail_sender_and_watch_but_are_recorded(serve, tmp_path, message, change):
    service, scan = serve("--method", "none"), Scan.of(SPIRAL).map(change)
    watch = start("watch", "--from", service.publish, "-o", tmp_path / "live.nii")
    until(lambda: service.metric("rtcorr_subscribers") == 1)
    send = start("send", scan.write(tmp_path / "raw.h5"), "--to", service.ingest, "--rate", "max")
    for process in (send, watch):
        (line,) = finish(process, 1).splitlines()
        assert message in line
    assert not (tmp_path / "live.nii").exists()
    run("export", service.runs[0], "--stream", "-o", tmp_path / "export.mrd")
    assert (tmp_path / "export.mrd").read_bytes().endswith(scan.stream()[7 + len(scan.xml) :])
    assert len(stream(service, Scan.of(SPIRAL))[0]) == 3


def test_a_truncated_file_fails_its_run(serve, tmp_path):
    service = serve()
    (tmp_path / "raw.mrd").write_bytes(Scan.of(SPIRAL).stream()[:-100])
    with rtcorr.Subscriber(service.publish, timeout_s=60) as subscriber:
        assert "truncated" in finish(
            start("send", tmp_path / "raw.mrd", "--to", service.ingest, "--rate", "max"), 1
        )
        with pytest.raises(rtcorr.StreamError, match="stopped before the end"):
            list(subscriber.next_run())


def test_an_incomplete_frame_is_flagged(serve, tmp_path):
    service, scan = serve("--frame-timeout-s", 0.3), Scan.of(SPIRAL)
    with (
        rtcorr.Subscriber(service.publish, timeout_s=60) as subscriber,
        rtcorr.Sender(service.ingest) as sender,
    ):
        sender.start(scan.xml)
        sender.send(scan.acquisitions[:14])
        images = iter(subscriber)
        assert [next(images).problem for _ in range(4)] == [None] * 3 + [
            "repetition 1, slice counter 0 has only 2 of its 4 readouts"
        ]
        sender.send(scan.acquisitions[14:17] + scan.acquisitions[18:])
        rest = [next(images) for _ in range(6)]
    # The late readouts made their frame whole after all; the one that never came did not.
    assert [(i.repetition, i.slice) for i in rest if not i.complete] == [(1, 1)]
    assert difference(np.abs(rest[0].data), correct((scan, tmp_path))[:, :, 0, 1]) < 1e-6
    assert service.metric("rtcorr_frames_incomplete_total") == 1
    del scan.acquisitions[17]
    assert [volume.complete for volume in stream(service, scan)[0]] == [True, False, True]


@pytest.mark.parametrize("policy", ["late", "skip"])
def test_when_correction_falls_behind(serve, tmp_path, policy):
    scanner = replace(SPIRAL, matrix=(48, 48), slices=2, repetitions=30, repetition_time_s=0.05)
    service = serve(
        "--fieldmap", true_map(scanner, tmp_path), "--method", "exact", "--threads", 1, "--overload", policy
    )
    volumes, ended, said = stream(service, scan := Scan.of(scanner))
    offline = correct((scan, tmp_path), "--fieldmap", tmp_path / "map.nii.gz", "--method", "exact")
    assert difference(series(volumes), offline[..., [volume.repetition for volume in volumes]]) < 1e-6
    assert volumes[-1].repetition == 29
    assert 30 - len(volumes) == ended.missed == sum(volume.missed for volume in volumes)
    assert service.metric("rtcorr_frames_skipped_total") == 2 * ended.missed
    assert (ended.missed > 0) == any("skipped" in text for text in said) == (policy == "skip")
    assert service.metric("rtcorr_deadline_misses_total") > 0 or policy == "skip"
    assert f"{len(scan.acquisitions)} " in run("runs", service.data)


def test_a_stalled_consumer_slows_nobody_and_learns_what_it_missed(serve):
    # 1200 images of 128 kB are far more than the buffers between service and consumer hold.
    scan, service = Scan.of(replace(SPIRAL, slices=1, repetitions=1, coils=1, shots=1)), serve()
    scan.edit("<x>32</x><y>32", "<x>128</x><y>128").map(
        lambda a: [changed(a, trajectory=a.traj / 4, repetition=r) for r in range(1200)]
    )
    with rtcorr.Subscriber(service.publish, timeout_s=60) as stalled:
        with rtcorr.Sender(service.ingest) as sender:
            sender.start(scan.xml)
            sender.send(scan.acquisitions)
        assert service.metric("rtcorr_frames_published_total") == 1200
        assert service.metric("rtcorr_queue_depth_bytes", queue="publisher") <= 32 << 20
        images = list(stalled.next_run())
    assert images[-1].repetition == len(images) + sum(image.missed for image in images) - 1 == 1199
    assert len(images) < 1200


def test_the_demo_leaves_its_picture(tmp_path):
    process = start("demo", "--volumes", 2, cwd=tmp_path)
    before, after = (float(word[:-1]) for word in process.stdout.read().split() if word.endswith("%"))
    finish(process)
    assert after < before / 2
    assert (tmp_path / "rtcorr-demo" / "before-after.png").stat().st_size > 20_000

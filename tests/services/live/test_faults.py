"""Nothing acknowledged is lost: kills, bad links, restarts and a full disk."""

import os
import random
import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil
import pytest

import rtcorr
from rtcorr.formats.recording import Recording
from scans import SPIRAL, Scan, correct, difference, finish, load, run, start, true_map
from service import BadLink, RawSender, until

KILLS = int(os.environ.get("RTCORR_KILLS", 4))


def recorded(folder):
    return [
        (bytes(r.head), r.trajectory.tobytes(), r.data.tobytes())
        for block in Recording(folder).blocks()
        for r in block
    ]


def as_sent(scan):
    return [(bytes(one.getHead()), one.traj.tobytes(), one.data.tobytes()) for one in scan.acquisitions]


@pytest.mark.timeout(300 + 15 * KILLS)
def test_kills_and_a_bad_link_lose_nothing(serve, tmp_path):
    """Set RTCORR_KILLS=100 for the long form."""
    chance = random.Random(20)
    scanner = replace(SPIRAL, repetitions=12 * KILLS)
    options, scan = ("--fieldmap", true_map(scanner, tmp_path)), Scan.of(scanner)
    service, raw = serve(*options, ready=False), scan.write(tmp_path / "raw.h5")
    watch = start("watch", "--from", service.publish, "-o", tmp_path / "live.nii")
    # The kills come at random moments, once the recording has passed random points.
    points = sorted(chance.uniform(0, 0.97) * len(scan.acquisitions) for _ in range(KILLS))
    with BadLink(service.ingest, random.Random(21)) as link, rtcorr.Subscriber(service.publish) as _stalled:
        with rtcorr.Sender(link.address) as sender:
            sender.start(scan.xml)
            for index, one in enumerate(scan.acquisitions):
                sender.send(one)
                while points and index >= points[0]:
                    points.pop(0)
                    until(lambda: sender.wait(0.002) or sender._stored > index - 60)  # noqa: B023
                    sender.wait(
                        chance.expovariate(1 / 0.03) if chance.random() < 0.7 else chance.uniform(0, 2)
                    )
                    service.kill()
                    sender.wait(0.05)
                    if sender._stored:
                        kept = recorded(service.runs[0])
                        assert len(kept) >= sender._stored
                        assert kept == as_sent(scan)[: len(kept)]
                    service.start()
        assert all(link.faults.values())
    finish(watch)
    assert len(service.runs) == 1
    assert recorded(service.runs[0]) == as_sent(scan)
    assert difference(load(tmp_path / "live.nii"), correct(raw, *options)) < 1e-6


def test_send_waits_for_the_service_and_resumes_after_sigterm(serve, tmp_path):
    scanner = replace(SPIRAL, repetitions=30, repetition_time_s=0.1)
    scan, service = Scan.of(scanner), serve("--fieldmap", true_map(scanner, tmp_path), fresh=True)
    expected = correct(raw := scan.write(tmp_path / "raw.h5"), "--fieldmap", tmp_path / "map.nii.gz")
    assert service.stop() == 0
    send = start("send", raw, "--to", service.ingest)
    watch = start("watch", "--from", service.publish, "-o", tmp_path / "live.nii")
    service.start()
    until(lambda: service.metric("rtcorr_frames_published_total") > 5)
    assert service.stop() == 0
    # The run keeps the map it began with.
    true_map(replace(scanner, field_scale=-1), tmp_path)
    service.start()
    finish(send)
    finish(watch)
    assert [recorded(folder) for folder in service.runs] == [as_sent(scan)]
    assert difference(load(tmp_path / "live.nii"), expected) < 1e-6


def test_send_gives_up_on_a_silent_service(serve, tmp_path):
    service = serve(ready=False)
    service.kill()
    raw = Scan.of(SPIRAL).write(tmp_path / "raw.h5")
    (line,) = finish(start("send", raw, "--to", service.ingest, "--retry", 0.5), 1).splitlines()
    assert "no answer" in line


def test_the_documented_wire_format_with_duplicates_and_a_restart(serve):
    service, scan = serve(), Scan.of(SPIRAL)
    with RawSender(service.ingest) as sender:
        sender.readout(0, scan.acquisitions[0])
        assert sender.reply()["type"] == "unknown"
        sender.send("start", scan.xml.encode() + b"\0", probe=1)
        name = sender.reply(lambda reply: reply["probe"] == 1)["id"]
        for sequence in (1, 0, 0, 3, 2, 1):
            sender.readout(sequence, scan.acquisitions[sequence])
        sender.reply(lambda reply: reply["stored"] == 4)
        service.kill()
        with (service.runs[0] / "raw.journal").open("ab") as journal:
            journal.write(b"RTJR, and then the power failed")
        service.start()
    with RawSender(service.ingest) as sender:
        sender.send("start", scan.xml.encode(), probe=2)
        reply = sender.reply()
        assert (reply["id"], reply["received"], reply["stored"]) == (name, 4, 4)
        for sequence, one in enumerate(scan.acquisitions):
            sender.readout(sequence, one)
        sender.send("end", sequence=36)
        assert sender.reply(lambda reply: reply["done"])["stored"] == 37
        # A sender that missed the last answer gets it again.
        sender.send("start", scan.xml.encode(), probe=3)
        assert sender.reply(lambda reply: reply["probe"] == 3)["done"]
        sender.send("start", scan.xml.encode(), version=2)
        assert "wire version 2" in sender.reply()["error"]
    assert recorded(service.runs[0]) == as_sent(scan)


@pytest.mark.parametrize("freed", ["before the end", "while the sender waits", "after it has gone"])
def test_a_full_disk_stops_acknowledgements_but_not_images(serve, freed):
    # Under a limit on file size, writes fail part-way just as they do on a full disk.
    service, said = serve("--method", "none", limits={resource.RLIMIT_FSIZE: 3_000_000}), []
    small, scan = Scan.of(SPIRAL), Scan.of(replace(SPIRAL, repetitions=40))
    with rtcorr.Sender(service.ingest, warn=said.append) as sender:
        sender.start(small.xml)
        sender.send(small.acquisitions)
        sender.finish()
        with rtcorr.Subscriber(service.publish, by="volume", timeout_s=60) as subscriber:
            name = sender.start(scan.xml)
            for one in scan.acquisitions:
                sender.send(one)
            volumes = (volume for volume in subscriber if volume.run == name)
            assert [next(volumes).repetition for _ in range(40)] == list(range(40))
        until(lambda: sender.wait(0.01) or said)
        assert "cannot write to its disk" in said[0]
        assert (service.get("/readyz")[0], service.metric("rtcorr_journal_failing")) == (503, 1)
        kept = recorded(service.data / "runs" / name)
        assert 0 < sender._stored <= len(kept) < len(scan.acquisitions)
        assert kept == as_sent(scan)[: len(kept)]

        def free():
            psutil.Process(service.process.pid).rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)

        if freed == "before the end":
            free()
            sender.finish()
        elif freed == "while the sender waits":
            with ThreadPoolExecutor(1) as thread:
                finished = thread.submit(sender.finish)
                until(lambda: service.metric("rtcorr_runs_open") == 0)
                service.kill()  # The sender's copy is then the only one.
                service.limits = {}
                service.start()
                finished.result()
        else:
            sender._retry_s = 2
            with pytest.raises(rtcorr.StreamError, match=r"disk.*holds the readouts"):
                sender.finish()
            assert (service.get("/readyz")[0], service.metric("rtcorr_runs_open")) == (503, 0)
            assert "unfinished" in run("runs", service.data)
            free()
    until(lambda: Recording(service.data / "runs" / name).ending)
    assert {folder.name == name: recorded(folder) for folder in service.runs} == {
        False: as_sent(small),
        True: as_sent(scan),
    }
    assert run("runs", service.data).count("complete") == 2
    until(lambda: service.get("/readyz")[0] == 200)
    assert service.metric("rtcorr_queue_depth_bytes", queue="journal") == 0
    assert service.metric("rtcorr_runs_total", outcome="failed") == 0


def test_images_go_on_past_every_queue_when_the_disk_stays_full(serve):
    service = serve(limits={resource.RLIMIT_FSIZE: 20_000_000})
    scan = Scan.of(replace(SPIRAL, slices=1, repetitions=1, shots=1, coils=1))
    (one,), peak = scan.acquisitions, 0
    one.resize(one.number_of_samples, 128, 2)
    one.data[:] = np.random.default_rng(0).standard_normal(one.data.shape)
    one.traj[:] = Scan.of(replace(SPIRAL, slices=1, repetitions=1, shots=1, coils=1)).acquisitions[0].traj
    with rtcorr.Sender(service.ingest, warn=lambda _: None) as sender:
        sender.start(scan.xml)
        for one.idx.repetition in range(800):  # A gigabyte.
            sender.send(one)
            peak = max(peak, psutil.Process(service.process.pid).memory_info().rss)
        with pytest.raises(rtcorr.StreamError, match="disk"):
            sender.finish()
    assert service.metric("rtcorr_frames_published_total") == 800
    assert peak < 800e6
    # Its queue is let go, and its ending says what it lacks.
    ending = until(lambda: Recording(service.runs[0]).ending)
    assert "lacks its end" in ending["error"]
    assert 0 < ending["readouts"] == len(recorded(service.runs[0])) < 800
    until(lambda: service.metric("rtcorr_queue_depth_bytes", queue="journal") == 0)


def test_a_full_disk_with_no_run_and_a_full_kernel_cache(serve, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    (tmp_path / "kernels.py").write_text(
        "from rtcorr.runtime.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
    )
    # The index fits, but the code does not.
    code = (
        "import resource as r, kernels\nr.setrlimit(r.RLIMIT_FSIZE, (3000, 3000))\nprint(kernels.twice(21))"
    )
    assert subprocess.check_output([sys.executable, "-B", "-c", code], cwd=tmp_path) == b"42\n"
    assert not list((tmp_path / "cache").rglob("*.nb?"))

    service = serve(limits={resource.RLIMIT_FSIZE: 100_000}, ready=False)
    status, text = service.get("/readyz")
    assert (status, "cannot write to its disk" in text) == (503, True)


def test_a_run_keeps_its_id_if_the_service_dies_before_it_has_a_folder(serve):
    service, xml = serve(limits={resource.RLIMIT_FSIZE: 1500}, ready=False), SPIRAL.xml.encode() + b" " * 2000
    with RawSender(service.ingest) as sender:
        sender.send("start", xml)
        name = sender.reply()["id"]
    service.kill()
    assert not service.runs
    until(lambda: time.strftime("%Y%m%dT%H%M%SZ", time.gmtime()) > name)
    service.limits = {}
    with RawSender(service.start().ingest) as sender:
        sender.send("start", xml)
        assert sender.reply()["id"] == name


def test_a_clock_that_steps_back_hangs_nobody(serve, tmp_path):
    step = tmp_path / "step"
    prelude = "import os, time\nreal = time.time\n"
    prelude += f"time.time = lambda: real() - 60 * os.path.exists({str(step)!r})\n"
    service, scan = serve(prelude=prelude), Scan.of(SPIRAL)

    def volumes(subscriber, before_sending=lambda: None):
        until(lambda: subscriber._ping() or service.metric("rtcorr_subscribers") == 1)
        with rtcorr.Sender(service.ingest, warn=lambda _: None) as sender:
            sender.start(scan.xml)
            sender.send(scan.acquisitions[:12])
            before_sending()
            until(lambda: service.metric("rtcorr_frames_published_total") % 9 == 3)
            sender.send(scan.acquisitions[12:])
        return len(list(subscriber.next_run()))

    with rtcorr.Subscriber(service.publish, by="volume", timeout_s=60) as subscriber:
        assert volumes(subscriber, step.touch) == volumes(subscriber) == 3
        service.kill()
        service.start()
        assert volumes(subscriber) == 3


def test_a_second_service_cannot_take_the_folder_or_the_port(serve, tmp_path):
    service = serve(ready=False)
    ports = [text for flag in ("--publish", "--mrd", "--http") for text in (flag, "127.0.0.1:0")]
    for options, message in [
        (("--ingest", "127.0.0.1:0", "--data", service.data), "its own --data"),
        (("--ingest", service.ingest, "--data", tmp_path / "other"), "give another with --ingest"),
    ]:
        (line,) = finish(start("serve", *ports, *options), 1).splitlines()
        assert message in line
    assert service.get("/healthz")[0] == 200

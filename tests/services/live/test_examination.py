"""A whole examination on one port: roles, the map in use, and kills."""

import contextlib
from dataclasses import asdict, replace

import numpy as np
import pytest

import rtcorr
from rtcorr.formats.recording import Recording
from rtcorr.simulate.siemens import SiemensScanner
from scans import ECHOES, SPIRAL, Scan, acquisition, changed, correct, difference, finish, load, start
from service import RawSender, connect, mrd_exchange, until

BOLD = SiemensScanner("epi", (32, 32), 3, 3, 4, thickness_m=0.006, noise_scan=True)
PICTURE = replace(ECHOES, echo_times_s=(0.005,))


def named(scan, name):
    return scan.edit("<protocolName>.*</protocolName>", f"<protocolName>{name}</protocolName>")


def anatomy():
    scan = named(Scan.of(replace(PICTURE, slices=1)), "t1_mprage")
    limits = (
        "<kspace_encoding_step_2><minimum>0</minimum><maximum>7</maximum></kspace_encoding_step_2><slice>"
    )
    return scan.edit("<slice>", limits).map(lambda a: [changed(a, kspace_encode_step_2=n) for n in range(8)])


def send(service, scan):
    """Send a scan over ZeroMQ, and return its recording and the sender's warnings."""
    said = []
    with rtcorr.Sender(service.ingest, warn=said.append) as sender:
        name = sender.start(scan.xml)
        sender.send(scan.acquisitions)
    return Recording(service.data / "runs" / name), said


def published(service):
    return service.metric("rtcorr_frames_published_total")


@pytest.mark.parametrize("port", ["zeromq", "mrd"])
def test_an_examination_with_kills(serve, tmp_path, port):
    service, feed = serve("--threads", 1), tmp_path / "feed"
    xml, blocks = BOLD.noise_measurement()
    noise = Scan(xml, [acquisition(r.head, r.data) for block in blocks for r in block])
    echoes = Scan.of(SiemensScanner(**asdict(ECHOES)))
    runs = [named(Scan.of(replace(BOLD, noise=0.004 + n / 1000)), f"task {n}") for n in range(3)]
    watch = start(
        "watch", "--from", service.publish, "--to", f"folder:{feed}", "--every-run", "--role", "functional"
    )

    def restart():
        service.kill()
        service.start()
        until(lambda: service.metric("rtcorr_subscribers") == 1)

    def whole(scan):
        said = send(service, scan)[1] if port == "zeromq" else mrd_exchange(service.mrd, scan.stream())[0]
        assert [text for text in said if "MB free" not in text] == []

    def files():
        return sorted(feed.glob("*.nii"))

    try:
        until(lambda: service.metric("rtcorr_subscribers") == 1)
        for scan in (noise, named(Scan.of(PICTURE), "localizer"), Scan.of(PICTURE), anatomy(), echoes):
            whole(scan)
        assert service.metric("rtcorr_runs_total", outcome="failed") == 0
        assert service.metric("rtcorr_deadline_misses_total") == 0
        restart()
        aborted = Scan(runs[0].xml, runs[0].acquisitions[:20])
        if port == "zeromq":
            with contextlib.suppress(KeyboardInterrupt), rtcorr.Sender(service.ingest) as sender:
                sender.start(aborted.xml)
                sender.send(aborted.acquisitions)
                raise KeyboardInterrupt
        else:
            mrd_exchange(service.mrd, aborted.stream(close=False), hang_up=True)
        until(lambda: service.metric("rtcorr_runs_total", outcome="failed") == 1)
        whole(runs[0])
        until(lambda: len(files()) == 3)

        third = len(runs[1].acquisitions) // 3
        if port == "zeromq":
            with rtcorr.Sender(service.ingest) as sender:
                sender.start(runs[1].xml)
                sender.send(runs[1].acquisitions[:third])
                until(lambda: sender.wait(0.01) or len(files()) == 4)
                restart()
                sender.send(runs[1].acquisitions[third:])
        else:  # This protocol cannot resume, so the scan is sent again.
            with connect(service.mrd) as link:
                link.sendall(Scan(runs[1].xml, runs[1].acquisitions[:20]).stream(close=False))
                until(lambda: len(service.runs) == 8)
                restart()
            whole(runs[1])
        whole(runs[2])
        until(lambda: len(files()) >= 9)
    finally:
        watch.terminate()
        watch.communicate()

    assert [file.name for file in files()] == [f"001_{s:06}_{v:06}.nii" for s in (1, 2, 3) for v in (1, 2, 3)]
    fieldmap = echoes.write(tmp_path / "echoes.h5")
    for number, scan in enumerate(runs):
        raw = scan.write(noise.write(tmp_path / f"run-{number}.h5", "noise"))
        live = np.stack([load(file) for file in files()[3 * number : 3 * number + 3]], -1)
        assert difference(live, correct(raw, "--fieldmap", fieldmap)) < 1e-5
    recordings = sorted(map(Recording, service.runs), key=lambda one: one.description["started_s"])
    endings = [one.ending for one in recordings if one.ending]
    roles = ["calibration", "other", "other", "other", "mapping"] + ["functional"] * 4
    assert [ending["role"] for ending in endings] == roles
    assert [index for index, ending in enumerate(endings) if ending["error"]] == [5]
    assert {ending["examination"] for ending in endings} == {recordings[0].folder.name}
    assert {ending["map_source"] for ending in endings[4:]} == {recordings[4].folder.name}
    assert endings[-1]["self_check"] == "passed"


def test_only_a_good_scan_replaces_the_map(serve, tmp_path):
    service, bold = serve("--require-map", "--no-record-others"), Scan.of(SPIRAL)
    with pytest.raises(rtcorr.StreamError, match=r"no field map.*recorded, but not published"):
        send(service, bold)
    assert (published(service), Recording(service.runs[0]).ending["readouts"]) == (0, len(bold.acquisitions))

    # A map that lies elsewhere does not stand in the way of the next.
    send(service, Scan.of(ECHOES).map(lambda a: changed(a, position=(0, 0, a.position[2] + 200))))
    good = send(service, Scan.of(ECHOES))[0].folder.name

    def next_run():
        stored, said = send(service, bold)
        assert stored.ending["map_source"] == good
        return said

    crossed = Scan.of(ECHOES).map(
        lambda a: changed(a, phase_dir=(0, 0, 1), slice_dir=(0, -1, 0)) if a.idx.slice else a
    )
    for scout in (Scan.of(replace(ECHOES, slices=1)), named(Scan.of(ECHOES), "AAHead_Scout"), crossed):
        stored = send(service, scout)[0]
        assert (stored.role, stored.ending["error"], next_run()) == ("other", None, [])
        assert scout is crossed or stored.ending["readouts"] == 0

    random = np.random.default_rng(0)
    for scan, cause in [
        (
            Scan.of(ECHOES).map(lambda a: changed(a, random.standard_normal((*a.data.shape, 2)) @ (1, 1j))),
            "is noise",
        ),
        (Scan.of(ECHOES).map(lambda a: [a] * (a.idx.slice < 2)), "only 2 of its 3 slices"),
        (Scan.of(ECHOES).map(lambda a: [a] * (a.idx.kspace_encode_step_1 < 26)), "last lines"),
    ]:
        with pytest.raises(rtcorr.StreamError, match=cause):
            send(service, scan)
        assert "latest mapping scan gave no map" in next_run()[0]

    # Doubt outlives a restart, also that of a scan which the restart cut off.
    good = send(service, Scan.of(ECHOES))[0].folder.name
    with RawSender(service.ingest) as sender:
        sender.send("start", ECHOES.xml.encode())
        sender.readout(0, Scan.of(ECHOES).acquisitions[0])
        sender.reply(lambda reply: reply["stored"] == 1)
        assert "latest mapping scan is not finished" in next_run()[0]
    service.kill()
    service.start()
    assert "latest mapping scan gave no map" in next_run()[0]

    # A run that starts right behind a mapping scan waits for its map.
    with RawSender(service.ingest, "last") as sender:
        sender.send("start", ECHOES.xml.encode())
        good = sender.reply()["id"]
        for sequence, one in enumerate(Scan.of(ECHOES).acquisitions):
            sender.readout(sequence, one)
        sender.send("end", sequence=sequence + 1)
        assert next_run() == []

    watch = start("watch", "--from", service.publish, "-o", tmp_path / "live.nii", "--protocol", "FEEDBACK*")
    until(lambda: service.metric("rtcorr_subscribers") == 1)
    send(service, bold)
    send(service, named(Scan.of(replace(SPIRAL, repetitions=2)), "feedback [1]"))
    finish(watch)
    assert load(tmp_path / "live.nii").shape[3] == 2


def test_a_scan_too_large_for_memory_is_refused_at_its_first_readout(serve, tmp_path):
    scan = Scan.of(replace(SPIRAL, coils=32, slices=1, repetitions=1)).edit(
        "<x>32</x><y>32", "<x>512</x><y>512"
    )
    scan.edit(
        "<slice>.*</slice>", "<slice><minimum>0</minimum><maximum>511</maximum><center>0</center></slice>"
    )
    del scan.acquisitions[1:]
    message = "512 slices and echoes of 512 × 512 with 32 coils.*over the budget of 8 GB.*--memory-gb"
    with pytest.raises(rtcorr.InputError, match=message):
        correct((scan, tmp_path))
    with pytest.raises(rtcorr.StreamError, match=message):
        send(serve(ready=False), scan)
    # With no declared count, the slices are counted as they come.
    with pytest.raises(rtcorr.InputError, match="3 slices and echoes"):
        correct((Scan.of(SPIRAL).edit("<slice>.*</slice>", ""), tmp_path), "--memory-gb", 0.0005)

"""`rtcorr watch --to`, against receivers written from each program's description of its protocol."""

import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pytest
import zmq
from watchdog.events import FileSystemEventHandler
from watchdog.observers import Observer

import rtcorr
from converter import convert
from rtcorr.consumers.folder import Folder
from rtcorr.consumers.outlet import Outlet, Relay, Volume, without_gaps
from rtcorr.formats.mrd_hdf5 import write_hdf5
from scans import SPIRAL, Scan, correct, difference, finish, load, run, save, start, true_map
from service import free_port, until

COS, SIN = np.cos(0.2), np.sin(0.2)
# Read runs to the front, phase to the left, and the slices are tilted and off centre.
TURNED = replace(
    SPIRAL,
    matrix=(32, 24),
    fov_m=(0.22, 0.18),
    repetitions=5,
    centre_m=(0.004, -0.007, 0.01),
    directions=((0, -COS, SIN), (1, 0, 0), (0, SIN, COS)),
)


def pyneal(link, count):
    link.send_string(link.recv_string())
    volumes = []
    for index in range(count):
        header = link.recv_json()
        volumes.append(np.frombuffer(link.recv(), header["dtype"]).reshape(header["shape"]))
        assert (header["volIdx"], json.loads(header["TR"])) == (index, 2)
        link.send_string(f"received volIdx {index}")
    return np.stack(volumes, -1), np.array(json.loads(header["affine"]))


def afni(control):
    """The data port opens only once the control message has named it."""
    with control.accept()[0] as link:
        kind, host, port = link.makefile("rb").read().removesuffix(b"\0").decode().split(":")
    assert kind == "tcp"
    with socket.create_server((host, int(port))) as listener, listener.accept()[0] as link:
        text, _, voxels = link.makefile("rb").read().partition(b"\0")
    commands = {name: words for name, *words in map(str.split, text.decode().splitlines())}
    assert [commands[name] for name in ("ACQUISITION_TYPE", "DATUM", "BYTEORDER", "TR")] == [
        ["3D+t"],
        ["float"],
        ["LSB_FIRST"],
        ["2"],
    ]
    shape = list(map(int, commands["XYMATRIX"]))
    return np.frombuffer(voxels, "<f4").reshape((*shape, -1), order="F"), commands


def afni_control():
    while True:
        try:
            return socket.create_server(("127.0.0.1", free_port() + 1))
        except OSError:
            pass


class Events(FileSystemEventHandler):
    def __init__(self):
        self.created, self.closed = [], []

    def on_created(self, event):
        self.created.append((Path(event.src_path).name, Path(event.src_path).stat().st_size))

    def on_closed(self, event):
        self.closed.append(Path(event.src_path).name)


@pytest.fixture
def watched(tmp_path):
    (folder := tmp_path / "watched").mkdir()
    (observer := Observer()).schedule(events := Events(), str(folder), recursive=True)
    observer.start()
    yield folder, events
    observer.stop()


def test_all_consumers_at_once_beside_one_that_fails(tmp_path, serve, watched):
    folder, events = watched
    raw, fieldmap = Scan.of(TURNED).write(tmp_path / "raw.h5"), ("--fieldmap", true_map(TURNED, tmp_path))
    service, expected = serve(*fieldmap), correct(raw, *fieldmap)
    with ExitStack() as stack:
        pool, control = stack.enter_context(ThreadPoolExecutor()), stack.enter_context(afni_control())
        control.settimeout(100)
        ports = []
        for _ in range(2):
            link = stack.enter_context(zmq.Context.instance().socket(zmq.PAIR))
            link.rcvtimeo, link.linger = 100_000, 0
            ports.append((link, link.bind_to_random_port("tcp://127.0.0.1")))
        # The second Pyneal was set up for two volumes, and then answers no more.
        results = [
            pool.submit(pyneal, ports[0][0], 5),
            pool.submit(afni, control),
            pool.submit(pyneal, ports[1][0], 2),
        ]
        targets = [f"pyneal:127.0.0.1:{port}" for _, port in reversed(ports)]
        targets += [f"afni:127.0.0.1:{control.getsockname()[1]}", f"folder:{folder}", f"dicom:{folder}/dicom"]
        options = [text for target in targets for text in ("--to", target)]
        watcher = start("watch", "--from", service.publish, *options, "-o", tmp_path / "all.nii")
        stack.callback(watcher.kill)
        until(lambda: service.metric("rtcorr_subscribers") == 6)
        run("send", raw, "--to", service.ingest, "--rate", "max")
        (ras, ras_affine), (voxels, commands), _ = (result.result() for result in results)
        until(lambda: len(events.created) == 11 and (tmp_path / "all.nii").exists())
        assert watcher.poll() is None  # The stalled consumer has held up no other.
        errors = finish(watcher, 1)
    assert "numTimepts is above 2" in errors
    assert "1 of 6 consumers failed" in errors
    assert difference(load(tmp_path / "all.nii"), expected) < 1e-5

    names = [f"001_000001_{number:06}.nii" for number in range(1, 6)]
    assert [event for event in events.created if ".nii" in event[0]] == [
        (name, 352 + 4 * 32 * 24 * 3) for name in names
    ]
    assert [name for name in events.closed if name in names] == names
    assert difference(np.stack([load(folder / name) for name in names], -1), expected) < 1e-5
    assert nibabel.load(folder / names[0]).affine == pytest.approx(TURNED.affine, abs=1e-3)

    mosaics = sorted((folder / "dicom").iterdir())
    assert {(path.name, path.stat().st_size) for path in mosaics} < set(events.created)
    ((values, affine, _),) = convert(folder / "dicom", tmp_path / "back").values()
    assert difference(values * expected[..., 0].max() / 8192, expected) < 1e-3
    assert affine == pytest.approx(TURNED.affine, abs=1e-3)

    # Pyneal's x runs right, against phase, and its y to the front, along read.
    assert difference(ras, expected.swapaxes(0, 1)[::-1]) < 1e-5
    assert ras_affine @ (23 - 5, 9, 2, 1) == pytest.approx(TURNED.affine @ (9, 5, 2, 1), abs=1e-3)

    assert difference(voxels, expected) < 1e-5
    assert commands["XYZAXES"] == ["P-A", "R-L", "I-S"]
    assert list(map(float, commands["XYFOV"])) == pytest.approx([220, 180, 18], abs=1e-3)
    to_lps = np.array(commands["OBLIQUE_XFORM"], float).reshape(4, 4)
    assert (to_lps @ (9, 5, 2, 1))[:3] == pytest.approx(1e3 * TURNED.points_m(2)[9, 5], abs=1e-3)
    left, back, up = 1e3 * TURNED.points_m(0)[0, 0]
    assert [word[-1] for word in commands["XYZFIRST"]] == ["P", "R", "I"]
    assert [float(word[:-1]) for word in commands["XYZFIRST"]] == pytest.approx([back, -left, -up], abs=1e-3)


def test_every_run_gets_a_series_and_an_incomplete_volume_leaves_no_gap(tmp_path, serve):
    service, folder, scan = serve(), tmp_path / "out", Scan.of(replace(SPIRAL, repetitions=5))
    whole = scan.write(tmp_path / "whole.h5")
    del scan.acquisitions[2 * 12 + 5]
    watcher = start("watch", "--from", service.publish, "--to", f"folder:{folder}", "--every-run")
    try:
        until(lambda: service.metric("rtcorr_subscribers") == 1)
        for raw in (scan.write(tmp_path / "holed.h5"), whole):
            run("send", raw, "--to", service.ingest, "--rate", "max")
        until(lambda: len(list(folder.glob("*"))) == 10)
    finally:
        watcher.terminate()
    assert "volume 3 is lost or incomplete; a copy of volume 2 stands in" in finish(watcher, 143)
    first, second = (
        np.stack([load(path) for path in sorted(folder.glob(f"001_00000{n}_*"))], -1) for n in (1, 2)
    )
    assert difference(second, correct(whole)) < 1e-5
    assert difference(first, second[..., [0, 1, 1, 3, 4]]) < 1e-5
    assert b"a copy of volume 2" in nibabel.load(folder / "001_000001_000003.nii").header["descrip"].item()


@pytest.mark.parametrize(
    ("arrivals", "sources"),
    [
        ([(0, 0, 0), (1, 0, 0), (4, 0, 2)], [0, 1, 1, 1, 4]),
        ([(2, 0, 2), (3, 0, 0)], [2, 2, 2, 3]),
        ([(10, 0, 0), (12, 0, 0), (16, 0, 1)], [10, 12, 12, 16]),
        ([(0, 0, 0), (0, 1, 0), (1, 1, 1), (2, 0, 0), (2, 1, 0)], [0, 0, 2]),
        ([(0, 1, 1), (1, 0, 0), (1, 1, 0)], [1, 1]),
    ],
    ids=["skipped", "joined late", "counting in twos", "two echoes", "joined between echoes"],
)
def test_lost_volumes_keep_their_places(arrivals, sources):
    images = (
        rtcorr.Image(data=np.full((2, 2, 2), r), affine=np.eye(4), repetition=r, slice=None, echo=e, missed=m)
        for r, e, m in arrivals
    )
    volumes = list(without_gaps(images, 2, (warnings := []).append))
    assert [(volume.index, volume.magnitude[0, 0, 0]) for volume in volumes] == list(enumerate(sources))
    assert len(warnings) == 1


def test_files_raise_creation_events_on_a_system_without_nameless_files(watched, monkeypatch):
    folder, events = watched
    monkeypatch.delattr(os, "O_TMPFILE", raising=False)
    outlet = Folder(folder)
    outlet.send(Volume(0, np.ones((4, 4, 2)), np.eye(4), 1))
    assert until(lambda: events.created) == [("001_000001_000001.nii", 352 + 128)]


@pytest.mark.parametrize("target", ["opennft", "folder:", "pyneal:127.0.0.1:99999"])
def test_a_bad_target_is_refused_at_once(serve, target):
    with pytest.raises(rtcorr.InputError, match=r"must be folder:DIR|is not an address"):
        run("watch", "--from", serve().publish, "--to", target)


def test_the_neurofeedback_example_follows_the_task(tmp_path, serve):
    scanner = replace(SPIRAL, matrix=(48, 48), repetitions=30, noise=0.002)
    write_hdf5(tmp_path / "raw.h5", scanner.xml, scanner.blocks())
    service = serve("--fieldmap", true_map(scanner, tmp_path))
    example = Path(__file__).parents[2] / "examples/neurofeedback.py"
    roi = save(tmp_path / "roi.nii", scanner.active(), scanner.affine)
    with subprocess.Popen(
        [sys.executable, example, roi, service.publish], stdout=subprocess.PIPE, text=True
    ) as job:
        job.stdout.readline()
        run("send", tmp_path / "raw.h5", "--to", service.ingest, "--rate", "max")
        repetitions, percent = np.loadtxt(job.stdout).T
    assert repetitions.tolist() == list(range(8, 30))
    assert percent == pytest.approx(4 * scanner.response()[8:], abs=1)
    assert percent.max() > 3


def test_a_run_that_never_ends_gives_way_to_the_next():
    sent = []

    class Listed(Outlet):
        def send(self, volume):
            sent.append((volume.index, volume.magnitude.item()))

    def volume(run, repetition, time_s):
        data = np.full((1, 1, 1), time_s)
        return rtcorr.Image(
            data=data, affine=np.eye(4), repetition=repetition, slice=None, run=run, received_s=time_s
        )

    dead, live = (rtcorr.Run(id=name, repetition_time_s=2) for name in "ab")
    events = iter(
        [dead, volume("a", 0, 0), live, volume("b", 0, 30), volume("b", 1, 32), replace(live, state="ended")]
    )
    relay = Relay(Listed, pytest.fail)
    with pytest.raises(rtcorr.StreamError, match="stopped without ending"):
        relay.next_run(events)
    assert relay.next_run(events) == ("b", 2)
    assert sent == [(0, 0), (0, 30), (1, 32)]

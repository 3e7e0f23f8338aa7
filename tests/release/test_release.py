"""What release b4313a5 offered, stored and computed still holds. It wrote the pins, by `pin.py`."""

import dataclasses
import json
import shutil

import msgpack
import numpy as np
import pytest
import zmq

import rtcorr
from release.modes import MODES, PINS, images
from release.surface import surface
from rtcorr.formats.raw import open_raw
from rtcorr.stream import wire
from scans import correct, difference, load, run

RELEASED = json.loads((PINS / "surface.json").read_text())
MESSAGES = msgpack.unpackb((PINS / "messages.msgpack").read_bytes())
IMAGES = np.load(PINS / "images.npz")


@pytest.fixture(scope="module")
def present():
    return surface()


@pytest.fixture
def recording(tmp_path):
    return next((shutil.copytree(PINS / "data", tmp_path / "data") / "runs").iterdir())


def test_python_programs_keep_working(present):
    for name, released in RELEASED["python"].items():
        now = present["python"][name]
        if released is None:
            continue
        positional = [p for p in released if p[1] != "KEYWORD_ONLY"]
        assert now[: len(positional)] == positional, name
        assert [p for p in released if p not in now] == [], name
        assert [p for p in now if p not in released and p[2] is None] == [], name


@pytest.mark.parametrize("kind", ["flags", "config", "metrics"])
def test_flags_keys_and_metrics_remain(present, kind):
    for name, released in RELEASED[kind].items():
        assert set(released) <= set(present[kind][name]), name


@pytest.mark.parametrize("mode", MODES)
def test_each_mode_gives_its_released_image(mode):
    now = images(mode)
    assert set(now) == {name for name in IMAGES if name.startswith(f"{mode}: ")}
    for name, image in now.items():
        assert difference(image, IMAGES[name]) < 1e-3, name


def test_a_released_recording_opens_whole_with_the_settings_that_it_ran_with(recording, tmp_path):
    assert "complete" in run("runs", tmp_path / "data")
    assert difference(correct(recording, "--complex"), IMAGES["recording"]) < 1e-3
    run("export", recording, "-o", tmp_path / "raw.h5")
    exported, sent = (
        [readout.data for block in open_raw(path).blocks() for readout in block]
        for path in (tmp_path / "raw.h5", PINS / "epi.mrd")
    )
    np.testing.assert_array_equal(exported, sent)


def test_a_released_recordings_images_are_refined(recording, tmp_path):
    run("refine", recording, "-o", tmp_path / "out.nii", "--workers", 1, "--every-stage", "--from-images")
    assert difference(load(tmp_path / "out.nii"), np.abs(IMAGES["recording"])) < 0.02


def test_a_released_refinement_is_known_as_this_runs(recording, tmp_path):
    output = shutil.copytree(PINS / "refined", tmp_path / "refined") / "bold.nii"
    run("refine", recording, "-o", output, "--workers", 1, "--levels", 64, "--every-stage")
    assert difference(load(output), np.abs(IMAGES["recording"])) < 0.02


@pytest.mark.parametrize("by", ["slice", "volume"])
def test_a_subscriber_reads_a_released_service(by):
    with zmq.Context.instance().socket(zmq.ROUTER) as service:
        service.linger, service.rcvtimeo = 0, 60_000
        address = f"tcp://127.0.0.1:{service.bind_to_random_port('tcp://127.0.0.1')}"
        with rtcorr.Subscriber(address, by=by, timeout_s=60) as subscriber:
            peer = service.recv_multipart()[0]
            for frames in MESSAGES[by]:
                service.send_multipart([peer, *frames])
            got = list(subscriber.next_run())
    assert [(image.repetition, image.complete) for image in got] == [(0, True), (1, True)]
    assert got[1].drift_hz == pytest.approx(4, abs=0.1)
    series = np.stack([np.atleast_3d(image.data) for image in got], -1)
    assert difference(series, IMAGES["recording"]) < 1e-5


def test_messages_keep_every_released_key():
    for header, *frames in MESSAGES["slice"]:
        old = wire.unpack(header)
        if old["type"] == "image":
            new = wire.pack_image(wire.unpack_image(old, frames), old["sequence"], published_s=0)
        elif old["type"] == "run":
            counts = old["images"]["slice"], old["images"]["volume"]
            new = wire.pack_run(wire.unpack_run(old, 0), *counts, published_s=0)
        else:
            continue
        again = wire.unpack(new[0]) | {"published_s": old["published_s"]}
        assert {key: again[key] for key in old} == old
        assert list(map(bytes, new[1:])) == frames


def test_every_field_travels_and_later_ones_may_be_absent():
    for kind, released, later, apart in (
        (rtcorr.Image, wire._IMAGE_KEYS, wire._LATER_IMAGE_KEYS, {"data", "affine", "missed"}),
        (rtcorr.Run, wire._RUN_KEYS, wire._LATER_RUN_KEYS, {"id", "missed"}),
    ):
        defaults = {field.name: field.default for field in dataclasses.fields(kind)}
        assert set(defaults) == {*released, *later, *apart}
        assert all(f"{kind.__name__}.{key}" in RELEASED["python"] for key in released)
        assert all(defaults[key] is not dataclasses.MISSING for key in later)

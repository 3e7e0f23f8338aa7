"""Images through the live service: from files, from an export folder, and over MRD."""

import io
import json
import shutil
import struct
import time
from dataclasses import replace

import ismrmrd
import numpy as np
import pydicom

import rtcorr
from rtcorr.analysis.quality import image_error
from rtcorr.formats.recording import Recording
from rtcorr.workflows import following
from rtcorr.workflows.sending import Sending
from scans import EPI, Scan, changed, correct, difference, finish, load, run, save, start
from service import free_port, mrd_exchange, until


def offline(source, folder, *options):
    run("correct", source, "-o", folder / "offline.nii", *options)
    return load(folder / "offline.nii")


def ended_runs(subscriber):
    """Yield each run's last description, and its volumes as one array."""
    volumes = {}
    for event in subscriber.events():
        if isinstance(event, rtcorr.Image) and event.echo == 0:
            volumes.setdefault(event.run, []).append(event)
        elif isinstance(event, rtcorr.Run) and event.state == "ended":
            own = volumes[event.id]
            assert [(one.repetition, one.complete) for one in own] == [(n, True) for n in range(len(own))]
            yield event, np.abs(np.stack([one.data for one in own], -1))


def test_an_export_folder_is_followed_through_a_kill(serve, tmp_path, measured):
    service, share, session = serve(), tmp_path / "share", measured / "brain-session" / "dicom"
    exports, folder = measured / "realtime-exports", share / "20260101.Sample_Name"
    shutil.copytree(exports / "siemens", share / "old")
    follower = start("send", share, "--follow", "--to", service.ingest)
    with rtcorr.Subscriber(service.publish, by="volume", timeout_s=100) as subscriber:
        runs = ended_runs(subscriber)
        try:
            follower.stdout.readline()
            shutil.copytree(exports / "philips", share / "0001")
            dumps = offline(exports / "philips", tmp_path)
            until(lambda: service.metric("rtcorr_frames_published_total") == dumps[0, 0].size)
            assert service.metric("rtcorr_runs_open") == 1

            # Each later series ends the one before.
            folder.mkdir()
            (folder / "Sample_Name.txt").write_text("Sample_Name " * 100)
            for name in ("9_1", "8_2", "8_1"):
                shutil.copy(session / f"{name}.dcm", folder)
            assert difference(next(runs)[1], dumps) < 1e-6
            mapping = next(runs)[0]
            assert (mapping.role, mapping.map_source) == ("mapping", mapping.id)

            shutil.copy(session / "7_1.dcm", folder)
            # The first volume does not wait for the second. The map has 99 images.
            until(lambda: service.metric("rtcorr_frames_published_total") == dumps[0, 0].size + 99 + 33)
            assert service.metric("rtcorr_runs_open") == 1
            until(lambda: len(service.runs) == 3 and Recording(service.runs[2]).extent()[0])
            service.kill()
            for name in ("7_3", "7_2"):
                shutil.copy(session / f"{name}.dcm", folder)
            for file in sorted((exports / "ge").iterdir(), reverse=True):
                shutil.copy(file, share)
            service.start()
            bold, live = next(runs)
            assert (bold.map_source, bold.self_check) == (mapping.id, "passed")
            assert all("covers only" in text for text in bold.warnings)
            assert difference(live, offline(session, tmp_path, "--fieldmap", session)) < 1e-5
            ge = offline(exports / "ge", tmp_path)
            until(lambda: len(service.runs) == 4 and Recording(service.runs[3]).extent()[0] == ge[0, 0].size)
        finally:
            follower.terminate()
        errors = finish(follower)
        last, live = next(runs)
        assert ("another examination" in last.warnings[0], difference(live, ge)) == (True, 0)
    assert errors.count("left out") == 1
    assert "Sample" not in errors + str(service.log()) + str(list(service.data.rglob("*")))
    assert len(service.runs) == 4

    recording = service.data / "runs" / bold.id
    run("refine", recording, "--workers", 1, "-o", tmp_path / "refined.nii")
    assert difference(load(tmp_path / "refined.nii"), offline(recording, tmp_path)) == 0


def test_a_follower_outlasts_a_broken_map_and_an_absent_or_slow_service(
    serve, tmp_path, measured, monkeypatch
):
    session, share, lines = measured / "brain-session" / "dicom", tmp_path / "share", []
    share.mkdir()
    monkeypatch.setattr(following, "_patience_s", lambda series: (0.05, 0.1))
    address, retry_s, meanwhile = f"tcp://127.0.0.1:{free_port()}", 0.1, []

    def connect():
        for path in meanwhile:  # The service is slow, and the scan goes on.
            shutil.copy(path, share)
            time.sleep(0.06)
        return rtcorr.Sender(address, retry_s=retry_s)

    follower = following.Follower(share, Sending(connect, lines.append), lines.append, lines.append)

    def follow(text):
        until(lambda: follower.step() >= 0 and any(text in line for line in lines))

    # An aborted mapping scan, of which one slice is left, and then a good one.
    aborted = pydicom.dcmread(session / "9_1.dcm")
    aborted.SeriesNumber, aborted.NumberOfFrames = 5, 1
    aborted.PixelData = bytes(2 * aborted.Rows * aborted.Columns)
    del aborted.PerFrameFunctionalGroupsSequence[1:]
    aborted.save_as(share / "5_1.dcm")
    follow("does not answer, so series 5 waits")
    for name in ("8_1", "8_2", "9_1"):
        shutil.copy(session / f"{name}.dcm", share)
    service = serve()

    # Images that are phase-encoded along i keep that in BIDS, with their slice timing.
    values = np.random.default_rng(0).random((21, 16, 3, 3)).astype(np.float32)
    facts = {"PhaseEncodingDirection": "i-", "TotalReadoutTime": 0.02, "RepetitionTime": 1.5}
    timing = {"SliceTiming": [0.5, 0, 1.0], "SliceEncodingDirection": "k-"}
    (tmp_path / "rl.json").write_text(json.dumps(facts | timing | {"ProtocolName": "rl"}))
    run(
        "send",
        save(tmp_path / "rl.nii", values, np.diag([2, 3, 4, 1])),
        "--to",
        service.ingest,
        "--rate",
        "max",
    )
    run("bids", "--data", service.data, "-o", tmp_path / "study", "--subject", "01")
    written = json.loads(next((tmp_path / "study").rglob("*_bold.json")).read_text())
    assert written.items() >= (facts | {"EffectiveEchoSpacing": 0.001, "SliceTiming": [1.0, 0, 0.5]}).items()

    address, retry_s = service.ingest, 60
    follow("Sent the field map of series 9")
    assert any(line.startswith("series 5 gives no field map") for line in lines)

    shutil.copy(session / "7_1.dcm", share)
    meanwhile += [session / "7_2.dcm", session / "7_3.dcm"]
    follow("volumes of series 7")
    assert lines[-1].startswith("Sent 3 volumes")
    failed, mapping, bold = map(Recording, service.runs[1:])
    assert (bool(failed.ending["error"]), bold.ending["map_source"]) == (True, mapping.folder.name)

    run("export", bold.folder, "--anonymise", "-o", tmp_path / "anonymous.h5")
    shutil.copy(bold.folder / "fieldmap.npz", tmp_path)
    exported = offline(tmp_path / "anonymous.h5", tmp_path, "--fieldmap", tmp_path / "fieldmap.npz").copy()
    assert difference(exported, offline(bold.folder, tmp_path)) < 1e-6


def mrd_images(xml, volumes, scanner, **attributes):
    """Return volumes [read, phase, slice, time] as a scanner streams them, each magnitude with its phase."""
    stream = io.BytesIO()
    stream.write(struct.pack("<HI", 3, len(xml)) + xml.encode())
    for repetition, index, kind in np.ndindex(volumes.shape[3], volumes.shape[2], 2):
        image = ismrmrd.Image.from_array(volumes[:, :, index, repetition].T * (1 - kind), transpose=False)
        image.field_of_view[:] = [*np.multiply(scanner.fov_m, 1e3), 1e3 * scanner.thickness_m]
        image.position[:] = (scanner.affine @ (16, 16, index, 1))[:3] * (-1, -1, 1)
        image.read_dir[:], image.phase_dir[:], image.slice_dir[:] = scanner.directions
        image.slice, image.repetition, image.image_type, image.measurement_uid = (
            index,
            repetition,
            1 + kind,
            7,
        )
        image.attribute_string = ismrmrd.Meta(attributes).serialize()
        stream.write(struct.pack("<H", 1022))
        image.serialize_into(stream.write)
    return stream.getvalue() + b"\4\0"


def test_a_reversed_pair_becomes_the_map_as_raw_data_and_as_images(serve, tmp_path):
    scanner = replace(
        EPI, slices=4, repetitions=2, ramp_sampling=False, echo_spacing_us=900, centre_m=(0.01, 0, 0)
    )
    scans = [Scan.of(replace(scanner, blips=blips)) for blips in (1, -1)]
    plain = [correct((scan, tmp_path)) for scan in scans]
    service = serve("--require-map")

    def error(volumes):
        return image_error(volumes[..., 0], scanner.truth(), scanner.mask())

    for scan in scans:  # Nothing in their headers says what they are for.
        assert "--require-map" in mrd_exchange(service.mrd, scan.stream())[0][-1]
    assert [Recording(folder).role for folder in service.runs] == ["functional"] * 2
    with rtcorr.Subscriber(service.publish, by="volume", timeout_s=100) as subscriber:
        runs = ended_runs(subscriber)
        assert mrd_exchange(service.mrd, scans[0].stream())[0] == []
        raw, live = next(runs)
        assert raw.map_source == service.runs[1].name
        assert error(live) < 0.6 * error(plain[0])

        for volumes, direction in zip(plain, ("j", "j-"), strict=True):
            facts = {
                "PhaseEncodingDirection": direction,
                "EffectiveEchoSpacing": 9e-4,
                "ProtocolName": "fmap",
            }
            (tmp_path / "pair.json").write_text(json.dumps(facts))
            run(
                "send",
                save(tmp_path / "pair.nii", volumes, scanner.affine),
                "--to",
                service.ingest,
                "--rate",
                "max",
            )
        first, second = next(runs)[0], next(runs)[0]
        assert (first.role, first.map_source, second.map_source) == ("mapping", None, second.id)

        payload = mrd_images(scanner.xml, plain[1], scanner, PhaseEncodingDirection="j-")
        texts, returned = mrd_exchange(service.mrd, payload)
        images, live = next(runs)
    assert (images.map_source, len(returned), returned[0].measurement_uid) == (second.id, 8, 7)
    assert error(live) < 0.6 * error(plain[1])
    assert difference(returned[5].data[0, 0].T, live[:, :, 1, 1]) == 0
    np.testing.assert_allclose(returned[5].position, (10, 0, -3), atol=1e-3)
    texts = mrd_exchange(service.mrd, mrd_images(scanner.xml, plain[1], scanner))[0]
    assert "give --phase-encoding" in texts[-1]

    # A second scan without signal spoils a pair, though no header says that it is one.
    mrd_exchange(service.mrd, scans[0].stream())
    blank = scans[1].map(lambda one: changed(one, 0 * one.data))
    assert "give no field map" in mrd_exchange(service.mrd, blank.stream())[0][-1]
    texts = mrd_exchange(service.mrd, Scan.of(replace(EPI, slices=4)).stream())[0]
    assert any("so this run has the map from before it" in text for text in texts)

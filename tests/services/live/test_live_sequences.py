"""Pulseq runs in the service."""

import shutil
import threading
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

import pulseq_scans as scans
import rtcorr
from pulseq_scans import Writer, spiral
from rtcorr.formats.mrd_stream import write_stream
from rtcorr.formats.recording import Recording
from rtcorr.pipeline.settings import Settings
from rtcorr.runtime.errors import InputError, StreamError
from rtcorr.scan.readout import Batch
from rtcorr.stream import wire
from rtcorr_live.ingest import Ingest
from rtcorr_live.sequences import RunSequence
from scans import correct, run
from service import until


@pytest.fixture(scope="module")
def played(tmp_path_factory):
    """A folder with a sequence of 3 volumes of 2 slices, its scan's header, and its readouts."""
    writer, folder = Writer(), tmp_path_factory.mktemp("sequences")
    for offset_m in (0.005, 0.0) * 3:
        writer.excite(offset_m)
        writer.path(spiral())
    writer.write(folder / "any name.seq")
    return folder, scans.header(PulseqSignature=writer.seq.signature_value), scans.readouts(writer, split=2)


def send(service, xml, readouts):
    with rtcorr.Sender(service.ingest, warn=lambda _: None) as sender:
        sender.start(xml)
        sender.send(readouts)


def test_a_run_is_corrected_and_recorded_with_the_sequence_that_its_header_names(serve, played, tmp_path):
    folder, xml, readouts = played
    write_stream(raw := tmp_path / "raw.mrd", xml, [readouts])
    expected = correct(raw, "--sequence", folder)
    own = shutil.copytree(folder, tmp_path / "own")
    service = serve("--sequence", own, "--threads", 1)
    with rtcorr.Subscriber(service.publish, by="volume") as subscriber:
        until(lambda: service.metric("rtcorr_subscribers") == 1)
        send(service, xml, readouts)
        live = np.stack([np.abs(volume.data) for volume in subscriber.next_run()], -1)
    np.testing.assert_allclose(live, expected, atol=1e-5)

    with pytest.raises(StreamError, match="6 ADCs with 7200 samples per coil, and the data have 5 readouts"):
        send(service, scans.header("any name"), readouts[:5])
    (own / "any name.seq").unlink()
    with pytest.raises(StreamError, match=r"signature.*copy it to"):
        send(service, xml, readouts)
    assert service.stop() == 0

    good, _, unread = service.runs
    assert (good / "sequence.seq").read_bytes() == (folder / "any name.seq").read_bytes()
    run("export", good, "-o", tmp_path / "export.h5")
    for again in (correct(good), correct(tmp_path / "export.h5"), correct(unread, "--sequence", folder)):
        np.testing.assert_allclose(again, expected, atol=1e-5)

    # A run that is resumed carries on from its journal, here within an ADC.
    stored = Recording(good)
    recorded = [r for block in stored.blocks() for r in block]
    stored.heads = lambda: iter([((0, 1), b"".join(r.head for r in recorded[:3]))])
    resumed = RunSequence(stored.xml, Settings(), stored)
    assert resumed.describe(Batch.pack(readouts[3:])).parts == Batch.pack(recorded[3:]).parts


def test_other_senders_are_answered_while_a_sequence_is_read(tmp_path):
    def read_sequence(*_):
        read.wait(30)
        raise InputError("it is read")

    read, store = threading.Event(), SimpleNamespace(folder_for=tmp_path.joinpath)
    registry = SimpleNamespace(takes_sequences=True, stopping=False, store=store, read_sequence=read_sequence)
    with zmq.Context() as context, context.socket(zmq.DEALER) as sender:
        (link := context.socket(zmq.ROUTER)).bind("inproc://ingest")
        ingest = Ingest(link, registry, SimpleNamespace(refused=SimpleNamespace(inc=lambda: None)))
        ingest.thread.start()
        try:
            sender.rcvtimeo = 20_000
            sender.connect("inproc://ingest")
            sender.send_multipart([wire.pack("start", run="slow"), scans.header().encode()])
            sender.send(wire.pack("end", run="other", sequence=0))
            assert wire.unpack(sender.recv())["type"] == "unknown"
            read.set()
            assert wire.unpack(sender.recv())["error"] == "it is read"
        finally:
            read.set()
            ingest.stop()


def test_a_batch_that_found_the_queue_full_is_described_the_same_again(played):
    folder, xml, readouts = played
    sequence, batch = RunSequence(xml, Settings(sequence=folder), None), Batch.pack(readouts[:3])
    first = sequence.describe(batch)
    assert sequence.describe(batch) == first
    sequence.take()
    assert sequence.describe(batch) != first


def test_a_scan_named_pulseq_is_warned_of_by_a_service_without_sequences():
    (warning,) = RunSequence(scans.header("pulseq_v142"), Settings(), None).warnings
    assert "give its .seq with --sequence" in warning


def test_another_scan_is_left_as_it_is(played):
    folder, _, readouts = played
    sequence = RunSequence(xml := scans.header("gre_field_mapping"), Settings(sequence=folder), None)
    assert (sequence.xml, sequence.fault) == (xml, None)
    assert sequence.describe(batch := Batch.pack(readouts)) is batch
